//! Copies of blobs and of chunks.

use manifest_core::BlobKind;

use super::{Suite, assert_fails, sample_attributes};
use crate::store::backend::{Conditions, ErrorKind, Layout};

impl Suite<'_> {
    pub async fn copies(&self) {
        self.put(&self.target("empty"), b"").await.expect("put");
        for name in ["empty", "first", "delta", "disk"] {
            let source = self.stat(name).await;
            let mut data = Vec::new();
            if source.length > 0 {
                data = self.store.read(&source, 0..source.length).await.expect("read").to_vec();
            }
            let copy_name = format!("copy of {name}");
            let target = self.target(&copy_name).with_attributes(sample_attributes());
            let version = self.service().copy(&source, &target).await.expect("copy");
            self.assert_holds(&copy_name, &data).await;
            let copy = self.stat(&copy_name).await;
            assert_eq!((copy.kind, &copy.version.etag), (source.kind, &version.etag));
            assert_eq!(copy.attributes, target.attributes);
            let layout = self.store.layout(&source).await.expect("layout");
            if layout != Layout::Plain {
                assert_eq!(self.store.layout(&copy).await.expect("layout"), layout);
            }
            let guarded = target.with_conditions(Conditions::absent());
            assert_fails(self.service().copy(&source, &guarded).await, ErrorKind::AlreadyExists);
        }

        let outdated = self.stat("copy of first").await;
        self.put(&self.target("copy of first"), b"2").await.expect("put");
        let copied = self.service().copy(&outdated, &self.target("no copy")).await;
        assert_fails(copied, ErrorKind::ConditionFailed);
        assert_eq!(self.find("no copy").await, None);
    }

    pub async fn copied_chunks(&self) {
        let data = self.three_chunks(11);
        let source_name = "source é +%";
        self.put(&self.target(source_name), &[b"skipped", &data[..]].concat()).await.expect("put");
        let source = self.stat(source_name).await;
        let plan = self.plan(self.target("chunks"), BlobKind::Block, &data);
        let upload = self.begin(&plan, &data, &[1]).await;
        let copy = |index: usize| upload.copy(index, &source, 7 + plan.chunks[index].range.start);
        if !self.can.copies_chunks() {
            assert_fails(copy(0).await, ErrorKind::Unsupported);
            return upload.abort().await.expect("abort");
        }
        copy(2).await.expect("copy");
        copy(0).await.expect("copy");
        upload.commit().await.expect("commit");
        self.assert_holds("chunks", &data).await;

        self.put(&self.target(source_name), &self.three_chunks(13)).await.expect("put");
        let late = self.begin(&plan, &data, &[]).await;
        assert_fails(late.copy(0, &source, 0).await, ErrorKind::ConditionFailed);
        late.abort().await.expect("abort");
    }
}
