//! Turns a store's address into a backend.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use backend_fs::LocalStore;
use manifest_core::{ContainerName, Credential};
use transfer_engine::Drive;
use transfer_engine::backend::BlobBackend;

use crate::args::{CloudArgs, StorageArgs};
use crate::output::Console;
use crate::paths::require_folder;
use crate::shell::quoted;

const FORMS: &str = "a store is a folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://";

/// What a job does to the store. The folder of a local store that is written may be missing.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    Read,
    Write(&'a StorageArgs),
}

/// All that decides which store is meant, and how it is reached.
#[cfg_attr(not(all(feature = "azure", feature = "s3")), allow(dead_code))]
pub struct StoreRequest<'a> {
    pub address: &'a Path,
    pub access: Access<'a>,
    /// The drives whose manifests may hold a credential.
    pub drives: &'a [Drive],
    pub cloud: &'a CloudArgs,
}

impl StoreRequest<'_> {
    /// No error quotes a cloud address, into which somebody may have pasted a SAS.
    pub fn open(&self, console: &Console) -> Result<Arc<dyn BlobBackend>> {
        let text = self.address.to_string_lossy();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match (scheme.to_ascii_lowercase().as_str(), rest.strip_prefix("//")) {
            (_, Some(location)) if location.contains(['?', '@']) => {
                bail!("credentials come from the environment, never from an argument; {FORMS}")
            }
            ("azure", Some(location)) if location.trim_end_matches('/').contains('/') => {
                let (account, inside) = location.split_once('/').unwrap_or_default();
                bail!("{}", self.container_in_address(&format!("azure://{account}"), inside))
            }
            ("azure", Some(account)) => self.azure(account.trim_end_matches('/'), console),
            ("s3", Some(location)) => self.s3(location),
            ("azure" | "s3", None) => bail!("the address lacks its '//'; {FORMS}"),
            ("http" | "https", Some(_)) => bail!(
                "a store is not named by its URL; {FORMS}. Another endpoint than the public \
                 cloud's comes from AZURE_STORAGE_ENDPOINT or AWS_ENDPOINT_URL"
            ),
            (_, Some(_)) => bail!("{scheme}:// is not a kind of store; {FORMS}"),
            _ => self.local(),
        }
    }

    /// What to say of an address that goes on past its store, to `inside`.
    fn container_in_address(&self, store: &str, inside: &str) -> String {
        let (store, inside) = (quoted(store), quoted(inside));
        if self.drives.is_empty() && matches!(self.access, Access::Read) {
            format!(
                "the store is {store}; name what you want of it apart, as in `{store} {inside}`"
            )
        } else {
            format!("the store is {store} alone, since containers are named by the manifest")
        }
    }

    /// A container's folder would pass for a store, whose containers are the folders in it.
    fn refuse_folder_inside_store(&self) -> Result<()> {
        // A store may hold another, if somebody has made it so.
        if LocalStore::is_at(self.address) {
            return Ok(());
        }
        for store in self.address.ancestors().skip(1) {
            if LocalStore::is_at(store)
                && let Ok(inside) = self.address.strip_prefix(store)
            {
                let store = if store.as_os_str().is_empty() { Path::new(".") } else { store };
                let advice =
                    self.container_in_address(&store.to_string_lossy(), &inside.to_string_lossy());
                bail!("{} lies inside a store: {advice}", self.address.display());
            }
        }
        Ok(())
    }

    fn storage(&self) -> Option<&StorageArgs> {
        match self.access {
            Access::Read => None,
            Access::Write(storage) => Some(storage),
        }
    }

    fn tier(&self) -> Option<&str> {
        self.storage()?.tier.as_deref()
    }

    fn refuse_flags_for_s3(&self) -> Result<()> {
        let storage = self.storage();
        for (flag, is_given) in [
            ("--container", self.cloud.container.is_some()),
            ("--requester-pays", self.cloud.requester_pays),
            ("--sse", storage.is_some_and(|it| it.sse.is_some())),
            ("--sse-kms-key-id", storage.is_some_and(|it| it.sse_kms_key_id.is_some())),
        ] {
            ensure!(!is_given, "{flag} is only for an S3 store");
        }
        Ok(())
    }

    fn local(&self) -> Result<Arc<dyn BlobBackend>> {
        let folder = self.address.display();
        self.refuse_flags_for_s3()?;
        ensure!(self.tier().is_none(), "a local store has no tiers; leave out --tier");
        require_folder(self.address, FORMS)?;
        match self.access {
            Access::Read => {
                ensure!(self.address.exists(), "the store {folder} does not exist; {FORMS}");
                self.refuse_folder_inside_store()?;
            }
            // Forgetting the last argument of `import` must not fill the second drive.
            Access::Write(_) => {
                let is_drive = self.address.join("DriveManifest.xml").exists()
                    || self.address.is_dir() && Drive::open(self.address).is_ok();
                ensure!(!is_drive, "{folder} is a drive, not a store; name the store last");
            }
        }
        Ok(Arc::new(LocalStore::new(self.address)?))
    }

    #[cfg(feature = "azure")]
    fn azure(&self, account: &str, console: &Console) -> Result<Arc<dyn BlobBackend>> {
        use std::time::{Duration, SystemTime};

        use backend_object_store::{AzureStore, Variables};

        self.refuse_flags_for_s3()?;
        let mut builder = AzureStore::builder(account, Variables::from_env())
            .instance_credentials(self.cloud.instance_credentials);
        if let Some(tier) = self.tier() {
            builder = builder.tier(tier.parse()?);
        }
        if let Some(credential) = &self.cloud.credential {
            builder = builder.credential(credential.clone());
        }
        for drive in self.drives {
            // The job deals with a manifest that cannot be read.
            let header = drive.header().unwrap_or(None);
            if let Some(credential) = header.and_then(|header| header.credential) {
                builder = builder.fallback(credential);
            }
        }
        let store = builder.build()?;
        match store.expiry().map(|expiry| expiry.duration_since(SystemTime::now())) {
            Some(Err(_)) => console.warning(
                crate::output::Remark::SasExpiry,
                "the SAS has expired, by this machine's clock",
            ),
            Some(Ok(left)) if left < Duration::from_secs(24 * 3600) => console.warning(
                crate::output::Remark::SasExpiry,
                &format!(
                    "the SAS expires in {}; if the job stops then, run it again with a new one",
                    indicatif::HumanDuration(left)
                ),
            ),
            _ => {}
        }
        Ok(Arc::new(store))
    }

    #[cfg(not(feature = "azure"))]
    fn azure(&self, _: &str, _: &Console) -> Result<Arc<dyn BlobBackend>> {
        bail!("this drivelift was built without the feature azure")
    }

    #[cfg(feature = "s3")]
    fn s3(&self, location: &str) -> Result<Arc<dyn BlobBackend>> {
        use backend_object_store::{Encryption, S3Store, Variables};

        use crate::args::Sse;

        let mut builder = S3Store::builder(location, Variables::from_env())
            .instance_credentials(self.cloud.instance_credentials)
            .requester_pays(self.cloud.requester_pays);
        if let Some(name) = &self.cloud.container {
            builder = builder.container(name.clone());
        }
        if let Some(class) = self.tier() {
            builder = builder.storage_class(class);
        }
        if let Some(storage) = self.storage() {
            builder = match (storage.sse, storage.sse_kms_key_id.clone()) {
                (None, None) => builder,
                (Some(Sse::Aes256), None) => builder.encryption(Encryption::Aes256),
                (Some(Sse::Aes256), Some(_)) => bail!("a KMS key goes with --sse aws:kms"),
                (_, key) => builder.encryption(Encryption::Kms(key)),
            };
        }
        Ok(Arc::new(builder.build()?))
    }

    #[cfg(not(feature = "s3"))]
    fn s3(&self, _: &str) -> Result<Arc<dyn BlobBackend>> {
        bail!("this drivelift was built without the feature s3")
    }
}

/// The environment's Azure credential, as a manifest holds it.
#[cfg(feature = "azure")]
pub fn credential_to_embed(container: Option<&ContainerName>) -> Result<Credential> {
    use backend_object_store::{AzureBuilder, Variables};
    Ok(AzureBuilder::manifest_credential(&Variables::from_env(), container)?)
}

#[cfg(not(feature = "azure"))]
pub fn credential_to_embed(_: Option<&ContainerName>) -> Result<Credential> {
    bail!("this drivelift was built without the feature azure")
}
