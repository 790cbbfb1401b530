//! Where credentials come from, and how they stay fresh.

mod command;
#[cfg(feature = "azure")]
mod provider;
mod renewing;

use transfer_engine::backend::{BackendError, ErrorKind};

pub(crate) use self::command::CredentialCommand;
#[cfg(feature = "s3")]
pub(crate) use self::command::without_secrets;
#[cfg(feature = "azure")]
pub(crate) use self::provider::{Provider, token_retries};
pub(crate) use self::renewing::{Issued, Issuer, Renewing};

/// Whether a header can hold this part of a credential. The signers panic on one that it cannot.
pub(crate) fn fits_a_header(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}

pub(crate) fn cannot_sign(error: object_store::Error) -> BackendError {
    let cause = crate::cause::root_cause(&error);
    BackendError::new(ErrorKind::Denied, format!("the request cannot be signed: {cause}"))
}
