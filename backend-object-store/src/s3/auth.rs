//! Chooses where the credential comes from, in the order in which the AWS CLI looks.
//!
//! No request is made, so that a job without a credential fails at once.

use std::sync::Arc;

use manifest_io::mtime;
use object_store::aws::AwsCredential;
use serde::Deserialize;
use transfer_engine::backend::{Result, async_trait};

use super::chain::{Chain, Source};
use super::config_file::Settings;
use super::profile::Profile;
use super::token_client::TokenClient;
use crate::credentials::{CredentialCommand, Issued, Issuer, Renewing, fits_a_header};
use crate::transport::misconfigured;

const KEY_NAMES: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];

type Credentials = Renewing<AwsCredential>;

pub(super) struct Search<'a> {
    pub profile: &'a Profile<'a>,
    pub region: &'a str,
    pub extra_roots: Option<&'a [u8]>,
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
            return self.by_profile();
        }
        if variable("AWS_WEB_IDENTITY_TOKEN_FILE").and(variable("AWS_ROLE_ARN")).is_some() {
            return self.chain(Source::WebIdentity);
        }
        if ["role_arn", "sso_session", "sso_start_url"].iter().any(|it| profile.get(it).is_some()) {
            return self.by_profile();
        }
        if let Some(keys) = self.keys_in(&profile.credentials)? {
            return Ok(keys);
        }
        if profile.get("login_session").is_some() {
            return self.by_profile();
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
        self.chain(Source::Instance)
    }

    fn keys_in(&self, settings: &Settings) -> Result<Option<Credentials>> {
        let parts = KEY_NAMES.map(|name| settings.get(&name.to_lowercase()).map(String::as_str));
        let place = format!("the AWS profile {}", self.profile.name);
        fixed(parts.map(|part| part.filter(|text| !text.is_empty())), &place)
    }

    /// The profile's role, single sign-on or session.
    fn by_profile(&self) -> Result<Credentials> {
        let profile = self.profile;
        let needs_instance =
            profile.in_chain("credential_source").is_some_and(|it| it != "Environment");
        if needs_instance && !self.allows_instance {
            let setting = profile.called("credential_source");
            return Err(misconfigured(format!("{setting} needs --instance-credentials")));
        }
        // Only the AWS CLI asks for a code, and it alone can have begun a session.
        match ["mfa_serial", "login_session"].into_iter().find(|it| profile.in_chain(it).is_some())
        {
            Some(setting) => self.aws_cli(setting),
            None if needs_instance => self.chain(Source::RoleOfInstance),
            None => self.chain(Source::Profile),
        }
    }

    fn chain(&self, source: Source) -> Result<Credentials> {
        let client = TokenClient::new(self.extra_roots)?;
        Ok(Renewing::new(Chain::new(source, self.profile, self.region, client)?))
    }

    fn aws_cli(&self, setting: &str) -> Result<Credentials> {
        let (profile, name) = (self.profile, self.profile.name);
        let mut variables = profile.variables.all().clone();
        if !self.allows_instance {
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
