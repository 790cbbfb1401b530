//! Makes an object out of stretches of others.
//!
//! The object is cut into even chunks. The store itself copies each one that lies within a single
//! stretch. Any other, such as one of two blocks that are each too short for a chunk, is read and
//! written again.

use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::{BlobKind, Md5};

use super::segment::{Segment, Source};
use super::wrapper::{NamedBlocks, REQUESTS_AT_ONCE, patiently};
use crate::base::ranges;
use crate::store::backend::{
    BackendError, Bytes, Chunk, ErrorKind, Payload, Result, Target, Upload, UploadPlan,
};

const CHUNKS_AT_ONCE: usize = 8;

impl NamedBlocks {
    /// Returns an upload that lacks only its commit. Its chunks are a multiple of `unit` long.
    pub(super) async fn assemble(
        &self,
        target: Target,
        kind: BlobKind,
        segments: Vec<Segment>,
        unit: u64,
    ) -> Result<Box<dyn Upload>> {
        let length = segments.iter().map(Segment::length).sum();
        let step = self.inner.capabilities().chunk_length_for(length, unit);
        let chunks = ranges::cut(0..length, step).map(|range| Chunk::new(range, None, None));
        // No upload of this kind is ever taken up again.
        let fingerprint = Md5::from_bytes(fastrand::u128(..).to_le_bytes());
        let plan = UploadPlan::new(target, kind, length, chunks.collect(), fingerprint);
        let upload = self.inner.begin(plan).await?;

        let to_fill = &*upload;
        let fills =
            stream::iter(cut(segments, step).into_iter().enumerate()).map(
                |(index, segments)| async move {
                    patiently(|| self.fill(to_fill, index, &segments)).await
                },
            );
        match fills.buffer_unordered(CHUNKS_AT_ONCE).try_collect().await {
            Ok(()) => Ok(upload),
            Err(error) => {
                let _ = upload.abort().await;
                Err(error)
            }
        }
    }

    /// Makes the segments one chunk of an upload to the inner store.
    pub(super) async fn fill(
        &self,
        upload: &dyn Upload,
        index: usize,
        segments: &[Segment],
    ) -> Result<()> {
        if let [Segment { source: Source::Object(object), range }] = segments
            && self.inner.capabilities().copies_chunks()
        {
            match upload.copy(index, object, range.start).await {
                Err(error) if error.kind() == ErrorKind::Unsupported => {}
                result => return result,
            }
        }
        let _share = self.budget.take(segments.iter().map(Segment::length).sum()).await;
        let reads = stream::iter(segments.to_vec()).map(|segment| self.read_segment(segment));
        let buffers = reads.buffered(REQUESTS_AT_ONCE).try_collect().await?;
        upload.write(index, Payload::new(buffers)).await
    }

    async fn read_segment(&self, segment: Segment) -> Result<Bytes> {
        let length = segment.length();
        let bytes = match segment.source {
            Source::Object(object) => self.inner.read(&object, segment.range).await?,
            Source::Spooled(spool) => spool.read(segment.range).await?,
        };
        if bytes.len() as u64 != length {
            let message = "the store sent a short range";
            return Err(BackendError::new(ErrorKind::Transient, message));
        }
        Ok(bytes)
    }
}

/// The segments of each chunk of `step` bytes, with those that are neighbours in one object joined.
fn cut(segments: Vec<Segment>, step: u64) -> Vec<Vec<Segment>> {
    let mut chunks: Vec<Vec<Segment>> = Vec::new();
    let mut room = 0;
    for mut rest in segments {
        while rest.length() > 0 {
            if room == 0 {
                chunks.push(Vec::new());
                room = step;
            }
            let mut taken = rest.clone();
            taken.range.end = rest.range.start + rest.length().min(room);
            rest.range.start = taken.range.end;
            room -= taken.length();
            let last = chunks.len() - 1;
            match chunks[last].last_mut() {
                Some(before) if before.is_followed_by(&taken) => before.range.end = taken.range.end,
                _ => chunks[last].push(taken),
            }
        }
    }
    chunks
}
