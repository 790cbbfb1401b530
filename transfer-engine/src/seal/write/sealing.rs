//! What sealing one drive takes, found out before anything is written, and then carried out.

use std::path::Path;

use futures::future::OptionFuture;
use manifest_core::Extent;
use manifest_io::companions::{CATALOGUE, Document, Handover, SealRecord};
use manifest_io::mhl;

use super::digest::Digester;
use super::documents::Documents;
use super::files::{FileKind, FileWork, Files, is_zero_block};
use super::handover::{self, InTheWay};
use super::histories::Histories;
use super::holes::StrayData;
use super::keep::GroupFiles;
use super::options::{Occasion, SealOptions};
use super::packed_manifest::PackedManifest;
use super::publish::{publish, remove_groups};
use super::read::{Pass, Reporting};
use super::sizes::{length_of, length_of_groups};
use super::stage::Stager;
use super::subject::Subject;
use super::tap::Tap;
use super::workload::Workload;
use crate::api::{BlobOutcome, BlobReport, DriveReport, Fault, JobError, Notice, SealReport};
use crate::base::disk::system;
use crate::drive::read::{
    Catalogue, Drive, FoundCatalogue, Survey, bypass_cache, check_document, check_manifests,
    survey_manifest,
};
use crate::drive::write::{DriveWriter, SealWriter, accept_manifest, finish_replacement};
use crate::drive::{PARITY_FOLDER, SEAL_RECORD};
use crate::run::{Job, Reporter};
use crate::seal::read::{DriveSeal, OpenDrive, SigningKey};

pub(crate) struct Sealing {
    subject: Subject,
    writer: DriveWriter,
    /// Whether the manifest is an edited one that the user has accepted.
    is_edited: bool,
    /// `None` if the drive has just the seal that is asked for.
    work: Option<Workload>,
}

impl Sealing {
    /// `None` if the job has halted.
    pub(super) async fn new(
        job: &Job,
        drive: Drive,
        options: &SealOptions,
        key: Option<SigningKey>,
        occasion: Occasion,
    ) -> Result<Option<Self>, JobError> {
        let writer = DriveWriter::of(job, &drive)?;
        let drive = bypass_cache(&job.reporter, drive).await;
        let open = OpenDrive::for_writing(job, drive, occasion.if_changed())?;
        let (drive, is_edited) = (open.drive.clone(), open.is_edited);
        if let Some(lost) = drive.lost_manifest() {
            return Err(JobError::ManifestLost {
                drive: drive.name(),
                failure: Box::new(lost.failure.clone()),
            });
        }
        if occasion.follows_writing() {
            check_manifests(&drive.files)?;
        }
        let Some(survey) = survey_manifest(&drive, job, occasion.scope(), |_| true)? else {
            return Ok(None);
        };
        // After a kill, the old manifest's copy and checksum would outvote this seal.
        finish_replacement(&writer, survey.md5)
            .map_err(JobError::io("write to the drive", drive.path()))?;
        let catalogue = match open.catalogue()? {
            FoundCatalogue::Absent => None,
            FoundCatalogue::Whole(catalogue) => Some(catalogue),
            FoundCatalogue::Healed(_, failure) | FoundCatalogue::Lost(failure) => {
                job.reporter.reject(CATALOGUE, BlobOutcome::Failed(failure));
                job.reporter.stop(JobError::DamagedDrives { drives: vec![drive.name()] });
                return Ok(None);
            }
        };
        let old = open.last_record();
        let handover = [
            catalogue.as_ref().map(|it| it.header.handover),
            old.as_ref().map(SealRecord::handover),
        ];
        let handover = handover.into_iter().flatten().fold(options.handover(), Handover::with);
        // Packing has a thread of its own, so it must be started first.
        let (manifest, files) = futures::join!(
            PackedManifest::of(&drive, survey.md5),
            Files::of(job, &drive, handover, |_| Ok(true))
        );
        let (manifest, files) = (manifest?, files?);
        let parity = options.parity_after(old.as_ref());
        let subject = Subject {
            drive,
            survey,
            catalogue,
            files,
            parity,
            key,
            old,
            occasion,
            handover,
            histories: Histories::default(),
        };
        let mut sealing = Self { subject, writer, is_edited, work: None };
        if !sealing.is_sealed_by(job, open.seal()).await? && !job.reporter.is_halted() {
            handover::plan(job, &mut sealing.subject)?;
            let may_free_room = open.seal().is_none() || !occasion.reads_all_files();
            sealing.work =
                Workload::plan(job, &mut sealing.subject, manifest, may_free_room).await?;
        }
        Ok(if job.reporter.is_halted() { None } else { Some(sealing) })
    }

    async fn is_sealed_by(&self, job: &Job, seal: Option<&DriveSeal>) -> Result<bool, Fault> {
        let Some(seal @ DriveSeal { record: Some(record), .. }) = seal else { return Ok(false) };
        let is_complete =
            |&number: &u32| seal.groups().open(number).is_some_and(|group| group.is_complete());
        // One that another program has added to is whole, but the seal lacks its generation.
        let is_no_longer_chain = |document: &Document| {
            document.file_name() != mhl::CHAIN
                || check_document(&self.subject.drive.files, document).is_ok()
        };
        Ok(record.parity == self.subject.parity
            && record.handover() == self.subject.handover
            && record.files == self.subject.files.digest()
            && self
                .subject
                .key
                .as_ref()
                .is_none_or(|key| record.key.as_ref() == Some(&key.fingerprint))
            && seal.damaged_documents()?.is_empty()
            && record.documents.iter().all(is_no_longer_chain)
            && record.groups.iter().all(is_complete)
            && (!self.subject.occasion.reads_all_parity()
                || seal.damaged_parity(job).await.is_empty()))
    }

    pub fn drive(&self) -> &Drive {
        &self.subject.drive
    }

    pub fn survey(&self) -> &Survey {
        &self.subject.survey
    }

    pub fn catalogue(&self) -> Option<&Catalogue> {
        self.subject.catalogue.as_ref()
    }

    /// The number of the drive's blobs, and their total length.
    pub fn total(&self) -> (u64, u64) {
        let total = self.subject.files.folders.total();
        (total.blobs, total.bytes)
    }

    pub fn has_private_files(&self) -> Result<bool, Fault> {
        self.subject.has_private_files()
    }

    /// Visits the ranges of each file in reading order, but for blocks of zeros. Returns whether all
    /// files have hashes.
    pub fn each_block(
        &self,
        mut visit: impl FnMut(&str, &Extent) -> Result<(), Fault>,
    ) -> Result<bool, Fault> {
        for work in self.subject.files.work() {
            let FileWork { listing, is_repeat, .. } = work?;
            if listing.kind == FileKind::Unhashed {
                return Ok(false);
            }
            for extent in listing.extents().iter().filter(|it| !is_repeat && !is_zero_block(it)) {
                visit(&listing.path, extent)?;
            }
        }
        Ok(true)
    }

    /// The length of the blobs that are to be read.
    pub(super) fn unread(&self) -> u64 {
        match &self.work {
            Some(work) => work.fit.unread,
            None if self.subject.occasion.reads_all_files() => self.subject.survey.length,
            None => 0,
        }
    }

    /// `None` if the drive is damaged.
    pub(super) async fn carry_out(
        mut self,
        job: &Job,
        tap: Option<&dyn Tap>,
    ) -> Result<Option<DriveReport>, Fault> {
        let read_ahead = self.work.as_ref().map_or(0, |work| work.checkpoint.read_ahead);
        // A file whose group has not stayed is read twice, and counts once.
        let read_back = self.unread().saturating_add(read_ahead).min(self.total().1);
        let Some(mut work) = self.work.take() else {
            let seal = self.subject.old.as_ref().map(|old| self.seal_report(old, read_back));
            return Ok(self.check_sealed(job, tap).await?.then(|| self.report(seal)));
        };
        if work.checkpoint.is_resumed {
            job.reporter
                .notice(Notice::SealResumed { drive: self.subject.drive.path().to_owned() });
        }
        let Some(writer) = SealWriter::of(&self.writer) else {
            self.record_unread(&job.reporter)?;
            let bytes = work.fit.length + length_of_groups(&self.subject.drive, &work.groups.kept);
            let key = self.subject.key.as_ref().map(|key| key.fingerprint.clone());
            let seal = SealReport { parity: self.subject.parity, bytes, key, read_back: 0 };
            return Ok(Some(self.report(Some(seal))));
        };
        if work.fit.needs_their_room {
            // Their parity may be all that can heal the files, unless those prove to be whole.
            let is_whole = self.subject.occasion == Occasion::AfterRepair
                || self.pass(job).look_for_damage().await?;
            if !is_whole {
                return Ok(None);
            }
            remove_groups(&writer, &work.groups.outdated)?;
        }
        let digester = Digester::new(
            &job.reporter,
            &writer,
            work.fit.geometry,
            work.groups.next_number,
            work.groups.drive,
        )
        .with_kinds(&self.subject.histories.kinds);
        let (files, checkpoint) = (&self.subject.files, &mut work.checkpoint);
        let stager = Stager { job, files, writer: &writer, checkpoint, digester };
        let Some(Stager { digester, .. }) = self.pass(job).with_tap(tap).feed(stager).await? else {
            writer.clear_staging()?;
            return Ok(None);
        };
        if self.is_edited {
            accept_manifest(
                &self.writer,
                &job.reporter,
                &self.subject.drive,
                &self.subject.survey,
            )?;
        }
        let finish = async {
            let in_the_way =
                InTheWay { job, subject: &self.subject, drive: &self.writer, writer: &writer };
            in_the_way.clear_dropped_histories()?;
            let record = Documents::stage(job, &self.subject, &work, &writer, digester).await?;
            publish(&in_the_way, &work, &record).await.map(|()| record)
        };
        let (record, _) = futures::join!(finish, OptionFuture::from(tap.map(Tap::end)));
        let record = record?;
        Ok(Some(self.report(Some(self.seal_report(&record, read_back)))))
    }

    fn pass<'a>(&'a self, job: &'a Job) -> Pass<'a> {
        Pass::new(job, &self.subject.drive, &self.subject.files, self.subject.occasion.reporting())
    }

    /// Returns whether the drive is whole, as far as the occasion calls for a look. A seal that
    /// stays says nothing of what the disk holds today.
    async fn check_sealed(&self, job: &Job, tap: Option<&dyn Tap>) -> Result<bool, Fault> {
        let had_clean_holes = self.subject.old.as_ref().is_some_and(|old| !old.holes_hold_data);
        let stray = if had_clean_holes { StrayData::Damage } else { StrayData::Allowed };
        if self.subject.occasion.reads_all_files() && self.writer.is_real() {
            return self.pass(job).with_tap(tap).only_check(stray).await;
        }
        self.record_unread(&job.reporter).map(|()| true)
    }

    /// Gives every blob the outcome that it would have, without reading any.
    fn record_unread(&self, reporter: &Reporter) -> Result<(), Fault> {
        if self.subject.occasion.reporting() == Reporting::OnlyDamage {
            return Ok(());
        }
        for work in self.subject.files.work().take_while(|_| !reporter.is_halted()) {
            let work = work?;
            let outcome =
                if work.is_done() { BlobOutcome::AlreadyDone } else { BlobOutcome::Verified };
            if let Some(name) = &work.listing.blob {
                let length = work.listing.length;
                if outcome == BlobOutcome::Verified {
                    reporter.progress(length).advance(length);
                }
                reporter.record(name, length, Ok(BlobReport::new(name, length, outcome)));
            }
        }
        Ok(())
    }

    fn report(&self, seal: Option<SealReport>) -> DriveReport {
        let total = self.subject.files.folders.total();
        DriveReport {
            path: Some(self.subject.drive.path().to_owned()),
            number: self.subject.catalogue.as_ref().and_then(Catalogue::number_among_others),
            blobs: total.blobs,
            bytes: total.bytes,
            occupied: total.bytes.saturating_add(seal.as_ref().map_or(0, |seal| seal.bytes)),
            manifest_md5: Some(self.subject.survey.md5),
            id: Some(self.subject.survey.header.drive_id.to_string()),
            free: system::space(self.subject.drive.files.tree.root()).map(|space| space.free),
            seal,
            on_system_disk: false,
        }
    }

    fn seal_report(&self, record: &SealRecord, read_back: u64) -> SealReport {
        let group = |&number| GroupFiles { folder: PARITY_FOLDER, number };
        let groups = Vec::from_iter(record.groups.iter().map(group));
        let mut bytes = length_of_groups(&self.subject.drive, &groups);
        for document in &record.documents {
            if !document.goes_with_the_manifest() {
                bytes += document.length;
            }
        }
        bytes += length_of(&self.subject.drive, Path::new(SEAL_RECORD));
        SealReport { parity: record.parity, bytes, key: record.key.clone(), read_back }
    }
}
