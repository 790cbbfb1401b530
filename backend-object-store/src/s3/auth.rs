//! Finds the credential, in the order in which the AWS CLI looks.
//!
//! Single sign-on and roles are left to that CLI, which keeps their sessions and knows their chains.

use std::sync::Arc;

use manifest_io::mtime;
use object_store::ClientOptions;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use serde::Deserialize;
use transfer_engine::backend::{Result, async_trait};

use super::address::domain;
use super::config_file::Settings;
use super::profile::Profile;
use crate::credentials::{
    CredentialCommand, Issued, Issuer, Provider, Renewing, fits_a_header, token_retries,
};
use crate::transport::misconfigured;

const KEY_NAMES: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];

type Credentials = Renewing<AwsCredential>;

pub(super) struct Search<'a> {
    pub profile: &'a Profile<'a>,
    pub region: &'a str,
    pub allows_instance: bool,
}

impl Search<'_> {
    pub fn run(&self) -> Result<Credentials> {
        let profile = self.profile;
        let variable = |name: &str| profile.variables.first(&[name]);
        if let Some(keys) = fixed(KEY_NAMES.map(variable), "the environment")? {
            return Ok(keys);
        }
        if profile.get("role_arn").is_some() && profile.get("web_identity_token_file").is_none() {
            return self.aws_cli("role_arn");
        }
        if variable("AWS_WEB_IDENTITY_TOKEN_FILE").and(variable("AWS_ROLE_ARN")).is_some() {
            return self.web_identity();
        }
        for setting in ["role_arn", "sso_session", "sso_start_url"] {
            if profile.get(setting).is_some() {
                return self.aws_cli(setting);
            }
        }
        if let Some(keys) = self.keys_in(&profile.credentials)? {
            return Ok(keys);
        }
        if profile.get("login_session").is_some() {
            return self.aws_cli("login_session");
        }
        if let Some(line) = profile.get("credential_process") {
            return self.process(line);
        }
        if let Some(keys) = self.keys_in(&profile.config)? {
            return Ok(keys);
        }
        if !self.allows_instance {
            return Err(misconfigured(
                "there is no credential for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
                 AWS_PROFILE, or pass --instance-credentials",
            ));
        }
        let settings = [
            ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", Key::ContainerCredentialsRelativeUri),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", Key::ContainerCredentialsFullUri),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", Key::ContainerAuthorizationTokenFile),
        ];
        self.provided(AmazonS3Builder::new(), &settings, None)
    }

    fn keys_in(&self, settings: &Settings) -> Result<Option<Credentials>> {
        let parts = KEY_NAMES.map(|name| settings.get(&name.to_lowercase()).map(String::as_str));
        let place = format!("the AWS profile {}", self.profile.name);
        fixed(parts.map(|part| part.filter(|text| !text.is_empty())), &place)
    }

    fn web_identity(&self) -> Result<Credentials> {
        let service = match self.profile.endpoint("sts")? {
            Some(url) => url.as_str().trim_end_matches('/').to_owned(),
            None => format!("https://sts.{}.{}", self.region, domain(self.region)),
        };
        let builder =
            AmazonS3Builder::new().with_config(Key::StsEndpoint, &service).with_client_options(
                ClientOptions::new().with_allow_http(service.starts_with("http:")),
            );
        let settings = [
            ("AWS_WEB_IDENTITY_TOKEN_FILE", Key::WebIdentityTokenFile),
            ("AWS_ROLE_ARN", Key::RoleArn),
            ("AWS_ROLE_SESSION_NAME", Key::RoleSessionName),
        ];
        self.provided(builder, &settings, Some(service))
    }

    fn provided(
        &self,
        mut builder: AmazonS3Builder,
        settings: &[(&str, Key)],
        service: Option<String>,
    ) -> Result<Credentials> {
        for (name, key) in settings {
            if let Some(value) = self.profile.variables.first(&[name]) {
                builder = builder.with_config(*key, value);
            }
        }
        let builder =
            builder.with_bucket_name("unused").with_region(self.region).with_retry(token_retries());
        let store = builder.build().map_err(|error| misconfigured(error.to_string()))?;
        Ok(Renewing::new(Provider { tokens: store.credentials().clone(), service }))
    }

    fn aws_cli(&self, setting: &str) -> Result<Credentials> {
        let (profile, name) = (self.profile, self.profile.name);
        let mut variables = profile.variables.all().clone();
        if !self.allows_instance {
            if profile.get("credential_source").is_some_and(|source| source != "Environment") {
                let setting = profile.called("credential_source");
                return Err(misconfigured(format!("{setting} needs --instance-credentials")));
            }
            variables.insert("AWS_EC2_METADATA_DISABLED".into(), "true".into());
        }
        let words =
            ["aws", "configure", "export-credentials", "--profile", name, "--format", "process"];
        let label = format!("`aws configure export-credentials --profile {name}`");
        match CredentialCommand::find(label, &words, variables.into_iter().collect()) {
            Some(command) => Ok(Renewing::new(Process(command))),
            None => Err(misconfigured(format!(
                "{} needs the AWS CLI, 2.9 or later, and there is no `aws` on the PATH",
                profile.called(setting)
            ))),
        }
    }

    fn process(&self, line: &str) -> Result<Credentials> {
        let label = self.profile.called("credential_process");
        // On Windows a backslash is part of a path, and no escape.
        let line = if cfg!(windows) { line.replace('\\', "\\\\") } else { line.to_owned() };
        let words = shlex::split(&line)
            .ok_or_else(|| misconfigured(format!("{label} has a quote that is never closed")))?;
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        match CredentialCommand::find(label.clone(), &words, self.profile.variables.clone()) {
            Some(command) => Ok(Renewing::new(Process(command))),
            None => Err(misconfigured(format!("{label} names no program that can be run"))),
        }
    }
}

fn fixed(parts: [Option<&str>; 3], place: &str) -> Result<Option<Credentials>> {
    if !parts.into_iter().flatten().all(fits_a_header) {
        return Err(misconfigured(format!(
            "the AWS key or token in {place} holds a space or a character beyond ASCII; copy it again"
        )));
    }
    match parts.map(|part| part.map(str::to_owned)) {
        [Some(key_id), Some(secret_key), token] => {
            Ok(Some(Renewing::new(Fixed(Arc::new(AwsCredential { key_id, secret_key, token })))))
        }
        [None, None, _] => Ok(None),
        _ => Err(misconfigured(format!(
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together, and {place} has only one"
        ))),
    }
}

struct Fixed(Arc<AwsCredential>);

#[async_trait]
impl Issuer<AwsCredential> for Fixed {
    async fn issue(&self) -> Result<Issued<AwsCredential>> {
        Ok(Issued { credential: self.0.clone(), renew_at: None })
    }
}

/// A command that prints what AWS lays down for a `credential_process`.
struct Process(CredentialCommand);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    version: u32,
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

#[async_trait]
impl Issuer<AwsCredential> for Process {
    async fn issue(&self) -> Result<Issued<AwsCredential>> {
        let printed: Printed = self.0.run().await?;
        let expiry = match &printed.expiration {
            Some(text) => Some(mtime::parse(text).ok_or_else(|| self.0.unusable_output())?),
            None => None,
        };
        let (key_id, secret_key) = (printed.access_key_id, printed.secret_access_key);
        let token = printed.session_token.filter(|token| !token.is_empty());
        let fits = [&key_id, &secret_key].into_iter().chain(&token).all(|part| fits_a_header(part));
        if printed.version != 1 || !fits {
            return Err(self.0.unusable_output());
        }
        Ok(Issued::until(AwsCredential { key_id, secret_key, token }, expiry))
    }
}
