//! Uploads a block blob, taking over what is staged or committed already.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use manifest_core::{BlobKind, BlockId, BlockRef, BlockSource};
use transfer_engine::backend::*;

use super::attributes::marked_incomplete;
use super::block_ids::{MAX_ID_LENGTH, MIN_ID_LENGTH, flag, is_flag, stand_in};
use super::blocks::BlockLists;
use super::client::{Client, if_allowed};
use super::tier::Tier;

/// The tokens: which ids an earlier try was staging.
const LISTED_IDS: &str = "listed";
const STAND_IN_IDS: &str = "stand-in";

pub(super) struct BlockUpload {
    client: Arc<Client>,
    plan: UploadPlan,
    /// The id that each chunk is staged under.
    ids: Vec<BlockId>,
    uses_stand_ins: bool,
    /// Our flag, if the ids prove nothing and so depend on it.
    flag: Option<BlockId>,
    held: Vec<Held>,
}

impl BlockUpload {
    pub async fn begin(client: Arc<Client>, plan: UploadPlan) -> Result<Self> {
        let ids: Option<Vec<_>> = plan.chunks.iter().map(|chunk| chunk.id.clone()).collect();
        let ids =
            ids.ok_or_else(|| BackendError::new(ErrorKind::Refused, "every block needs an id"))?;
        let held = vec![Held::No; ids.len()];
        let mut upload = Self { client, plan, ids, uses_stand_ins: false, flag: None, held };

        let current = upload.make_way().await?;
        let Some(mut lists) =
            if_allowed(upload.client.block_lists(&upload.plan.target.path).await)?
        else {
            if upload.client.is_strict_on_ids.load(Relaxed) {
                upload.guess_id_length().await?;
            }
            return Ok(upload);
        };
        upload.settle_id_length(current.as_ref(), &mut lists).await?;
        let is_record_good = upload.avoid_other_writers(&mut lists).await?;
        upload.find_held(&lists, is_record_good);
        Ok(upload)
    }

    /// Removes what no block can be staged on. Returns the block blob that is there.
    async fn make_way(&self) -> Result<Option<BlobInfo>> {
        let Target { path, conditions, .. } = &self.plan.target;
        let Some(current) = if_allowed(self.client.stat(path).await)?.flatten() else {
            return Ok(None);
        };
        if current.availability != Availability::Incomplete(self.plan.fingerprint) {
            conditions.check(Some(&current.version))?;
        } else if current.kind == BlobKind::Block {
            return self.client.delete_version(path, &current.version).await.map(|()| None);
        }
        if current.kind == BlobKind::Page || current.is_append_blob {
            return self.client.make_way_for(path, BlobKind::Block).await.map(|()| None);
        }
        if current.availability == Availability::Archived {
            let message = "the blob to overwrite is archived; rehydrate or delete it first";
            return Err(BackendError::new(ErrorKind::Archived, message));
        }
        Ok(Some(current))
    }

    /// Finds the length of the staged blocks' ids by trying each, for a credential that may not look.
    async fn guess_id_length(&mut self) -> Result<()> {
        let ours = self.ids.first().map_or(0, BlockId::byte_length);
        for length in std::iter::once(ours).chain(MIN_ID_LENGTH..=MAX_ID_LENGTH) {
            let Some(id) = flag(self.plan.fingerprint, length) else { continue };
            match self.client.put_block(&self.plan.target.path, &id, vec![0].into()).await {
                Ok(_) if length == ours => return Ok(()),
                Ok(_) => return self.use_stand_ins(length),
                Err(error) if error.kind() == ErrorKind::BlockIdLength => {}
                Err(error) => return Err(error),
            }
        }
        if self.plan.target.conditions == Conditions::absent() && self.may_clear(0).await? {
            self.clear_staged(None, &[]).await?;
        }
        Ok(())
    }

    /// In an immutable container, the empty blob that clears a name would stay for good. So where
    /// that is not known, it is risked only for ids too short to have stand-ins.
    async fn may_clear(&self, stale_length: usize) -> Result<bool> {
        Ok(match self.client.facts(&self.plan.target.path).await?.is_immutable {
            Some(is_immutable) => !is_immutable,
            None => stale_length < MIN_ID_LENGTH,
        })
    }

    /// Azure refuses an id whose length differs from that of the blob's other blocks.
    async fn settle_id_length(
        &mut self,
        current: Option<&BlobInfo>,
        lists: &mut BlockLists,
    ) -> Result<()> {
        let Some(ours) = self.ids.first().map(BlockId::byte_length) else { return Ok(()) };
        let other_length = |blocks: &[BlockInfo]| {
            blocks.iter().map(|block| block.id.byte_length()).find(|&other| other != ours)
        };
        let is_strict = self.client.is_strict_on_ids.load(Relaxed);
        // A blob that was put in one go has no list to commit again.
        let can_clear = current.is_none_or(|blob| {
            lists.committed.iter().map(|block| block.length).sum::<u64>() == blob.length
        });
        match (other_length(&lists.staged), other_length(&lists.committed).filter(|_| is_strict)) {
            (Some(length), None) if can_clear && !is_strict && self.may_clear(length).await? => {
                self.clear_staged(current, &lists.committed).await?;
                lists.staged.clear();
            }
            (Some(length), _) | (None, Some(length)) => self.use_stand_ins(length)?,
            (None, None) => {}
        }
        Ok(())
    }

    /// Only a commit drops staged blocks, so this commits the blob as it is, or an empty one.
    async fn clear_staged(
        &mut self,
        current: Option<&BlobInfo>,
        committed: &[BlockInfo],
    ) -> Result<()> {
        let target = Target::new(self.plan.target.path.clone());
        if let Some(blob) = current {
            let same = target
                .with_attributes(blob.attributes.clone())
                .with_conditions(Conditions::matching(blob.version.etag.clone()));
            let list: Vec<_> = committed
                .iter()
                .map(|block| BlockRef { source: BlockSource::Committed, id: block.id.clone() })
                .collect();
            let version = self.client.put_block_list(&same, &list, None).await?;
            if self.plan.target.conditions != Conditions::default() {
                self.plan.target.conditions = Conditions::matching(version.etag);
            }
            return Ok(());
        }
        let empty =
            marked_incomplete(&target.with_conditions(Conditions::absent()), self.plan.fingerprint);
        let version = self.client.put_block_list(&empty, &[], None).await?;
        if if_allowed(self.client.delete_version(&empty.path, &version).await)?.is_none() {
            self.plan.target.conditions = Conditions::matching(version.etag);
        }
        Ok(())
    }

    fn use_stand_ins(&mut self, length: usize) -> Result<()> {
        let ids: Option<_> = (0..self.ids.len() as u32)
            .map(|index| stand_in(self.plan.fingerprint, index, length))
            .collect();
        let message = "the blob has staged blocks with very short ids; they expire after a week";
        self.ids = ids.ok_or_else(|| BackendError::new(ErrorKind::Other, message))?;
        self.uses_stand_ins = true;
        Ok(())
    }

    /// See [`super::block_ids`]. Returns whether the plan's record of written chunks still holds.
    async fn avoid_other_writers(&mut self, lists: &mut BlockLists) -> Result<bool> {
        let length = self.ids.first().map_or(0, BlockId::byte_length);
        let needs_flag =
            !self.uses_stand_ins && !self.plan.chunks.iter().all(Chunk::id_proves_content);
        let Some(flag) = flag(self.plan.fingerprint, length).filter(|_| needs_flag) else {
            return Ok(true);
        };
        let (path, token) = (&self.plan.target.path, self.plan.token.as_deref());

        let was_flying = lists.staged.iter().any(|block| block.id == flag);
        if !was_flying {
            self.client.put_block(path, &flag, vec![0].into()).await?;
            *lists = self.client.block_lists(path).await?;
        }
        let has_rival = lists
            .staged
            .iter()
            .any(|block| is_flag(block) && block.id != flag && !self.ids.contains(&block.id));
        // A rival that came after we had started saw our flag, and keeps out of the way itself.
        let has_right_of_way = was_flying && token == Some(LISTED_IDS);
        let is_record_good = was_flying || token.is_none();
        if token == Some(STAND_IN_IDS) || (has_rival && !has_right_of_way) {
            self.use_stand_ins(length)?;
        } else {
            self.flag = Some(flag);
        }
        Ok(is_record_good)
    }

    fn find_held(&mut self, lists: &BlockLists, is_record_good: bool) {
        let [staged, committed] = [&lists.staged, &lists.committed].map(|blocks| {
            blocks.iter().map(|block| (&block.id, block.length)).collect::<HashMap<_, _>>()
        });
        for (index, (chunk, id)) in self.plan.chunks.iter().zip(&self.ids).enumerate() {
            let is_in = |blocks: &HashMap<_, u64>| blocks.get(id) == Some(&chunk.length());
            let is_proven = !self.uses_stand_ins && chunk.id_proves_content();
            let is_on_record =
                is_record_good && self.plan.written.contains(&index) && !self.uses_stand_ins;
            self.held[index] = match () {
                _ if is_in(&staged) && (is_proven || is_on_record || self.uses_stand_ins) => {
                    Held::Staged
                }
                _ if is_in(&committed) && is_proven => Held::Committed,
                _ => Held::No,
            };
        }
    }
}

#[async_trait]
impl Upload for BlockUpload {
    fn token(&self) -> Option<String> {
        Some(if self.uses_stand_ins { STAND_IN_IDS } else { LISTED_IDS }.to_owned())
    }

    fn holds(&self, index: usize) -> Held {
        self.held.get(index).copied().unwrap_or(Held::No)
    }

    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        let id = self.ids.get(index).ok_or_else(|| {
            BackendError::new(ErrorKind::InvalidRange, "the chunk is not one of the plan's")
        })?;
        let result = self.client.put_block(&self.plan.target.path, id, data).await;
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::BlockIdLength) {
            self.client.is_strict_on_ids.store(true, Relaxed);
        }
        result.map(drop)
    }

    async fn commit(&self) -> Result<Version> {
        let mut target = self.plan.target.clone();
        // Such ids are mark enough, unless the blob is archived, which hides them.
        let has_proving_ids =
            !self.uses_stand_ins && self.plan.chunks.iter().all(Chunk::id_proves_content);
        if has_proving_ids && self.client.tier != Some(Tier::Archive) {
            target.fingerprint = None;
        }
        if let Some(flag) = &self.flag
            && !self
                .client
                .block_lists(&target.path)
                .await?
                .staged
                .iter()
                .any(|block| block.id == *flag)
        {
            let message = "another writer has committed the blob, and dropped our blocks";
            return Err(BackendError::new(ErrorKind::InvalidBlockList, message));
        }
        let entry = |((chunk, id), held): ((&Chunk, &BlockId), &Held)| {
            let source = match held {
                Held::Committed => BlockSource::Committed,
                // Either list will do, and so a commit whose reply was lost can be sent again.
                _ if chunk.id_proves_content() && !self.uses_stand_ins => BlockSource::Latest,
                _ => BlockSource::Uncommitted,
            };
            BlockRef { source, id: id.clone() }
        };
        let list: Vec<_> =
            self.plan.chunks.iter().zip(&self.ids).zip(&self.held).map(entry).collect();
        self.client.put_block_list(&target, &list, self.client.tier).await
    }

    /// Azure has no call that drops staged blocks. They expire after a week.
    async fn abort(&self) -> Result<()> {
        Ok(())
    }
}
