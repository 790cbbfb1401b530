//! Finds an account's endpoint and credential.

use std::collections::HashMap;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use manifest_core::{ContainerName, Credential};
use transfer_engine::backend::Result;

use super::auth::Auth;
use super::client::Client;
use super::endpoint::{CONNECTION_STRING, ConnectionString, Endpoint};
use super::store::AzureStore;
use super::tier::Tier;
use crate::transport::{Transport, misconfigured};
use crate::variables::Variables;

const KEY: &[&str] = &["AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"];
const SAS: &[&str] = &["AZURE_STORAGE_SAS_TOKEN"];

/// Sets up an [`AzureStore`].
///
/// Credentials, in order of precedence: `AZURE_STORAGE_CONNECTION_STRING`, `AZURE_STORAGE_KEY`,
/// `AZURE_STORAGE_SAS_TOKEN`, a service principal (`AZURE_TENANT_ID`, `AZURE_CLIENT_ID`, and
/// `AZURE_CLIENT_SECRET` or `AZURE_FEDERATED_TOKEN_FILE`), the fallbacks, the instance's own if that
/// is allowed, and that of `az login` if `PATH` has the Azure CLI.
/// The endpoint is the connection string's, or `AZURE_STORAGE_ENDPOINT`, or the public cloud's.
#[derive(Debug, Clone)]
#[must_use]
pub struct AzureBuilder {
    account: String,
    variables: Variables,
    credential: Option<Credential>,
    fallbacks: Vec<Credential>,
    instance_credentials: bool,
    tier: Option<Tier>,
}

impl AzureStore {
    /// Starts to set up a store on `account`.
    pub fn builder(account: impl Into<String>, variables: Variables) -> AzureBuilder {
        AzureBuilder::new(account.into(), variables)
    }
}

impl AzureBuilder {
    pub(super) fn new(account: String, variables: Variables) -> Self {
        Self {
            account,
            variables,
            credential: None,
            fallbacks: Vec::new(),
            instance_credentials: false,
            tier: None,
        }
    }

    /// Uses this credential and no other. The variables then give only the endpoint.
    pub fn credential(mut self, credential: Credential) -> Self {
        self.credential = Some(credential);
        self
    }

    /// Adds a manifest's credential, for when the variables have none. A SAS is used for its own
    /// container only.
    pub fn fallback(mut self, credential: Credential) -> Self {
        self.fallbacks.push(credential);
        self
    }

    /// Allows the machine's managed identity, if the variables and fallbacks have no credential.
    pub fn instance_credentials(mut self, allowed: bool) -> Self {
        self.instance_credentials = allowed;
        self
    }

    /// Writes block blobs to this tier rather than the account's default.
    pub fn tier(mut self, tier: Tier) -> Self {
        self.tier = Some(tier);
        self
    }

    /// The account key in the variables, or else their SAS as one for `container`, in the form that
    /// a manifest holds.
    pub fn manifest_credential(
        variables: &Variables,
        container: Option<&ContainerName>,
    ) -> Result<Credential> {
        let connection = ConnectionString::of(variables)?;
        let credential = match (secret(&connection, variables), container) {
            (Some(Secret::Key(key)), _) => Credential::account_key(key),
            (Some(Secret::Sas(token)), Some(name)) => {
                Credential::container_sas(&format!("{name}?{}", token.trim_start_matches('?')))
            }
            (Some(Secret::Sas(_)), None) => {
                return Err(misconfigured(
                    "a manifest's SAS is for one container; use an account key",
                ));
            }
            (None, _) => {
                return Err(misconfigured(format!(
                    "there is no credential to embed; set {}, {} or {CONNECTION_STRING}",
                    KEY[0], SAS[0]
                )));
            }
        };
        credential.map_err(|invalid| misconfigured(invalid.to_string()))
    }

    /// Makes the store, without a request.
    pub fn build(self) -> Result<AzureStore> {
        let account = self.account.as_str();
        if account.is_empty()
            || account.len() > 63
            || !account.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit())
        {
            return Err(misconfigured(
                "an Azure store is azure://ACCOUNT, where ACCOUNT is the storage account's name \
                 alone, in lower-case letters and digits",
            ));
        }
        let connection = ConnectionString::of(&self.variables)?;
        let Endpoint { url, only_container, may_lack_account } =
            Endpoint::find(account, &connection, &self.variables)?;

        let mut by_container = HashMap::new();
        let mut general = match secret(&connection, &self.variables) {
            _ if self.credential.is_some() => None,
            Some(Secret::Key(key)) => Some(Auth::key(key)?),
            Some(Secret::Sas(token)) => Some(Auth::sas(token)?),
            None => Auth::service_principal(&self.variables)?,
        };
        if general.is_none() {
            let credentials = match &self.credential {
                Some(only) => std::slice::from_ref(only),
                None => &self.fallbacks,
            };
            for credential in credentials {
                let secret = credential.expose_secret();
                if let Some(name) = credential.container() {
                    by_container.insert(name.to_string(), Auth::sas(secret)?);
                } else {
                    general = Some(Auth::key(secret)?);
                }
            }
        }
        if general.is_none() && by_container.is_empty() {
            general = Some(self.last_resort()?);
        }
        Ok(AzureStore(Arc::new(Client {
            transport: Transport::new(url.scheme(), None)?,
            endpoint: url.as_str().trim_end_matches('/').to_owned(),
            only_container,
            may_lack_account,
            account: self.account,
            general,
            by_container,
            tier: self.tier,
            facts: Default::default(),
            is_strict_on_ids: AtomicBool::new(false),
            has_soft_delete: Default::default(),
            lacks_sequence_numbers: AtomicBool::new(false),
        })))
    }

    fn last_resort(&self) -> Result<Auth> {
        if self.instance_credentials {
            return Auth::managed_identity(&self.variables);
        }
        Auth::azure_cli(&self.variables).ok_or_else(|| {
            misconfigured(format!(
                "there is no credential for Azure; install the Azure CLI and run `az login`, or set \
                 {CONNECTION_STRING}, {}, {}, or AZURE_TENANT_ID with AZURE_CLIENT_ID and \
                 AZURE_CLIENT_SECRET, or pass --instance-credentials",
                KEY[0], SAS[0]
            ))
        })
    }
}

enum Secret<'a> {
    Key(&'a str),
    Sas(&'a str),
}

fn secret<'a>(connection: &ConnectionString<'a>, variables: &'a Variables) -> Option<Secret<'a>> {
    (connection.get("AccountKey").map(Secret::Key))
        .or_else(|| connection.get("SharedAccessSignature").map(Secret::Sas))
        .or_else(|| variables.first(KEY).map(Secret::Key))
        .or_else(|| variables.first(SAS).map(Secret::Sas))
}

#[cfg(test)]
mod tests {
    use manifest_io::mtime;
    use transfer_engine::backend::BlobBackend;

    use super::*;

    fn build(variables: &[(&str, &str)]) -> Result<AzureStore> {
        AzureStore::builder("acct", variables.iter().copied().collect()).build()
    }

    #[test]
    fn a_missing_or_partial_credential_is_an_error() {
        assert!(build(&[]).unwrap_err().to_string().contains("AZURE_STORAGE_KEY"));
        assert!(
            build(&[("AZURE_CLIENT_SECRET", "x")])
                .unwrap_err()
                .to_string()
                .contains("AZURE_TENANT_ID")
        );
    }

    #[test]
    fn a_connection_string_gives_the_endpoint_of_its_own_account_only() {
        let text = "AccountName=acct;AccountKey=a2V5;BlobEndpoint=http://127.0.0.1:1/acct/";
        assert_eq!(
            build(&[(CONNECTION_STRING, text)]).unwrap().address(),
            "http://127.0.0.1:1/acct"
        );
        assert!(build(&[(CONNECTION_STRING, &text.replace("=acct", "=other"))]).is_err());
    }

    #[test]
    fn debug_shows_no_secret() {
        let variables = Variables::from_iter([(SAS[0], "se=2030-01-01&sig=hunter2")]);
        let builder = AzureStore::builder("acct", variables);
        let store = builder.clone().build().unwrap();
        assert!(!format!("{builder:?} {store:?}").contains("hunter2"));
        assert_eq!(store.expiry(), mtime::parse("2030-01-01T00:00:00Z"));
    }
}
