//! What sealing one drive takes, found out before anything is written.

use std::path::Path;

use bytesize::ByteSize;

use super::Occasion;
use super::checkpoint::Checkpoint;
use super::digest::Digester;
use super::documents::{Documents, PackedManifest, choose_place};
use super::files::{Files, Kind};
use super::holes::StrayData;
use super::keep::{GroupFiles, Groups, take_old_sums};
use super::publish::{publish, remove_groups};
use super::read::Pass;
use super::stage::Stager;
use crate::disk::{Cursor, SECTOR, system};
use crate::drive::{
    DocumentKind, Drive, DriveWriter, PARITY_FOLDER, Place, SEAL_RECORD, SealRecord, Survey,
};
use crate::job::{BlobOutcome, BlobReport, DriveReport, Fault, JobError, Parity, SealReport};
use crate::parity::{Geometry, Half, StoredGroup, sectors_of};
use crate::run::Job;
use crate::sealed::{DriveSeal, OpenDrive, SigningKey, SumLine};

/// The run of damage that a large drive should survive.
const WANTED_REACH: u64 = 64 << 20;
/// What a member takes in an index, beyond its path.
const MEMBER_OVERHEAD: u64 = 16;
/// The seal of an empty drive.
const FIXED_COST: u64 = 128 << 10;

pub(super) struct Plan {
    pub drive: Drive,
    pub writer: DriveWriter,
    pub survey: Survey,
    pub files: Files,
    pub parity: Parity,
    pub key: Option<SigningKey>,
    /// The record of the seal that is there, stale or not.
    pub old: Option<SealRecord>,
    occasion: Occasion,
    /// `None` if the drive has just the seal that is asked for.
    work: Option<Work>,
}

pub(super) struct Work {
    pub groups: Groups,
    pub geometry: Option<Geometry>,
    pub manifest: PackedManifest,
    pub place: Place,
    /// An upper bound on the bytes to write.
    length: u64,
    /// Whether the outdated groups must go first, to make room.
    needs_their_room: bool,
    checkpoint: Checkpoint,
}

/// How much of some room may be filled, if it must also take the seal of that and of `used`.
pub(crate) fn room_for_data(parity: Parity, room: u64, used: u64, cluster: u64) -> u64 {
    const UNIT: u64 = 1 << 30;
    // The documents fit in what each entry keeps free for the next manifest.
    let share = Geometry::share_of(parity, UNIT);
    let owed = Geometry::share_of(parity, used).saturating_add(FIXED_COST + 12 * cluster);
    (u128::from(room.saturating_sub(owed)) * u128::from(UNIT) / u128::from(UNIT + share)) as u64
}

impl Plan {
    /// `None` if the job has halted.
    pub async fn new(
        job: &Job,
        drive: Drive,
        parity: Parity,
        key: Option<SigningKey>,
        occasion: Occasion,
    ) -> Result<Option<Self>, JobError> {
        let writer = DriveWriter::of(job, &drive)?;
        let OpenDrive { drive, seal, .. } =
            OpenDrive::for_sealing(job, drive.bypassing_cache(job).await)?;
        if let Some(lost) = drive.lost_manifest() {
            let message =
                format!("{}; first restore it with `{}`", lost.failure, drive.repair_command());
            return Err(JobError::Refused(message));
        }
        let Some(survey) = drive.survey(job, occasion.scope(), |_| true)? else { return Ok(None) };
        // Packing has a thread of its own, so it must be started first.
        let (manifest, files) =
            futures::join!(PackedManifest::of(&drive, survey.md5), Files::of(job, &drive));
        let (manifest, files) = (manifest?, files?);
        let current = seal.as_ref().and_then(|seal| seal.record.clone());
        let old = current.or_else(|| SealRecord::read(&drive.files).ok());
        let mut plan =
            Self { drive, writer, survey, files, parity, key, old, occasion, work: None };
        if !plan.is_sealed_by(job, seal.as_ref()).await? && !job.is_halted() {
            let may_free_room = seal.is_none() || occasion == Occasion::AfterRepair;
            plan.work = plan.plan_work(job, manifest, may_free_room).await?;
        }
        Ok(if job.is_halted() { None } else { Some(plan) })
    }

    async fn is_sealed_by(&self, job: &Job, seal: Option<&DriveSeal>) -> Result<bool, Fault> {
        let Some(seal @ DriveSeal { record: Some(record), .. }) = seal else { return Ok(false) };
        Ok(record.parity == self.parity
            && record.files == self.files.digest()
            && self.key.as_ref().is_none_or(|key| record.key.as_ref() == Some(&key.fingerprint))
            && seal.damaged_documents()?.is_empty()
            && seal.damaged_parity(job).await.is_empty())
    }

    async fn plan_work(
        &self,
        job: &Job,
        manifest: PackedManifest,
        may_free_room: bool,
    ) -> Result<Option<Work>, JobError> {
        let Self { drive, files, parity, .. } = self;
        let checkpoint = Checkpoint::load(drive, files)?;
        let groups = Groups::sort_out(job, drive, files, self.old.as_ref(), *parity).await?;
        if job.is_halted() {
            return Ok(None);
        }
        if let (Occasion::AfterRepair, Some(old)) = (self.occasion, &self.old) {
            take_old_sums(drive, files, old)?;
        }
        let (mut sectors, mut member_bytes, mut sums_bytes) = (0, 0, 0);
        for work in files.work() {
            let work = work?;
            let path = &work.listing.path;
            sectors += work.unprotected.iter().map(sectors_of).sum::<u64>();
            member_bytes += match work.unprotected.len() as u64 {
                0 => 0,
                members => path.len() as u64 + members * MEMBER_OVERHEAD,
            };
            let lines = if work.listing.kind == Kind::Pages { 2 } else { 1 };
            sums_bytes += lines * SumLine::max_length(path);
        }
        let place = choose_place(job, self)?;
        let documents = Documents::max_sectors(self, &manifest, sums_bytes, sectors, &groups);
        let memory = job.options.memory * 5 / 8;
        let geometry =
            Geometry::plan(*parity, sectors + documents, memory, groups.reach.unwrap_or(0));
        let length = documents * SECTOR + geometry.map_or(0, |it| it.length(member_bytes));
        let mut work =
            Work { groups, geometry, manifest, place, length, needs_their_room: false, checkpoint };
        work.needs_their_room = self.check_room(&work, may_free_room)?;
        self.warn_of_limits(job, &work);
        Ok(Some(work))
    }

    /// Returns whether there is room only without the outdated groups.
    fn check_room(&self, work: &Work, may_free_room: bool) -> Result<bool, JobError> {
        let Some(space) = system::space(self.drive.files.tree.root()) else { return Ok(false) };
        let new_files = 8 + 2 * work.geometry.map_or(0, |geometry| geometry.groups);
        let needed = work.length + new_files * space.cluster;
        let outdated = self.length_of_groups(&work.groups.outdated);
        if needed <= space.free || (may_free_room && needed <= space.free + outdated) {
            return Ok(needed > space.free);
        }
        let way_out = if needed <= space.free + outdated {
            format!("or delete the old {PARITY_FOLDER}")
        } else {
            "or lower --parity".to_owned()
        };
        Err(JobError::Refused(format!(
            "{} has no room for its seal, which needs {} where {} is free; make room, {way_out}",
            self.drive.path().display(),
            ByteSize(needed),
            ByteSize(space.free)
        )))
    }

    fn warn_of_limits(&self, job: &Job, work: &Work) {
        let drive = self.drive.path().display();
        if let Some(geometry) = work.geometry
            && geometry.groups > 1
            && geometry.reach() < WANTED_REACH
        {
            job.warn(&format!(
                "with so little --memory, the parity of {drive} heals no run of damage over {}",
                ByteSize(geometry.reach())
            ));
        }
        if self.files.unprotectable > 0 && work.geometry.is_some() {
            job.warn(&format!(
                "{} blobs of {drive} get no parity, since the manifest has no hashes for them or \
                 their paths are too long",
                self.files.unprotectable
            ));
        }
        if self.survey.header.credential.is_some() {
            job.warn(&format!("the seal of {drive} holds the manifest's credential too"));
        }
    }

    /// `None` if the drive is damaged.
    pub async fn carry_out(mut self, job: &Job) -> Result<Option<DriveReport>, Fault> {
        let Some(mut work) = self.work.take() else { return self.check_sealed(job).await };
        if work.checkpoint.is_resumed {
            job.notice(&format!(
                "carrying on with the seal of {}; what the interrupted run checked is not read again",
                self.drive.path().display()
            ));
        }
        let Some(writer) = self.writer.seal_writer() else {
            self.record_unread(job)?;
            let bytes = work.length + self.length_of_groups(&work.groups.kept);
            let key = self.key.as_ref().map(|key| key.fingerprint.clone());
            return Ok(Some(self.report(Some(SealReport { parity: self.parity, bytes, key }))));
        };
        if work.needs_their_room {
            remove_groups(&writer, &work.groups.outdated)?;
        }
        let digester = Digester::new(job, &writer, work.geometry, work.groups.next_number);
        let (files, checkpoint) = (&self.files, &mut work.checkpoint);
        let stager = Stager { job, files, writer: &writer, checkpoint, digester };
        let Some(Stager { digester, .. }) = Pass::new(job, &self.drive, files).feed(stager).await?
        else {
            writer.clear_staging()?;
            return Ok(None);
        };
        let record = Documents::stage(job, &self, &work, &writer, digester).await?;
        publish(&self, &work, &record, &writer).await?;
        if self.occasion == Occasion::AfterRepair {
            self.read_back(job, &record, work.groups.next_number).await;
        }
        Ok(Some(self.report(Some(self.seal_report(&record)))))
    }

    /// A seal that stays says nothing of what the disk holds today, so every block is checked.
    async fn check_sealed(&self, job: &Job) -> Result<Option<DriveReport>, Fault> {
        let had_clean_holes = self.old.as_ref().is_some_and(|old| !old.holes_hold_data);
        let stray = if had_clean_holes { StrayData::Damage } else { StrayData::Allowed };
        if !self.writer.is_real() {
            self.record_unread(job)?;
        } else if !Pass::new(job, &self.drive, &self.files).only_check(stray).await? {
            return Ok(None);
        }
        Ok(Some(self.report(self.old.as_ref().map(|old| self.seal_report(old)))))
    }

    /// A disk that has just needed a repair may not keep the new parity either.
    async fn read_back(&self, job: &Job, record: &SealRecord, first_new: u32) {
        for &number in record.groups.iter().filter(|&&number| number >= first_new) {
            let files = self.drive.files.clone();
            let check = move || StoredGroup::check(&files, PARITY_FOLDER, number);
            for (path, mut failure) in job.workers.between_reads(check).await {
                failure.message += "; the disk did not keep the new parity, so use another disk";
                job.reject(&path, BlobOutcome::Failed(failure));
            }
        }
    }

    /// Gives every blob its outcome in a dry run.
    fn record_unread(&self, job: &Job) -> Result<(), Fault> {
        for work in self.files.work().take_while(|_| !job.is_halted()) {
            let work = work?;
            let outcome =
                if work.is_done() { BlobOutcome::AlreadyDone } else { BlobOutcome::Verified };
            if let Some(name) = &work.listing.blob {
                let length = work.listing.length;
                job.progress(length).advance(length);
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
        }
    }

    fn seal_report(&self, record: &SealRecord) -> SealReport {
        let group = |&number| GroupFiles { folder: PARITY_FOLDER, number };
        let mut bytes = self.length_of_groups(&Vec::from_iter(record.groups.iter().map(group)));
        for document in &record.documents {
            if document.kind != DocumentKind::ManifestChecksums {
                bytes += document.length;
            }
        }
        bytes += self.length_of(Path::new(SEAL_RECORD));
        SealReport { parity: record.parity, bytes, key: record.key.clone() }
    }

    fn length_of_groups(&self, groups: &[GroupFiles]) -> u64 {
        let mut length = 0;
        for GroupFiles { folder, number } in groups {
            for half in Half::BOTH {
                length += self.length_of(&Path::new(folder).join(half.file_name(*number)));
            }
        }
        length
    }

    fn length_of(&self, path: &Path) -> u64 {
        Cursor::default().metadata(&self.drive.files.tree, path).map_or(0, |found| found.length)
    }
}
