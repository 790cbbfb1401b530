//! Decides under which name a blob is imported, if at all.

use manifest_core::{BlobPath, Disposition};

use super::claims::Claim;
use super::containers::Container;
use super::importer::BlobImport;
use super::ownership::Occupant;
use crate::api::Fault;
use crate::run::client::{first_choice, numbered};
use crate::run::pipeline::SLAB_LENGTH;
use crate::store::backend::{Availability, BlobInfo};

pub(super) enum Decision {
    /// Write under this claim, over the blob that is there if there is one.
    Write(Claim, Option<Box<BlobInfo>>),
    AlreadyDone(Claim),
    Skip,
    /// Another import has just taken this name, maybe for a version of this very file.
    LookAgain(BlobPath),
}

impl BlobImport<'_> {
    /// Takes up the claim of an earlier run, unless another blob has got the name since.
    pub async fn resume(&self, claim: Claim) -> Result<Option<Decision>, Fault> {
        let mut blob = match self.occupant(&claim.name).await? {
            Occupant::Hidden if claim.committed.is_some() => {
                return Ok(Some(Decision::AlreadyDone(claim)));
            }
            Occupant::Nothing | Occupant::Hidden => return Ok(Some(Decision::Write(claim, None))),
            Occupant::Blob(blob) => blob,
        };
        if claim.committed.as_ref() == Some(&blob.version.etag) && blob.length == self.blob.length {
            return Ok(Some(Decision::AlreadyDone(claim)));
        }
        if self.replaces_earlier() {
            // An earlier version may have the same bytes.
            return Ok(None);
        }
        if claim.committed.is_some() {
            // It has been written to since our commit, and a mark outlives that.
            blob.mark = None;
        }
        if self.disposition == Disposition::Overwrite {
            // Writing again is the surest way, but an archived blob may not allow it.
            let has_landed = blob.availability == Availability::Archived
                && self.is_marked_as_ours(&blob)
                && self.wanted.difference(&blob).is_none();
            if !has_landed {
                return Ok(Some(Decision::Write(claim, Some(blob))));
            }
        } else if !self.has_our_bytes(&blob).await? {
            return Ok(None);
        }
        self.importer.claims.set_committed(self.index, &blob.version.etag)?;
        Ok(Some(Decision::AlreadyDone(claim)))
    }

    /// Applies the disposition. `taken` is a name that a write has just found to be in use.
    pub async fn decide(
        &self,
        container: &Container,
        taken: Option<&BlobPath>,
        minds_namesakes: bool,
    ) -> Result<Decision, Fault> {
        let claims = &self.importer.claims;
        let wanted = first_choice(self.blob)?;
        let first = numbered(&wanted, self.first_number())?;
        let mut name = taken.unwrap_or(&first).clone();
        loop {
            let is_claimed = || claims.is_claimed_by_other(self.index, &name);
            let was_claimed = is_claimed()?;
            // For a long blob, a wrong guess would cost far more than the question.
            let is_worth_asking =
                was_claimed || !container.seems_empty.get() || self.blob.length > SLAB_LENGTH;
            let is_lost =
                taken == Some(&name) || was_claimed && self.disposition == Disposition::Rename;
            let occupant = if is_worth_asking && !is_lost {
                Box::pin(self.occupant(&name)).await?
            } else {
                Occupant::Nothing
            };
            let occupant = match occupant {
                Occupant::Blob(blob) => Some(blob),
                Occupant::Nothing | Occupant::Hidden => None,
            };
            let is_free = !is_lost && occupant.is_none();
            match self.disposition {
                Disposition::Overwrite => {
                    return Ok(Decision::Write(Claim::new(name, !is_free), occupant));
                }
                Disposition::NoOverwrite if !is_free => return Ok(Decision::Skip),
                // Another blob of this job may have claimed the name while the store answered.
                Disposition::Rename if !is_free || (is_worth_asking && is_claimed()?) => {
                    if let Some(stored) = &occupant {
                        if minds_namesakes && !self.taken_names.borrow().contains(&name) {
                            return Ok(Decision::LookAgain(name));
                        }
                        Box::pin(self.note_if_duplicate(stored)).await;
                    }
                    name = wanted.renamed(self.first_number() - 1 + claims.take_number(&first)?)?;
                }
                _ => return Ok(Decision::Write(Claim::new(name, false), None)),
            }
        }
    }
}
