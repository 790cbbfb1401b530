//! Azure Blob Storage and S3 as a [`BlobBackend`](transfer_engine::backend::BlobBackend).
//!
//! The `object_store` crate supplies credentials, signing and transport. The calls themselves are
//! made here, since its own cannot choose block ids, send a block's MD5, commit on a condition, or
//! keep every name exactly. The features `azure` and `s3` are both on by default.
//!
//! Building a store makes no request. Without a credential it fails: the instance-metadata service
//! is asked only if that is allowed by name.
//!
//! ```
//! # #[cfg(all(feature = "azure", feature = "s3"))] {
//! use backend_object_store::{AzureStore, S3Store, Variables};
//! use transfer_engine::backend::BlobBackend;
//!
//! let variables = Variables::from_iter([("AZURE_STORAGE_KEY", "a2V5")]);
//! let azure = AzureStore::builder("myaccount", variables).build().unwrap();
//! assert_eq!(azure.address(), "https://myaccount.blob.core.windows.net");
//!
//! assert!(S3Store::builder("bucket/prefix", Variables::default()).build().is_err());
//! # }
//! ```

#[cfg(feature = "azure")]
mod azure;
#[cfg(feature = "azure-wire")]
#[doc(hidden)]
pub mod azure_wire;
#[cfg(any(feature = "azure", feature = "s3"))]
mod credentials;
#[cfg(any(feature = "azure-wire", feature = "s3"))]
mod headers;
#[cfg(feature = "s3")]
mod s3;
#[cfg(any(feature = "azure", feature = "s3"))]
mod tags;
#[cfg(any(feature = "azure", feature = "s3"))]
mod transport;
mod variables;

#[cfg(feature = "azure")]
pub use azure::{AzureBuilder, AzureStore, Tier};
#[cfg(feature = "s3")]
pub use s3::{Encryption, S3Builder, S3Store};
pub use variables::Variables;
