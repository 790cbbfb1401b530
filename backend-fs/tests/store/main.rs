//! The local store, through `BlobBackend` and as plain files.

mod drafts;
mod files;
mod limits;
mod model;

use backend_fs::LocalStore;
use manifest_core::{BlobPath, BlockId, BlockRef, BlockSource};
use tempfile::TempDir;
use transfer_engine::backend::*;

#[tokio::test]
async fn conformance() {
    let folder = tempfile::tempdir().unwrap();
    let store = LocalStore::new(folder.path().join("new")).unwrap();
    transfer_engine::conformance::run(&store, "suite".parse().unwrap()).await;
}

async fn new_store() -> (TempDir, LocalStore) {
    let folder = tempfile::tempdir().unwrap();
    let store = LocalStore::new(folder.path()).unwrap();
    store.create_container(&"box".parse().unwrap()).await.unwrap();
    (folder, store)
}

fn path(name: &str) -> BlobPath {
    format!("box/{name}").parse().unwrap()
}

/// An id that counts, as those of most clients do.
fn id(number: u8) -> BlockId {
    BlockId::from_bytes(&[number, 0, 0, 0]).unwrap()
}

fn latest(number: u8) -> BlockRef {
    BlockRef { source: BlockSource::Latest, id: id(number) }
}

async fn content(store: &LocalStore, name: &str) -> Option<Vec<u8>> {
    let blob = store.stat(&path(name)).await.unwrap()?;
    Some(store.read(&blob, 0..blob.length).await.unwrap().to_vec())
}

fn staged_files(folder: &TempDir) -> Vec<std::path::PathBuf> {
    let entries = std::fs::read_dir(folder.path().join(".drivelift/staged")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn catalog(folder: &TempDir) -> rusqlite::Connection {
    let catalog = rusqlite::Connection::open(folder.path().join(".drivelift/catalog.db")).unwrap();
    if cfg!(windows) {
        // By default SQLite deletes its journal, which the store has open.
        catalog.pragma_update(None, "journal_mode", "TRUNCATE").unwrap();
    }
    catalog
}
