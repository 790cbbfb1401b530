//! Tells whether a stored blob is the one that is being imported, after a lost reply or a kill.
//!
//! Every write leaves a proof that can be had without reading the blob: its Content-MD5, block ids
//! that hold their hashes, or a mark. Only a blob with none of these is read back, which is one that
//! another program wrote, or one in a store that keeps no marks.
//!
//! MD5s can be made to collide, so for a signed blob only a whole mark of its SHA-256 is a proof.

use std::rc::Rc;

use manifest_core::{BlobPath, Content, Md5};

use super::chunks::fingerprint;
use super::importer::BlobImport;
use crate::api::{Failure, FailureKind, Fault};
use crate::run::Origin;
use crate::store::backend::{Availability, BlobInfo, ErrorKind, Layout, Mark};

/// What has a name in the store.
pub(super) enum Occupant {
    Nothing,
    Blob(Box<BlobInfo>),
    /// The credential may write but not look.
    Hidden,
}

impl BlobImport<'_> {
    pub async fn has_our_bytes(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if self.is_marked_as_ours(stored) {
            return Ok(true);
        }
        let is_foreign = |mark: Mark| !mark.is_of(self.fingerprint());
        if !self.has_our_shape(stored) || stored.mark.is_some_and(is_foreign) {
            return Ok(false);
        }
        if stored.availability == Availability::Archived {
            if stored.attributes.properties.content_md5().is_some() && self.only_hash().is_some() {
                return Ok(false);
            }
            let message = format!(
                "{} may be this blob, but it is archived and has no mark to tell by; rehydrate or \
                 delete it",
                stored.path
            );
            return Err(Failure::new(FailureKind::Archived, message).into());
        }

        Ok(self.has_our_block_ids(stored).await? || self.reads_back_as_ours(stored).await?)
    }

    pub async fn reads_back_as_ours(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        let (job, store) = (self.importer.job, self.importer.store);
        let origin = Origin::Blob(store.clone(), Rc::new(stored.clone()));
        let mut hashed = self.blob.clone();
        hashed.content = Content::clone(&self.content);
        if self.reader.signed().is_none() {
            return origin.has_content(&job.workers, self.priority, &hashed).await;
        }
        let check = async {
            let damaged =
                self.reader.at(origin.clone()).check_all(hashed.content.extents(), |_| {}).await?;
            origin.require_intact(&damaged)?;
            origin.check_holes(&job.workers, self.priority, &hashed).await
        };
        match Box::pin(check).await {
            Err(fault) if fault.is(FailureKind::Damaged) => Ok(false),
            checked => checked.map(|()| true),
        }
    }

    /// Whether the ids of a stored blob's blocks prove that it has our bytes.
    pub async fn has_our_block_ids(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if self.reader.signed().is_some() || !self.has_our_shape(stored) {
            return Ok(false);
        }
        self.block_ids_hold_our_hashes(stored).await
    }

    pub async fn block_ids_hold_our_hashes(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        let Content::Blocks(blocks) = &*self.content else { return Ok(false) };
        let Layout::Blocks(stored) = self.importer.store.layout(stored).await? else {
            return Ok(false);
        };
        let proven = stored.iter().map(|block| (block.length, block.id.proven_hash()));
        Ok(proven.eq(blocks.iter().map(|block| (block.length, Some(block.hash)))))
    }

    /// Stands for the blob's bytes.
    pub fn fingerprint(&self) -> Md5 {
        match self.reader.signed() {
            Some(sum) => Md5::from_bytes(sum.half()),
            None => fingerprint(self.blob.length, &self.content),
        }
    }

    /// Whether what `stat` says of a blob shows that it has our bytes.
    pub fn is_marked_as_ours(&self, stored: &BlobInfo) -> bool {
        let is_our_mark = |mark: Mark| {
            mark.is_of(self.fingerprint())
                && (self.reader.signed().is_none() || matches!(mark, Mark::Whole(_)))
        };
        self.has_our_shape(stored)
            && (self.is_proven_by(stored.attributes.properties.content_md5())
                || stored.mark.is_some_and(is_our_mark))
    }

    /// Whether a blob of our length with this Content-MD5 must have our bytes.
    pub fn is_proven_by(&self, content_md5: Option<Md5>) -> bool {
        let is_enough = content_md5.is_some() && self.reader.signed().is_none();
        self.blob.length == 0 || (is_enough && content_md5 == self.only_hash())
    }

    pub fn has_our_shape(&self, stored: &BlobInfo) -> bool {
        (stored.length, stored.kind) == (self.blob.length, self.content.kind())
            && !matches!(stored.availability, Availability::Incomplete(_))
    }

    /// The hash of the whole blob, which the manifest gives if that is one block.
    pub fn only_hash(&self) -> Option<Md5> {
        match &*self.content {
            Content::Blocks(blocks) if blocks.len() == 1 => Some(blocks[0].hash),
            _ => None,
        }
    }

    pub async fn occupant(&self, name: &BlobPath) -> Result<Occupant, Fault> {
        let is_our_remnant = |blob: &BlobInfo| match blob.availability {
            Availability::Incomplete(of) => of == self.fingerprint(),
            _ => false,
        };
        match self.importer.store.stat(name).await {
            Ok(Some(blob)) if !is_our_remnant(&blob) => Ok(Occupant::Blob(Box::new(blob))),
            Ok(_) => Ok(Occupant::Nothing),
            // A dry run makes no write that would show whether the credential is good at all.
            Err(failed_call)
                if failed_call.error.kind() == ErrorKind::Denied
                    && !self.importer.job.options.dry_run =>
            {
                Ok(Occupant::Hidden)
            }
            Err(failed_call) => Err(failed_call.into()),
        }
    }
}
