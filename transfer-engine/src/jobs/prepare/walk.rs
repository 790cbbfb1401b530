//! Walks a source in a stable order, and accounts for everything in it.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};

use manifest_core::{FileAttributes, NodeKind};
use manifest_io::companions::{DocumentKind, HandoverKind};
use manifest_io::{bagit, mhl};

use super::attributes::Losses;
use super::files_from::{FileList, Wanted};
use super::look_ahead::{SeenFile, look_ahead, seen_file};
use super::open_source::OpenSource;

use crate::api::ProofKind;
use crate::base::disk::{
    Dir, FileStamp, Metadata, NameSum, SortedNames, is_system_name, real_path, system,
};
use crate::drive::is_own_name;
use crate::drive::read::seal_paths;
use crate::run::Job;

/// A larger folder is read once for every so many entries.
const NAMES_AT_ONCE: usize = 1 << 17;
const CYCLE: &str = "it is a link that leads back to itself, or to a folder that holds it";
const ODD_TARGET: &str = "it is a link whose target is not UTF-8";
/// How the target starts, of the link that `ntfs-3g` shows in place of a file that it cannot read.
const REPARSE_TARGET: &str = "unsupported reparse";
const REPARSE: &str = "Windows keeps it deduplicated, compressed or in a cloud, and ntfs-3g cannot \
                       read that; copy it on Windows, or install the driver's plugin";

/// Something that a walk found, by its path within the source.
pub(super) struct Found {
    pub path: PathBuf,
    pub kind: FoundKind,
}

pub(super) enum FoundKind {
    File(FileStamp, Losses),
    /// A link or a folder that is to be carried.
    Node(NodeKind, FileAttributes, Losses),
    /// A device, a pipe or a socket.
    Device,
    /// It cannot be a blob, for this reason.
    Skipped(&'static str),
    Unreadable(io::Error),
    /// A folder at which a volume is mounted, with its real path.
    Mount(PathBuf),
    /// A folder with an entry that a proof of this kind would have.
    Lead(ProofKind),
    /// A folder whose entries have all been found, with the [`NameSum`] of those.
    Folder(NameSum),
}

/// Reads the folder at `path` again. Not every file system moves a folder's time when its entries
/// change, so this is what shows that they have.
pub(super) fn names_in(source: &OpenSource, path: &Path) -> io::Result<NameSum> {
    let mut sum = NameSum::default();
    for entry in source.open_folder(path)?.entries()? {
        add_name(&mut sum, source, path, &entry?.file_name());
    }
    Ok(sum)
}

/// Leaves out what the job itself writes, at the top of a drive that is listed in place.
fn add_name(sum: &mut NameSum, source: &OpenSource, folder: &Path, name: &OsStr) {
    let documents = DocumentKind::FOR_PEOPLE.map(DocumentKind::file_name).into_iter();
    let is_document =
        || documents.chain(HandoverKind::BAG_FILES).chain([mhl::FOLDER]).any(|it| name == it);
    if !(is_top_of_drive(source, folder) && (is_own_name(name) || is_document())) {
        sum.add(name);
    }
}

pub(super) struct Walk<'a> {
    job: &'a Job,
    source: &'a OpenSource,
    /// The only paths that are wanted, with the source's index among them.
    list: Option<(&'a FileList, usize)>,
    /// The drives being written, which must not be read as a part of the source.
    drives: Vec<PathBuf>,
    /// Whether the source is a whole disk, at whose top systems keep things of their own.
    is_whole_disk: bool,
    /// What belongs to the seal of a drive that is listed in place.
    seal_paths: HashSet<PathBuf>,
    spins: bool,
    has_started: bool,
    /// What the last step found beside what it returned.
    also_found: Option<Found>,
    stack: Vec<Level>,
}

/// What a link leads to.
enum Target {
    File(Metadata),
    Folder(Dir),
}

struct Level {
    folder: Dir,
    path: PathBuf,
    /// The absolute path, without links.
    real: PathBuf,
    wanted: Wanted,
    names: std::vec::IntoIter<OsString>,
    /// What is known of the first of `names`.
    seen: VecDeque<Option<SeenFile>>,
    /// The last name read, and whether the folder has more than `names`.
    last: Option<OsString>,
    has_more: bool,
    visited: NameSum,
    /// Whether a file, a link or a folder in it is carried.
    holds_any: bool,
}

impl<'a> Walk<'a> {
    pub fn new(
        job: &'a Job,
        source: &'a OpenSource,
        list: Option<(&'a FileList, usize)>,
        drives: Vec<PathBuf>,
    ) -> Self {
        let tree = &source.tree;
        let is_top = source.is_the_drive() || system::is_top_of_volume(&source.root);
        Self {
            job,
            source,
            list,
            drives,
            is_whole_disk: is_top && source.file.is_none(),
            seal_paths: if source.is_the_drive() { seal_paths(tree) } else { HashSet::new() },
            spins: job.workers.spins(tree),
            has_started: false,
            also_found: None,
            stack: Vec::new(),
        }
    }

    fn start(&mut self) -> Option<Found> {
        let source = self.source;
        let root = match source.tree.folder(&source.base) {
            Ok(root) => root,
            Err(error) => return unreadable(PathBuf::new(), error),
        };
        let wanted = self.listed(Path::new(""))?;
        self.stack.push(Level::new(root, PathBuf::new(), source.root.clone(), wanted));
        let Some(file) = &source.file else {
            // A drive that is listed in place is the same source wherever its files are copied to.
            return if source.is_the_drive() {
                None
            } else {
                if_mount(PathBuf::new(), &source.root)
            };
        };
        let found = self.visit(file.as_os_str(), None);
        self.stack.clear();
        found
    }

    /// `None` if the job's list does not ask for the path.
    fn listed(&self, path: &Path) -> Option<Wanted> {
        let Some((list, source)) = self.list else { return Some(Wanted::Whole) };
        let wanted = list.visit(source, path).unwrap_or_else(|fault| {
            self.job.reporter.stop(fault);
            None
        });
        self.job.reporter.update(|report| report.findings.filtered |= wanted.is_none());
        wanted
    }

    fn visit(&mut self, name: &OsStr, seen: Option<SeenFile>) -> Option<Found> {
        let level = self.stack.last_mut()?;
        add_name(&mut level.visited, self.source, &level.path, name);
        let level = self.stack.last()?;
        let is_at_top = level.path.as_os_str().is_empty();
        let (path, is_top_of_drive) =
            (level.path.join(name), is_top_of_drive(self.source, &level.path));
        if (is_top_of_drive && is_own_name(name)) || self.seal_paths.contains(&path) {
            return None;
        }
        // What a drive has set aside may be a part of a bag.
        let may_have_proof = || self.source.file.is_none() && !level.path.iter().any(is_own_name);
        if let Some(kind) = proof_with(name).filter(|_| may_have_proof()) {
            self.also_found = Some(Found { path: level.path.clone(), kind: FoundKind::Lead(kind) });
        }
        if is_top_of_drive && self.source.gets_history && name == mhl::FOLDER {
            return self.skipped(path, "it is the drive's own history, which the seal carries on");
        }
        let wanted = match level.wanted {
            Wanted::Whole => Wanted::Whole,
            Wanted::Part => self.listed(&path)?,
        };
        if self.job.filter.excludes(&path.to_string_lossy()) {
            return None;
        }
        if self.is_whole_disk && is_at_top && is_system_name(name) {
            return self.skipped(path, "it belongs to the file system or to a desktop");
        }
        if let Some((stamp, losses)) = seen {
            return self.carry(path, FoundKind::File(stamp, losses));
        }
        let metadata = match level.folder.symlink_metadata(name) {
            Ok(metadata) => metadata,
            Err(error) => return unreadable(path, error),
        };
        if metadata.is_dir() {
            let (real, folder) = (level.real.join(name), level.folder.open_dir(name));
            self.enter(folder, path, real, wanted)
        } else if !metadata.is_symlink() {
            let real = level.real.join(name);
            self.file(path, &real, &metadata)
        } else if is_reparse_point(&level.real.join(name)) {
            unreadable(path, io::Error::new(io::ErrorKind::Unsupported, REPARSE))
        } else if self.source.follows_links() {
            let link = level.real.join(name);
            self.follow(path, &link, wanted)
        } else if self.job.filter.admits(&path.to_string_lossy()) {
            let kind = match level.folder.read_link(name).map(OsString::into_string) {
                Ok(Ok(target)) => NodeKind::Link { target },
                Ok(Err(_)) => return unreadable(path, io::Error::other(ODD_TARGET)),
                Err(error) => return unreadable(path, error),
            };
            let (attributes, losses) = self.source.attributes_of(&level.real.join(name), &metadata);
            self.carry(path, FoundKind::Node(kind, attributes, losses))
        } else {
            None
        }
    }

    fn file(&mut self, path: PathBuf, real: &Path, metadata: &Metadata) -> Option<Found> {
        if !self.job.filter.admits(&path.to_string_lossy()) {
            return None;
        }
        if !metadata.is_file() {
            return Some(Found { path, kind: FoundKind::Device });
        }
        let (stamp, losses) = seen_file(self.source.tree.file_system(), real, metadata);
        self.carry(path, FoundKind::File(stamp, losses))
    }

    fn carry(&mut self, path: PathBuf, kind: FoundKind) -> Option<Found> {
        if let Some(holder) = self.stack.last_mut() {
            holder.holds_any = true;
        }
        Some(Found { path, kind })
    }

    /// A folder is carried for what it holds, or else if it is asked for itself.
    fn carry_folder(&mut self, level: &Level) -> Option<Found> {
        let is_asked_for = || {
            !self.stack.is_empty()
                && level.wanted == Wanted::Whole
                && self.job.filter.admits(&level.path.to_string_lossy())
        };
        if !level.holds_any && !is_asked_for() {
            return None;
        }
        let (mut attributes, losses) = match level.folder.metadata() {
            Ok(metadata) => self.source.attributes_of(&level.real, &metadata),
            Err(error) => return unreadable(level.path.clone(), error),
        };
        if is_top_of_drive(self.source, &level.path) {
            // The job itself changes it.
            attributes.modified = None;
        }
        let kind = NodeKind::Folder { needs_object: !level.holds_any };
        self.carry(level.path.clone(), FoundKind::Node(kind, attributes, losses))
    }

    fn follow(&mut self, path: PathBuf, link: &Path, wanted: Wanted) -> Option<Found> {
        let real = match real_path(link) {
            Ok(real) => real,
            Err(error) if system::is_link_loop(&error) => return self.skipped(path, CYCLE),
            Err(error) => {
                let target = link.read_link().unwrap_or_default();
                let message = format!("it is a link to {}: {error}", target.display());
                let error = io::Error::new(error.kind(), message);
                // It may have led to a folder, so no include pattern can rule it out.
                return unreadable(path, error);
            }
        };
        let is_in_source = real.starts_with(&self.source.root);
        if !is_in_source && self.drives.iter().any(|drive| real.starts_with(drive)) {
            return self.skipped(path, "it is a link into a drive of this job");
        }
        let found = self.source.locate(&path).and_then(|(tree, inside)| {
            if real.is_dir() {
                tree.folder(&inside).map(Target::Folder)
            } else {
                tree.metadata(&inside).map(Target::File)
            }
        });
        match found {
            Ok(Target::File(metadata)) => self.file(path, &real, &metadata),
            Ok(Target::Folder(_)) if self.stack.iter().any(|it| it.real.starts_with(&real)) => {
                self.skipped(path, CYCLE)
            }
            Ok(Target::Folder(folder)) => self.enter(Ok(folder), path, real, wanted),
            Err(error) => unreadable(path, error),
        }
    }

    fn enter(
        &mut self,
        folder: io::Result<Dir>,
        path: PathBuf,
        real: PathBuf,
        wanted: Wanted,
    ) -> Option<Found> {
        if self.drives.contains(&real) {
            return self.skipped(path, "it is a drive of this job");
        }
        match folder {
            Ok(folder) => {
                let mount = if_mount(path.clone(), &real);
                self.stack.push(Level::new(folder, path, real, wanted));
                mount
            }
            Err(error) => unreadable(path, error),
        }
    }

    fn skipped(&self, path: PathBuf, reason: &'static str) -> Option<Found> {
        let is_admitted = self.job.filter.admits(&path.to_string_lossy());
        is_admitted.then_some(Found { path, kind: FoundKind::Skipped(reason) })
    }

    /// Takes one step in the current folder, which may find nothing.
    fn step(&mut self) -> Option<Found> {
        let level = self.stack.last_mut()?;
        // What a job leaves out is not touched, and a spinning disk has had its inodes read in order.
        let takes_all = level.wanted == Wanted::Whole && self.job.options.filter.is_empty();
        if level.seen.is_empty() && takes_all && !self.spins {
            let folder = (&level.folder, level.real.as_path());
            level.seen = look_ahead(self.source.tree.file_system(), folder, level.names.as_slice());
        }
        if let Some(name) = level.names.next() {
            let seen = level.seen.pop_front().flatten();
            return self.visit(&name, seen);
        }
        if !level.has_more {
            let level = self.stack.pop()?;
            self.also_found = self.carry_folder(&level);
            return Some(Found { path: level.path, kind: FoundKind::Folder(level.visited) });
        }
        match level.read_more(self.spins) {
            Ok(()) => None,
            Err(error) => unreadable(self.stack.pop()?.path, error),
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let mut found = self.also_found.take();
        if !self.has_started {
            self.has_started = true;
            found = self.start();
        }
        while found.is_none() && !self.stack.is_empty() {
            found = self.step().or_else(|| self.also_found.take());
        }
        found
    }
}

impl Level {
    fn new(folder: Dir, path: PathBuf, real: PathBuf, wanted: Wanted) -> Self {
        Self {
            folder,
            path,
            real,
            wanted,
            names: Vec::new().into_iter(),
            seen: VecDeque::new(),
            last: None,
            has_more: true,
            visited: NameSum::default(),
            holds_any: false,
        }
    }

    fn read_more(&mut self, spins: bool) -> io::Result<()> {
        let read = SortedNames::read(&self.folder, NAMES_AT_ONCE, |entry| {
            let name = entry.file_name();
            let is_unseen = self.last.as_ref().is_none_or(|last| name > *last);
            Ok(if is_unseen { Some((name, entry.inode())) } else { None })
        })?;
        if spins {
            cache_inodes(&self.folder, &read.keys);
        }
        let names: Vec<_> = read.keys.into_iter().map(|(name, _)| name).collect();
        if let Some(last) = names.last() {
            self.last = Some(last.clone());
        }
        self.has_more = !read.is_complete;
        self.names = names.into_iter();
        Ok(())
    }
}

/// Reads inodes in the order of their numbers, so that a walk by name makes no seeks for them.
fn cache_inodes(folder: &Dir, entries: &[(OsString, u64)]) {
    let mut entries: Vec<_> = entries.iter().collect();
    entries.sort_by_key(|(_, inode)| *inode);
    for (name, _) in entries {
        let _ = folder.symlink_metadata(name);
    }
}

/// The kind of proof that has an entry of this name at its top.
fn proof_with(name: &OsStr) -> Option<ProofKind> {
    match name.to_str()? {
        mhl::FOLDER => Some(ProofKind::History),
        bagit::DECLARATION | bagit::INFO => Some(ProofKind::Bag),
        name => name.starts_with("tagmanifest-").then_some(ProofKind::Bag),
    }
}

fn unreadable(path: PathBuf, error: io::Error) -> Option<Found> {
    Some(Found { path, kind: FoundKind::Unreadable(error) })
}

fn if_mount(path: PathBuf, real: &Path) -> Option<Found> {
    system::is_top_of_volume(real).then(|| Found { path, kind: FoundKind::Mount(real.to_owned()) })
}

fn is_reparse_point(link: &Path) -> bool {
    link.read_link().is_ok_and(|target| target.to_string_lossy().starts_with(REPARSE_TARGET))
}

fn is_top_of_drive(source: &OpenSource, folder: &Path) -> bool {
    source.is_the_drive() && folder.as_os_str().is_empty()
}
