//! The builder of the job, and the order of its stages.

use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;

use futures::StreamExt;
use manifest_core::{Blob, BlobKind, Disposition};
use manifest_io::companions::NodeLine;

use super::cards::refuse_clashing_cards;
use super::erased::note_erased_sources;
use super::expect::Expectations;
use super::files_from::FileList;
use super::gone::Pruning;
use super::inventory::Inventory;
use super::item::Items;
use super::last_look::{NewerStamps, take_last_look};
use super::nodes::add_nodes;
use super::open_source::OpenSource;
use super::source::{Choices, Destination, Settings, Source};
use super::source_files::in_disk_order;
use super::survey::Surveyor;
use crate::api::{DriveReport, Fault, JobError, JobOptions, Phase, Report, Warning};
use crate::drive::read::Drive;
use crate::fill::{
    Disposal, DriveSet, Drives, Earlier, Ending, Filler, Item, Mode, Removal, with_any_leader,
};
use crate::run::{Job, Reporter, Traffic};
use crate::seal::write::HeadStartQueue;

/// How often files that appear during a job are still taken. Any that come later fail.
const MAX_WALKS: usize = 3;

/// The job that puts files on drives, hashes them, writes each drive's manifest, and seals it.
///
/// Running it again carries on, or brings the drives up to date. What they hold is kept.
/// Times, modes, owners, links and folders go into each drive's catalogue. Devices are skipped.
#[derive(Debug, Clone)]
#[must_use]
pub struct Prepare {
    sources: Vec<Source>,
    choices: Choices,
    prune: Option<Disposal>,
    expect: Vec<PathBuf>,
    checks_own_proofs: bool,
    files_from: Option<PathBuf>,
}

impl Prepare {
    /// Copies the sources, in order, to `DRIVE/CONTAINER/PREFIX/...`.
    pub fn new(sources: impl IntoIterator<Item = Source>, drives: DriveSet) -> Self {
        Self {
            sources: sources.into_iter().collect(),
            choices: Choices {
                drives,
                mode: Mode::Copy,
                defaults: Settings::default(),
                follow_links: false,
                content_md5: false,
                preserve_mtime: false,
            },
            prune: None,
            expect: Vec::new(),
            checks_own_proofs: true,
            files_from: None,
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
        let mut job = Self::new(sources, drive);
        job.choices.mode = Mode::InPlace;
        job
    }

    /// Makes every blob of this type. By default only `.vhd` and `.vhdx` disk images are page blobs.
    pub fn blob_kind(mut self, kind: BlobKind) -> Self {
        self.choices.defaults.kind = Some(kind);
        self
    }

    /// Writes this disposition for every blob.
    pub fn disposition(mut self, disposition: Disposition) -> Self {
        self.choices.defaults.disposition = Some(disposition);
        self
    }

    /// Gives every blob the metadata in this file.
    pub fn metadata_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.choices.defaults.metadata = Some(path.into());
        self
    }

    /// Gives every blob the properties in this file. A content type in it replaces those guessed.
    pub fn properties_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.choices.defaults.properties = Some(path.into());
        self
    }

    /// Also records the MD5 of each whole file of several blocks, which takes a second, serial pass.
    pub fn content_md5(mut self, wanted: bool) -> Self {
        self.choices.content_md5 = wanted;
        self
    }

    /// Also gives each blob its file's time as the metadata `mtime`, for Microsoft's service, which
    /// reads no catalogue.
    pub fn preserve_mtime(mut self, wanted: bool) -> Self {
        self.choices.preserve_mtime = wanted;
        self
    }

    /// Makes the drives the next ones after these, and leaves out the files that the shipment has
    /// with the same bytes and mode. The newest drive is enough. Bare manifests will do too, if
    /// there is one for each drive. See [`DriveSet::shipment`] for a way that needs neither.
    pub fn since(mut self, earlier: impl IntoIterator<Item = Drive>) -> Self {
        self.choices.drives.earlier.extend(earlier);
        self
    }

    /// Takes off the drives each blob that came from one of these sources, and whose file has gone.
    /// They are deleted only once all else is done, read back and sealed.
    pub fn prune(mut self, disposal: Disposal) -> Self {
        self.prune = Some(disposal);
        self
    }

    /// Checks the files against this list of hashes, in any usual format, or this ASC MHL history or
    /// bag. A file that differs is not listed on the drive, and fails, as a missing one does.
    pub fn expect(mut self, list: impl Into<PathBuf>) -> Self {
        self.expect.push(list.into());
        self
    }

    /// Leaves unchecked the ASC MHL histories and the bags that lie in the sources.
    pub fn no_expect(mut self) -> Self {
        self.checks_own_proofs = false;
        self
    }

    /// Takes only the paths in this file, one to a line. `-` stands for the standard input.
    /// A folder is taken whole, unless the list also names something in it.
    pub fn files_from(mut self, list: impl Into<PathBuf>) -> Self {
        self.files_from = Some(list.into());
        self
    }

    /// Takes what a symbolic link leads to, in place of the link. A link that would make a cycle is
    /// skipped, and one that leads nowhere fails.
    pub fn follow_links(mut self, wanted: bool) -> Self {
        self.choices.follow_links = wanted;
        self
    }

    /// Runs the job.
    pub async fn run(self, options: JobOptions) -> Result<Report, JobError> {
        // The standard input can be read only once.
        let may_repeat = self.files_from.as_deref() != Some("-".as_ref());
        let run = |drives, options| {
            let mut this = self.clone();
            this.choices.drives = drives;
            Job::run("prepare", Traffic::Hashing, options, async move |job| this.prepare(job).await)
        };
        with_any_leader(self.choices.drives.clone(), options, may_repeat, run).await
    }

    async fn prepare(self, job: &Job) -> Result<(), JobError> {
        let sources = &self.open_sources(&job.reporter)?;
        let earlier = self.earlier(job, sources)?;
        let list = self.files_from.as_ref().map(|path| FileList::load(job, path, sources));
        let list = list.transpose()?;
        let mut expectations = Expectations::load(job, &self.expect, sources)?;
        let mut surveyor = Surveyor::new(job, sources, list, &self.choices.drives);
        let mut inventory = surveyor.walk()?;
        if job.reporter.is_halted() {
            return Ok(());
        }
        job.filter.check()?;
        if let Some(list) = &surveyor.list {
            list.fail_unseen(job, sources)?;
        }
        if self.checks_own_proofs {
            expectations.follow(std::mem::take(&mut surveyor.leads))?;
        }
        expectations.compare_with(&mut inventory, surveyor.list.is_some())?;
        job.warn_of_filter(job.filter.warnings_with(|pattern| {
            let meant = sources.iter().find_map(|source| source.pattern_within(&pattern));
            Warning::UnmatchedSourcePattern { pattern, meant }
        }));

        let mut part = job.options.filter.includes().join("\0");
        part.extend(self.files_from.as_ref().map(|list| format!("\0{}", list.display())));
        let filler = self.open_filler(job, earlier, self.choices.mode, sources, Some(&part))?;
        filler.drives.check_spare(surveyor.occupied)?;
        let newer = &NewerStamps::new()?;
        let items =
            Items { job, choices: &self.choices, sources, expectations, filler: &filler, newer };
        refuse_clashing_cards(&items, &mut inventory).await?;
        note_erased_sources(job, &filler.drives, sources).await?;
        let mut walks = vec![inventory];
        let filled =
            fill_from_sources(&items, &mut surveyor, &mut walks).await.map_err(Fault::from);
        drop(items);
        let pruning = filled.and_then(|()| self.look_for_gone(&filler.drives, &surveyor));
        let pruning = pruning.unwrap_or_else(|fault| {
            job.reporter.stop(fault);
            None
        });
        let picks =
            |blob: &Blob, from| pruning.as_ref().is_some_and(|it| it.picks(&blob.path, from));
        let picks_node = |line: &NodeLine| pruning.as_ref().is_some_and(|it| it.picks_node(line));
        let removal = |disposal| Removal {
            disposal,
            picks: &picks,
            picks_node: &picks_node,
            is_named: &|_| false,
        };
        let disposal = self.prune.filter(|_| pruning.is_some());
        // A file that has gone may be one that failed under a new name, or whose new copy is bad.
        let deletes_later = disposal == Some(Disposal::Delete) && !job.options.dry_run;
        let ending = match disposal {
            Some(disposal) if !deletes_later => Ending::Remove(removal(disposal)),
            // No drive is sealed while it lists a file that it lacks.
            Some(_)
                if job.reporter.report().is_success()
                    && filler.drives.lacks_only(picks).unwrap_or(false) =>
            {
                Ending::ReadBack
            }
            _ => Ending::Seal,
        };
        let mut drives = filler.finish(ending).await;
        take_last_look(&mut surveyor, &mut walks, newer);
        if deletes_later && job.reporter.report().is_success() {
            self.delete_pruned(job, sources, removal(Disposal::Delete), &mut drives).await;
            take_last_look(&mut surveyor, &mut walks, newer);
        } else if deletes_later {
            job.reporter.warn(Warning::NothingPruned);
        }
        job.reporter.update(|report| report.drives = drives);
        job.end_selection("the sources hold no file to prepare, or none passes the filters");
        Ok(())
    }

    fn earlier(&self, job: &Job, sources: &[OpenSource]) -> Result<Earlier, JobError> {
        let folders = Vec::from_iter(sources.iter().map(|source| source.given.as_path()));
        Earlier::load(job, &self.choices.drives, &folders)
    }

    fn open_filler<'a>(
        &self,
        job: &'a Job,
        earlier: Earlier,
        mode: Mode,
        sources: &[OpenSource],
        part: Option<&str>,
    ) -> Result<Filler<'a>, JobError> {
        let sources = sources.iter().map(OpenSource::named).collect();
        Filler::open(job, self.choices.drives.clone(), earlier, mode, sources, part)
    }

    fn open_sources(&self, reporter: &Reporter) -> Result<Vec<OpenSource>, JobError> {
        if self.choices.mode == Mode::InPlace {
            for (is_wrong, why) in [
                (
                    self.choices.drives.folders.len() != 1,
                    "listing in place takes exactly one drive",
                ),
                (
                    self.choices.follow_links,
                    "a manifest cannot name a link, so listing in place follows none",
                ),
                (
                    self.choices.drives.handover().bagit,
                    "a bag has its files under data/, and listing in place moves none",
                ),
                (
                    self.choices.drives.builds_on_others(),
                    "a further shipment copies files, and cannot be listed in place",
                ),
            ] {
                if is_wrong {
                    return Err(JobError::Conflict { why });
                }
            }
        }
        let paths = self.sources.iter().map(|source| &source.path);
        let missing: Vec<_> = paths.filter(|path| matches!(path.try_exists(), Ok(false))).collect();
        if missing.len() > 1 {
            let sources = missing.iter().map(|path| path.display().to_string()).collect();
            return Err(JobError::MissingSources { sources });
        }
        let trees = Rc::default();
        let mut ids = HashSet::new();
        let mut sources = Vec::new();
        for source in &self.sources {
            let source = OpenSource::open(reporter, source, &self.choices, &trees)?;
            if ids.insert(source.group.source) {
                sources.push(source);
            }
        }
        Ok(sources)
    }

    /// Reports what has gone from the sources, and returns what is to be pruned, if anything is.
    fn look_for_gone<'a>(
        &self,
        drives: &Drives,
        surveyor: &Surveyor<'a>,
    ) -> Result<Option<Pruning<'a>>, Fault> {
        let Surveyor { job, sources, .. } = *surveyor;
        let unmounted = &drives.add_mounts(&surveyor.mounts) - &surveyor.mounts;
        let pruning = Pruning::new(job, sources, &unmounted);
        if self.choices.mode == Mode::Copy {
            drives.note_deletions(
                &job.reporter,
                |line| pruning.is_absent(line),
                self.prune.is_some(),
            )?;
        }
        if self.prune.is_none() || job.reporter.is_halted() {
            return Ok(None);
        }
        Ok((pruning.count(drives)? > 0).then_some(pruning))
    }

    /// Opens the drives once more, which are sealed and have been looked at for the last time.
    async fn delete_pruned(
        &self,
        job: &Job,
        sources: &[OpenSource],
        removal: Removal<'_>,
        drives: &mut Vec<DriveReport>,
    ) {
        let mode = if self.choices.mode == Mode::Copy { Mode::Remove } else { self.choices.mode };
        let open = |earlier| self.open_filler(job, earlier, mode, sources, None);
        let filler = match self.earlier(job, sources).and_then(open) {
            Ok(filler) => filler,
            Err(error) => return job.reporter.stop(error),
        };
        let before = std::mem::replace(drives, filler.finish(Ending::Remove(removal)).await);
        for (drive, before) in drives.iter_mut().zip(before) {
            drive.on_system_disk = before.on_system_disk;
            if let (Some(seal), Some(before)) = (&mut drive.seal, before.seal) {
                seal.read_back += before.read_back;
            }
        }
    }
}

/// Puts on the drives what the last of the `walks` found, and adds further ones while files appear.
async fn fill_from_sources(
    items: &Items<'_>,
    surveyor: &mut Surveyor<'_>,
    walks: &mut Vec<Inventory>,
) -> Result<(), JobError> {
    let Items { job, sources, filler, choices, .. } = *items;
    job.reporter.begin(if choices.mode == Mode::InPlace { Phase::Hashing } else { Phase::Copying });
    for number in 1..=MAX_WALKS {
        let inventory = &mut walks[number - 1];
        add_nodes(&job.reporter, sources, &filler.drives, inventory)?;
        let files = in_disk_order(job, sources, inventory.lines()?);
        let fill = async |head_start: Option<HeadStartQueue>| {
            let describe = async |file| {
                Some(Item { head_start: head_start.clone(), ..items.describe(file).await? })
            };
            filler.fill(files.filter_map(describe), async |old| items.refresh(old).await).await;
        };
        // A file that must have a listed hash is read by its check.
        let mut head_start = None;
        if number == 1 && items.expectations.is_empty() {
            head_start = filler.head_start(surveyor.in_place).await?;
        }
        match head_start {
            Some(head_start) => head_start.beside(async |queue| fill(Some(queue)).await).await,
            None => fill(None).await,
        }
        if number == MAX_WALKS {
            break;
        }
        let Some(new) = surveyor.walk_again(inventory)? else { break };
        walks.push(new);
        job.reporter.begin(Phase::CatchingUp);
    }
    Ok(())
}
