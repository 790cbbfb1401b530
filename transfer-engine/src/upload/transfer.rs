//! Sends a blob's bytes under a name that has been chosen.

use std::collections::BTreeSet;
use std::ops::Range;

use manifest_core::{BlobKind, Content, Disposition, Extent};

use super::chunks::{digest, evened, named_blocks, overlapping, payload, plan};
use super::claims::Claim;
use super::importer::BlobImport;
use crate::api::{Fault, Warning};
use crate::base::ranges;
use crate::run::DeadRanges;
use crate::run::client::CallError;
use crate::seal::read::Reading;
use crate::shipment::VersionMark;
use crate::store::backend::{
    BlobInfo, Chunk, Conditions, ErrorKind, Held, PageBlobs, Payload, Target, Upload, UploadPlan,
    Version,
};

/// Starts the token of an upload whose chunks were evened out. One that an earlier run began without
/// it must keep its chunks, since the store knows them only by their numbers and lengths.
const EVENED: &str = "even:";

/// Why a blob was not committed. Only the store's answers can be worth another go.
pub(super) enum SendError {
    Local(Fault),
    Store(CallError),
}

impl<T: Into<Fault>> From<T> for SendError {
    fn from(fault: T) -> Self {
        Self::Local(fault.into())
    }
}

impl BlobImport<'_> {
    pub async fn send(
        &self,
        claim: &mut Claim,
        old: Option<&BlobInfo>,
    ) -> Result<Version, SendError> {
        let store = self.importer.store;
        let mut target = self.wanted.target(claim.name.clone());
        if self.disposition != Disposition::Overwrite {
            let unchanged = |old: &BlobInfo| Conditions::matching(old.version.etag.clone());
            target.conditions = old.map_or_else(Conditions::absent, unchanged);
        }
        if let Some(mark) = VersionMark::of(self.history) {
            mark.add_to(store, &mut target);
        }
        if let Some(hash) = self.only_hash() {
            target = target.with_default_md5(hash);
        }
        if !self.is_proven_by(target.attributes.properties.content_md5()) {
            target.fingerprint = Some(self.fingerprint());
        }
        if !self.fits_one_put() {
            return Box::pin(self.upload(target, claim, old)).await;
        }
        self.reader.rewind();
        let data = self.read_checked(&(0..self.blob.length)).await?;
        self.check_intact()?;
        self.reader.prove().await?;
        store.put(&target, data.unwrap_or(Payload::new(Vec::new()))).await.map_err(SendError::Store)
    }

    fn fits_one_put(&self) -> bool {
        let store = &self.importer.store.capabilities;
        let Content::Blocks(blocks) = &*self.content else { return false };
        match &blocks[..] {
            [] | [Extent { id: None, .. }] => true,
            _ if store.stages_chunks() => false,
            _ => self.blob.length <= store.min_chunk_length(),
        }
    }

    async fn upload(
        &self,
        target: Target,
        claim: &mut Claim,
        old: Option<&BlobInfo>,
    ) -> Result<Version, SendError> {
        let (job, store, length) = (self.importer.job, self.importer.store, self.blob.length);
        let mut chunks = plan(length, &self.content, &store.capabilities)?;
        let mut token_prefix = "";
        if claim.token.as_ref().is_none_or(|token| token.starts_with(EVENED))
            && let Some(even) = evened(&chunks, self.content.extents(), &store.capabilities)
        {
            (chunks, token_prefix) = (even, EVENED);
        }
        let is_signed = self.reader.signed().is_some();
        let merges_blocks = store.capabilities.merges_blocks();
        for chunk in &mut chunks {
            if is_signed {
                // No store is to take a block that it has already for ours, by its MD5.
                (chunk.hash, chunk.digest) = (None, None);
            } else if merges_blocks {
                chunk.digest = Some(digest(self.content.extents(), &chunk.range));
            }
        }
        let mut plan =
            UploadPlan::new(target, self.content.kind(), length, chunks, self.fingerprint());
        if merges_blocks {
            plan.blocks = named_blocks(&self.content);
        }
        plan.token = claim.token.as_ref().map(|token| token[token_prefix.len()..].to_owned());
        if !is_signed {
            plan.written = self.on_record(&plan.chunks)?;
        }

        // Where starting destroys the old blob, no byte may be found damaged after the start.
        let is_other_type = |old: &BlobInfo| old.kind == BlobKind::Page || old.is_append_blob;
        let is_in_place = (plan.kind == BlobKind::Page || old.is_some_and(is_other_type))
            && store.capabilities.page_blobs() == PageBlobs::InPlace;
        if is_in_place {
            let damaged = self.reader.check_all(self.content.extents(), |_| {}).await?;
            self.details.borrow_mut().damaged = damaged;
        } else {
            // No upload is begun for a file that cannot even be opened.
            self.reader.read(&[], &(0..0)).await?;
        }
        self.check_intact()?;

        let begin = async || store.backend.begin(plan.clone()).await;
        let upload = store.call(0, begin).await.map_err(SendError::Store)?;
        claim.token = upload.token().map(|token| format!("{token_prefix}{token}"));
        let result = self.fill_and_commit(&*upload, &plan, claim).await;
        if result.as_ref().is_err_and(|error| self.gives_up_after(error)) {
            self.details.borrow_mut().staged.clear();
            if let Err(failed_call) = store.call(0, async || upload.abort().await).await {
                job.reporter.warn(Warning::UploadNotAborted {
                    blob: claim.name.to_string(),
                    cause: failed_call.error,
                });
            }
        }
        result
    }

    /// Whether no later run could use the chunks that were sent before this error.
    fn gives_up_after(&self, error: &SendError) -> bool {
        let fault = match error {
            SendError::Local(fault) => fault.clone(),
            SendError::Store(CallError { error, .. }) => match error.kind() {
                ErrorKind::AlreadyExists => return true,
                // The blob starts over with a new upload.
                ErrorKind::InvalidBlockList => return !self.keeps_chunks_by_name(),
                _ => error.clone().into(),
            },
        };
        match fault {
            Fault::Job(_) => false,
            _ if fault.may_pass() && self.importer.claims.is_kept => false,
            _ => !self.keeps_chunks_by_name(),
        }
    }

    /// Named blocks stay staged, so that a repair sends only the rest.
    fn keeps_chunks_by_name(&self) -> bool {
        self.importer.store.capabilities.stages_chunks()
    }

    /// The chunks that this job's state, or the log being repaired from, lists as written.
    fn on_record(&self, chunks: &[Chunk]) -> Result<BTreeSet<usize>, Fault> {
        let Some(logged_attempt) = &self.logged_attempt else {
            let mut written = self.importer.claims.written_chunks(self.index)?;
            written.retain(|&index| index < chunks.len());
            return Ok(written);
        };
        let is_staged =
            |&index: &usize| ranges::covers(&logged_attempt.staged, &chunks[index].range);
        Ok((0..chunks.len()).filter(is_staged).collect())
    }

    async fn fill_and_commit(
        &self,
        upload: &dyn Upload,
        plan: &UploadPlan,
        claim: &Claim,
    ) -> Result<Version, SendError> {
        let (job, store, claims) = (self.importer.job, self.importer.store, &self.importer.claims);
        claims.claim(self.index, claim)?;
        for &lost in plan.written.iter().filter(|&&index| upload.holds(index) == Held::No) {
            claims.forget_chunk(self.index, lost)?;
        }
        claims.committed().await?;

        let dead = DeadRanges::default();
        let send_chunk = async |(index, chunk): (usize, &Chunk)| {
            let held = if self.reader.signed().is_some() { Held::No } else { upload.holds(index) };
            // A block that the old blob has is not sent, but damage to it is still the user's news.
            if held != Held::Staged {
                let read = dead.note(self.read_checked(&chunk.range).await)?;
                let Some(data) = read.flatten() else {
                    let is_worth_going_on = store.capabilities.stages_chunks()
                        || self.details.borrow().damaged.is_empty();
                    return if is_worth_going_on { Ok(()) } else { self.check_intact() };
                };
                if held == Held::No {
                    let write = async || upload.write(index, data.clone()).await;
                    store.call(chunk.length(), write).await.map_err(SendError::Store)?;
                    drop(data);
                    if chunk.id.is_some() && !chunk.id_proves_content() {
                        claims.add_written_chunk(self.index, index)?;
                        claims.committed().await?;
                    }
                } else {
                    drop(data);
                    let take_over = async || upload.take_over(index).await;
                    store.call(0, take_over).await.map_err(SendError::Store)?;
                }
            }
            self.details.borrow_mut().staged.push(chunk.range.clone());
            self.progress.advance(chunk.length());
            Ok(())
        };
        self.details.borrow_mut().staged.clear();
        self.reader.rewind();
        job.workers.each_part(plan.chunks.iter().enumerate(), send_chunk).await?;
        self.check_intact()?;
        dead.require_none(self.reader.origin.file())?;
        if let Err(fault) = self.reader.prove().await {
            // No repair from the log is to build on these.
            self.details.borrow_mut().staged.clear();
            return Err(fault.into());
        }
        store.call(0, async || upload.commit().await).await.map_err(SendError::Store)
    }

    /// The bytes of a range, or `None` once the damage in it is noted.
    async fn read_checked(&self, range: &Range<u64>) -> Result<Option<Payload>, Fault> {
        let extents = overlapping(self.content.extents(), range);
        match self.reader.read(extents, range).await? {
            Reading::Whole(pieces) => Ok(Some(payload(range, pieces))),
            Reading::Damaged(damaged) => {
                self.details.borrow_mut().damaged.extend(damaged);
                Ok(None)
            }
        }
    }

    fn check_intact(&self) -> Result<(), SendError> {
        let damaged = &mut self.details.borrow_mut().damaged;
        damaged.sort_by_key(|extent| extent.offset);
        damaged.dedup();
        Ok(self.reader.origin.require_intact(damaged)?)
    }
}
