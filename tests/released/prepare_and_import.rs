//! Prepares a folder onto a drive, and imports the drive into a local store.
//!
//! `cargo run --example prepare_and_import -- FOLDER DRIVE STORE`

use std::error::Error;
use std::sync::Arc;

use backend_fs::LocalStore;
use transfer_engine::{Drive, DriveSet, Event, Import, JobOptions, Prepare, Source};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [folder, drive, store] = &arguments[..] else {
        return Err("give FOLDER DRIVE STORE".into());
    };
    let options = JobOptions::default().on_event(|event| {
        if let Event::Blob(blob) = event {
            println!("{:?}: {:?}", blob.name, blob.outcome);
        }
    });

    let source = Source::new(folder, "photos".parse()?);
    let prepared = Prepare::new([source], DriveSet::new([drive])).run(options.clone()).await?;
    prepared.into_result()?;

    let store = Arc::new(LocalStore::new(store)?);
    let imported = Import::new([Drive::open(drive)?], store).run(options).await?.into_result()?;
    println!("{} blobs, {} bytes", imported.blobs, imported.bytes);
    Ok(())
}
