//! What a new seal keeps and writes, fitted to the room that its drive has.

use std::path::Path;

use bytesize::ByteSize;

use super::Occasion;
use super::checkpoint::Checkpoint;
use super::documents::{Documents, PackedManifest, choose_place};
use super::files::{Files, Kind};
use super::keep::{Demands, GroupFiles, Groups, take_old_sums};
use super::plan::Plan;
use super::versions::ENTRY_LENGTH;
use crate::disk::{Cursor, SECTOR, system};
use crate::drive::{Drive, PARITY_FOLDER, Place};
use crate::job::{Fault, JobError, Parity};
use crate::parity::{Geometry, Half, sectors_of};
use crate::run::Job;
use crate::sealed::SumLine;

/// The run of damage that a large drive should survive.
const WANTED_REACH: u64 = 64 << 20;
/// What a member takes in an index, beyond its path.
const MEMBER_OVERHEAD: u64 = 16;
/// What the paths of the documents take in an index.
const DOCUMENT_MEMBERS: u64 = 512;
/// The seal of an empty drive.
const FIXED_COST: u64 = 192 << 10;
/// The files and folders of a seal, apart from the parity of the drive's files.
const FIXED_FILES: u64 = 12;

pub(super) struct Work {
    pub groups: Groups,
    /// That of the new groups for the drive's files, if any are due.
    pub geometry: Option<Geometry>,
    pub manifest: PackedManifest,
    pub place: Place,
    /// An upper bound on the bytes to write.
    pub length: u64,
    /// The length of the blobs that are to be read.
    pub unread: u64,
    /// Whether the outdated groups must go first, to make room.
    pub needs_their_room: bool,
    pub checkpoint: Checkpoint,
}

/// What is left to do for the files, given the groups and sums that stay.
#[derive(Default)]
struct Amounts {
    sectors: u64,
    member_bytes: u64,
    sums_bytes: u64,
    files: u64,
    unread: u64,
}

/// How much of some room may be filled, if it must also take the seal of that and of `used`.
/// `old_parity` is the length of the parity that the drive has, which counts towards that.
pub(crate) fn room_for_data(
    parity: Parity,
    room: u64,
    used: u64,
    old_parity: u64,
    cluster: u64,
) -> u64 {
    const UNIT: u64 = 1 << 30;
    // The documents fit in what each entry keeps free for the next manifest.
    let share = Geometry::share_of(parity, UNIT);
    let owed = Geometry::share_of(parity, used).saturating_sub(old_parity);
    let owed = owed.saturating_add(FIXED_COST + (FIXED_FILES + 4) * cluster);
    (u128::from(room.saturating_sub(owed)) * u128::from(UNIT) / u128::from(UNIT + share)) as u64
}

pub(super) fn parity_memory(job: &Job) -> u64 {
    job.options.memory * 5 / 8
}

impl Work {
    /// Lowers the plan's parity, where the occasion allows that and the room demands it.
    /// `None` if the job has halted.
    pub async fn plan(
        job: &Job,
        plan: &mut Plan,
        manifest: PackedManifest,
        may_free_room: bool,
    ) -> Result<Option<Self>, JobError> {
        let checkpoint = Checkpoint::load(&plan.drive, &plan.files)?;
        if let (Some(old), false) = (&plan.old, plan.occasion.reads_all_files()) {
            take_old_sums(&plan.drive, &plan.files, old, plan.key.as_ref())?;
        }
        let mut work = Self {
            groups: Groups::default(),
            geometry: None,
            manifest,
            place: choose_place(job, plan)?,
            length: 0,
            unread: 0,
            needs_their_room: false,
            checkpoint,
        };
        let wanted = plan.parity;
        let choices = if plan.occasion == Occasion::AfterListing { usize::MAX } else { 1 };
        let mut result = Ok(());
        for parity in wanted.and_smaller().take(choices) {
            plan.parity = parity;
            let reads_all = plan.occasion.reads_all_parity();
            let demands = Demands { parity, takes_more: parity < wanted, reads_all };
            work.groups =
                Groups::sort_out(job, &plan.drive, &plan.files, plan.old.as_ref(), demands).await?;
            if job.is_halted() {
                return Ok(None);
            }
            result = work.fit(job, plan, may_free_room);
            if result.is_ok() {
                break;
            }
        }
        result?;
        if plan.parity < wanted {
            let (drive, parity) = (plan.drive.path().display(), plan.parity);
            job.warn(&format!("{drive} has no room for {wanted} of parity, so it gets {parity}"));
        }
        work.warn_of_limits(job, plan);
        Ok(Some(work))
    }

    /// New groups get the reach of those that stay, unless the drive has no room for that.
    fn fit(&mut self, job: &Job, plan: &Plan, may_free_room: bool) -> Result<(), JobError> {
        let Amounts { sectors, member_bytes, sums_bytes, files, unread } = amounts(&plan.files)?;
        let documents =
            Documents::max_sectors(plan, &self.manifest, sums_bytes, sectors, &self.groups);
        let their_parity = Documents::geometry(job, plan.parity, documents);
        let beside_files = documents * SECTOR
            + their_parity.map_or(0, |it| it.length(DOCUMENT_MEMBERS))
            + files * ENTRY_LENGTH;
        self.unread = unread;
        let mut result = Ok(());
        for least_reach in [self.groups.reach.unwrap_or(0), 0] {
            self.geometry = Geometry::plan(plan.parity, sectors, parity_memory(job), least_reach)
                .filter(|_| sectors > 0);
            self.length = beside_files + self.geometry.map_or(0, |it| it.length(member_bytes));
            result = self.check_room(&plan.drive, may_free_room);
            if result.is_ok() {
                break;
            }
        }
        result
    }

    fn check_room(&mut self, drive: &Drive, may_free_room: bool) -> Result<(), JobError> {
        let Some(space) = system::space(drive.files.tree.root()) else { return Ok(()) };
        let new_files = FIXED_FILES + 2 * self.geometry.map_or(0, |geometry| geometry.groups);
        let needed = self.length + new_files * space.cluster;
        let outdated = length_of_groups(drive, &self.groups.outdated);
        if needed <= space.free || (may_free_room && needed <= space.free + outdated) {
            self.needs_their_room = needed > space.free;
            return Ok(());
        }
        let way_out = if needed <= space.free + outdated {
            format!("or delete the old {PARITY_FOLDER}")
        } else {
            "or lower --parity".to_owned()
        };
        Err(JobError::Refused(format!(
            "{} has no room for its seal, which needs {} where {} is free; make room, {way_out}",
            drive.path().display(),
            ByteSize(needed),
            ByteSize(space.free)
        )))
    }

    fn warn_of_limits(&self, job: &Job, plan: &Plan) {
        let drive = plan.drive.path().display();
        if let Some(geometry) = self.geometry
            && geometry.groups > 1
            && geometry.reach() < WANTED_REACH
        {
            job.warn(&format!(
                "with so little --memory, the parity of {drive} heals no run of damage over {}",
                ByteSize(geometry.reach())
            ));
        }
        if plan.files.unprotectable > 0 && plan.parity != Parity::NONE {
            job.warn(&format!(
                "{} blobs of {drive} get no parity, since the manifest has no hashes for them or \
                 their paths are too long",
                plan.files.unprotectable
            ));
        }
        if plan.survey.header.credential.is_some() {
            job.warn(&format!("the seal of {drive} holds the manifest's credential too"));
        }
    }
}

fn amounts(files: &Files) -> Result<Amounts, Fault> {
    let mut amounts = Amounts::default();
    for work in files.work() {
        let work = work?;
        let path = &work.listing.path;
        amounts.sectors += work.unprotected.iter().map(sectors_of).sum::<u64>();
        amounts.member_bytes += match work.unprotected.len() as u64 {
            0 => 0,
            members => path.len() as u64 + members * MEMBER_OVERHEAD,
        };
        let lines = if work.listing.kind == Kind::Pages { 2 } else { 1 };
        amounts.sums_bytes += lines * SumLine::max_length(path);
        amounts.files += 1;
        amounts.unread = amounts.unread.saturating_add(work.unread());
    }
    Ok(amounts)
}

pub(super) fn length_of_groups(drive: &Drive, groups: &[GroupFiles]) -> u64 {
    let mut length = 0;
    for GroupFiles { folder, number } in groups {
        for half in Half::BOTH {
            length += length_of(drive, &Path::new(folder).join(half.file_name(*number)));
        }
    }
    length
}

pub(super) fn length_of(drive: &Drive, path: &Path) -> u64 {
    Cursor::default().metadata(&drive.files.tree, path).map_or(0, |found| found.length)
}
