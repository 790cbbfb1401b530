//! Drives into a store.

mod log;

pub use log::LogDetail;

use std::cell::Cell;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::{Blob, Disposition, Md5, Mode};
use manifest_io::companions::{FileFacts, Sha256};
use manifest_io::is_log;

use self::log::ImportLog;
use crate::api::{BlobOutcome, Fault, JobError, JobOptions, Phase, Report, Warning};
use crate::base::disk::{Tree, system};
use crate::drive::read::{
    ChosenNodes, Drive, FoundCatalogue, ManifestEntry, NameClashes, Scope, Survey, chosen_entries,
    in_reading_order, report_bare_files, side_file_reader, survey_manifest,
};
use crate::drive::{check_output_path, numbered_log, refuse_store_on};
use crate::run::client::{Owners, Store};
use crate::run::{Database, Job, Progress, Traffic, each_blob};
use crate::seal::html::Receipt;
use crate::seal::read::{AllowedSigners, OpenDrive};
use crate::shipment::Received;
use crate::store::backend::BlobBackend;
use crate::upload::{
    BlobSource, Claims, DriveInShipment, HardLinks, IfDeleted, IfIdentical, Importer, Pruner,
    import_blob,
};

/// The job that copies the blobs of drives into a store, checking each block on the way.
///
/// Every manifest is validated before the first write. A blob becomes visible only whole, and one
/// that fails leaves an older blob of its name as it was. Damage is healed on the way where a
/// drive's seal allows, and the drive is not written to. Times, modes, links and folders come from
/// the drive's catalogue.
///
/// A shipment's drives may come in any order, and more than once. A blob is replaced only by a
/// version that follows it, and an earlier version than the store's is left out.
#[derive(Debug)]
#[must_use]
pub struct Import {
    drives: Vec<Drive>,
    store: Arc<dyn BlobBackend>,
    disposition: Option<Disposition>,
    if_identical: IfIdentical,
    if_deleted: IfDeleted,
    owners: Owners,
    state_dir: Option<PathBuf>,
    log: Option<(PathBuf, LogDetail)>,
    trust: Option<PathBuf>,
    report: Option<PathBuf>,
}

impl Import {
    /// Imports the drives in order.
    pub fn new(drives: impl IntoIterator<Item = Drive>, store: Arc<dyn BlobBackend>) -> Self {
        let drives = drives.into_iter().collect();
        Self {
            drives,
            store,
            disposition: None,
            if_identical: IfIdentical::Skip,
            if_deleted: IfDeleted::Count,
            owners: Owners::Dropped,
            state_dir: None,
            log: None,
            trust: None,
            report: None,
        }
    }

    /// Also deletes the blobs that the drives' shipment has delivered and its sender has since
    /// deleted or renamed, if they are unchanged. That happens only once all else has succeeded.
    /// Otherwise they are reported as gone.
    pub fn prune(mut self, wanted: bool) -> Self {
        self.if_deleted = if wanted { IfDeleted::Prune } else { IfDeleted::Count };
        self
    }

    /// Overrides the disposition of every blob, whichever version the store has.
    pub fn disposition(mut self, disposition: Disposition) -> Self {
        self.disposition = Some(disposition);
        self
    }

    /// By default, a blob is left alone if the store has its bytes already: under its own name or,
    /// where its disposition is `rename`, under one that a rename gave it. With `false`, the
    /// disposition is applied all the same, as Microsoft's service does.
    pub fn skip_identical(mut self, wanted: bool) -> Self {
        self.if_identical = if wanted { IfIdentical::Skip } else { IfIdentical::Write };
        self
    }

    /// Gives the files, links and folders in a local store their originals' users and groups, by
    /// number. That takes an administrator. A cloud store gets them as metadata in any case.
    pub fn owners(mut self, wanted: bool) -> Self {
        self.owners = Owners::restored_if(wanted);
        self
    }

    /// Keeps the job's progress in this folder until it has wholly succeeded, so that running it
    /// again carries on under the same names. Without it, every run is a new job.
    pub fn state_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(folder.into());
        self
    }

    /// Writes a DriveLog. A log is of one drive, so the second drive's is `NAME-2.EXT`, and so on.
    pub fn log(mut self, path: impl Into<PathBuf>, detail: LogDetail) -> Self {
        self.log = Some((path.into(), detail));
        self
    }

    /// Refuses all drives, before any write, unless each is signed by a key in this file of OpenSSH's
    /// allowed signers. A blob is then committed only if it has the SHA-256 that was signed.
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
        Job::run("import", Traffic::Writing, options, async move |job| self.import(job).await).await
    }

    async fn import(self, job: &Job) -> Result<(), JobError> {
        let allowed = self.trust.as_ref().map(|path| AllowedSigners::read(path, &self.drives));
        let allowed = allowed.transpose()?;
        let mut drives = Vec::new();
        for drive in &self.drives {
            refuse_store_on(drive, &*self.store)?;
            let open = OpenDrive::for_reading(job, drive.clone(), allowed.as_ref())?;
            drives.push(open);
        }
        if self.report.is_some() && self.report.as_ref() == self.log.as_ref().map(|(path, _)| path)
        {
            return Err(JobError::Conflict { why: "the log and the receipt need a file each" });
        }
        let (address, all) = (self.store.address(), drives.iter().map(|open| &open.drive));
        let receipt =
            Receipt::create(&job.options, self.report.as_deref(), all, "Import", Some(address))?;
        let state_paths = self.import_all(job, &drives, receipt.as_ref()).await?;
        if let Some(receipt) = &receipt {
            receipt.finish(job);
        }
        // An observer that could not pass the report on interrupts the job, to keep its state.
        if job.finish().is_success() && !job.reporter.is_halted() && !job.options.dry_run {
            for path in state_paths.iter().flatten() {
                Database::remove(path);
            }
        }
        Ok(())
    }

    /// Returns where the state of each drive is kept.
    async fn import_all(
        &self,
        job: &Job,
        drives: &[OpenDrive],
        receipt: Option<&Receipt>,
    ) -> Result<Vec<Option<PathBuf>>, JobError> {
        let manifests: Vec<_> = drives.iter().map(|open| open.drive.clone()).collect();
        if job.reporter.is_halted() {
            return Ok(Vec::new());
        }
        let catalogues = drives.iter().map(OpenDrive::catalogue).collect::<Result<Vec<_>, _>>()?;
        let Some(surveys) = self.survey(job, &manifests, &catalogues)? else {
            return Ok(Vec::new());
        };
        let nodes = ChosenNodes::of_all(&manifests, &catalogues, job)?;
        let received = Received::of(&job.reporter, drives, &catalogues)?;
        let mut state_paths = Vec::new();
        for ((open, survey), catalogue) in drives.iter().zip(&surveys).zip(&catalogues) {
            let path =
                self.state_path(&job.options, survey.md5, open.signed_digest(), catalogue)?;
            if path.is_some() && state_paths.contains(&path) {
                return Err(JobError::DriveTwice { drive: open.drive.path().to_owned() });
            }
            state_paths.push(path);
        }
        let mut states = Vec::new();
        for path in &state_paths {
            states.push(Claims::open(path.as_deref(), job.options.dry_run)?);
        }
        let logs = self.create_logs(&job.options, &manifests, &surveys)?;

        job.reporter.begin(Phase::Importing);
        let (store, hard_links) = (Store::new(job, self.store.clone()), HardLinks::new()?);
        for (index, (open, state)) in drives.iter().zip(states).enumerate() {
            if let Some(receipt) = receipt {
                receipt.start_drive(&surveys[index], open.record(), open.signer());
                if let Some(lost) = open.drive.lost_manifest() {
                    receipt.add_file("The manifest", &lost.failure);
                }
            }
            let catalogue = &catalogues[index];
            if let (Some(receipt), FoundCatalogue::Lost(failure)) = (receipt, catalogue) {
                receipt.add_file("The catalogue", failure);
            }
            if drives.len() > 1 {
                job.reporter.current_drive.set(Some(index + 1));
            }
            let mut importer = Importer::new(
                job,
                &store,
                DriveInShipment::new(received.keys[index], catalogue),
                &nodes[index],
                &hard_links,
                state,
                self.disposition,
            );
            importer.owners = self.owners;
            importer.if_identical = self.if_identical;
            if let Err(fault) =
                import_drive(job, open, catalogue, &importer, logs.get(index), receipt).await
            {
                job.reporter.stop(fault);
            }
        }
        job.reporter.current_drive.set(None);
        if let Err(fault) = self.end_shipments(job, &store, &received, &nodes).await {
            job.reporter.stop(fault);
        }
        Ok(state_paths)
    }

    /// Prunes or counts what the sender has deleted, and finds which drives are still to come.
    async fn end_shipments(
        &self,
        job: &Job,
        store: &Rc<Store>,
        received: &Received,
        nodes: &[ChosenNodes],
    ) -> Result<(), Fault> {
        let mut if_deleted = self.if_deleted;
        if if_deleted == IfDeleted::Prune && !job.reporter.report().is_success() {
            job.reporter.warn(Warning::NothingPruned);
            if_deleted = IfDeleted::Count;
        }
        for shipment in received.shipments.iter().take_while(|_| !job.reporter.is_halted()) {
            let Some(newest) = received.newest_drive_of(shipment) else { continue };
            Pruner { job, store, shipment, if_deleted }.run(&nodes[newest]).await?;
        }
        received.report(job, Some(store)).await
    }

    /// Checks every manifest, and warns of blobs that want one name. `None` if the job has halted.
    fn survey(
        &self,
        job: &Job,
        drives: &[Drive],
        catalogues: &[FoundCatalogue],
    ) -> Result<Option<Vec<Survey>>, JobError> {
        let is_chosen = |index: usize, blob: &Blob| {
            // The versions of a series have their order, and its other namesakes their names.
            let header = catalogues[index].get().and_then(|it| it.header.shipment.as_ref());
            let is_settled = self.disposition.is_none() && header.is_some_and(|it| it.is_series);
            !is_settled && job.options.filter.admits(blob.path.as_str())
        };
        let mut clashes = NameClashes::new(job.options.memory);
        let mut surveys = Vec::new();
        for (index, drive) in drives.iter().enumerate() {
            let survey = survey_manifest(drive, job, Scope::WholeDrive, |blob| {
                if is_chosen(index, blob) {
                    clashes.add(blob);
                }
                true
            })?;
            let Some(survey) = survey else { return Ok(None) };
            surveys.push(survey);
        }
        for problem in clashes.problems(drives, self.disposition, is_chosen)? {
            job.reporter.problem(&problem);
        }

        Ok(Some(surveys))
    }

    /// One log for each drive, or none at all.
    fn create_logs(
        &self,
        options: &JobOptions,
        drives: &[Drive],
        surveys: &[Survey],
    ) -> Result<Vec<ImportLog>, JobError> {
        let Some((first_path, detail)) = &self.log else { return Ok(Vec::new()) };
        let paths: Vec<_> =
            (1..=surveys.len()).map(|number| numbered_log(first_path, number)).collect();
        for path in &paths {
            check_output_path(path, drives, "log", is_log)?;
        }
        if options.dry_run {
            return Ok(Vec::new());
        }
        let create =
            |(path, survey): (PathBuf, &Survey)| ImportLog::create(path, *detail, &survey.header);
        paths.into_iter().zip(surveys).map(create).collect()
    }

    /// The same manifest, store and choices are the same job, wherever the drive is mounted. One
    /// under trust is another, since it may take nothing as done that was not held to the signature.
    fn state_path(
        &self,
        options: &JobOptions,
        manifest: Md5,
        signed: Option<Sha256>,
        catalogue: &FoundCatalogue,
    ) -> Result<Option<PathBuf>, JobError> {
        let Some(folder) = &self.state_dir else { return Ok(None) };
        let disposition = self.disposition.map_or("", Disposition::as_str);
        // State that exists already is known by the exact form of a local store's path.
        let store = system::exact_path(self.store.address().as_ref()).display().to_string();
        let filter = options.filter.key();
        let signed = signed.map_or(String::new(), |sum| format!("\0{sum}"));
        // What arrived without its attributes or its owner is not done for a job that has them.
        let lost = if matches!(catalogue, FoundCatalogue::Lost(_)) { "\0lost" } else { "" };
        let owners = if self.owners == Owners::Restored { "\0owners" } else { "" };
        let key = format!("{manifest}\0{store}\0{disposition}\0{filter}{signed}{lost}{owners}");
        let key = Md5::of(key.as_bytes());
        let folder = if options.dry_run {
            folder.clone()
        } else {
            Tree::create(folder)
                .map_err(JobError::io("keep job state in", folder))?
                .path()
                .to_owned()
        };
        Ok(Some(folder.join(format!("import-{key}.db"))))
    }
}

async fn import_drive(
    job: &Job,
    open: &OpenDrive,
    catalogue: &FoundCatalogue,
    importer: &Importer<'_>,
    log: Option<&ImportLog>,
    receipt: Option<&Receipt>,
) -> Result<(), Fault> {
    let drive = &open.drive;
    catalogue.report(
        &job.reporter,
        "times, modes, links and empty folders cannot be restored, and files are made private",
    );
    if let Some(catalogue) = catalogue.get() {
        report_bare_files(&job.reporter, drive.path(), &catalogue.header);
    }
    // Nobody knows any longer who was allowed to read them.
    let mut private = FileFacts::default();
    private.attributes.mode = Some(Mode::PRIVATE_FILE);
    let is_lost = matches!(catalogue, FoundCatalogue::Lost(_));
    importer.open_folders()?;
    let side_files = side_file_reader(drive, &job.workers);
    let import = async |entry: &ManifestEntry, progress: &Progress<'_>| {
        let (reader, healed_side_file) = (open.reader(job, entry), Cell::new(None));
        let attributes = open.attributes(&job.reporter, &side_files, entry, &healed_side_file);
        let facts = if is_lost { &private } else { &entry.facts };
        let source = BlobSource { reader: &reader, attributes, facts };
        let (result, details) = import_blob(importer, entry, source, None, progress).await;
        // The log must not blame a blob for a disk that has gone.
        let mut result = result.map_err(|fault| job.reporter.escalate(fault));
        let healed = reader.healed().or(healed_side_file.take());
        if let Ok(report) = &mut result {
            report.healed = healed.is_some() && report.has_arrived();
            report.stored_at = importer.place_of(report, &details);
            // The blob has arrived whether or not its holes can be read.
            if !job.options.dry_run && report.outcome != BlobOutcome::Identical {
                let _ = reader.origin.warn_of_data_in_holes(job, entry.priority, &entry.blob).await;
            }
        }
        if let Some(receipt) = receipt {
            receipt.add_blob(entry, &result, healed.as_ref(), reader.damaged_ranges());
        }
        if let Some(log) = log
            && let Err(stop) = log.add(entry, &result, &details)
        {
            job.reporter.stop(stop);
        }
        result
    };
    let started = chosen_entries(drive, catalogue.get(), job)?.inspect(|entry| {
        if let Some(log) = log {
            log.expect(entry);
        }
    });
    each_blob(job, in_reading_order(drive, &job.workers, started), import).await;
    let committed = importer.claims.commit();
    let finished = importer.finish_tree().await;

    if let Some(log) = log {
        if job.reporter.is_halted() {
            for entry in chosen_entries(drive, None, job)?.filter(|entry| log.lacks(entry)) {
                log.add_unfinished(&entry, &importer.details_of_unfinished(&entry)?)?;
            }
        }
        log.finish(&job.reporter)?;
    }
    committed.and(finished)
}
