//! Credentials that a service gives out, by way of AWS's own chain, `aws-config`.
//!
//! That chain falls back from one source to the next, and in the end to the instance-metadata
//! service. So it is shown only the variables and files of the one source that was chosen.

use std::collections::HashMap;
use std::error::Error;

use aws_config::retry::RetryConfig;
use aws_config::{BehaviorVersion, Region};
use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_types::os_shim_internal::Env;
use object_store::aws::AwsCredential;
use tokio::sync::Mutex;
use transfer_engine::backend::{BackendError, ErrorKind, Result, async_trait};

use super::config_file::write;
use super::profile::Profile;
use super::token_client::TokenClient;
use crate::cause::root_cause;
use crate::credentials::{Issued, Issuer, fits_a_header, without_secrets};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    /// The profile's role or single sign-on.
    Profile,
    /// The profile's role, taken on with the credential of the machine or its container.
    RoleOfInstance,
    /// The role that the variables name, for the token in a file.
    WebIdentity,
    /// The role of the machine or its container.
    Instance,
}

pub(super) struct Chain {
    /// What errors call it.
    label: String,
    is_single_sign_on: bool,
    variables: HashMap<String, String>,
    files: EnvConfigFiles,
    region: Region,
    client: TokenClient,
    /// Kept while it works. One that has failed may remember its failure, or have lost the cause.
    provider: Mutex<Option<SharedCredentialsProvider>>,
}

impl Chain {
    pub fn new(
        source: Source,
        profile: &Profile,
        region: &str,
        client: TokenClient,
    ) -> Result<Self> {
        let label = match source {
            Source::Profile | Source::RoleOfInstance => format!("the AWS profile {}", profile.name),
            Source::WebIdentity => "the role that AWS_ROLE_ARN names".to_owned(),
            Source::Instance => "this machine or its container".to_owned(),
        };
        Ok(Self {
            label,
            is_single_sign_on: source == Source::Profile
                && profile.in_chain("sso_session").or(profile.in_chain("sso_start_url")).is_some(),
            variables: variables(source, profile)?,
            files: files(source, profile),
            region: Region::new(region.to_owned()),
            client,
            provider: Mutex::default(),
        })
    }

    async fn load(&self) -> Option<SharedCredentialsProvider> {
        let loader = aws_config::defaults(BehaviorVersion::latest())
            .env(Env::from(self.variables.clone()))
            .profile_files(self.files.clone())
            .region(self.region.clone())
            .http_client(self.client.clone())
            // The job has retries of its own.
            .retry_config(RetryConfig::disabled());
        loader.load().await.credentials_provider()
    }

    fn failure(&self, error: &CredentialsError) -> BackendError {
        let top: &(dyn Error + 'static) = error;
        let mut causes = std::iter::successors(Some(top), |&error| error.source());
        if let Some(outage) = causes.find_map(|cause| cause.downcast_ref::<BackendError>()) {
            return self.error(ErrorKind::Unreachable, &outage.to_string());
        }
        // It may quote what a command has printed.
        let mut cause = without_secrets(&root_cause(error));
        if self.is_single_sign_on {
            cause += "; if its session has ended, run `aws sso login`";
        }
        self.error(ErrorKind::Denied, &cause)
    }

    fn error(&self, kind: ErrorKind, cause: &str) -> BackendError {
        BackendError::new(kind, format!("no credential could be had for {}: {cause}", self.label))
    }
}

#[async_trait]
impl Issuer<AwsCredential> for Chain {
    async fn issue(&self) -> Result<Issued<AwsCredential>> {
        let mut kept = self.provider.lock().await;
        let provider = match kept.take() {
            Some(provider) => provider,
            None => self.load().await.ok_or(self.error(ErrorKind::Denied, "it has no source"))?,
        };
        let given = provider.provide_credentials().await.map_err(|error| self.failure(&error))?;
        *kept = Some(provider);

        let (key_id, secret_key) = (given.access_key_id(), given.secret_access_key());
        if ![key_id, secret_key].into_iter().chain(given.session_token()).all(fits_a_header) {
            return Err(self.error(ErrorKind::Denied, "what was given is no key"));
        }
        let credential = AwsCredential {
            key_id: key_id.to_owned(),
            secret_key: secret_key.to_owned(),
            token: given.session_token().map(str::to_owned),
        };
        Ok(Issued::until(credential, given.expiry()))
    }
}

fn variables(source: Source, profile: &Profile) -> Result<HashMap<String, String>> {
    let mut wanted = vec!["AWS_USE_FIPS_ENDPOINT", "AWS_USE_DUALSTACK_ENDPOINT"];
    wanted.extend(match source {
        Source::Profile => &[][..],
        Source::WebIdentity => &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_"],
        Source::RoleOfInstance | Source::Instance => &["AWS_CONTAINER_", "AWS_EC2_METADATA_"],
    });
    let mut variables = HashMap::new();
    for name in profile.variables.all().keys() {
        if wanted.iter().any(|start| name.starts_with(start))
            && let Some(value) = profile.variables.first(&[name])
        {
            variables.insert(name.clone(), value.to_owned());
        }
    }
    let mut set = |name: &str, value: &str| variables.insert(name.to_owned(), value.to_owned());
    if matches!(source, Source::Profile | Source::WebIdentity) {
        set("AWS_EC2_METADATA_DISABLED", "true");
    }
    if source != Source::WebIdentity {
        set("AWS_PROFILE", profile.name);
    }
    if let Some(home) = profile.variables.home() {
        set("HOME", &home);
    }
    for service in ["sts", "sso", "sso_oidc"] {
        if let Some(url) = profile.endpoint(service)? {
            set(&format!("AWS_ENDPOINT_URL_{}", service.to_uppercase()), url.as_str());
        }
    }
    Ok(variables)
}

/// The files as they were read here, so that a profile means one thing. Endpoints go as variables.
fn files(source: Source, profile: &Profile) -> EnvConfigFiles {
    let both = [
        (EnvConfigFileKind::Config, &profile.config_file),
        (EnvConfigFileKind::Credentials, &profile.credentials_file),
    ];
    let mut files = EnvConfigFiles::builder();
    for (kind, sections) in both {
        let text = match source {
            Source::WebIdentity => String::new(),
            _ => write(sections, &["endpoint_url", "services"]),
        };
        files = files.with_contents(kind, text);
    }
    files.build()
}
