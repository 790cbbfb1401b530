//! A whole `BlobBackend`, kept in memory, that passes the conformance suite.
//!
//! `cargo run --example memory_backend`

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;

use manifest_core::{BlobKind, BlobPath, ContainerName};
use transfer_engine::backend::*;

#[derive(Debug, Clone, Default)]
struct MemoryStore(Arc<Mutex<Contents>>);

#[derive(Debug, Default)]
struct Contents {
    containers: BTreeMap<ContainerName, BTreeMap<String, (BlobInfo, Bytes)>>,
    writes: u64,
}

fn error<T>(kind: ErrorKind) -> Result<T> {
    Err(BackendError::new(kind, format!("{kind:?}")))
}

impl MemoryStore {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap()
    }

    fn get(&self, path: &BlobPath) -> Option<(BlobInfo, Bytes)> {
        self.lock().containers.get(&path.container())?.get(path.name()).cloned()
    }

    /// One lock covers the check and the write, which makes conditions atomic.
    fn write(&self, target: &Target, kind: BlobKind, data: Vec<u8>) -> Result<Version> {
        let Contents { containers, writes } = &mut *self.lock();
        let Some(blobs) = containers.get_mut(&target.path.container()) else {
            return error(ErrorKind::ContainerNotFound);
        };
        target.conditions.check(blobs.get(target.path.name()).map(|(blob, _)| &blob.version))?;
        *writes += 1;
        let version = Version::new(ETag::new(&writes.to_string()), SystemTime::now());
        let (path, attributes) = (target.path.clone(), target.attributes.clone());
        let blob = BlobInfo::new(path, kind, data.len() as u64, version.clone(), attributes);
        blobs.insert(target.path.name().to_owned(), (blob, data.into()));
        Ok(version)
    }
}

#[async_trait]
impl BlobBackend for MemoryStore {
    fn address(&self) -> String {
        "memory".into()
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::default().with_date_conditions(true)
    }

    async fn create_container(&self, name: &ContainerName) -> Result<()> {
        let containers = &mut self.lock().containers;
        if containers.contains_key(name) {
            return error(ErrorKind::AlreadyExists);
        }
        containers.insert(name.clone(), BTreeMap::new());
        Ok(())
    }

    async fn containers(&self) -> Result<Vec<ContainerEntry>> {
        Ok(self
            .lock()
            .containers
            .keys()
            .map(|name| ContainerEntry::new(name.as_str(), None))
            .collect())
    }

    async fn list(&self, query: &ListQuery) -> Result<Page> {
        let contents = self.lock();
        let Some(blobs) = contents.containers.get(&query.container) else {
            return error(ErrorKind::ContainerNotFound);
        };
        let start = query.marker.clone().unwrap_or(query.prefix.clone());
        let mut rest = blobs.range(start..).take_while(|(name, _)| name.starts_with(&query.prefix));
        let mut entries = Vec::new();
        let next = rest.find(|(name, (blob, _))| {
            let entry = match query.folded(name) {
                Some(prefix) => Listed::Prefix(prefix.to_owned()),
                None => Listed::Blob(Box::new(blob.clone())),
            };
            if entries.last() != Some(&entry) {
                entries.push(entry);
            }
            entries.len() > query.limit
        });
        entries.truncate(query.limit);
        Ok(Page { entries, next: next.map(|(name, _)| name.clone()) })
    }

    async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        Ok(self.get(path).map(|(blob, _)| blob))
    }

    async fn read(&self, blob: &BlobInfo, range: Range<u64>) -> Result<Bytes> {
        let Some((current, data)) = self.get(&blob.path) else { return error(ErrorKind::NotFound) };
        Conditions::matching(blob.version.etag.clone()).check(Some(&current.version))?;
        Ok(data.slice(range.start as usize..range.end as usize))
    }

    async fn put(&self, target: &Target, body: Body) -> Result<Version> {
        let data = body.collect().await?;
        let target = target.clone().with_default_md5(data.md5().await);
        self.write(&target, BlobKind::Block, data.buffers().concat())
    }

    async fn begin(&self, plan: UploadPlan) -> Result<Box<dyn Upload>> {
        let chunks = Mutex::new(vec![None; plan.chunks.len()]);
        Ok(Box::new(MemoryUpload { store: self.clone(), plan, chunks }))
    }

    async fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        let containers = &mut self.lock().containers;
        let Some(blobs) = containers.get_mut(&path.container()) else {
            return error(ErrorKind::NotFound);
        };
        conditions.check(blobs.get(path.name()).map(|(blob, _)| &blob.version))?;
        blobs.remove(path.name()).map_or(error(ErrorKind::NotFound), |_| Ok(()))
    }
}

struct MemoryUpload {
    store: MemoryStore,
    plan: UploadPlan,
    chunks: Mutex<Vec<Option<Vec<u8>>>>,
}

#[async_trait]
impl Upload for MemoryUpload {
    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        self.chunks.lock().unwrap()[index] = Some(data.buffers().concat());
        Ok(())
    }

    async fn commit(&self) -> Result<Version> {
        match self.chunks.lock().unwrap().iter().cloned().collect::<Option<Vec<_>>>() {
            Some(chunks) => self.store.write(&self.plan.target, self.plan.kind, chunks.concat()),
            None => error(ErrorKind::InvalidBlockList),
        }
    }

    async fn abort(&self) -> Result<()> {
        Ok(())
    }
}

#[tokio::main]
async fn main() {
    transfer_engine::conformance::run(&MemoryStore::default(), "suite".parse().unwrap()).await;
    // With the adapter it has Put Block List too.
    let with_blocks = transfer_engine::NamedBlocks::new(Arc::new(MemoryStore::default()));
    transfer_engine::conformance::run(&with_blocks, "suite".parse().unwrap()).await;
    println!("the store conforms");
}
