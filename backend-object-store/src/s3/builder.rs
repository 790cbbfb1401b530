//! Finds the endpoint, region and credential, as the AWS tools do.

use std::sync::Arc;

use manifest_core::ContainerName;
use transfer_engine::backend::Result;

use super::address::{Root, Service, is_region};
use super::auth::Search;
use super::client::{Client, Encryption, Learnt};
use super::profile::Profile;
use super::provider::{DIRECTORY_BUCKET, Provider};
use super::store::S3Store;
use crate::credentials::fits_a_header;
use crate::transport::{Transport, misconfigured, parse_endpoint};
use crate::variables::Variables;

/// Sets up an [`S3Store`].
///
/// The variables and AWS's two files are read as the AWS CLI reads them. A profile with
/// `mfa_serial` or `login_session` needs that CLI on the `PATH` of the variables.
#[derive(Debug, Clone)]
#[must_use]
pub struct S3Builder {
    location: String,
    variables: Variables,
    container: Option<ContainerName>,
    instance_credentials: bool,
    storage_class: Option<String>,
    encryption: Option<Encryption>,
    requester_pays: bool,
}

impl S3Store {
    /// Starts to set up a store. With a `location` of `BUCKET` or `BUCKET/PREFIX`, a container is
    /// the next segment of the key. With an empty one, containers are buckets.
    pub fn builder(location: impl Into<String>, variables: Variables) -> S3Builder {
        S3Builder::new(location.into(), variables)
    }
}

impl S3Builder {
    pub(super) fn new(location: String, variables: Variables) -> Self {
        Self {
            location,
            variables,
            container: None,
            instance_credentials: false,
            storage_class: None,
            encryption: None,
            requester_pays: false,
        }
    }

    /// Makes all of the location one container, in which a blob's name is the rest of its key.
    pub fn container(mut self, name: ContainerName) -> Self {
        self.container = Some(name);
        self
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

    /// Asks for this encryption rather than the bucket's default.
    pub fn encryption(mut self, encryption: Encryption) -> Self {
        self.encryption = Some(encryption);
        self
    }

    /// Agrees to pay for the requests, as a requester-pays bucket demands.
    pub fn requester_pays(mut self, agreed: bool) -> Self {
        self.requester_pays = agreed;
        self
    }

    /// Makes the store, without a request.
    pub fn build(self) -> Result<S3Store> {
        let root = Root::new(&self.location, self.container)?;
        if let Some(Encryption::Kms(Some(key))) = &self.encryption
            && (key.is_empty() || !fits_a_header(key))
        {
            return Err(misconfigured("a KMS key is named by its id, its alias or its ARN"));
        }
        let profile = Profile::load(&self.variables)?;
        let region = match profile.setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region") {
            Some((_, region)) if is_region(region) => region,
            Some((source, _)) => {
                let message = format!("{source} is not a region's name, such as eu-west-1");
                return Err(misconfigured(message));
            }
            None => "us-east-1",
        };
        let roots = match profile.setting(&["AWS_CA_BUNDLE"], "ca_bundle") {
            Some((_, path)) => Some(std::fs::read(path).map_err(|error| {
                misconfigured(format!("cannot read the certificates in {path}: {error}"))
            })?),
            None => None,
        };
        let service = match profile.endpoint("s3")? {
            Some(url) => Service::At(url),
            None => Service::Amazon {
                is_fips: profile.is_on("use_fips_endpoint"),
                is_dual_stack: profile.is_on("use_dualstack_endpoint"),
            },
        };
        let search = Search {
            profile: &profile,
            region,
            extra_roots: roots.as_deref(),
            allows_instance: self.instance_credentials,
        };
        let url = parse_endpoint(&service.bucket_url("", region), "the endpoint")?;
        let learnt = Learnt::default();
        if root.is_directory_bucket() {
            let _ = learnt.provider.set(&DIRECTORY_BUCKET);
        } else if let Some(provider) = Provider::of_service(&service) {
            let _ = learnt.provider.set(provider);
        }
        Ok(S3Store(Arc::new(Client {
            credentials: search.run()?,
            transport: Transport::new(url.scheme(), roots.as_deref())?,
            service,
            region: region.to_owned(),
            root,
            storage_class: self.storage_class,
            encryption: self.encryption,
            requester_pays: self.requester_pays,
            learnt,
        })))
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
            (client.service.address(&client.root).as_str(), client.region.as_str()),
            ("http://127.0.0.1:1/bucket/pre/", "eu-west-1")
        );
        assert_eq!(client.credentials.get().await.unwrap().secret_key, "a/b+c");
        assert!(build("other").unwrap_err().to_string().contains("AWS_PROFILE"));
        assert!(build("").unwrap_err().to_string().contains("no credential"));
    }
}
