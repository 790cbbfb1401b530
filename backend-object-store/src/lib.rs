//! Azure Blob Storage, S3 and any `ObjectStore` as a [`BlobBackend`](transfer_engine::backend::BlobBackend).
//!
//! For Azure and S3, the `object_store` crate supplies signing and transport. The calls themselves
//! are made here, since its own cannot choose block ids, send a block's MD5, commit on a condition,
//! or keep every name exactly. The features `adapter`, `azure` and `s3` are all on by default.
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

#[cfg(feature = "adapter")]
mod adapter;
#[cfg(feature = "azure")]
mod azure;
#[cfg(feature = "azure-wire")]
#[doc(hidden)]
pub mod azure_wire;
#[cfg(any(feature = "adapter", feature = "azure", feature = "s3"))]
mod cause;
#[cfg(any(feature = "azure", feature = "s3"))]
mod credentials;
#[cfg(any(feature = "adapter", feature = "s3"))]
mod file_tree;
#[cfg(any(feature = "azure-wire", feature = "s3"))]
mod headers;
#[cfg(any(feature = "adapter", feature = "s3"))]
mod metadata;
#[cfg(feature = "s3")]
mod s3;
#[cfg(any(feature = "adapter", feature = "s3"))]
mod sorted_listings;
#[cfg(any(feature = "azure", feature = "s3"))]
mod tags;
#[cfg(any(feature = "azure", feature = "s3"))]
mod transport;
mod variables;

#[cfg(feature = "adapter")]
pub use adapter::ObjectStoreAdapter;
#[cfg(feature = "azure")]
pub use azure::{AzureBuilder, AzureStore, Tier};
#[cfg(feature = "s3")]
pub use s3::{Encryption, S3Builder, S3Store};
pub use variables::Variables;
