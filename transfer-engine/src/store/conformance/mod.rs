//! Holds a [`BlobBackend`] to its contract, and to the capabilities that it declares.
//!
//! A declared capability must work, and an undeclared one must be refused.
//!
//! ```no_run
//! # async fn check(store: &dyn transfer_engine::backend::BlobBackend) {
//! transfer_engine::conformance::run(store, "conformance".parse().unwrap()).await;
//! # }
//! ```

mod basics;
mod blocks;
mod copies;
mod pages;
mod uploads;

use std::fmt::Debug;

use manifest_core::{Attributes, BlobPath, ContainerName, Property};

use crate::store::backend::{
    BackendError, BlobBackend, BlobInfo, BlobService, Capabilities, ErrorKind, ListQuery, Result,
    Target, Version,
};

/// Runs every check in `container`, which must not exist yet, and leaves its blobs there. A store
/// that deletes containers also has one made and deleted, whose name ends in `-gone`.
///
/// # Panics
///
/// At the first breach of the contract.
pub async fn run(store: &dyn BlobBackend, container: ContainerName) {
    let mut suite = Suite { store, container, can: store.capabilities() };
    suite.containers().await;
    suite.can = store.capabilities();
    suite.puts().await;
    suite.attributes().await;
    suite.shortcuts().await;
    suite.conditions().await;
    suite.racing_creates().await;
    suite.streamed_bodies().await;
    suite.odd_names().await;
    suite.listings().await;
    suite.batches().await;
    suite.uploads().await;
    suite.resumed_uploads().await;
    suite.reused_blocks().await;

    suite.page_uploads().await;

    suite.copied_chunks().await;
    if store.service().is_ok() {
        suite.named_blocks().await;
        suite.page_writes().await;
        suite.copies().await;
        suite.new_properties().await;
        suite.deleted_containers().await;
    }
}

struct Suite<'a> {
    store: &'a dyn BlobBackend,
    container: ContainerName,
    can: Capabilities,
}

impl Suite<'_> {
    fn service(&self) -> &dyn BlobService {
        self.store.service().expect("a service")
    }

    fn path(&self, name: &str) -> BlobPath {
        self.container.blob(name).expect("the suite's names are legal")
    }

    fn target(&self, name: &str) -> Target {
        Target::new(self.path(name))
    }

    async fn put(&self, target: &Target, data: &[u8]) -> Result<Version> {
        self.store.put(target, data.to_vec().into()).await
    }

    async fn find(&self, name: &str) -> Option<BlobInfo> {
        self.store.stat(&self.path(name)).await.expect("stat")
    }

    async fn stat(&self, name: &str) -> BlobInfo {
        self.find(name).await.unwrap_or_else(|| panic!("{name:?} should exist"))
    }

    async fn assert_holds(&self, name: &str, expected: &[u8]) {
        let blob = self.stat(name).await;
        assert_eq!(blob.length, expected.len() as u64, "the length of {name:?}");
        if !expected.is_empty() {
            let found = self.store.read(&blob, 0..blob.length).await.expect("read");
            assert!(found == expected, "{name:?} has other bytes");
        }
    }

    /// Every entry of a listing, however many pages it takes.
    async fn list(&self, mut query: ListQuery) -> Vec<String> {
        let mut names = Vec::new();
        loop {
            let page = self.store.list(&query).await.expect("list");
            assert!(page.entries.len() <= query.limit, "a page is over its limit");
            names.extend(page.entries.iter().map(|entry| entry.name().to_owned()));
            query.marker = page.next;
            if query.marker.is_none() {
                break;
            }
        }
        if self.can.file_tree() {
            names.sort();
        }
        names
    }
}

#[track_caller]
fn assert_fails<T: Debug>(result: Result<T>, kind: ErrorKind) {
    assert_eq!(result.as_ref().err().map(BackendError::kind), Some(kind), "{result:?}");
}

/// Bytes that differ from place to place and from seed to seed, and are never zero.
fn pattern(seed: u8, length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251 + at / 4093 + usize::from(seed)) as u8 | 1).collect()
}

fn sample_attributes() -> Attributes {
    let mut attributes = Attributes::default();
    for (name, value) in [("i0", "a b"), ("i_", "<&>"), ("plain", "1")] {
        attributes.metadata.set(name, value).expect("legal metadata");
    }
    let values = ["text/x-a", "AAAAAAAAAAAAAAAAAAAAAA==", "gzip", "de", "no-cache", "attachment"];
    for (property, value) in Property::ALL.iter().zip(values) {
        attributes.properties.set(*property, value).expect("a legal property");
    }
    attributes
}
