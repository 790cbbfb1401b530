//! Tells which blobs, links and folders have gone from the sources. A series records them as
//! deleted, and those on the job's drives are pruned on request.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use manifest_core::{BlobPath, Node, NodeKind, NodePath};
use manifest_io::companions::{NodeLine, ShippedLine, SourceId};

use super::open_source::OpenSource;
use crate::api::{Fault, JobOptions, Warning};
use crate::base::file_count::FileCount;
use crate::fill::Drives;
use crate::run::Job;

/// Finds the sources that would give a blob.
struct Coverage<'a> {
    job: &'a Job,
    /// A folder by what its blobs' paths start with, and a single file by its blob's path.
    by_blob: HashMap<String, Vec<&'a OpenSource>>,
}

impl<'a> Coverage<'a> {
    pub fn new(job: &'a Job, sources: &'a [OpenSource]) -> Self {
        let mut by_blob: HashMap<_, Vec<_>> = HashMap::new();
        for source in sources {
            let key = match &source.file {
                Some(file) => source.blob_path(file).map(|path| path.to_string()).ok(),
                None => Some(source.destination.folder()),
            };
            if let Some(key) = key {
                by_blob.entry(key).or_default().push(source);
            }
        }
        Self { job, by_blob }
    }

    /// Whether the blob is one that these sources would give, and none of them has its file.
    pub fn is_gone(&self, path: &BlobPath) -> bool {
        let text = path.as_str();
        let folders = text.match_indices('/').map(|(at, _)| &text[..=at]);
        let mut is_covered = false;
        for source in folders.chain([text]).filter_map(|key| self.by_blob.get(key)).flatten() {
            if let Some(file) = admitted_file(&self.job.options, source, path) {
                is_covered = true;
                if !source.lacks(&file) {
                    return false;
                }
            }
        }
        is_covered
    }
}

fn admitted_file(options: &JobOptions, source: &OpenSource, path: &BlobPath) -> Option<PathBuf> {
    let file = source.file_of(path)?;
    if options.filter.admits(&file.to_string_lossy()) { Some(file) } else { None }
}

/// Picks each blob that came from one of the sources, which now lacks its file.
pub(super) struct Pruning<'a> {
    coverage: Coverage<'a>,
    by_place: HashMap<i64, Vec<&'a OpenSource>>,
    /// The places of the sources that are empty, and of the folders whose volume is not there.
    absent: HashSet<i64>,
    empty: Vec<PathBuf>,
    on_absent_volumes: RefCell<FileCount>,
    of_other_sources: RefCell<FileCount>,
}

impl<'a> Pruning<'a> {
    /// `absent` are the mounts that an earlier run found, and this one did not.
    pub fn new(job: &'a Job, sources: &'a [OpenSource], absent: &BTreeSet<SourceId>) -> Self {
        let mut absent: HashSet<_> = absent.iter().map(|mount| mount.place).collect();
        let mut by_place: HashMap<_, Vec<_>> = HashMap::new();
        let mut empty = Vec::new();
        for source in sources {
            by_place.entry(source.group.source.place).or_default().push(source);
            // This is what a mount point looks like when its disk is not mounted.
            if source.is_empty() {
                empty.push(source.root.clone());
                absent.insert(source.place_of("".as_ref()));
            }
        }
        Self {
            coverage: Coverage::new(job, sources),
            by_place,
            absent,
            empty,
            on_absent_volumes: RefCell::default(),
            of_other_sources: RefCell::default(),
        }
    }

    /// Whether the sources lack something of the shipment that the walk has not found.
    pub fn is_absent(&self, line: &ShippedLine) -> bool {
        let NodePath::Inside(path) = &line.path else { return false };
        match line.node() {
            Some(node) => self.lacks_node(&node, line.source),
            None if line.snapshot.is_some() => false,
            None if line.source == SourceId::UNKNOWN => self.coverage.is_gone(path),
            None => self.source_of(line.source).is_some() && self.picks(path, line.source),
        }
    }

    pub fn picks(&self, path: &BlobPath, from: SourceId) -> bool {
        let Some(source) = self.source_of(from) else {
            if self.coverage.is_gone(path) {
                self.of_other_sources.borrow_mut().add(path.as_str());
            }
            return false;
        };
        let Some(file) = admitted_file(&self.coverage.job.options, source, path) else {
            return false;
        };
        if !source.lacks(&file) {
            return false;
        }
        if self.is_on_absent_volume(source, &file) {
            self.on_absent_volumes.borrow_mut().add(path.as_str());
            return false;
        }
        true
    }

    pub fn picks_node(&self, line: &NodeLine) -> bool {
        self.lacks_node(&line.node, line.source)
    }

    fn lacks_node(&self, node: &Node, from: SourceId) -> bool {
        let (Some(source), NodePath::Inside(path)) = (self.source_of(from), &node.path) else {
            return false;
        };
        let Some(file) = admitted_file(&self.coverage.job.options, source, path) else {
            return false;
        };
        let is_gone = match (source.path_of(&file).symlink_metadata(), &node.kind) {
            (Ok(found), NodeKind::Link { .. }) => !found.is_symlink(),
            (Ok(found), NodeKind::Folder { .. }) => found.is_file(),
            (Err(_), _) => source.lacks(&file),
        };
        is_gone && !self.is_on_absent_volume(source, &file)
    }

    fn source_of(&self, id: SourceId) -> Option<&OpenSource> {
        self.by_place
            .get(&id.place)?
            .iter()
            .copied()
            .find(|source| source.group.source.is_same_as(id))
    }

    fn is_on_absent_volume(&self, source: &OpenSource, file: &Path) -> bool {
        file.ancestors().skip(1).any(|folder| self.absent.contains(&source.place_of(folder)))
    }

    /// Counts what is picked, and warns of blobs that only look as if they had gone.
    pub fn count(&self, drives: &Drives) -> Result<u64, Fault> {
        for folder in &self.empty {
            self.coverage.job.reporter.warn(Warning::EmptySource { folder: folder.clone() });
        }
        self.on_absent_volumes.take();
        let mut count = 0;
        drives.each_blob(|blob, from| count += u64::from(self.picks(&blob.path, from)))?;
        drives.each_node(|line| count += u64::from(self.picks_node(line)))?;
        for (left, origin) in [
            (&self.of_other_sources, "another source"),
            (&self.on_absent_volumes, "a volume that is not mounted now"),
        ] {
            if let Some(blobs) = left.take().described() {
                self.coverage.job.reporter.warn(Warning::NotPruned { blobs, origin });
            }
        }
        Ok(count)
    }
}
