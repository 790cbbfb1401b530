//! What sealing one drive takes, found out before anything is written, and then carried out.

use std::path::Path;

use super::digest::Digester;
use super::documents::{Documents, PackedManifest};
use super::files::Files;
use super::holes::StrayData;
use super::keep::GroupFiles;
use super::publish::{publish, remove_groups};
use super::read::{Pass, Reporting};
use super::stage::Stager;
use super::work::{Work, length_of, length_of_groups};
use super::{Occasion, SealOptions};
use crate::disk::system;
use crate::drive::{
    DocumentKind, Drive, DriveWriter, PARITY_FOLDER, SEAL_RECORD, SealRecord, Survey,
};
use crate::job::{BlobOutcome, BlobReport, DriveReport, Fault, JobError, Parity, SealReport};
use crate::parity::StoredGroup;
use crate::run::Job;
use crate::sealed::{DriveSeal, OpenDrive, SigningKey};

pub(super) struct Plan {
    pub drive: Drive,
    pub writer: DriveWriter,
    pub survey: Survey,
    pub files: Files,
    pub parity: Parity,
    pub key: Option<SigningKey>,
    /// The record of the seal that is there, stale or not.
    pub old: Option<SealRecord>,
    pub occasion: Occasion,
    /// Whether the manifest is an edited one that the user has accepted.
    is_edited: bool,
    /// `None` if the drive has just the seal that is asked for.
    work: Option<Work>,
}

impl Plan {
    /// `None` if the job has halted.
    pub async fn new(
        job: &Job,
        drive: Drive,
        options: &SealOptions,
        key: Option<SigningKey>,
        occasion: Occasion,
    ) -> Result<Option<Self>, JobError> {
        let writer = DriveWriter::of(job, &drive)?;
        let drive = drive.bypassing_cache(job).await;
        let open = OpenDrive::for_writing(job, drive, occasion.if_changed())?;
        let (drive, is_edited) = (open.drive.clone(), open.is_edited);
        if let Some(lost) = drive.lost_manifest() {
            let message =
                format!("{}; first restore it with `{}`", lost.failure, drive.repair_command());
            return Err(JobError::Refused(message));
        }
        if occasion.follows_writing() {
            drive.check_manifests()?;
        }
        let Some(survey) = drive.survey(job, occasion.scope(), |_| true)? else { return Ok(None) };
        // Packing has a thread of its own, so it must be started first.
        let (manifest, files) = futures::join!(
            PackedManifest::of(&drive, survey.md5),
            Files::of(job, &drive, |_| Ok(true))
        );
        let (manifest, files) = (manifest?, files?);
        let old = open.record().cloned().or_else(|| SealRecord::read(&drive.files).ok());
        let parity = options.parity_after(old.as_ref());
        let mut plan = Self {
            drive,
            writer,
            survey,
            files,
            parity,
            key,
            old,
            occasion,
            is_edited,
            work: None,
        };
        if !plan.is_sealed_by(job, open.seal()).await? && !job.is_halted() {
            let may_free_room = open.seal().is_none() || !occasion.reads_all_files();
            plan.work = Work::plan(job, &mut plan, manifest, may_free_room).await?;
        }
        Ok(if job.is_halted() { None } else { Some(plan) })
    }

    async fn is_sealed_by(&self, job: &Job, seal: Option<&DriveSeal>) -> Result<bool, Fault> {
        let Some(seal @ DriveSeal { record: Some(record), .. }) = seal else { return Ok(false) };
        let is_complete = |&number: &u32| {
            StoredGroup::open(&self.drive.files, PARITY_FOLDER, number)
                .is_some_and(|group| group.is_complete())
        };
        Ok(record.parity == self.parity
            && record.files == self.files.digest()
            && self.key.as_ref().is_none_or(|key| record.key.as_ref() == Some(&key.fingerprint))
            && seal.damaged_documents()?.is_empty()
            && record.groups.iter().all(is_complete)
            && (!self.occasion.reads_all_parity() || seal.damaged_parity(job).await.is_empty()))
    }

    /// The length of the blobs that are to be read.
    pub fn unread(&self) -> u64 {
        match &self.work {
            Some(work) => work.unread,
            None if self.occasion.reads_all_files() => self.survey.length,
            None => 0,
        }
    }

    /// `None` if the drive is damaged.
    pub async fn carry_out(mut self, job: &Job) -> Result<Option<DriveReport>, Fault> {
        let read_back = self.unread();
        let Some(mut work) = self.work.take() else {
            let seal = self.old.as_ref().map(|old| self.seal_report(old, read_back));
            return Ok(self.check_sealed(job).await?.then(|| self.report(seal)));
        };
        if work.checkpoint.is_resumed {
            job.notice(&format!(
                "carrying on with the seal of {}; what the interrupted run checked is not read again",
                self.drive.path().display()
            ));
        }
        let Some(writer) = self.writer.seal_writer() else {
            self.record_unread(job)?;
            let bytes = work.length + length_of_groups(&self.drive, &work.groups.kept);
            let key = self.key.as_ref().map(|key| key.fingerprint.clone());
            let seal = SealReport { parity: self.parity, bytes, key, read_back: 0 };
            return Ok(Some(self.report(Some(seal))));
        };
        if work.needs_their_room {
            // Their parity may be all that can heal the files, unless those prove to be whole.
            let is_whole =
                self.occasion == Occasion::AfterRepair || self.pass(job).look_for_damage().await?;
            if !is_whole {
                return Ok(None);
            }
            remove_groups(&writer, &work.groups.outdated)?;
        }
        let digester = Digester::new(job, &writer, work.geometry, work.groups.next_number);
        let (files, checkpoint) = (&self.files, &mut work.checkpoint);
        let stager = Stager { job, files, writer: &writer, checkpoint, digester };
        let Some(Stager { digester, .. }) = self.pass(job).feed(stager).await? else {
            writer.clear_staging()?;
            return Ok(None);
        };
        if self.is_edited {
            self.writer.accept_manifest(job, &self.drive, &self.survey)?;
        }
        let record = Documents::stage(job, &self, &work, &writer, digester).await?;
        publish(job, &self, &work, &record, &writer).await?;
        Ok(Some(self.report(Some(self.seal_report(&record, read_back)))))
    }

    fn pass<'a>(&'a self, job: &'a Job) -> Pass<'a> {
        Pass::new(job, &self.drive, &self.files, self.occasion.reporting())
    }

    /// Returns whether the drive is whole, as far as the occasion calls for a look. A seal that
    /// stays says nothing of what the disk holds today.
    async fn check_sealed(&self, job: &Job) -> Result<bool, Fault> {
        let had_clean_holes = self.old.as_ref().is_some_and(|old| !old.holes_hold_data);
        let stray = if had_clean_holes { StrayData::Damage } else { StrayData::Allowed };
        if self.occasion.reads_all_files() && self.writer.is_real() {
            return self.pass(job).only_check(stray).await;
        }
        self.record_unread(job).map(|()| true)
    }

    /// Gives every blob the outcome that it would have, without reading any.
    fn record_unread(&self, job: &Job) -> Result<(), Fault> {
        if self.occasion.reporting() == Reporting::OnlyDamage {
            return Ok(());
        }
        for work in self.files.work().take_while(|_| !job.is_halted()) {
            let work = work?;
            let outcome =
                if work.is_done() { BlobOutcome::AlreadyDone } else { BlobOutcome::Verified };
            if let Some(name) = &work.listing.blob {
                let length = work.listing.length;
                if outcome == BlobOutcome::Verified {
                    job.progress(length).advance(length);
                }
                job.record(name, length, Ok(BlobReport::new(name, length, outcome)));
            }
        }
        Ok(())
    }

    fn report(&self, seal: Option<SealReport>) -> DriveReport {
        let total = self.files.folders.total();
        DriveReport {
            path: Some(self.drive.path().to_owned()),
            blobs: total.blobs,
            bytes: total.bytes,
            occupied: total.bytes.saturating_add(seal.as_ref().map_or(0, |seal| seal.bytes)),
            manifest_md5: Some(self.survey.md5),
            id: Some(self.survey.header.drive_id.to_string()),
            free: system::space(self.drive.files.tree.root()).map(|space| space.free),
            seal,
            on_system_disk: false,
        }
    }

    fn seal_report(&self, record: &SealRecord, read_back: u64) -> SealReport {
        let group = |&number| GroupFiles { folder: PARITY_FOLDER, number };
        let groups = Vec::from_iter(record.groups.iter().map(group));
        let mut bytes = length_of_groups(&self.drive, &groups);
        for document in &record.documents {
            if document.kind != DocumentKind::ManifestChecksums {
                bytes += document.length;
            }
        }
        bytes += length_of(&self.drive, Path::new(SEAL_RECORD));
        SealReport { parity: record.parity, bytes, key: record.key.clone(), read_back }
    }
}
