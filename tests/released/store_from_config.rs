//! Imports a drive into whichever store a line of configuration names.
//!
//! `cargo run --example store_from_config -- DRIVE s3://bucket/prefix`

use std::error::Error;
use std::sync::Arc;

use backend_fs::LocalStore;
use backend_object_store::{AzureStore, S3Store, Variables};
use transfer_engine::backend::BlobBackend;
use transfer_engine::{Drive, Import, JobOptions};

fn open_store(config: &str) -> Result<Arc<dyn BlobBackend>, Box<dyn Error>> {
    Ok(match config.split_once("://") {
        Some(("azure", account)) => {
            Arc::new(AzureStore::builder(account, Variables::from_env()).build()?)
        }
        Some(("s3", location)) => {
            Arc::new(S3Store::builder(location, Variables::from_env()).build()?)
        }
        Some((scheme, _)) => return Err(format!("there is no store for {scheme}://").into()),
        None => Arc::new(LocalStore::new(config)?),
    })
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [drive, config] = &arguments[..] else { return Err("give DRIVE STORE".into()) };

    let import = Import::new([Drive::open(drive)?], open_store(config)?);
    let report = import.run(JobOptions::default()).await?.into_result()?;
    println!("{} blobs, {} bytes", report.blobs, report.bytes);
    Ok(())
}
