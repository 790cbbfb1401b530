//! Finds an account's endpoint and credential.

use std::collections::HashMap;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use manifest_core::{ContainerName, Credential};
use object_store::ClientOptions;
use object_store::azure::{AzureAccessKey, AzureCredential, MicrosoftAzureBuilder};
use transfer_engine::backend::{BackendError, Result};
use transfer_engine::mtime;

use super::AzureStore;
use super::client::{Auth, Client};
use crate::Variables;
use crate::azure_wire::AccountKey;
use crate::transport::{Transport, misconfigured, parse_endpoint, token_retries};

const CONNECTION_STRING: &str = "AZURE_STORAGE_CONNECTION_STRING";
const KEY: &[&str] = &["AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"];
const SAS: &[&str] = &["AZURE_STORAGE_SAS_TOKEN"];

/// The access tier of the block blobs that are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tier {
    /// For frequent use.
    Hot,
    /// For rare use.
    Cool,
    /// For very rare use.
    Cold,
    /// Offline. Such a blob cannot be read, or verified, until it is rehydrated.
    Archive,
}

impl Tier {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Hot => "Hot",
            Self::Cool => "Cool",
            Self::Cold => "Cold",
            Self::Archive => "Archive",
        }
    }
}

impl FromStr for Tier {
    type Err = BackendError;

    fn from_str(text: &str) -> Result<Self> {
        let mut all = [Self::Hot, Self::Cool, Self::Cold, Self::Archive].into_iter();
        all.find(|tier| text.eq_ignore_ascii_case(tier.as_str())).ok_or_else(|| {
            misconfigured(format!("{text:?} is not an Azure tier: use hot, cool, cold or archive"))
        })
    }
}

/// Sets up an [`AzureStore`].
///
/// The credential is the first there is of: `AZURE_STORAGE_CONNECTION_STRING`, `AZURE_STORAGE_KEY`,
/// `AZURE_STORAGE_SAS_TOKEN`, a service principal (`AZURE_TENANT_ID`, `AZURE_CLIENT_ID`, and
/// `AZURE_CLIENT_SECRET` or `AZURE_FEDERATED_TOKEN_FILE`), the fallbacks, and the instance's own.
/// The endpoint is the connection string's, or `AZURE_STORAGE_ENDPOINT`, or the public cloud's.
#[derive(Debug, Clone)]
#[must_use]
pub struct AzureBuilder {
    account: String,
    variables: Variables,
    fallbacks: Vec<Credential>,
    instance_credentials: bool,
    tier: Option<Tier>,
}

impl AzureBuilder {
    pub(super) fn new(account: String, variables: Variables) -> Self {
        Self { account, variables, fallbacks: Vec::new(), instance_credentials: false, tier: None }
    }

    /// Adds a manifest's credential, for when the variables have none. A SAS is used for its own
    /// container only.
    pub fn fallback(mut self, credential: Credential) -> Self {
        self.fallbacks.push(credential);
        self
    }

    /// Allows the machine's managed identity as the last resort.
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
        let connection = ConnectionString::of(variables);
        let credential = match (connection.secret(variables), container) {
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
                "an Azure store is azure://ACCOUNT, in lower-case letters and digits; containers are named by the manifest or a selector",
            ));
        }
        let connection = ConnectionString::of(&self.variables);
        if let Some(other) = connection.get("AccountName").filter(|other| *other != account) {
            return Err(misconfigured(format!(
                "{CONNECTION_STRING} is for the account {other}, not {account}; correct or unset it"
            )));
        }
        let endpoint = match (
            connection.get("BlobEndpoint"),
            self.variables.first(&["AZURE_STORAGE_ENDPOINT"]),
        ) {
            (Some(endpoint), _) => parse_endpoint(endpoint, "BlobEndpoint")?,
            (None, Some(endpoint)) => parse_endpoint(endpoint, "AZURE_STORAGE_ENDPOINT")?,
            (None, None) if connection.get("UseDevelopmentStorage").is_some() => {
                return Err(misconfigured(format!(
                    "write the emulator's AccountKey and BlobEndpoint out in {CONNECTION_STRING}"
                )));
            }
            (None, None) => {
                let scheme = connection.get("DefaultEndpointsProtocol").unwrap_or("https");
                let suffix = connection.get("EndpointSuffix").unwrap_or("core.windows.net");
                parse_endpoint(
                    &format!("{scheme}://{account}.blob.{suffix}"),
                    "the connection string's endpoint",
                )?
            }
        };

        let (mut by_container, mut tokens) = (HashMap::new(), Vec::new());
        let mut general = match connection.secret(&self.variables) {
            Some(Secret::Key(key)) => Some(key_auth(key)?),
            Some(Secret::Sas(token)) => Some(sas_auth(token, &mut tokens)?),
            None => self.service_principal()?,
        };
        if general.is_none() {
            for credential in &self.fallbacks {
                match credential.container() {
                    Some(name) => drop(by_container.insert(
                        name.to_string(),
                        sas_auth(credential.expose_secret(), &mut tokens)?,
                    )),
                    None => general = Some(key_auth(credential.expose_secret())?),
                }
            }
        }
        if general.is_none() && by_container.is_empty() {
            if !self.instance_credentials {
                return Err(misconfigured(format!(
                    "there is no credential for Azure; set {CONNECTION_STRING}, {}, {}, or AZURE_TENANT_ID with \
                     AZURE_CLIENT_ID and AZURE_CLIENT_SECRET, or pass --instance-credentials",
                    KEY[0], SAS[0]
                )));
            }
            general = Some(self.provider("managed_identity", MicrosoftAzureBuilder::new())?);
        }
        Ok(AzureStore(Arc::new(Client {
            transport: Transport::new(&endpoint, None)?,
            endpoint: endpoint.as_str().trim_end_matches('/').to_owned(),
            account: self.account,
            general,
            by_container,
            tier: self.tier,
            expiry: tokens.into_iter().min(),
            is_strict_on_ids: AtomicBool::new(false),
            lacks_sequence_numbers: AtomicBool::new(false),
        })))
    }

    fn service_principal(&self) -> Result<Option<Auth>> {
        let get = |name| self.variables.first(&[name]);
        let (kind, builder) = match (get("AZURE_CLIENT_SECRET"), get("AZURE_FEDERATED_TOKEN_FILE"))
        {
            (Some(secret), _) => {
                ("client_secret", MicrosoftAzureBuilder::new().with_client_secret(secret))
            }
            (None, Some(file)) => {
                ("workload_identity", MicrosoftAzureBuilder::new().with_federated_token_file(file))
            }
            (None, None) => return Ok(None),
        };
        let (Some(tenant), Some(_)) = (get("AZURE_TENANT_ID"), get("AZURE_CLIENT_ID")) else {
            return Err(misconfigured(
                "a service principal needs both AZURE_TENANT_ID and AZURE_CLIENT_ID",
            ));
        };
        let mut builder = builder.with_tenant_id(tenant);
        if let Some(host) = get("AZURE_AUTHORITY_HOST") {
            let is_http = parse_endpoint(host, "AZURE_AUTHORITY_HOST")?.scheme() == "http";
            builder = builder
                .with_authority_host(host.trim_end_matches('/'))
                .with_client_options(ClientOptions::new().with_allow_http(is_http));
        }
        self.provider(kind, builder).map(Some)
    }

    /// Naming the kind keeps `object_store` from falling through to another.
    fn provider(&self, kind: &str, mut builder: MicrosoftAzureBuilder) -> Result<Auth> {
        if let Some(id) = self.variables.first(&["AZURE_CLIENT_ID"]) {
            builder = builder.with_client_id(id);
        }
        let builder = builder
            .with_account(&self.account)
            .with_container_name("unused")
            .with_retry(token_retries());
        let store = builder
            .with_credential_type(kind)
            .build()
            .map_err(|error| misconfigured(error.to_string()))?;
        Ok(Auth::Token(store.credentials().clone()))
    }
}

fn key_auth(key: &str) -> Result<Auth> {
    let both = AzureAccessKey::try_new(key).ok().zip(AccountKey::new(key));
    let (theirs, ours) = both.ok_or_else(|| {
        misconfigured("the storage account key is not Base64; copy it again, whole")
    })?;
    Ok(Auth::Key(AzureCredential::AccessKey(theirs), Box::new(ours)))
}

fn sas_auth(token: &str, expiries: &mut Vec<SystemTime>) -> Result<Auth> {
    // A signature's '+' is sometimes left unencoded, and is never a space.
    let token = token.rsplit('?').next().unwrap_or(token).replace('+', "%2B");
    let pairs: Vec<_> = url::form_urlencoded::parse(token.as_bytes()).into_owned().collect();
    let get = |wanted: &str| pairs.iter().find(|(name, _)| name == wanted).map(|(_, value)| value);
    if get("sig").is_none() {
        return Err(misconfigured(
            "the SAS token has no sig; quote it whole, since a shell cuts it at '&'",
        ));
    }
    expiries.extend(
        get("se")
            .and_then(|end| mtime::parse(end).or_else(|| mtime::parse(&format!("{end}T00:00Z")))),
    );
    Ok(Auth::Sas(AzureCredential::SASToken(pairs)))
}

enum Secret<'a> {
    Key(&'a str),
    Sas(&'a str),
}

struct ConnectionString<'a>(&'a str);

impl<'a> ConnectionString<'a> {
    fn of(variables: &'a Variables) -> Self {
        Self(variables.first(&[CONNECTION_STRING]).unwrap_or_default().trim_matches(['"', '\'']))
    }

    fn get(&self, wanted: &str) -> Option<&'a str> {
        let mut pairs = self.0.split(';').filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))
            .map(|(_, value)| value.trim())
    }

    fn secret(&self, variables: &'a Variables) -> Option<Secret<'a>> {
        (self.get("AccountKey").map(Secret::Key))
            .or_else(|| self.get("SharedAccessSignature").map(Secret::Sas))
            .or_else(|| variables.first(KEY).map(Secret::Key))
            .or_else(|| variables.first(SAS).map(Secret::Sas))
    }
}

#[cfg(test)]
mod tests {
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
