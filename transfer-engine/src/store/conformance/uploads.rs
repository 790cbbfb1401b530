//! Uploads in chunks.

use manifest_core::{BlobKind, BlockId, Md5};

use super::{Suite, assert_fails, pattern, sample_attributes};
use crate::store::backend::{Chunk, Conditions, ErrorKind, Held, Target, Upload, UploadPlan};

impl Suite<'_> {
    fn chunk_length(&self) -> usize {
        self.can.min_chunk_length().max(1024) as usize
    }

    /// The bytes of a blob of two whole chunks and a short one.
    pub fn three_chunks(&self, seed: u8) -> Vec<u8> {
        pattern(seed, 2 * self.chunk_length() + 512)
    }

    pub fn plan(&self, target: Target, kind: BlobKind, data: &[u8]) -> UploadPlan {
        let chunk = |(index, bytes): (u32, &[u8])| {
            let (start, hash) = (u64::from(index) * self.chunk_length() as u64, Md5::of(bytes));
            let has_ids = self.can.named_blocks() && kind == BlobKind::Block;
            let id = if has_ids { Some(BlockId::proving(index, hash)) } else { None };
            Chunk::new(start..start + bytes.len() as u64, id, Some(hash))
        };
        let chunks = (0..).zip(data.chunks(self.chunk_length())).map(chunk).collect();
        UploadPlan::new(target, kind, data.len() as u64, chunks, Md5::of(data))
    }

    /// Begins an upload, and writes the chunks at `indexes`.
    pub async fn begin(
        &self,
        plan: &UploadPlan,
        data: &[u8],
        indexes: &[usize],
    ) -> Box<dyn Upload> {
        let upload = self.store.begin(plan.clone()).await.expect("begin");
        for &index in indexes {
            let range = &plan.chunks[index].range;
            let bytes = data[range.start as usize..range.end as usize].to_vec();
            upload.write(index, bytes.into()).await.expect("write");
        }
        upload
    }

    pub async fn uploads(&self) {
        let data = self.three_chunks(1);
        self.put(&self.target("upload"), b"old").await.expect("put");
        let plan = self.plan(
            self.target("upload").with_attributes(sample_attributes()),
            BlobKind::Block,
            &data,
        );

        let partial = self.begin(&plan, &data, &[2, 0]).await;
        assert!(partial.commit().await.is_err(), "a chunk is missing");
        partial.abort().await.expect("abort");
        drop(partial);
        self.assert_holds("upload", b"old").await;

        let upload = self.begin(&plan, &data, &[2, 0, 1, 0]).await;
        self.assert_holds("upload", b"old").await;
        let version = upload.commit().await.expect("commit");
        self.assert_holds("upload", &data).await;
        let blob = self.stat("upload").await;
        assert_eq!((blob.version.etag, blob.attributes), (version.etag, plan.target.attributes));

        let plan = self.plan(
            self.target("late").with_conditions(Conditions::absent()),
            BlobKind::Block,
            &data,
        );
        let late = self.begin(&plan, &data, &[0, 1, 2]).await;
        assert_eq!(self.find("late").await, None, "an upload is invisible until its commit");
        self.put(&self.target("late"), b"first").await.expect("put");
        assert!(late.commit().await.is_err(), "the name was taken meanwhile");
        self.assert_holds("late", b"first").await;
    }

    pub async fn resumed_uploads(&self) {
        let data = self.three_chunks(3);
        let mut plan = self.plan(self.target("resumed"), BlobKind::Block, &data);
        plan.token = self.begin(&plan, &data, &[1]).await.token();

        let upload = self.begin(&plan, &data, &[]).await;
        assert_eq!([0, 2].map(|index| upload.holds(index)), [Held::No; 2]);
        let is_resumable = plan.token.is_some() || self.can.stages_chunks();
        assert!(!is_resumable || upload.holds(1) == Held::Staged, "a written chunk was forgotten");
        let missing: Vec<_> = (0..3).filter(|&index| upload.holds(index) == Held::No).collect();
        drop(upload);
        self.begin(&plan, &data, &missing).await.commit().await.expect("commit");
        self.assert_holds("resumed", &data).await;

        // The token now names an upload that is gone.
        self.begin(&plan, &data, &[0, 1, 2]).await.commit().await.expect("commit");
        let guarded = self.target("resumed").with_conditions(Conditions::absent());
        let plan = self.plan(guarded, BlobKind::Block, &data);
        if self.store.begin(plan.clone()).await.is_ok() {
            assert_fails(
                self.begin(&plan, &data, &[0, 1, 2]).await.commit().await,
                ErrorKind::AlreadyExists,
            );
        }
    }

    pub async fn reused_blocks(&self) {
        let mut data = self.three_chunks(5);
        let plan = self.plan(self.target("delta"), BlobKind::Block, &data);
        self.begin(&plan, &data, &[0, 1, 2]).await.commit().await.expect("commit");

        data[0] = 0;
        let plan = self.plan(self.target("delta"), BlobKind::Block, &data);
        let changed: &[_] = if self.can.reuses_blocks() { &[0] } else { &[0, 1, 2] };
        let upload = self.begin(&plan, &data, changed).await;
        assert_eq!(upload.holds(1) == Held::Committed, self.can.reuses_blocks());
        upload.commit().await.expect("commit");
        self.assert_holds("delta", &data).await;
        if !self.can.named_blocks() {
            return;
        }
        for seed in [7, 9] {
            let data = self.three_chunks(seed);
            let mut plan = self.plan(self.target("counted"), BlobKind::Block, &data);
            for (number, chunk) in (0..).zip(&mut plan.chunks) {
                chunk.id = BlockId::from_bytes(&[number, 0, 0, 0]).ok();
            }
            let upload = self.begin(&plan, &data, &[0, 1, 2]).await;
            assert_eq!(upload.holds(1), Held::No, "an id that proves nothing must not be reused");
            upload.commit().await.expect("commit");
            self.assert_holds("counted", &data).await;
        }
    }
}
