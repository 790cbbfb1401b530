//! An upload in chunks, which goes straight to the inner store.
//!
//! The digest of each chunk is recorded. A later upload to the same name has the store copy the
//! chunks whose digests it finds there.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::record::Record;
use super::segment::Segment;
use super::stamp::{Stamp, Stored};
use super::wrapper::NamedBlocks;
use super::write::Write;
use crate::store::backend::{
    Availability, Chunk, Held, PageBlobs, Payload, Result, Upload, UploadPlan, Version, async_trait,
};

pub(super) struct DeltaUpload {
    write: Write,
    inner: Box<dyn Upload>,
    /// By the index of each chunk that the old blob has.
    reused: HashMap<usize, Reused>,
}

struct Reused {
    segment: Segment,
    is_filled: AtomicBool,
}

impl DeltaUpload {
    pub async fn begin(store: &NamedBlocks, mut plan: UploadPlan) -> Result<Self> {
        let mut write = store.start_write(&plan.target).await?;
        write.record = record_of(&plan);
        // An upload that is taken up again has its stamp already. If the blob has that, it landed.
        let token = plan.token.take();
        if let Some((stamp, inner_token)) = token.as_deref().and_then(|token| token.split_once(':'))
            && let Some(stamp) = Stamp::parse(stamp)
            && write.old.as_ref().is_none_or(|old| old.stamp != Some(stamp))
        {
            write.stamp = stamp;
            plan.token = Some(inner_token.to_owned());
        }
        let mut reused = match &write.old {
            Some(old) => find_reusable(store, old, &plan.chunks).await?,
            None => HashMap::new(),
        };

        plan.target = write.inner_target()?;
        plan.blocks.clear();
        plan.chunks.iter_mut().for_each(|chunk| chunk.id = None);
        let inner = store.inner.begin(plan).await?;
        reused.retain(|&index, _| inner.holds(index) == Held::No);
        Ok(Self { write, inner, reused })
    }
}

fn record_of(plan: &UploadPlan) -> Option<Record> {
    let mut blocks =
        Vec::from_iter(plan.blocks.iter().map(|block| (block.id.clone(), block.length)));
    if blocks.is_empty() {
        let block = |chunk: &Chunk| Some((chunk.id.clone()?, chunk.length()));
        blocks = plan.chunks.iter().map(block).collect::<Option<_>>().unwrap_or_default();
    }
    let digest = |chunk: &Chunk| Some((chunk.range.start, chunk.length(), chunk.digest?));
    Record::new(
        &plan.target.path,
        plan.length,
        blocks,
        plan.chunks.iter().filter_map(digest).collect(),
    )
}

async fn find_reusable(
    store: &NamedBlocks,
    old: &Stored,
    chunks: &[Chunk],
) -> Result<HashMap<usize, Reused>> {
    let mut reused = HashMap::new();
    // Where uploads are in place, the old bytes may be gone as soon as one begins.
    if old.object.availability != Availability::Ready
        || store.inner.capabilities().page_blobs() == PageBlobs::InPlace
    {
        return Ok(reused);
    }
    // Nobody reads the copied bytes, so a record that lacks its tag is not proof enough.
    let Some(record @ Record { tag: Some(_), .. }) = store.record_of(old).await? else {
        return Ok(reused);
    };
    let offsets: HashMap<_, _> =
        record.chunks.iter().map(|&(offset, length, digest)| ((length, digest), offset)).collect();
    let object = Arc::new(old.object.clone());
    for (index, chunk) in chunks.iter().enumerate() {
        if let Some(digest) = chunk.digest
            && let Some(&offset) = offsets.get(&(chunk.length(), digest))
        {
            let segment = Segment::of_object(&object, offset..offset + chunk.length());
            reused.insert(index, Reused { segment, is_filled: AtomicBool::new(false) });
        }
    }
    Ok(reused)
}

#[async_trait]
impl Upload for DeltaUpload {
    fn token(&self) -> Option<String> {
        Some(format!("{}:{}", self.write.stamp, self.inner.token()?))
    }

    fn holds(&self, index: usize) -> Held {
        if self.reused.contains_key(&index) { Held::Committed } else { self.inner.holds(index) }
    }

    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        self.inner.write(index, data).await?;
        if let Some(reused) = self.reused.get(&index) {
            reused.is_filled.store(true, SeqCst);
        }
        Ok(())
    }

    async fn take_over(&self, index: usize) -> Result<()> {
        if let Some(Reused { segment, is_filled }) = self.reused.get(&index)
            && !is_filled.load(SeqCst)
        {
            self.write.store.fill(&*self.inner, index, std::slice::from_ref(segment)).await?;
            is_filled.store(true, SeqCst);
        }
        Ok(())
    }

    async fn commit(&self) -> Result<Version> {
        for &index in self.reused.keys() {
            self.take_over(index).await?;
        }
        self.write.land(self.inner.commit()).await
    }

    async fn abort(&self) -> Result<()> {
        self.inner.abort().await
    }
}
