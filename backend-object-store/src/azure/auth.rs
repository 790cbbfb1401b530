//! The kinds of credential, and where each comes from.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use manifest_io::mtime;
use object_store::ClientOptions;
use object_store::azure::{AzureAccessKey, AzureCredential, MicrosoftAzureBuilder};
use serde::Deserialize;
use transfer_engine::backend::{Result, async_trait};

use crate::azure_wire::AccountKey;
use crate::credentials::{
    CredentialCommand, Issued, Issuer, Provider, Renewing, fits_a_header, token_retries,
};
use crate::transport::{misconfigured, parse_endpoint};
use crate::variables::Variables;

/// This has no `Debug`, since that of `AzureCredential` prints the secret.
pub(super) enum Auth {
    Key(AzureCredential, Box<AccountKey>),
    /// With its expiry, if that can be read.
    Sas(AzureCredential, Option<SystemTime>),
    Token(Renewing<AzureCredential>),
}

impl Auth {
    pub fn key(key: &str) -> Result<Self> {
        let (Ok(theirs), Some(ours)) = (AzureAccessKey::try_new(key), AccountKey::new(key)) else {
            return Err(misconfigured(
                "the storage account key is not Base64; copy it again, whole",
            ));
        };
        Ok(Self::Key(AzureCredential::AccessKey(theirs), Box::new(ours)))
    }

    pub fn sas(token: &str) -> Result<Self> {
        // A signature's '+' is sometimes left unencoded, and is never a space.
        let token = token.rsplit('?').next().unwrap_or(token).replace('+', "%2B");
        let pairs: Vec<_> = url::form_urlencoded::parse(token.as_bytes()).into_owned().collect();
        let get = |wanted| pairs.iter().find(|(name, _)| name == wanted).map(|(_, value)| value);
        if get("sig").is_none() {
            return Err(misconfigured(
                "the SAS token has no sig; quote it whole, since a shell cuts it at '&'",
            ));
        }
        let expiry = get("se")
            .and_then(|end| mtime::parse(end).or_else(|| mtime::parse(&format!("{end}T00:00Z"))));
        Ok(Self::Sas(AzureCredential::SASToken(pairs), expiry))
    }

    pub fn expiry(&self) -> Option<SystemTime> {
        match self {
            Self::Sas(_, expiry) => *expiry,
            _ => None,
        }
    }

    pub fn service_principal(variables: &Variables) -> Result<Option<Self>> {
        let get = |name| variables.first(&[name]);
        let builder = MicrosoftAzureBuilder::new();
        let (kind, builder) = match (get("AZURE_CLIENT_SECRET"), get("AZURE_FEDERATED_TOKEN_FILE"))
        {
            (Some(secret), _) => ("client_secret", builder.with_client_secret(secret)),
            (None, Some(file)) => ("workload_identity", builder.with_federated_token_file(file)),
            (None, None) => return Ok(None),
        };
        let (Some(tenant), Some(_)) = (get("AZURE_TENANT_ID"), get("AZURE_CLIENT_ID")) else {
            return Err(misconfigured(
                "a service principal needs both AZURE_TENANT_ID and AZURE_CLIENT_ID",
            ));
        };
        let host = get("AZURE_AUTHORITY_HOST").unwrap_or("https://login.microsoftonline.com");
        let is_http = parse_endpoint(host, "AZURE_AUTHORITY_HOST")?.scheme() == "http";
        let builder = builder
            .with_tenant_id(tenant)
            .with_authority_host(host.trim_end_matches('/'))
            .with_client_options(ClientOptions::new().with_allow_http(is_http));
        Self::provided(kind, builder, Some(host), variables).map(Some)
    }

    pub fn managed_identity(variables: &Variables) -> Result<Self> {
        let mut builder = MicrosoftAzureBuilder::new();
        // App Service and Container Apps have a token service of their own.
        let endpoint = variables.first(&["IDENTITY_ENDPOINT"]);
        if let Some(endpoint) = endpoint {
            parse_endpoint(endpoint, "IDENTITY_ENDPOINT")?;
            builder = builder.with_msi_endpoint(endpoint);
        }
        Self::provided("managed_identity", builder, endpoint, variables)
    }

    /// Naming the kind keeps `object_store` from falling through to another.
    fn provided(
        kind: &str,
        mut builder: MicrosoftAzureBuilder,
        service: Option<&str>,
        variables: &Variables,
    ) -> Result<Self> {
        if let Some(id) = variables.first(&["AZURE_CLIENT_ID"]) {
            builder = builder.with_client_id(id);
        }
        let store = builder
            .with_account("unused")
            .with_container_name("unused")
            .with_retry(token_retries())
            .with_credential_type(kind)
            .build()
            .map_err(|error| misconfigured(error.to_string()))?;
        let (tokens, service) = (store.credentials().clone(), service.map(str::to_owned));
        Ok(Self::Token(Renewing::new(Provider { tokens, service })))
    }

    /// The user that `az login` has signed in, if the Azure CLI is installed.
    pub fn azure_cli(variables: &Variables) -> Option<Self> {
        let mut words = vec!["az", "account", "get-access-token", "--output", "json"];
        words.extend(["--resource", "https://storage.azure.com/"]);
        let find = |words: &[&str]| {
            CredentialCommand::find(
                "`az account get-access-token`".to_owned(),
                words,
                variables.clone(),
            )
        };
        let tenant = variables.first(&["AZURE_TENANT_ID"]);
        let for_tenant =
            tenant.and_then(|tenant| find(&[&words[..], &["--tenant", tenant]].concat()));
        Some(Self::Token(Renewing::new(AzureCli { plain: find(&words)?, for_tenant })))
    }
}

struct AzureCli {
    plain: CredentialCommand,
    for_tenant: Option<CredentialCommand>,
}

impl AzureCli {
    /// A managed identity and Cloud Shell have one tenant, and `az` refuses to be told it.
    async fn run(&self) -> Result<CliToken> {
        let Some(for_tenant) = &self.for_tenant else { return self.plain.run().await };
        match for_tenant.run().await {
            Err(error) if error.to_string().contains("Tenant shouldn't be specified") => {
                self.plain.run().await
            }
            result => result,
        }
    }
}

#[derive(Deserialize)]
struct CliToken {
    #[serde(rename = "accessToken")]
    token: String,
    /// Before version 2.54 there is only a local time, without its zone.
    expires_on: Option<u32>,
}

#[async_trait]
impl Issuer<AzureCredential> for AzureCli {
    async fn issue(&self) -> Result<Issued<AzureCredential>> {
        const SHORTEST_LIFE: Duration = Duration::from_secs(300);
        let CliToken { token, expires_on } = self.run().await?;
        if token.is_empty() || !fits_a_header(&token) {
            return Err(self.plain.unusable_output());
        }
        let expiry = match expires_on {
            Some(seconds) => UNIX_EPOCH + Duration::from_secs(seconds.into()),
            None => SystemTime::now() + SHORTEST_LIFE,
        };
        Ok(Issued::until(AzureCredential::BearerToken(token), Some(expiry)))
    }
}
