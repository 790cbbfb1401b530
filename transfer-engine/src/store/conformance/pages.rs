//! Page blobs.

use manifest_core::BlobKind;

use super::{Suite, assert_fails, pattern, sample_attributes};
use crate::store::backend::{Availability, Conditions, ErrorKind, Layout, PageBlobs};

impl Suite<'_> {
    pub async fn page_uploads(&self) {
        let mut data = pattern(1, 3072);
        data[1024..2048].fill(0);
        let mut plan = self.plan(
            self.target("disk").with_attributes(sample_attributes()),
            BlobKind::Page,
            &data,
        );
        let is_sparse = self.can.page_blobs() != PageBlobs::Dense;
        if is_sparse {
            plan.chunks.retain(|chunk| chunk.range != (1024..2048));
        }
        self.put(&self.target("disk"), b"a block blob").await.expect("put");
        let upload = self.begin(&plan, &data, &Vec::from_iter(0..plan.chunks.len())).await;
        match self.can.page_blobs() {
            PageBlobs::InPlace => {
                assert_eq!(
                    self.stat("disk").await.availability,
                    Availability::Incomplete(plan.fingerprint)
                );
            }
            _ => self.assert_holds("disk", b"a block blob").await,
        }
        upload.commit().await.expect("commit");

        self.assert_holds("disk", &data).await;
        let blob = self.stat("disk").await;
        assert_eq!((blob.kind, blob.availability), (BlobKind::Page, Availability::Ready));
        assert_eq!(blob.attributes, plan.target.attributes);
        if is_sparse {
            assert_eq!(
                self.store.layout(&blob).await.expect("layout"),
                Layout::Pages(vec![0..1024, 2048..3072])
            );
        }
    }

    pub async fn page_writes(&self) {
        let target = self.target("pages");
        let created = self.service().create_page_blob(&target, 2048).await;
        if self.can.page_blobs() == PageBlobs::Dense {
            return assert_fails(created, ErrorKind::Unsupported);
        }
        let fresh = Conditions::matching(created.expect("create").etag);
        let any = Conditions::default();
        let write = |range: std::ops::Range<u64>, byte: Option<u8>, conditions| {
            let data = byte.map(|byte| vec![byte; (range.end - range.start) as usize].into());
            self.store.write_pages(&target.path, range, data, conditions)
        };
        write(0..1024, Some(1), &fresh).await.expect("write");
        assert_fails(write(0..512, Some(9), &fresh).await, ErrorKind::ConditionFailed);
        assert_fails(write(1..513, Some(9), &any).await, ErrorKind::InvalidRange);
        assert_fails(write(2048..2560, Some(9), &any).await, ErrorKind::InvalidRange);
        write(1024..2048, Some(2), &any).await.expect("write");
        write(512..1024, None, &any).await.expect("clear");

        self.assert_holds("pages", [[1; 512], [0; 512], [2; 512], [2; 512]].as_flattened()).await;
        let layout = self.store.layout(&self.stat("pages").await).await.expect("layout");
        assert_eq!(layout, Layout::Pages(vec![0..512, 1024..2048]));
        let on_block_blob = self.store.write_pages(&self.path("first"), 0..512, None, &any).await;
        assert_fails(on_block_blob, ErrorKind::WrongBlobKind);
    }
}
