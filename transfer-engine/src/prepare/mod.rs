//! Files onto drives.

mod dataset;
mod expect;
mod file_count;
mod files_from;
mod gone;
mod inventory;
mod item;
mod links;
mod lists;
mod open_source;
mod order;
mod source;
mod survey;
mod walk;

use std::path::PathBuf;
use std::rc::Rc;

use futures::StreamExt;
use manifest_core::{BlobKind, Disposition};

pub use source::{Destination, Source};

use self::expect::Expectations;
use self::files_from::FileList;
use self::gone::{is_gone, prune};
use self::inventory::{Inventory, Line, What};
use self::item::Items;
use self::open_source::OpenSource;
use self::order::in_reading_order;
use self::source::Settings;
use self::survey::Surveyor;
use crate::disk::FileStamp;
use crate::drive::Drive;
use crate::job::{Failure, FailureKind, Fault, JobError, JobOptions, Report};
use crate::pack::{Disposal, DriveSet, Mode, Packer, Shipped};
use crate::run::{Job, Traffic};

/// How often files that appear during a job are still taken. Any that come later fail.
const MAX_WALKS: u32 = 3;

/// The job that puts files on drives, hashes them, and writes each drive's manifest.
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
        let mut surveyor = Surveyor { job, sources, list, drives: &self.drives, seen: None };
        let mut inventory = surveyor.walk()?;
        if job.is_halted() {
            return Ok(());
        }
        if let Some(list) = &surveyor.list {
            list.fail_unseen(job, sources)?;
        }
        if let Some(expectations) = &expectations {
            expectations.compare_with(job, &mut inventory, surveyor.list.is_some())?;
        }
        job.warn_of_filter(job.filter.warnings_with(|pattern| advice_for(pattern, sources)));

        let names = sources.iter().map(OpenSource::named).collect();
        let mut packer = Packer::open(job, self.drives.clone(), self.mode, names)?;
        packer.shipped = shipped;
        let items = Items { job, prepare: &self, sources, expectations };
        let packed = pack_sources(&items, &packer, &mut surveyor, inventory).await;
        if let Err(fault) =
            packed.map_err(Fault::from).and_then(|()| self.look_for_gone(job, &packer, sources))
        {
            job.stop(fault);
        }
        packer.finish().await;
        job.require_blobs("the sources hold no file to prepare, or none passes the filters");
        Ok(())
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
        let mut sources: Vec<OpenSource> = Vec::new();
        for source in &self.sources {
            let source = source.open(job, self)?;
            if sources.iter().all(|other| other.group.source != source.group.source) {
                sources.push(source);
            }
        }
        Ok(sources)
    }

    fn look_for_gone(
        &self,
        job: &Job,
        packer: &Packer<'_>,
        sources: &[OpenSource],
    ) -> Result<(), Fault> {
        if let Some(shipped) = &packer.shipped {
            shipped.report_gone(job, |path, snapshot| {
                snapshot.is_none() && is_gone(job, sources, path)
            })?;
        }
        let (Some(mut disposal), false) = (self.prune, job.is_halted()) else { return Ok(()) };
        if disposal == Disposal::Delete && job.report().failed > 0 {
            job.warn(
                "what is pruned is set aside and not deleted, since a file that failed may be \
                 one of those under a new name",
            );
            disposal = Disposal::SetAside;
        }
        prune(job, packer, sources, disposal)
    }
}

fn advice_for(pattern: &str, sources: &[OpenSource]) -> String {
    let rule = "patterns are matched against paths within the source";
    match sources.iter().find_map(|source| source.pattern_within(pattern)) {
        Some(meant) => format!("{rule}, so write {meant}"),
        None => rule.to_owned(),
    }
}

async fn pack_sources(
    items: &Items<'_>,
    packer: &Packer<'_>,
    surveyor: &mut Surveyor<'_>,
    mut inventory: Inventory,
) -> Result<(), JobError> {
    let Items { job, sources, .. } = *items;
    for _ in 0..MAX_WALKS {
        let files = in_reading_order(job, sources, inventory.lines()?);
        let describe = async |file| items.describe(file).await;
        packer.pack_all(files.filter_map(describe), async |old| items.refresh(old).await).await;
        match surveyor.walk_again(&mut inventory)? {
            Some(new) => inventory = new,
            None => return Ok(()),
        }
    }
    for line in inventory.lines()? {
        let Line { source, path, what: What::File(stamp) } = line? else { continue };
        let message = "it appeared while the job ran, in a source that keeps changing";
        let failure = Failure::new(FailureKind::Changed, message);
        let length = FileStamp::from(stamp).length;
        job.record(&sources[source].shown(path.as_ref()), length, Err(failure.into()));
    }
    Ok(())
}
