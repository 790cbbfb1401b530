//! Put Block and Put Block List.

use manifest_core::BlockSource::{self, Committed, Latest, Uncommitted};
use manifest_core::limits::MAX_BLOCKS;
use manifest_core::{BlockId, BlockRef, Md5};

use super::{Suite, assert_fails, sample_attributes};
use crate::store::backend::{BlockInfo, Conditions, ErrorKind, Layout, Result, Version};

const NAME: &str = "blocks";

fn id(text: &str) -> BlockId {
    text.parse().expect("the suite's ids are legal")
}

fn list(entries: &[(BlockSource, &str)]) -> Vec<BlockRef> {
    entries.iter().map(|&(source, text)| BlockRef { source, id: id(text) }).collect()
}

impl Suite<'_> {
    async fn stage(&self, block: &str, data: &str) -> Result<Md5> {
        self.service()
            .stage_block(&self.path(NAME), &id(block), data.as_bytes().to_vec().into())
            .await
    }

    async fn commit(&self, entries: &[(BlockSource, &str)]) -> Result<Version> {
        self.service().commit_blocks(&self.target(NAME), &list(entries)).await
    }

    pub async fn named_blocks(&self) {
        if !self.can.named_blocks() {
            assert_fails(self.stage("AAAA", "x").await, ErrorKind::Unsupported);
            return assert_fails(self.commit(&[]).await, ErrorKind::Unsupported);
        }
        self.worked_examples().await;
        self.bad_block_lists().await;
        self.latest_and_repeats().await;
    }

    /// The two requests of the Put Block List specification: a new blob, and an update of it.
    async fn worked_examples(&self) {
        for (block, data) in [("AAAAAA==", "one "), ("AQAAAA==", "two "), ("AZAAAA==", "three")] {
            assert_eq!(self.stage(block, data).await.expect("stage"), Md5::of(data.as_bytes()));
        }
        assert_eq!(self.find(NAME).await, None, "staged blocks make no blob");
        assert_eq!(self.service().staged_blocks(&self.path(NAME)).await.expect("staged").len(), 3);
        let target = self.target(NAME).with_attributes(sample_attributes());
        let all = list(&[(Latest, "AAAAAA=="), (Latest, "AQAAAA=="), (Latest, "AZAAAA==")]);
        self.service().commit_blocks(&target, &all).await.expect("commit");
        self.assert_holds(NAME, b"one two three").await;
        assert_eq!(self.stat(NAME).await.attributes, target.attributes);

        for (block, data) in [("ANAAAA==", "new "), ("AZAAAA==", "3"), ("ABAAAA==", "unlisted")] {
            self.stage(block, data).await.expect("stage");
        }
        let update =
            [(Uncommitted, "ANAAAA=="), (Committed, "AQAAAA=="), (Uncommitted, "AZAAAA==")];
        self.commit(&update).await.expect("commit");
        self.assert_holds(NAME, b"new two 3").await;
        let blob = self.stat(NAME).await;
        assert!(blob.attributes.metadata.is_empty(), "a commit replaces the attributes");
        assert_eq!(self.service().staged_blocks(&blob.path).await.expect("staged"), []);
        let blocks = update
            .iter()
            .zip([4, 4, 1])
            .map(|(&(_, name), length)| BlockInfo { id: id(name), length });
        assert_eq!(
            self.store.layout(&blob).await.expect("layout"),
            Layout::Blocks(blocks.collect())
        );
    }

    async fn bad_block_lists(&self) {
        self.stage("ABAAAA==", "b").await.expect("stage");
        assert_fails(self.stage("AAAA", "x").await, ErrorKind::BlockIdLength);
        for bad in [
            &[(Latest, "AAAAAA==")][..],
            &[(Committed, "ABAAAA==")],
            &[(Uncommitted, "AQAAAA==")],
            &[(Committed, "AQAAAA=="), (Latest, "AQAAAA==")],
        ] {
            assert_fails(self.commit(bad).await, ErrorKind::InvalidBlockList);
        }
        let too_many = vec![(Latest, "ABAAAA=="); MAX_BLOCKS + 1];
        assert_fails(self.commit(&too_many).await, ErrorKind::TooManyBlocks);
        let guarded = self.target(NAME).with_conditions(Conditions::absent());
        assert_fails(self.service().commit_blocks(&guarded, &[]).await, ErrorKind::AlreadyExists);
        self.assert_holds(NAME, b"new two 3").await;
    }

    async fn latest_and_repeats(&self) {
        self.stage("AQAAAA==", "-").await.expect("stage");
        self.stage("AQAAAA==", "2").await.expect("stage");
        let entries = [
            (Latest, "AQAAAA=="),
            (Latest, "AZAAAA=="),
            (Latest, "AQAAAA=="),
            (Latest, "ABAAAA=="),
        ];
        self.commit(&entries).await.expect("commit");
        self.assert_holds(NAME, b"232b").await;

        let (before, metadata) = (self.stat(NAME).await, sample_attributes().metadata);
        let unchanged = Conditions::matching(before.version.etag.clone());
        self.store.set_metadata(&before.path, &metadata, &unchanged).await.expect("set metadata");
        assert_fails(
            self.store.set_metadata(&before.path, &metadata, &unchanged).await,
            ErrorKind::ConditionFailed,
        );
        assert_eq!(self.stat(NAME).await.attributes.metadata, metadata);
        self.commit(&[(Committed, "ABAAAA==")]).await.expect("the blocks outlive new metadata");
        self.commit(&[]).await.expect("commit");
        self.assert_holds(NAME, b"").await;
    }
}
