//! Checks a drive, or a store's copy of it, against the manifest.

mod in_store;
mod listing;
mod nodes;
mod on_drive;

use std::path::PathBuf;
use std::sync::Arc;

use self::in_store::StoreVerifier;
use self::on_drive::DriveVerifier;
use crate::api::{DriveReport, JobError, JobOptions, Phase, Report};
use crate::drive::read::{
    Catalogue, ChosenNodes, Drive, FoundCatalogue, Scope, Survey, bypass_cache, report_bare_files,
    side_file_reader, survey_manifest,
};
use crate::drive::{LogIndex, numbered_log, refuse_store_on};
use crate::run::client::{Owners, Store};
use crate::run::{Job, Traffic};
use crate::seal::html::Receipt;
use crate::seal::read::{AllowedSigners, OpenDrive};
use crate::shipment::Received;
use crate::spare::{Spare, check_spare};
use crate::store::backend::BlobBackend;
use crate::upload::{DriveInShipment, HardLinks};

/// The job that hashes every block that a manifest lists. It writes nothing to the drive.
///
/// A seal's own files are checked too, and each failure says whether the seal can heal it.
#[derive(Debug)]
#[must_use]
pub struct Verify {
    drives: Vec<Drive>,
    spare: Option<Spare>,
    store: Option<Arc<dyn BlobBackend>>,
    log: Option<PathBuf>,
    allows_cache: bool,
    owners: Owners,
    trust: Option<PathBuf>,
    report: Option<PathBuf>,
}

/// What is known of one drive before its blobs are checked.
struct Subject<'a> {
    open: &'a OpenDrive,
    survey: &'a Survey,
    catalogue: &'a FoundCatalogue,
    nodes: &'a ChosenNodes,
    received: &'a Received,
    log: Option<LogIndex>,
}

impl Verify {
    /// Checks the files and side files on `drive`, as its disk has them.
    pub fn new(drive: Drive) -> Self {
        Self::of(vec![drive], None)
    }

    /// Checks that a spare is whole, and holds all that it claims to.
    pub fn of_spare(spare: Spare) -> Self {
        Self::of(Vec::new(), Some(spare))
    }

    fn of(drives: Vec<Drive>, spare: Option<Spare>) -> Self {
        Self {
            drives,
            spare,
            store: None,
            log: None,
            allows_cache: false,
            owners: Owners::Dropped,
            trust: None,
            report: None,
        }
    }

    /// Checks these drives too, one after the other. The log of the second drive is `NAME-2.EXT`,
    /// and so on, as an import writes them.
    pub fn and_drives(mut self, drives: impl IntoIterator<Item = Drive>) -> Self {
        self.drives.extend(drives);
        self
    }

    /// Takes bytes from the system's cache where it has them. That is faster, but says nothing of
    /// the disk under them.
    pub fn allow_cache(mut self, allowed: bool) -> Self {
        self.allows_cache = allowed;
        self
    }

    /// Reads the store's copy back instead: its bytes, type, metadata and properties, and what the
    /// catalogue has but for the times of folders. Where the store may be listed, each blob must also
    /// be listed under exactly its name. Of a shipment's drives it checks the final state: a version
    /// that a later one has replaced, or that the sender has deleted, need not be there.
    pub fn store(mut self, store: Arc<dyn BlobBackend>) -> Self {
        self.store = Some(store);
        self
    }

    /// Also compares the owners in a local store, as [`Import::owners`](crate::Import::owners) sets them.
    pub fn owners(mut self, wanted: bool) -> Self {
        self.owners = Owners::restored_if(wanted);
        self
    }

    /// Looks for blobs under the names that this log of the import gave them. Without it, a blob
    /// that is not under its own name is looked for under those that `rename` gives.
    pub fn log(mut self, path: impl Into<PathBuf>) -> Self {
        self.log = Some(path.into());
        self
    }

    /// Requires a signature by a key in this file of OpenSSH's allowed signers, and holds every
    /// blob to the SHA-256 that was signed.
    pub fn trust(mut self, allowed_signers: impl Into<PathBuf>) -> Self {
        self.trust = Some(allowed_signers.into());
        self
    }

    /// Writes a receipt, as one HTML page.
    pub fn report(mut self, path: impl Into<PathBuf>) -> Self {
        self.report = Some(path.into());
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        let traffic = if self.store.is_some() { Traffic::Fetching } else { Traffic::Hashing };
        Job::run("verify", traffic, options, async move |job| self.verify(job).await).await
    }

    async fn verify(self, job: &Job) -> Result<(), JobError> {
        if self.spare.is_some()
            && (self.store.is_some() || (self.trust.is_some() && self.drives.is_empty()))
        {
            return Err(JobError::Conflict {
                why: "a spare has no signature, and no blobs to compare with a store",
            });
        }
        let allowed = self.trust.as_ref().map(|path| AllowedSigners::read(path, &self.drives));
        let allowed = allowed.transpose()?;
        let mut drives: Vec<OpenDrive> = Vec::new();
        for (index, drive) in self.drives.iter().enumerate() {
            // A slip of the hand must not pass for a check of two drives.
            let is_same = |other: &Drive| {
                other.path() == drive.path() && other.manifest_path() == drive.manifest_path()
            };
            if self.drives[..index].iter().any(is_same) {
                return Err(JobError::DriveTwice { drive: drive.path().to_owned() });
            }
            let mut drive = drive.clone();
            match &self.store {
                Some(store) => refuse_store_on(&drive, &**store)?,
                None if self.allows_cache => {
                    job.reporter.update(|report| report.findings.read_from_cache = true)
                }
                None => drive = bypass_cache(&job.reporter, drive).await,
            }
            drives.push(OpenDrive::for_reading(job, drive, allowed.as_ref())?);
        }
        let address = self.store.as_ref().map(|store| store.address());
        let all = drives.iter().map(|open| &open.drive);
        let receipt =
            Receipt::create(&job.options, self.report.as_deref(), all, "Verification", address)?;
        if !job.reporter.is_halted() && !drives.is_empty() {
            self.check_all(job, &drives, receipt.as_ref()).await?;
        }
        if let Some(spare) = self.spare.as_ref().filter(|_| !job.reporter.is_halted()) {
            job.reporter.current_drive.set(None);
            if let Err(fault) = check_spare(job, spare, &self.drives).await {
                job.reporter.stop(fault);
            }
        }
        if let Some(receipt) = receipt {
            receipt.finish(job);
        }
        Ok(())
    }

    async fn check_all(
        &self,
        job: &Job,
        drives: &[OpenDrive],
        receipt: Option<&Receipt>,
    ) -> Result<(), JobError> {
        let mut surveys = Vec::new();
        let mut logs = Vec::new();
        for (number, open) in (1..).zip(drives) {
            // The user may be about to wipe the drive, and with it what no import has taken.
            let is_drive = self.store.is_none() || open.drive.has_files();
            let scope = if is_drive { Scope::WholeDrive } else { Scope::Manifest };
            let Some(survey) = survey_manifest(&open.drive, job, scope, |_| true)? else {
                return Ok(());
            };
            surveys.push(survey);
            logs.push(match &self.log {
                Some(first) => {
                    Some(LogIndex::load(&job.reporter, &numbered_log(first, number), &open.drive)?)
                }
                None => None,
            });
        }
        let catalogues = drives.iter().map(OpenDrive::catalogue).collect::<Result<Vec<_>, _>>()?;
        let manifests: Vec<_> = drives.iter().map(|open| open.drive.clone()).collect();
        let nodes = ChosenNodes::of_all(&manifests, &catalogues, job)?;
        let received = &Received::of(&job.reporter, drives, &catalogues)?;
        job.reporter.begin(Phase::Checking);
        for (index, (survey, log)) in surveys.iter().zip(logs).enumerate() {
            let open = &drives[index];
            let subject = Subject {
                open,
                survey,
                catalogue: &catalogues[index],
                nodes: &nodes[index],
                received,
                log,
            };
            if let Some(receipt) = receipt {
                receipt.start_drive(survey, open.record(), open.signer());
            }
            if drives.len() == 1 {
                self.check(job, index, subject, receipt).await?;
                break;
            }
            job.reporter.current_drive.set(Some(index + 1));
            let before = job.reporter.report();
            self.check(job, index, subject, receipt).await?;
            let after = job.reporter.report();
            let drive = DriveReport {
                path: Some(open.drive.path().to_owned()),
                number: catalogues[index].get().and_then(Catalogue::number_among_others),
                id: Some(survey.header.drive_id.to_string()),
                blobs: after.blobs - before.blobs,
                bytes: after.bytes - before.bytes,
                manifest_md5: Some(survey.md5),
                ..DriveReport::default()
            };
            job.reporter.update(|report| report.drives.push(drive));
        }
        let store = self.store.as_ref().map(|backend| Store::new(job, backend.clone()));
        Ok(received.report(job, store.as_ref()).await?)
    }

    async fn check(
        &self,
        job: &Job,
        index: usize,
        Subject { open, survey, catalogue, nodes, received, log }: Subject<'_>,
        receipt: Option<&Receipt>,
    ) -> Result<(), JobError> {
        if let Some(catalogue) = catalogue.get() {
            report_bare_files(&job.reporter, open.drive.path(), &catalogue.header);
        }
        let side_files = side_file_reader(&open.drive, &job.workers);
        match &self.store {
            Some(backend) => {
                let (store, listing) = (Store::new(job, backend.clone()), Default::default());
                let (owners, hard_links) = (self.owners, HardLinks::new()?);
                let verifier = StoreVerifier {
                    job,
                    open,
                    side_files,
                    nodes,
                    received,
                    index,
                    drive: DriveInShipment::new(received.keys[index], catalogue),
                    hard_links,
                    owners,
                    store,
                    listing,
                    log,
                };
                verifier.run(catalogue, receipt).await
            }
            None => {
                let manifest = self.drives[index].manifest_path().file_name().unwrap_or_default();
                let verifier = DriveVerifier { job, open, side_files, receipt };
                verifier.run(survey, catalogue, &manifest.to_string_lossy()).await
            }
        }
    }
}
