//! Looks at what the store has under a blob's name, and under those that a rename gives it.

use std::ops::Range;

use manifest_core::{BlobPath, Disposition};
use manifest_io::companions::{Contents, VersionId};

use super::importer::{BlobImport, IfIdentical};
use super::ownership::Occupant;
use crate::api::{FailureKind, Fault, Warning};
use crate::run::client::{MAX_MISSING_RENAMES, numbered};
use crate::shipment::{Check, VersionMark, is_followed_by};
use crate::store::backend::{BlobInfo, VERSION_METADATA};

/// Other imports may replace a blob while it is read, each of them once.
const TRIES_FOR_A_CHANGING_BLOB: u32 = 16;

/// A stored blob that decides what becomes of this one.
pub(super) enum Namesake {
    Identical(BlobPath),
    /// A version that this one follows.
    Earlier(Box<BlobInfo>),
    /// A version that follows this one.
    Later,
}

enum Sight {
    Namesake(Namesake),
    Other,
    Nothing,
    Hidden,
}

impl BlobImport<'_> {
    /// The number of the first name that it may get, where 1 is its own.
    pub fn first_number(&self) -> u64 {
        if self.disposition == Disposition::Rename { u64::from(self.history.rank) + 1 } else { 1 }
    }

    /// Whether the store is to be left as it is, if it has the blob's bytes.
    pub fn skips_identical(&self) -> bool {
        self.importer.if_identical == IfIdentical::Skip || self.replaces_earlier()
    }

    /// A disposition that the importing user has chosen is all that counts.
    pub fn minds_versions(&self) -> bool {
        self.importer.disposition.is_none()
    }

    pub fn replaces_earlier(&self) -> bool {
        self.minds_versions()
            && self.disposition == Disposition::Rename
            && !self.history.follows.is_empty()
    }

    pub async fn find_namesake(&self, wanted: &BlobPath) -> Result<Option<Namesake>, Fault> {
        // Under another disposition, only the blob's own name will do.
        if self.disposition != Disposition::Rename {
            return Ok(self.find_among(wanted, 1..2).await?.map(|(_, found)| found));
        }
        // Blobs of one name come in the order in which an earlier import numbered them.
        let (claims, first) = (&self.importer.claims, self.first_number());
        let start = first.max(claims.last_identical(wanted)? + 1);
        for numbers in [start..u64::MAX, first..start] {
            if let Some((number, found)) = self.find_among(wanted, numbers).await? {
                claims.set_last_identical(wanted, number)?;
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    async fn find_among(
        &self,
        wanted: &BlobPath,
        numbers: Range<u64>,
    ) -> Result<Option<(u64, Namesake)>, Fault> {
        let mut missing = 0;
        for number in numbers {
            let Ok(name) = numbered(wanted, number) else { break };
            // What this job has written is another of its blobs.
            if self.importer.claims.is_claimed_by_other(self.index, &name)? {
                missing = 0;
                continue;
            }
            match self.look_at(&name).await? {
                Sight::Namesake(found) => return Ok(Some((number, found))),
                Sight::Other => {
                    self.taken_names.borrow_mut().insert(name);
                    missing = 0;
                }
                Sight::Nothing if number == self.first_number() => {}
                Sight::Nothing => missing += 1,
                Sight::Hidden => break,
            }
            if missing == MAX_MISSING_RENAMES {
                break;
            }
        }
        Ok(None)
    }

    async fn look_at(&self, name: &BlobPath) -> Result<Sight, Fault> {
        let mut tries = 1;
        loop {
            let sight = match self.occupant(name).await? {
                Occupant::Blob(stored) => self.compare_with(stored).await,
                Occupant::Nothing => Ok(Sight::Nothing),
                Occupant::Hidden => {
                    if !self.importer.has_warned_of_hidden_blobs.replace(true) {
                        let warning = Warning::CannotLook { blob: name.to_string() };
                        self.importer.job.reporter.warn(warning);
                    }
                    Ok(Sight::Hidden)
                }
            };
            match sight {
                Err(fault)
                    if fault.is(FailureKind::Changed) && tries < TRIES_FOR_A_CHANGING_BLOB =>
                {
                    tries += 1
                }
                sight => return sight,
            }
        }
    }

    async fn compare_with(&self, stored: Box<BlobInfo>) -> Result<Sight, Fault> {
        let (job, store, history) = (self.importer.job, self.importer.store, self.history);
        let mark = VersionMark::on(&stored).filter(|_| self.minds_versions());
        if self.is_of_other_file(&stored.path, mark.as_ref()) {
            return Ok(Sight::Other);
        }
        if mark.zip(self.version_id()).is_some_and(|(mark, id)| mark.supersedes(id, history)) {
            return Ok(Sight::Namesake(Namesake::Later));
        }
        if self.replaces_earlier()
            && Box::pin(is_followed_by(job, store, &stored, history, Check::Bytes)).await?
        {
            return Ok(Sight::Namesake(Namesake::Earlier(stored)));
        }
        if self.skips_identical() && self.is_served_by(&stored).await? {
            return Ok(Sight::Namesake(Namesake::Identical(stored.path)));
        }
        Ok(Sight::Other)
    }

    /// Whether a stored blob is another file of the name, whose later versions will replace it.
    fn is_of_other_file(&self, name: &BlobPath, mark: Option<&VersionMark>) -> bool {
        if !self.minds_versions() || self.disposition != Disposition::Rename {
            return false;
        }
        let would_have_a_mark = || {
            let mut target = self.wanted.target(name.clone());
            VersionMark::of(self.history)
                .into_iter()
                .for_each(|own| own.add_to(self.importer.store, &mut target));
            target.attributes.metadata.get(VERSION_METADATA).is_some()
        };
        match mark {
            Some(mark) => mark.rank != self.history.rank,
            None => self.history.rank > 0 && would_have_a_mark(),
        }
    }

    fn version_id(&self) -> Option<VersionId> {
        Some(VersionId::of_file(self.importer.drive.key, Contents::of(self.blob)?.digest))
    }
}
