//! Finds the endpoint, region and credential, as the AWS tools do.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::StaticCredentialProvider;
use object_store::aws::{
    AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential, AwsCredentialProvider,
};
use transfer_engine::backend::Result;

use super::S3Store;
use super::client::{Client, Root};
use crate::Variables;
use crate::transport::{Transport, check_name, misconfigured, parse_endpoint, token_retries};

/// Sets up an [`S3Store`].
///
/// The credential is the first there is of: `AWS_ACCESS_KEY_ID` with `AWS_SECRET_ACCESS_KEY`, a web
/// identity (`AWS_WEB_IDENTITY_TOKEN_FILE` with `AWS_ROLE_ARN`), the keys of the profile that
/// `AWS_PROFILE` names or the default one, and the instance's own. The endpoint is
/// `AWS_ENDPOINT_URL`, or the profile's, or Amazon's.
#[derive(Debug, Clone)]
#[must_use]
pub struct S3Builder {
    location: String,
    variables: Variables,
    instance_credentials: bool,
    storage_class: Option<String>,
}

impl S3Builder {
    pub(super) fn new(location: String, variables: Variables) -> Self {
        Self { location, variables, instance_credentials: false, storage_class: None }
    }

    /// Allows the role of the machine or its container as the last resort.
    pub fn instance_credentials(mut self, allowed: bool) -> Self {
        self.instance_credentials = allowed;
        self
    }

    /// Writes objects in this storage class, such as `STANDARD_IA`. Each store has its own set.
    pub fn storage_class(mut self, class: &str) -> Self {
        self.storage_class = Some(class.to_ascii_uppercase());
        self
    }

    /// Makes the store, without a request.
    pub fn build(self) -> Result<S3Store> {
        let profile = self.profile()?;
        let setting = |names, in_profile| {
            self.variables.first(names).or(profile.get(in_profile).map(String::as_str))
        };
        let endpoint =
            setting(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"], "endpoint_url");
        let endpoint = endpoint.map(|text| parse_endpoint(text, "AWS_ENDPOINT_URL")).transpose()?;
        let region =
            setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region").unwrap_or("us-east-1");
        if !super::client::is_region(region) {
            return Err(misconfigured("AWS_REGION is not a region's name, such as eu-west-1"));
        }
        let read_roots = |path| {
            std::fs::read(path).map_err(|error| {
                misconfigured(format!("cannot read the certificates in {path}: {error}"))
            })
        };
        let roots = setting(&["AWS_CA_BUNDLE"], "ca_bundle").map(read_roots).transpose()?;
        let amazon = parse_endpoint("https://s3.amazonaws.com", "the default endpoint")?;
        Ok(S3Store(Arc::new(Client {
            root: self.root()?,
            credentials: self.credentials(&profile, region)?,
            transport: Transport::new(endpoint.as_ref().unwrap_or(&amazon), roots.as_deref())?,
            endpoint: endpoint.map(|url| url.as_str().trim_end_matches('/').to_owned()),
            region: region.to_owned(),
            bucket_regions: Default::default(),
            storage_class: self.storage_class,
        })))
    }

    fn root(&self) -> Result<Root> {
        if self.location.is_empty() {
            return Ok(Root::Buckets);
        }
        let (bucket, prefix) = self.location.split_once('/').unwrap_or((&self.location, ""));
        let is_legal =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b".-_".contains(&byte);
        if bucket.len() < 3 || !bucket.bytes().all(is_legal) || check_name(prefix).is_err() {
            return Err(misconfigured(
                "an S3 store is s3://BUCKET[/PREFIX], where BUCKET has 3 or more lower-case letters, digits, dots and hyphens",
            ));
        }
        let prefix = prefix.trim_end_matches('/');
        let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        Ok(Root::Prefix { bucket: bucket.to_owned(), prefix })
    }

    fn credentials(
        &self,
        profile: &HashMap<String, String>,
        region: &str,
    ) -> Result<AwsCredentialProvider> {
        let get = |name: &str| self.variables.first(&[name]);
        let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
        if let Some(fixed) = fixed(names.map(get))? {
            return Ok(fixed);
        }
        let provider = |settings: &[(&str, Key)]| {
            let builder = AmazonS3Builder::new()
                .with_bucket_name("unused")
                .with_region(region)
                .with_retry(token_retries());
            let given = settings.iter().filter_map(|(name, key)| Some((*key, get(name)?)));
            let store = given
                .fold(builder, |builder, (key, value)| builder.with_config(key, value))
                .build();
            store
                .map(|store| store.credentials().clone())
                .map_err(|error| misconfigured(error.to_string()))
        };
        if get("AWS_WEB_IDENTITY_TOKEN_FILE").and(get("AWS_ROLE_ARN")).is_some() {
            return provider(&[
                ("AWS_WEB_IDENTITY_TOKEN_FILE", Key::WebIdentityTokenFile),
                ("AWS_ROLE_ARN", Key::RoleArn),
                ("AWS_ROLE_SESSION_NAME", Key::RoleSessionName),
                ("AWS_ENDPOINT_URL_STS", Key::StsEndpoint),
            ]);
        }
        if let Some(fixed) =
            fixed(names.map(|name| profile.get(&name.to_lowercase()).map(String::as_str)))?
        {
            return Ok(fixed);
        }
        if !self.instance_credentials {
            return Err(misconfigured(
                "there is no credential for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE to a \
                 profile with keys, or pass --instance-credentials",
            ));
        }
        provider(&[
            ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", Key::ContainerCredentialsRelativeUri),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", Key::ContainerCredentialsFullUri),
            ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", Key::ContainerAuthorizationTokenFile),
        ])
    }

    /// The profile's settings from both of the AWS files.
    fn profile(&self) -> Result<HashMap<String, String>> {
        let named = self.variables.first(&["AWS_PROFILE"]);
        let name = named.unwrap_or("default");
        let home = self.variables.first(&["HOME", "USERPROFILE"]).map(Path::new);
        let (mut settings, mut is_found) = (HashMap::new(), false);
        for (variable, file) in
            [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")]
        {
            let path = self
                .variables
                .first(&[variable])
                .map(PathBuf::from)
                .or_else(|| Some(home?.join(".aws").join(file)));
            let Some((text, path)) =
                path.and_then(|path| Some((std::fs::read_to_string(&path).ok()?, path)))
            else {
                continue;
            };
            // The parser's own error may quote a line, and so a key.
            let ini = ini::Ini::load_from_str_noescape(text.trim_start_matches('\u{feff}'))
                .map_err(|error| {
                    misconfigured(format!("{} is not valid at line {}", path.display(), error.line))
                })?;
            for section in [ini.section(Some(name)), ini.section(Some(format!("profile {name}")))]
                .into_iter()
                .flatten()
            {
                settings.extend(
                    section.iter().map(|(key, value)| (key.to_lowercase(), value.to_owned())),
                );
                is_found = true;
            }
        }
        match named {
            Some(name) if !is_found => Err(misconfigured(format!(
                "AWS_PROFILE names {name}, which ~/.aws/credentials and ~/.aws/config do not have"
            ))),
            _ => Ok(settings),
        }
    }
}

fn fixed(parts: [Option<&str>; 3]) -> Result<Option<AwsCredentialProvider>> {
    // The signer panics on a value that no header can hold.
    if parts.iter().flatten().any(|part| !part.bytes().all(|byte| byte.is_ascii_graphic())) {
        return Err(misconfigured(
            "the AWS key or token holds a space or a character beyond ASCII; copy it again",
        ));
    }
    match parts.map(|part| part.map(str::to_owned)) {
        [Some(key_id), Some(secret_key), token] => {
            Ok(Some(Arc::new(StaticCredentialProvider::new(AwsCredential {
                key_id,
                secret_key,
                token,
            }))))
        }
        [None, None, _] => Ok(None),
        _ => Err(misconfigured(
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together, and one is missing",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_profile_gives_keys_region_and_endpoint() {
        let home = tempfile::tempdir().unwrap();
        let folder = home.path().join(".aws");
        std::fs::create_dir(&folder).unwrap();
        std::fs::write(
            folder.join("config"),
            "[profile lab]\nregion = eu-west-1\nendpoint_url = http://127.0.0.1:1/\n",
        )
        .unwrap();
        std::fs::write(
            folder.join("credentials"),
            "[lab]\naws_access_key_id = id\naws_secret_access_key = a/b+c\n",
        )
        .unwrap();
        let build = |profile| {
            let variables = Variables::from_iter([
                ("HOME", home.path().to_str().unwrap()),
                ("AWS_PROFILE", profile),
            ]);
            S3Store::builder("bucket/pre/", variables).build()
        };

        let client = build("lab").unwrap().0;
        assert_eq!(
            (client.address().as_str(), client.region.as_str()),
            ("http://127.0.0.1:1/bucket/pre/", "eu-west-1")
        );
        assert_eq!(client.credentials.get_credential().await.unwrap().secret_key, "a/b+c");
        assert!(build("other").unwrap_err().to_string().contains("AWS_PROFILE"));
        assert!(build("").unwrap_err().to_string().contains("no credential"));
    }
}
