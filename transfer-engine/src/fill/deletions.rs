//! Records what the sender has deleted, so that an import can prune it.

use std::collections::HashSet;

use manifest_io::companions::{ShippedLine, SourceId};

use super::drives::Drives;
use super::entry::EntryState;
use crate::api::{BlobOutcome, BlobReport, Failure, FailureKind, Fault, Warning};
use crate::run::Reporter;
use crate::shipment::{Finding, Version};

impl Drives {
    /// Comes after all items. `is_absent` confirms that a source lacks what the job has not seen.
    /// What `is_pruned` from a mounted drive gets its outcome there.
    pub fn note_deletions(
        &self,
        reporter: &Reporter,
        is_absent: impl Fn(&ShippedLine) -> bool,
        is_pruned: bool,
    ) -> Result<(), Fault> {
        let versions = &self.shipping.shipment.versions;
        if !self.shipping.is_series || reporter.is_halted() {
            return Ok(());
        }
        self.fail_what_is_lost(reporter)?;
        let is_done = reporter.report().is_success();
        let mut places = HashSet::new();
        for version in versions.found(Finding::Nothing).take_while(|_| !reporter.is_halted()) {
            let version = version?;
            let line = &version.line;
            if !is_absent(line) {
                continue;
            }
            if line.is_file() && !(is_pruned && self.numbered(line.drive).is_some()) {
                let (name, length) = (line.path.as_str(), line.length());
                reporter.plan(1, 0);
                reporter.record(name, 0, Ok(BlobReport::new(name, length, BlobOutcome::Gone)));
            }
            // Without its source, nobody knows that it was this job's to delete.
            if line.source != SourceId::UNKNOWN {
                places.extend(line.is_file().then_some(line.source.place));
                versions.save(&version.with(Finding::Absent))?;
            }
        }
        let (erased, mut erased_files) = (self.erased_among(places)?, 0);
        for version in versions.found(Finding::Absent).take_while(|_| !reporter.is_halted()) {
            let version = version?;
            if erased.contains(&version.line.source.place) {
                erased_files += u64::from(version.line.is_file());
                self.release(version)?;
            } else if self.is_wanted_by_another(&version)? {
                self.release(version)?;
            } else if is_done {
                // Otherwise it may be a file that has failed, or found no room, under a new name.
                self.record_deletion(version)?;
            }
        }
        if erased_files > 0 {
            reporter.warn(Warning::SourceErased { files: erased_files });
        }
        Ok(())
    }

    /// Those of the sources that have none of their shipped files left, under any name. People erase
    /// a source because it is shipped, and must not lose the store's copy for that.
    fn erased_among(&self, mut places: HashSet<i64>) -> Result<HashSet<i64>, Fault> {
        let versions = &self.shipping.shipment.versions;
        if !places.is_empty() {
            for place in versions.places_with_files()? {
                places.remove(&place);
            }
        }
        for target in self.all() {
            if places.is_empty() {
                break;
            }
            target.ledger.each(|entry| {
                let (place, is_new) =
                    (entry.source.place, entry.history.listed_at == self.shipping.now);
                if entry.state == EntryState::Listed && is_new && places.contains(&place) {
                    let alike = versions.with_digest(&entry.into_line().on_drive(0))?;
                    if alike.iter().any(|it| it.finding == Finding::Absent) {
                        places.remove(&place);
                    }
                }
                Ok(())
            })?;
        }
        Ok(places)
    }

    /// Two sources can have one version, if they shipped the same file on one drive.
    fn is_wanted_by_another(&self, version: &Version) -> Result<bool, Fault> {
        let (versions, line) = (&self.shipping.shipment.versions, &version.line);
        let is_twin =
            |other: &Version| other.is_of_file_of(version) && other.line.source != line.source;
        Ok(line.is_file()
            && versions.newest_files(&version.name(), line.source)?.iter().any(is_twin))
    }

    fn record_deletion(&self, version: Version) -> Result<(), Fault> {
        let shipping = &self.shipping;
        let history = shipping.shipment.history_after(&version, shipping.now)?;
        shipping.touch();
        shipping.shipment.add(&ShippedLine { is_gone: true, history, ..version.line })
    }

    /// Fails the files of the drives that this job gives up, unless it has shipped them again.
    fn fail_what_is_lost(&self, reporter: &Reporter) -> Result<(), Fault> {
        for &number in &self.set.lost {
            for version in self.shipping.shipment.versions.newest_on(number) {
                let version = version?;
                if version.finding != Finding::Followed {
                    let message = format!(
                        "it was on the lost drive {number}, and this job has not found it to ship \
                         again"
                    );
                    let failure = Failure::new(FailureKind::Missing, message);
                    reporter.reject(version.line.path.as_str(), BlobOutcome::Failed(failure));
                }
            }
        }
        Ok(())
    }
}
