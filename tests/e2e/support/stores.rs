//! The kinds of store, and the settings that reach each. All are on loopback, with explicit keys.

use std::path::Path;
use std::sync::Arc;

use backend_fs::LocalStore;
use backend_object_store::{AzureStore, S3Store};
use transfer_engine::backend::BlobBackend;

pub const ACCOUNT: &str = "myaccount";
/// The key of our own server: "served on loopback", in Base64.
pub const LOOPBACK_KEY: &str = "c2VydmVkIG9uIGxvb3BiYWNr";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Local,
    Azure,
    S3,
    /// A local store behind `drivelift serve`.
    Served,
}

/// A value that `cargo xtask test` passes in. Without it the test fails.
pub fn setting(name: &str) -> String {
    std::env::var(format!("DRIVELIFT_TEST_{name}"))
        .unwrap_or_else(|_| panic!("{name} is not set; run `cargo xtask test`"))
}

impl Kind {
    pub fn key(self) -> String {
        if self == Self::Served { LOOPBACK_KEY.to_owned() } else { setting("AZURITE_KEY") }
    }

    pub fn variables(self, port: u16) -> Vec<(String, String)> {
        let pairs = match self {
            Self::Local => vec![],
            Self::Azure | Self::Served => {
                let endpoint = format!("http://127.0.0.1:{port}/{ACCOUNT}");
                let text = format!(
                    "AccountName={ACCOUNT};AccountKey={};BlobEndpoint={endpoint}",
                    self.key()
                );
                vec![("AZURE_STORAGE_CONNECTION_STRING", text)]
            }
            Self::S3 => vec![
                ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}")),
                ("AWS_ACCESS_KEY_ID", setting("MOTO_KEY_ID")),
                ("AWS_SECRET_ACCESS_KEY", setting("MOTO_SECRET")),
                ("AWS_DEFAULT_REGION", "us-east-1".to_owned()),
            ],
        };
        pairs.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }

    pub fn backend(self, folder: &Path, address: &str, port: u16) -> Arc<dyn BlobBackend> {
        let variables = self.variables(port).into_iter().collect();
        match self {
            Self::Local => Arc::new(LocalStore::new(folder.join(address)).unwrap()),
            Self::Azure | Self::Served => {
                Arc::new(AzureStore::builder(ACCOUNT, variables).build().unwrap())
            }
            Self::S3 => {
                Arc::new(S3Store::builder(&address["s3://".len()..], variables).build().unwrap())
            }
        }
    }
}
