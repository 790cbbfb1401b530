//! Credentials from a token service, by way of one of `object_store`'s providers.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use object_store::{CredentialProvider, RetryConfig};
use transfer_engine::backend::{BackendError, ErrorKind, Result, async_trait};

use super::renewing::{Issued, Issuer};
use crate::cause::root_cause;
use crate::transport::proxy_for;

/// A provider keeps its token, and alone knows when that ends. So it is asked this often.
const INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Provider<T> {
    pub tokens: Arc<dyn CredentialProvider<Credential = T>>,
    /// The token service's URL, where the user chose it or it lies on the internet.
    pub service: Option<String>,
}

/// The job has retries of its own, so a provider does not wait long.
pub(crate) fn token_retries() -> RetryConfig {
    RetryConfig { max_retries: 2, ..Default::default() }
}

#[async_trait]
impl<T: Send + Sync> Issuer<T> for Provider<T> {
    async fn issue(&self) -> Result<Issued<T>> {
        let error = match self.tokens.get_credential().await {
            Ok(credential) => {
                return Ok(Issued { credential, renew_at: Some(SystemTime::now() + INTERVAL) });
            }
            Err(error) => error,
        };
        let cause = root_cause(&error);
        // The type that holds the status is private to that crate.
        let status = cause.split_once("status code: ").and_then(|(_, rest)| rest.get(..3));
        let is_outage = match status {
            Some(status) => status.starts_with('5') || matches!(status, "408" | "429"),
            None => is_network_error(&error),
        };
        let proxy = self.service.as_ref().and_then(|url| proxy_for(&url.parse().ok()?));
        let message = match proxy {
            Some(proxy) if is_outage => format!("no token could be had through {proxy}: {cause}"),
            _ => format!("no token could be had for the store: {cause}"),
        };
        let kind = if is_outage { ErrorKind::Unreachable } else { ErrorKind::Denied };
        Err(BackendError::new(kind, message))
    }
}

fn is_network_error(error: &(dyn std::error::Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |error| error.source());
    causes.any(|cause| cause.is::<object_store::client::HttpError>())
}
