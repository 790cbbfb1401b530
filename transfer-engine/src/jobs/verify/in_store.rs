//! Reads a store's copy of each blob back.

use std::cell::Cell;
use std::rc::Rc;

use manifest_core::{Attributes, NodeKind, Properties};
use manifest_io::Effect;
use manifest_io::companions::{Contents, NodeLine, VersionId};

use super::listing::Listing;
use super::nodes::NodeVerifier;
use crate::api::{BlobOutcome, BlobReport, Failure, FailureKind, Fault, JobError, Warning};
use crate::drive::LogIndex;
use crate::drive::read::{
    ChosenNodes, FoundCatalogue, ManifestEntry, SideFailure, SideFileReader, chosen_entries,
};
use crate::run::client::{NO_FOLDERS, Owners, Store, Wanted, blob_report, first_choice};
use crate::run::{Job, Origin, Progress, each_blob};
use crate::seal::html::Receipt;
use crate::seal::read::OpenDrive;
use crate::shipment::{Received, VersionMark, stored_link};
use crate::store::backend::{BlobInfo, is_folder};
use crate::upload::{DriveInShipment, HardLinks};

pub(super) struct StoreVerifier<'a> {
    pub job: &'a Job,
    pub open: &'a OpenDrive,
    pub side_files: SideFileReader,
    pub nodes: &'a ChosenNodes,
    pub received: &'a Received,
    /// The drive's place among the job's.
    pub index: usize,
    pub drive: DriveInShipment,
    pub hard_links: HardLinks,
    pub owners: Owners,
    pub store: Rc<Store>,
    pub listing: Listing,
    pub log: Option<LogIndex>,
}

impl StoreVerifier<'_> {
    pub async fn run(
        &self,
        catalogue: &FoundCatalogue,
        receipt: Option<&Receipt>,
    ) -> Result<(), JobError> {
        let Self { job, open, .. } = *self;
        // The manifest alone is enough to check the bytes, once the drive itself is gone.
        if matches!(catalogue, FoundCatalogue::Lost(_))
            && open.signer().is_none()
            && !open.drive.has_files()
        {
            job.reporter.update(|report| report.findings.unchecked_catalogues += 1);
        } else {
            catalogue.report(&job.reporter, "times, modes, links and folders cannot be compared");
        }

        let check = async |entry: &ManifestEntry, progress: &Progress<'_>| {
            let result = self.check_final_state(entry, progress).await;
            if let Some(receipt) = receipt {
                receipt.add_blob(entry, &result, None, Vec::new());
            }
            result
        };
        let entries = chosen_entries(&open.drive, catalogue.get(), job)?;
        each_blob(job, futures::stream::iter(entries), check).await;
        let verifier = NodeVerifier { job, store: &self.store, owners: self.owners, receipt };
        Ok(verifier
            .run(self.nodes, &self.hard_links, async |line| self.fate_of_node(line).await)
            .await?)
    }

    async fn check_final_state(
        &self,
        entry: &ManifestEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let (blob, fate) = (&entry.blob, self.received.fate_of(self.index, entry)?);
        let outcome = match fate {
            // The later version is checked with its own drive.
            Some(BlobOutcome::Superseded) => BlobOutcome::Superseded,
            fate => match self.check(entry, progress).await {
                Err(Fault::Blob(failure)) if is_absence(&failure) => match fate {
                    Some(fate) => fate,
                    None if Box::pin(self.is_superseded(entry)).await? => BlobOutcome::Superseded,
                    None => return Err(failure.into()),
                },
                result => return result,
            },
        };
        Ok(BlobReport::new(blob.path.as_str(), blob.length, outcome))
    }

    /// Whether a drive that this job does not have has left a later version in the store.
    async fn is_superseded(&self, entry: &ManifestEntry) -> Result<bool, Fault> {
        let Some(contents) = Contents::of(&entry.blob) else { return Ok(false) };
        let (id, history) = (VersionId::of_file(self.drive.key, contents.digest), &entry.history);
        let is_later = async |stored: BlobInfo| {
            Ok(VersionMark::on(&stored).filter(|mark| mark.supersedes(id, history)))
        };
        Ok(self.store.search(&first_choice(&entry.blob)?, history.rank, is_later).await?.is_some())
    }

    /// Why the store need not have a link or a folder, if it need not.
    async fn fate_of_node(&self, line: &NodeLine) -> Result<Option<BlobOutcome>, Fault> {
        let fate = self.received.fate_of_node(self.index, line)?;
        let (None, Some(shipment), NodeKind::Link { target }) =
            (&fate, self.drive.shipment, &line.node.kind)
        else {
            return Ok(fate);
        };
        let id = VersionId::of_link(shipment, Contents::of_link(target).digest);
        let later = stored_link(&self.store, &line.node.path, line.history.rank, |link| {
            link.mark.as_ref().is_some_and(|mark| mark.supersedes(id, &line.history))
        });
        Ok(later.await?.map(|_| BlobOutcome::Superseded))
    }

    fn attributes(&self, entry: &ManifestEntry) -> Result<Attributes, SideFailure> {
        self.open.attributes(&self.job.reporter, &self.side_files, entry, &Cell::new(None))
    }

    async fn check(
        &self,
        entry: &ManifestEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let (store, blob) = (&self.store, &entry.blob);
        if blob.length == 0
            && !store.capabilities.folder_blobs()
            && self.attributes(entry).is_ok_and(|it| is_folder(0, &it.metadata))
        {
            return Ok(blob_report(blob, &blob.path, BlobOutcome::skipped(NO_FOLDERS)));
        }
        let compare = async |stored: BlobInfo| self.compare(entry, stored, progress).await;
        let Some(log) = &self.log else {
            return store.find_copy(blob, entry.history.rank, compare).await;
        };
        let logged = log.take(blob)?;
        let name = log.stored_name(blob, logged.as_ref())?;
        let was_skipped = logged.is_some_and(|logged| logged.effect == Some(Effect::Skipped));
        match async { compare(store.copy_of(blob, &name).await?).await }.await {
            Err(Fault::Blob(mut failure)) if was_skipped => {
                failure.message += "; the import skipped this blob, since its name was taken";
                Err(failure.into())
            }
            result => result,
        }
    }

    async fn compare(
        &self,
        entry: &ManifestEntry,
        mut stored: BlobInfo,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let ManifestEntry { priority, blob, .. } = entry;
        if let Some(warning) = &stored.warning {
            self.job.reporter.warn(Warning::StoreRemark {
                blob: stored.path.to_string(),
                remark: warning.clone(),
            });
        }
        if stored.kind != blob.content.kind() {
            let message = "the store's copy is the other type of blob";
            return Err(Failure::new(FailureKind::Damaged, message).into());
        }
        Box::pin(self.listing.require(&self.store, &stored.path)).await?;
        if entry.facts.extensions.is_some() {
            self.store.read_tags(&mut stored).await?;
        }
        let stored = Rc::new(stored);
        let origin = Origin::Blob(self.store.clone(), stored.clone());
        let advance = |bytes| progress.advance(bytes);
        let is_checked =
            self.open.reader_of(self.job, entry, origin.clone()).require_whole(advance).await?;
        Box::pin(origin.check_holes(&self.job.workers, *priority, blob)).await?;

        match self.attributes(entry) {
            Ok(mut listed) => {
                // A folder that a blob under it has made keeps the properties that the store chose.
                if is_folder(blob.length, &listed.metadata) {
                    listed.properties = Properties::default();
                }
                let container_mode = self.nodes.container_mode(&blob.path);
                let wanted = Wanted::new(
                    &self.store,
                    &blob.path,
                    listed,
                    &entry.facts,
                    container_mode,
                    self.owners,
                );
                if let Some(name) = wanted.difference(&stored) {
                    let message = format!("the store's copy has another {name}");
                    return Err(Failure::new(FailureKind::Damaged, message).into());
                }
                self.job.reporter.update(|report| {
                    wanted.count_lost_extensions(Some(&stored), &mut report.not_carried)
                });
            }
            // Attributes were signed too.
            Err(failure) if self.open.signer().is_some() => return Err(failure.into()),
            // The manifest alone is enough to check the bytes, once the drive itself is gone.
            Err(SideFailure::Metadata(failure) | SideFailure::Properties(failure)) => {
                self.job
                    .reporter
                    .warn(Warning::OnlyBytesCompared { blob: blob.path.to_string(), failure });
            }
        }
        self.hard_links.add(blob, &entry.facts, &stored.path)?;
        let mut report = blob_report(blob, &stored.path, BlobOutcome::Verified);
        report.unverified = !is_checked;
        Ok(report)
    }
}

/// Whether the store was read, and lacks the version.
fn is_absence(failure: &Failure) -> bool {
    matches!(failure.kind, FailureKind::Missing | FailureKind::WrongLength | FailureKind::Damaged)
}
