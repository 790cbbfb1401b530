//! What a new seal keeps and writes, fitted to the room that its drive has.

use std::path::Path;

use manifest_io::companions::parity_index::sectors_of;
use manifest_io::companions::{DocumentKind, Parity, Place, SumLine};

use super::checkpoint::Checkpoint;
use super::files::{FileKind, Files};
use super::keep::{Demands, Groups, take_old_sums};
use super::list_hashes;
use super::options::Occasion;
use super::packed_manifest::PackedManifest;
use super::sizes::{document_geometry, length_of_groups, max_document_sectors, parity_memory};
use super::subject::Subject;
use super::versions::ENTRY_LENGTH;
use crate::api::{Fault, JobError, Warning};
use crate::base::disk::{SECTOR, if_found, system};
use crate::drive::read::Drive;
use crate::run::{Job, Reporter};
use crate::seal::parity::Geometry;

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

pub(super) struct Workload {
    pub groups: Groups,
    pub fit: Fit,
    pub manifest: PackedManifest,
    pub place: Place,
    pub checkpoint: Checkpoint,
}

/// How the new files of a seal fit its drive.
pub(super) struct Fit {
    /// That of the new groups for the drive's files, if any are due.
    pub geometry: Option<Geometry>,
    /// An upper bound on the bytes to write.
    pub length: u64,
    /// The length of the blobs that are to be read.
    pub unread: u64,
    /// Whether the outdated groups must go first, to make room.
    pub needs_their_room: bool,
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

impl Workload {
    /// Lowers the plan's parity, where the occasion allows that and the room demands it.
    /// `None` if the job has halted.
    pub async fn plan(
        job: &Job,
        subject: &mut Subject,
        manifest: PackedManifest,
        may_free_room: bool,
    ) -> Result<Option<Self>, JobError> {
        let checkpoint =
            Checkpoint::load(&subject.drive, &subject.files, &subject.histories.kinds)?;
        if let (Some(old), false) = (&subject.old, subject.occasion.reads_all_files()) {
            take_old_sums(&subject.drive, &subject.files, old, subject.key.as_ref())?;
        }
        if subject.handover.mhl {
            list_hashes::load(&subject.drive, &subject.files, &subject.histories.kinds)?;
        }
        let place = choose_place(&job.reporter, subject)?;
        let wanted = subject.parity;
        let choices = if subject.occasion == Occasion::AfterListing { usize::MAX } else { 1 };
        let mut parities = wanted.and_smaller().take(choices).peekable();
        let (groups, fit) = loop {
            subject.parity = parities.next().unwrap_or(Parity::NONE);
            let reads_all = subject.occasion.reads_all_parity();
            let demands =
                Demands { parity: subject.parity, takes_more: subject.parity < wanted, reads_all };
            let groups = Groups::sort_out(
                job,
                &subject.drive,
                &subject.files,
                subject.old.as_ref(),
                demands,
            )
            .await?;
            if job.reporter.is_halted() {
                return Ok(None);
            }
            match Fit::of(job.options.memory, subject, &manifest, &groups, may_free_room) {
                Err(_) if parities.peek().is_some() => {}
                fit => break (groups, fit?),
            }
        };
        let work = Self { groups, fit, manifest, place, checkpoint };
        if subject.parity < wanted {
            job.reporter.warn(Warning::LessParity {
                drive: subject.drive.path().to_owned(),
                wanted,
                parity: subject.parity,
            });
        }
        work.warn_of_limits(&job.reporter, subject);
        Ok(Some(work))
    }

    fn warn_of_limits(&self, reporter: &Reporter, subject: &Subject) {
        let drive = || subject.drive.path().to_owned();
        if let Some(geometry) = self.fit.geometry
            && geometry.groups > 1
            && geometry.reach() < WANTED_REACH
        {
            reporter.warn(Warning::ShortReach { drive: drive(), reach: geometry.reach() });
        }
        if subject.files.unprotectable > 0 && subject.parity != Parity::NONE {
            reporter.warn(Warning::NoParity { drive: drive(), blobs: subject.files.unprotectable });
        }
        if subject.survey.header.credential.is_some() {
            reporter.warn(Warning::CredentialInSeal { drive: drive() });
        }
    }
}

impl Fit {
    /// New groups get the reach of those that stay, unless the drive has no room for that.
    fn of(
        memory: u64,
        subject: &Subject,
        manifest: &PackedManifest,
        groups: &Groups,
        may_free_room: bool,
    ) -> Result<Self, JobError> {
        let Amounts { sectors, member_bytes, sums_bytes, files, unread } = amounts(&subject.files)?;
        let documents =
            max_document_sectors(subject, manifest, (files, sums_bytes), sectors, groups);
        let their_parity = document_geometry(memory, subject.parity, documents);
        let beside_files = documents * SECTOR
            + their_parity.map_or(0, |it| it.length(DOCUMENT_MEMBERS))
            + files * ENTRY_LENGTH;
        let with_reach = |least_reach| {
            let geometry =
                Geometry::plan(subject.parity, sectors, parity_memory(memory), least_reach)
                    .filter(|_| sectors > 0);
            let length = beside_files + geometry.map_or(0, |it| it.length(member_bytes));
            Self { geometry, length, unread, needs_their_room: false }.within_room(
                &subject.drive,
                groups,
                may_free_room,
            )
        };
        with_reach(groups.reach.unwrap_or(0)).or_else(|_| with_reach(0))
    }

    fn within_room(
        self,
        drive: &Drive,
        groups: &Groups,
        may_free_room: bool,
    ) -> Result<Self, JobError> {
        let Some(space) = system::space(drive.files.tree.root()) else { return Ok(self) };
        let new_files = FIXED_FILES + 2 * self.geometry.map_or(0, |geometry| geometry.groups);
        let (needed, free) = (self.length + new_files * space.cluster, space.free);
        let fits_without_old = needed <= free + length_of_groups(drive, &groups.outdated);
        if needed <= free || (may_free_room && fits_without_old) {
            return Ok(Self { needs_their_room: needed > free, ..self });
        }
        Err(JobError::NoRoomForSeal {
            drive: drive.path().to_owned(),
            needed,
            free,
            fits_without_old,
        })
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
        let lines = if work.listing.kind == FileKind::Pages { 2 } else { 1 };
        amounts.sums_bytes += lines * SumLine::max_length(path);
        amounts.files += 1;
        amounts.unread = amounts.unread.saturating_add(work.unread());
    }
    Ok(amounts)
}

/// The root, unless the user has a file there by one of the names that the seal needs.
fn choose_place(reporter: &Reporter, subject: &Subject) -> Result<Place, JobError> {
    let drive = &subject.drive;
    for kind in DocumentKind::FOR_PEOPLE {
        let name = Path::new(kind.file_name());
        let found =
            drive.files.resolve(name).and_then(|name| if_found(drive.files.tree.metadata(&name)));
        let is_there = found.map_err(JobError::io("read the drive", drive.path()))?.is_some();

        if subject.lists(kind.file_name())? || (is_there && !subject.has_own_at_root(kind)) {
            reporter.warn(Warning::SealInSideFolder { file: drive.path_of(name) });
            return Ok(Place::SideFolder);
        }
    }
    Ok(Place::Root)
}
