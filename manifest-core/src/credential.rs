//! The secret that a manifest may carry.

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::{ExposeSecret, SecretString};

use super::blob_path::ContainerName;
use super::problem::{Code, InvalidValue};

/// A storage account key or a container SAS. Neither `Debug` nor an error shows the secret.
#[derive(Debug, Clone)]
pub struct Credential {
    container: Option<ContainerName>,
    secret: SecretString,
}

impl Credential {
    /// An account key, in Base64.
    pub fn account_key(key: &str) -> Result<Self, InvalidValue> {
        if key.is_empty() || BASE64_STANDARD.decode(key).is_err() {
            let message = "the storage account key is not Base64";
            return Err(InvalidValue::new(Code::CredentialInvalid, message));
        }
        Ok(Self { container: None, secret: key.into() })
    }

    /// A container SAS, as `container?token`.
    pub fn container_sas(text: &str) -> Result<Self, InvalidValue> {
        let parts = text.split_once('?').filter(|(_, token)| !token.is_empty());
        match parts.map(|(container, token)| (ContainerName::new(container), token)) {
            Some((Ok(name), token)) => Ok(Self { container: Some(name), secret: token.into() }),
            _ => {
                let message = "the container SAS is not of the form CONTAINER?TOKEN";
                Err(InvalidValue::new(Code::CredentialInvalid, message))
            }
        }
    }

    /// The container of a SAS, or `None` for an account key.
    pub fn container(&self) -> Option<&ContainerName> {
        self.container.as_ref()
    }

    /// The key, or the SAS token without its container.
    pub fn expose_secret(&self) -> &str {
        self.secret.expose_secret()
    }
}

impl PartialEq for Credential {
    fn eq(&self, other: &Self) -> bool {
        self.container == other.container && self.expose_secret() == other.expose_secret()
    }
}

impl Eq for Credential {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_stay_out_of_debug_and_errors() {
        let shown = [
            format!("{:?}", Credential::account_key("hunter22").unwrap()),
            format!("{:?}", Credential::container_sas("box?sig=hunter22").unwrap()),
            format!("{:?}", Credential::account_key("hunter22!").unwrap_err()),
            format!("{:?}", Credential::container_sas("sig=hunter22?x").unwrap_err()),
        ];
        assert!(shown.iter().all(|text| !text.contains("hunter")), "{shown:?}");
    }
}
