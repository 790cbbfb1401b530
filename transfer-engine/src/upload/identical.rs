//! Finds that the store has a blob's bytes already, from an import that has ended.
//!
//! Somebody may wipe the drive on the strength of that, so a mere record is not believed. A hash
//! counts if the service has checked it, and otherwise the stored bytes are read.

use manifest_core::{Content, Disposition, Md5};

use super::chunks::{evened, overlapping, payload, plan};
use super::importer::{BlobImport, IfIdentical};

use crate::api::{Fault, Warning};
use crate::base::threads::blocking;
use crate::run::client::has_tag;
use crate::seal::read::Reading;
use crate::store::backend::{Availability, BlobInfo, Layout, Mark};

impl BlobImport<'_> {
    /// Whether a stored blob makes this one needless.
    pub async fn is_served_by(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        let mut stored = stored.clone();
        if self.wanted.has_tags() {
            self.importer.store.read_tags(&mut stored).await?;
        }
        // To overwrite is also to give the blob its attributes.
        let is_to_change = self.disposition == Disposition::Overwrite
            && (self.wanted.difference(&stored).is_some() || self.wanted.would_extend(&stored));
        if is_to_change || !self.is_identical(&stored).await? {
            return Ok(false);
        }
        self.leave_alone(stored)?;
        Ok(true)
    }

    async fn is_identical(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if !self.has_our_shape(stored) {
            return Ok(false);
        }
        if stored.length == 0 {
            return Ok(true);
        }
        if stored.availability == Availability::Archived {
            // It can be neither read nor changed.
            return Ok(self.is_marked_as_ours(stored));
        }
        if self.has_other_hashes(stored).await? {
            return Ok(false);
        }
        // MD5s can be made to collide, so a signed blob needs the mark of its SHA-256 as well.
        let md5_is_enough = self.reader.signed().is_none() || self.is_marked_as_ours(stored);
        if md5_is_enough
            && !self.importer.store.is_local()
            && self.has_checked_hashes(stored).await?
        {
            return Ok(true);
        }
        match self.reads_back_as_ours(stored).await {
            // What cannot be read is no copy.
            Err(Fault::Blob(_)) if self.importer.store.is_local() => Ok(false),
            result => result,
        }
    }

    /// Whether the store's records show other bytes, which spares a download. If a record is wrong,
    /// the blob is only sent once more.
    async fn has_other_hashes(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if let (Some(stored), Some(own)) =
            (stored.attributes.properties.content_md5(), self.only_hash())
        {
            return Ok(stored != own);
        }
        // The same bytes get another mark under trust, so only an overwrite may go by that.
        let is_foreign = |mark: Mark| !mark.is_of(self.fingerprint());
        if self.disposition == Disposition::Overwrite && stored.mark.is_some_and(is_foreign) {
            return Ok(true);
        }
        let Content::Blocks(own) = &*self.content else { return Ok(false) };
        let Layout::Blocks(blocks) = self.importer.store.layout(stored).await? else {
            return Ok(false);
        };
        let mut aligned =
            blocks.iter().zip(own).take_while(|(block, own)| block.length == own.length);
        Ok(aligned.any(|(block, own)| block.id.proven_hash().is_some_and(|hash| hash != own.hash)))
    }

    async fn has_checked_hashes(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if let Some(md5) = self.only_hash()
            && self.importer.store.has_checked(stored, md5).await?
        {
            return Ok(true);
        }
        Ok(self.has_tag_of_our_chunks(stored).await?
            || self.block_ids_hold_our_hashes(stored).await?)
    }

    /// S3 makes an object's tag from the MD5s of its parts. To work those out from the drive costs
    /// far less than a download.
    async fn has_tag_of_our_chunks(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        let capabilities = &self.importer.store.capabilities;
        let (Ok(chunks), false) = (
            plan(self.blob.length, &self.content, capabilities),
            *self.content == Content::Unlisted,
        ) else {
            return Ok(false);
        };
        let chunks = evened(&chunks, self.content.extents(), capabilities).unwrap_or(chunks);
        let tag = stored.version.etag.as_str().trim_matches('"');
        let is_of_parts = tag.ends_with(&format!("-{}", chunks.len()));
        if !is_of_parts && (chunks.len() > 1 || tag.parse::<Md5>().is_err()) {
            return Ok(false);
        }
        let mut hashes = Vec::new();
        self.reader.rewind();
        for chunk in &chunks {
            let extents = overlapping(self.content.extents(), &chunk.range);
            let pieces = match self.reader.read(extents, &chunk.range).await {
                Ok(Reading::Whole(pieces)) => pieces,
                Ok(Reading::Damaged(_)) | Err(Fault::Blob(_)) => return Ok(false),
                Err(fault) => return Err(fault),
            };
            let data = payload(&chunk.range, pieces);
            hashes.push(blocking(move || data.md5_blocking()).await);
        }
        if !is_of_parts {
            return Ok(hashes.first().is_some_and(|only| has_tag(stored, &only.to_string())));
        }
        let all: Vec<u8> = hashes.iter().flat_map(|hash| *hash.as_bytes()).collect();
        Ok(has_tag(stored, &format!("{}-{}", Md5::of(&all), chunks.len())))
    }

    /// The blob keeps its attributes, but it may not stay more readable than its original.
    fn leave_alone(&self, mut stored: BlobInfo) -> Result<(), Fault> {
        let (job, store) = (self.importer.job, self.importer.store);
        if let Some(name) = self.wanted.differing_attribute(&stored) {
            let (blob, attribute) = (stored.path.to_string(), name.to_owned());
            job.reporter.warn(Warning::OtherAttributes { blob, attribute });
        }
        if let (Some(tree), Some(mode)) = (store.backend.tree(), self.wanted.restriction(&stored)) {
            if !job.options.dry_run {
                tree.restrict(&stored.path, mode)?;
            }
            stored.file.mode = stored.file.mode.map(|found| found.restricted_to(mode));
        }
        job.reporter
            .update(|report| self.wanted.count_losses(Some(&stored), &mut report.not_carried));
        Ok(())
    }

    /// Notes whether a blob that is in the way of a rename has our bytes. None is read to find out.
    pub async fn note_if_duplicate(&self, stored: &BlobInfo) {
        if self.importer.if_identical == IfIdentical::Skip
            || self.details.borrow().duplicate_of.is_some()
        {
            return;
        }
        if self.is_marked_as_ours(stored) || self.has_our_block_ids(stored).await.unwrap_or(false) {
            self.details.borrow_mut().duplicate_of = Some(stored.path.clone());
            if !self.importer.has_warned_of_duplicates.replace(true) {
                self.importer
                    .job
                    .reporter
                    .warn(Warning::SecondCopy { blob: stored.path.to_string() });
            }
        }
    }
}
