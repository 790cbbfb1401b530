//! What a request may do.

use std::time::Duration;

use super::error::{ApiError, Result};

/// How far a client's clock may be from ours.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(15 * 60);

/// What a request may do to the resource that it names.
pub(super) enum Grant {
    Owner,
    /// The permission letters of a SAS for that very container or blob.
    ServiceSas(String),
    /// The letters of a SAS for the whole account.
    AccountSas {
        permissions: String,
        resource_types: String,
    },
}

/// What a SAS must allow. Each is a set of letters, of which one is enough.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub of_service_sas: &'static str,
    pub of_account_sas: &'static str,
    /// Of an account SAS: `s` for the service, `c` for a container, `o` for a blob.
    pub resource_types: &'static str,
}

impl Needs {
    pub fn on_blob(permissions: &'static str) -> Self {
        Self { of_service_sas: permissions, of_account_sas: permissions, resource_types: "o" }
    }
}

impl Grant {
    pub fn require(&self, needs: Needs) -> Result<()> {
        let shares =
            |given: &str, wanted: &str| wanted.chars().any(|letter| given.contains(letter));
        let is_permitted = match self {
            Self::Owner => true,
            Self::ServiceSas(permissions) => shares(permissions, needs.of_service_sas),
            Self::AccountSas { resource_types, .. }
                if !shares(resource_types, needs.resource_types) =>
            {
                let message = "the SAS is not for this type of resource";
                return Err(ApiError::new(403, "AuthorizationResourceTypeMismatch", message));
            }
            Self::AccountSas { permissions, .. } => shares(permissions, needs.of_account_sas),
        };
        if !is_permitted {
            let message = "the SAS does not permit this operation";
            return Err(ApiError::new(403, "AuthorizationPermissionMismatch", message));
        }
        Ok(())
    }
}
