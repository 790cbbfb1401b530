//! Takes a drive into a store of the `object_store` crate, and checks it there.
//!
//! `cargo run --example any_object_store -- DRIVE`

use std::error::Error;
use std::sync::Arc;

use backend_object_store::ObjectStoreAdapter;
use object_store::ObjectStore;
use object_store::memory::InMemory;
use transfer_engine::{Drive, Import, JobOptions, Verify};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let drive = std::env::args().nth(1).ok_or("give DRIVE")?;

    // For Google Cloud Storage, this is what `GoogleCloudStorageBuilder` builds.
    let store: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
    let backend = Arc::new(ObjectStoreAdapter::new("memory", store).with_flat_names());

    let import = Import::new([Drive::open(&drive)?], backend.clone());
    import.run(JobOptions::default()).await?.into_result()?;

    let verify = Verify::new(Drive::open(&drive)?).store(backend);
    let report = verify.run(JobOptions::default()).await?.into_result()?;
    println!("{} blobs, {} bytes", report.blobs, report.bytes);
    Ok(())
}
