//! Files onto drives.

mod cards;
mod dataset;
mod expect;
mod file_count;
mod files_from;
mod gone;
mod inventory;
mod item;
mod last_look;
mod lists;
mod open_source;
mod order;
mod source;
mod survey;
mod trees;
mod walk;

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;

use futures::StreamExt;
use manifest_core::{BlobKind, Disposition};

pub use source::{Destination, Source};

use self::cards::refuse_clashing_cards;
use self::expect::Expectations;
use self::files_from::FileList;
use self::gone::{Coverage, Pruning};
use self::inventory::Inventory;
use self::item::Items;
use self::last_look::{NewerStamps, take_last_look};
use self::open_source::OpenSource;
use self::order::in_reading_order;
use self::source::Settings;
use self::survey::Surveyor;
use crate::drive::Drive;
use crate::job::{DriveReport, Fault, JobError, JobOptions, Phase, Report};
use crate::pack::{Disposal, DriveSet, Mode, Packer, Shipped};
use crate::run::{Job, Traffic};

/// How often files that appear during a job are still taken. Any that come later fail.
const MAX_WALKS: usize = 3;

/// The job that puts files on drives, hashes them, writes each drive's manifest, and seals it.
///
/// Running it again carries on, or brings the drives up to date. What they hold is kept.
/// Links, devices and empty folders are reported as skipped.
#[derive(Debug)]
#[must_use]
pub struct Prepare {
    sources: Vec<Source>,
    drives: DriveSet,
    mode: Mode,
    defaults: Settings,
    earlier: Vec<Drive>,
    prune: Option<Disposal>,
    expect: Vec<PathBuf>,
    files_from: Option<PathBuf>,
    follow_links: bool,
    content_md5: bool,
    preserve_mtime: bool,
}

impl Prepare {
    /// Copies the sources, in order, to `DRIVE/CONTAINER/PREFIX/...`.
    pub fn new(sources: impl IntoIterator<Item = Source>, drives: DriveSet) -> Self {
        Self {
            sources: sources.into_iter().collect(),
            drives,
            mode: Mode::Copy,
            defaults: Settings::default(),
            earlier: Vec::new(),
            prune: None,
            expect: Vec::new(),
            files_from: None,
            follow_links: false,
            content_md5: false,
            preserve_mtime: false,
        }
    }

    /// Copies nothing, and lists the files that are on the set's one drive already.
    pub fn in_place(drive: DriveSet, destination: Destination) -> Self {
        let sources: Vec<_> =
            drive.folders.iter().map(|root| Source::new(root, destination.clone())).collect();
        Self::sources_in_place(sources, drive)
    }

    /// Like [`Prepare::in_place`], for just these files and folders, which must be on the drive.
    pub fn sources_in_place(sources: impl IntoIterator<Item = Source>, drive: DriveSet) -> Self {
        Self { mode: Mode::InPlace, ..Self::new(sources, drive) }
    }

    /// Makes every blob of this type. By default only `.vhd` and `.vhdx` disk images are page blobs.
    pub fn blob_kind(mut self, kind: BlobKind) -> Self {
        self.defaults.kind = Some(kind);
        self
    }

    /// Writes this disposition for every blob.
    pub fn disposition(mut self, disposition: Disposition) -> Self {
        self.defaults.disposition = Some(disposition);
        self
    }

    /// Gives every blob the metadata in this file.
    pub fn metadata_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.defaults.metadata = Some(path.into());
        self
    }

    /// Gives every blob the properties in this file. A content type in it replaces those guessed.
    pub fn properties_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.defaults.properties = Some(path.into());
        self
    }

    /// Also records the MD5 of each whole file of several blocks, which takes a second, serial pass.
    pub fn content_md5(mut self, wanted: bool) -> Self {
        self.content_md5 = wanted;
        self
    }

    /// Keeps each file's modification time, on the drive and in the metadata `mtime`.
    pub fn preserve_mtime(mut self, wanted: bool) -> Self {
        self.preserve_mtime = wanted;
        self
    }

    /// Leaves out the files that these earlier drives have with the same bytes. Only their manifests
    /// are needed, the oldest first. A changed file gets `overwrite` unless it has a disposition.
    /// A blob whose file has gone from the sources is reported, and nothing else is done about it.
    pub fn since(mut self, earlier: impl IntoIterator<Item = Drive>) -> Self {
        self.earlier.extend(earlier);
        self
    }

    /// Takes off the drives each blob that came from one of these sources, and whose file has gone.
    /// They are deleted only once all else is done, read back and sealed.
    pub fn prune(mut self, disposal: Disposal) -> Self {
        self.prune = Some(disposal);
        self
    }

    /// Checks the files against this list of hashes, as `md5sum`, `sha256sum`, BSD's tools or BagIt
    /// write it. A file that differs is not listed on the drive, and fails, as a missing one does.
    pub fn expect(mut self, list: impl Into<PathBuf>) -> Self {
        self.expect.push(list.into());
        self
    }

    /// Takes only the paths in this file, one to a line. `-` stands for the standard input.
    /// A folder is taken whole, unless the list also names something in it.
    pub fn files_from(mut self, list: impl Into<PathBuf>) -> Self {
        self.files_from = Some(list.into());
        self
    }

    /// Takes what a symbolic link leads to, under the link's name. A link that would make a cycle is
    /// skipped, and one that leads nowhere fails.
    pub fn follow_links(mut self, wanted: bool) -> Self {
        self.follow_links = wanted;
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        Job::run("prepare", Traffic::Hashing, options, async move |job| self.prepare(job).await)
            .await
    }

    async fn prepare(self, job: &Rc<Job>) -> Result<(), JobError> {
        let sources = &self.open_sources(job)?;
        let shipped = Shipped::load(job, &self.earlier, &self.drives.folders)?;
        let list = self.files_from.as_ref().map(|path| FileList::load(job, path, sources));
        let list = list.transpose()?;
        let expectations = match &self.expect[..] {
            [] => None,
            lists => Some(Expectations::load(job, lists, sources)?),
        };
        let mut surveyor = Surveyor::new(job, sources, list, &self.drives);
        let mut inventory = surveyor.walk()?;
        if job.is_halted() {
            return Ok(());
        }
        job.filter.check()?;
        if let Some(list) = &surveyor.list {
            list.fail_unseen(job, sources)?;
        }
        if let Some(expectations) = &expectations {
            expectations.compare_with(job, &mut inventory, surveyor.list.is_some())?;
        }
        job.warn_of_filter(job.filter.warnings_with(|pattern| advice_for(pattern, sources)));

        let mut packer = self.open_packer(job, self.mode, sources)?;
        packer.shipped = shipped;
        let newer = &NewerStamps::new()?;
        let items = Items { job, prepare: &self, sources, expectations, packer: &packer, newer };
        refuse_clashing_cards(&items, &mut inventory).await?;
        let mut walks = vec![inventory];
        let packed = pack_sources(&items, &mut surveyor, &mut walks).await.map_err(Fault::from);
        drop(items);
        let deletion = match packed.and_then(|()| self.look_for_gone(&packer, &surveyor)) {
            Ok(deletion) => deletion,
            Err(fault) => {
                job.stop(fault);
                None
            }
        };
        let mut drives = packer.finish(&|_| false).await;
        take_last_look(&mut surveyor, &mut walks, newer);
        if let Some(pruning) = deletion {
            if !job.report().is_success() {
                job.warn(
                    "--prune has deleted nothing, since this run leaves something undone; if it is \
                     room that is lacking, the command remove takes blobs off a drive by name",
                );
            } else if let Err(fault) = self.delete_pruned(job, sources, &pruning, &mut drives).await
            {
                job.stop(fault);
            } else {
                take_last_look(&mut surveyor, &mut walks, newer);
            }
        }
        job.add_drives(drives);
        job.require_blobs("the sources hold no file to prepare, or none passes the filters");
        Ok(())
    }

    fn open_packer<'a>(
        &self,
        job: &'a Job,
        mode: Mode,
        sources: &[OpenSource],
    ) -> Result<Packer<'a>, JobError> {
        Packer::open(
            job,
            self.drives.clone(),
            mode,
            sources.iter().map(OpenSource::named).collect(),
        )
    }

    fn open_sources(&self, job: &Job) -> Result<Vec<OpenSource>, JobError> {
        if self.mode == Mode::InPlace {
            for (is_wrong, message) in [
                (self.drives.folders.len() != 1, "--in-place takes exactly one drive"),
                (self.follow_links, "a manifest cannot name a link, so --in-place follows none"),
                (!self.earlier.is_empty(), "--since copies files, and cannot go with --in-place"),
            ] {
                if is_wrong {
                    return Err(JobError::Refused(message.into()));
                }
            }
        }
        let paths = self.sources.iter().map(|source| &source.path);
        let missing: Vec<_> = paths.filter(|path| matches!(path.try_exists(), Ok(false))).collect();
        if missing.len() > 1 {
            let names: Vec<_> = missing.iter().map(|path| path.to_string_lossy()).collect();
            let message = format!("these sources do not exist: {}", names.join(", "));
            return Err(JobError::Refused(message));
        }
        let trees = Rc::default();
        let mut ids = HashSet::new();
        let mut sources = Vec::new();
        for source in &self.sources {
            let source = source.open(job, self, &trees)?;
            if ids.insert(source.group.source) {
                sources.push(source);
            }
        }
        Ok(sources)
    }

    /// Reports and prunes what has gone from the sources. Returns what is yet to be deleted.
    fn look_for_gone<'a>(
        &self,
        packer: &Packer<'_>,
        surveyor: &Surveyor<'a>,
    ) -> Result<Option<Pruning<'a>>, Fault> {
        let Surveyor { job, sources, .. } = *surveyor;
        let absent = &packer.add_mounts(&surveyor.mounts) - &surveyor.mounts;
        if let Some(shipped) = &packer.shipped {
            let coverage = Coverage::new(job, sources);
            shipped
                .report_gone(job, |path, snapshot| snapshot.is_none() && coverage.is_gone(path))?;
        }
        let (Some(disposal), false) = (self.prune, job.is_halted()) else { return Ok(None) };
        let pruning = Pruning::new(job, sources, &absent);
        let count = pruning.count(packer)?;
        let picks = |blob: &_, from| pruning.picks(blob, from);
        if count == 0 {
            return Ok(None);
        }
        if disposal == Disposal::SetAside || job.options.dry_run {
            packer.remove(disposal, picks)?;
            return Ok(None);
        }
        // No drive is sealed while it lists a file that it lacks.
        if job.report().is_success() && packer.lacks_only(picks)? {
            packer.put_off_sealing();
        }
        Ok(Some(pruning))
    }

    /// A file that has gone may be one that failed under a new name, or whose new copy is bad.
    async fn delete_pruned(
        &self,
        job: &Job,
        sources: &[OpenSource],
        pruning: &Pruning<'_>,
        drives: &mut Vec<DriveReport>,
    ) -> Result<(), Fault> {
        let mode = if self.mode == Mode::Copy { Mode::Remove } else { self.mode };
        let packer = self.open_packer(job, mode, sources)?;
        packer.remove(Disposal::Delete, |blob, from| pruning.picks(blob, from))?;
        let before = std::mem::replace(drives, packer.finish(&|_| false).await);
        for (drive, before) in drives.iter_mut().zip(before) {
            drive.on_system_disk = before.on_system_disk;
            if let (Some(seal), Some(before)) = (&mut drive.seal, before.seal) {
                seal.read_back += before.read_back;
            }
        }
        Ok(())
    }
}

fn advice_for(pattern: &str, sources: &[OpenSource]) -> String {
    let rule = "patterns are matched against paths within the source";
    match sources.iter().find_map(|source| source.pattern_within(pattern)) {
        Some(meant) => format!("{rule}, so write {meant}"),
        None => rule.to_owned(),
    }
}

/// Packs what the last of the `walks` found, and adds further ones while files appear.
async fn pack_sources(
    items: &Items<'_>,
    surveyor: &mut Surveyor<'_>,
    walks: &mut Vec<Inventory>,
) -> Result<(), JobError> {
    let Items { job, sources, packer, prepare, .. } = *items;
    job.begin(if prepare.mode == Mode::InPlace { Phase::Hashing } else { Phase::Copying });
    for number in 1..=MAX_WALKS {
        let inventory = &mut walks[number - 1];
        let files = in_reading_order(job, sources, inventory.lines()?);
        let describe = async |file| items.describe(file).await;
        packer.pack_all(files.filter_map(describe), async |old| items.refresh(old).await).await;
        if number == MAX_WALKS {
            break;
        }
        let Some(new) = surveyor.walk_again(inventory)? else { break };
        walks.push(new);
        job.begin(Phase::CatchingUp);
    }
    Ok(())
}
