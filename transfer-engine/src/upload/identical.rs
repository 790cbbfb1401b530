//! Finds that the store has a blob's bytes already, from an import that has ended.

use manifest_core::{BlobKind, BlobPath, Disposition};

use super::containers::Container;
use super::importer::BlobImport;
use super::naming::Occupant;
use crate::backend::{Availability, BlobInfo};
use crate::job::Fault;
use crate::run::{MAX_MISSING_RENAMES, differing_attribute};

/// What an import does with a blob whose bytes are in the store.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum IfIdentical {
    /// It applies the disposition, as the format says.
    Write,
    Skip,
}

impl BlobImport<'_> {
    /// The name of a stored blob that makes this one needless.
    pub async fn find_identical(
        &self,
        container: &Container,
        wanted: &BlobPath,
    ) -> Result<Option<BlobPath>, Fault> {
        if container.seems_empty.get() {
            return Ok(None);
        }
        let mut name = wanted.clone();
        let mut missing = 0;
        for number in 2.. {
            match self.occupant(&name).await? {
                Occupant::Blob(stored) if self.is_identical(&stored).await? => {
                    self.warn_of_other_attributes(&stored);
                    return Ok(Some(name));
                }
                Occupant::Blob(_) => missing = 0,
                Occupant::Nothing if number == 2 => {}
                Occupant::Nothing => missing += 1,
                Occupant::Hidden => {
                    self.importer.job.warn(&format!(
                        "{wanted}: the credential may not read it, so --skip-identical has no effect"
                    ));
                    break;
                }
            }
            // Under another disposition, only the blob's own name will do.
            if self.disposition != Disposition::Rename || missing == MAX_MISSING_RENAMES {
                break;
            }
            let Ok(renamed) = wanted.renamed(number) else { break };
            name = renamed;
        }
        Ok(None)
    }

    async fn is_identical(&self, stored: &BlobInfo) -> Result<bool, Fault> {
        if stored.availability == Availability::Archived {
            return Ok(self.is_marked_as_ours(stored));
        }
        let stored_md5 = stored.attributes.properties.content_md5();
        if stored_md5.zip(self.only_hash()).is_some_and(|(stored, own)| stored != own) {
            return Ok(false);
        }
        // A page blob keeps its mark while its pages change, and another import's mark may stand
        // for the same bytes in other blocks.
        let mut stored = stored.clone();
        if stored.kind == BlobKind::Page || !self.is_marked_as_ours(&stored) {
            stored.mark = None;
        }
        self.has_our_bytes(&stored).await
    }

    fn warn_of_other_attributes(&self, stored: &BlobInfo) {
        if let Some(name) = differing_attribute(&self.attributes, &stored.attributes) {
            let path = &stored.path;
            self.importer.job.warn(&format!(
                "{path} has the drive's bytes and another {name}, and is left as it is"
            ));
        }
    }

    /// Notes whether a blob that is in the way of a rename has our bytes. None is read to find out.
    pub async fn note_if_duplicate(&self, stored: &BlobInfo) {
        if self.details.borrow().duplicate_of.is_some() {
            return;
        }
        if self.is_marked_as_ours(stored) || self.has_our_block_ids(stored).await.unwrap_or(false) {
            self.details.borrow_mut().duplicate_of = Some(stored.path.clone());
            if !self.importer.has_warned_of_duplicates.replace(true) {
                self.importer.job.warn(&format!(
                    "the store has {} with these very bytes, and `rename` makes a second copy; to \
                     leave such blobs alone, add --skip-identical",
                    stored.path
                ));
            }
        }
    }
}
