//! Finds the original of a drive's file among the source folders.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::{Blob, DrivePath, Extent, Md5, SideFile};
use manifest_io::{MAX_SIDE_FILE_LENGTH, read_path_map, write_path_map};
use unicode_normalization::UnicodeNormalization;

use crate::api::{Failure, FailureKind, Fault, JobError, Remedy, Warning};
use crate::base::disk::{Cursor, FileStamp, Tree, if_found, read_limited, real_path, system};
use crate::run::pipeline::{InputFile, PathMatcher, Workers};
use crate::run::{Job, Origin, Reporter};

pub(super) struct Originals {
    roots: Vec<Arc<PathMatcher>>,
    map_path: Option<PathBuf>,
    /// The path map. A file that could not be found is added with no target.
    map: RefCell<BTreeMap<DrivePath, Option<String>>>,
    lines_read: usize,
}

/// A place where a file might be.
type Candidate = (Arc<PathMatcher>, PathBuf);

/// A file that has the wanted bytes.
pub(super) struct Original {
    pub origin: Origin,
    pub stamp: FileStamp,
}

impl Originals {
    /// A path map that does not exist yet counts as empty.
    pub fn open(
        reporter: &Reporter,
        folders: &[PathBuf],
        map_path: Option<PathBuf>,
    ) -> Result<Self, JobError> {
        let open = |folder: &PathBuf| {
            let tree = Tree::open(folder).map_err(JobError::io("read the source", folder))?;
            let tree = Arc::new(tree);
            reporter.watch(&tree);
            Ok(PathMatcher::new(tree))
        };
        let roots = folders.iter().map(open).collect::<Result<_, JobError>>()?;
        let mut map = BTreeMap::new();
        if let Some(path) = map_path.as_deref()
            && let Some(file) =
                if_found(File::open(path)).map_err(JobError::io("read the path map", path))?
        {
            map.extend(read_path_map(file).map_err(JobError::invalid(path))?);
        }
        Ok(Self { roots, map_path, lines_read: map.len(), map: RefCell::new(map) })
    }

    pub fn is_empty(&self) -> bool {
        self.roots.is_empty() && self.map_path.is_none()
    }

    /// The first file that has the blob's length and, if several do, the hashes of `extents`.
    pub async fn find(
        &self,
        workers: &Workers,
        priority: u64,
        blob: &Blob,
        extents: &[Extent],
    ) -> Result<Original, Fault> {
        let mut candidates: Vec<Original> = Vec::new();
        let mut has_namesake = false;
        for (files, path) in self.places(&blob.file, Some(blob.path.as_str())) {
            let Ok((_, stamp)) = files.open(&mut Cursor::default(), &path) else { continue };
            has_namesake = true;
            let is_known = stamp.inode != 0 && candidates.iter().any(|known| known.stamp == stamp);
            if stamp.length == blob.length && !is_known {
                candidates.push(Original {
                    origin: Origin::File(InputFile::listed(&files, path, blob.length)),
                    stamp,
                });
            }
        }
        // A lone candidate is checked as it is read.
        let is_lone = candidates.len() == 1;
        for candidate in candidates {
            if is_lone
                || candidate
                    .origin
                    .damaged(workers, priority, extents, |_| {})
                    .await
                    .is_ok_and(|bad| bad.is_empty())
            {
                return Ok(candidate);
            }
        }
        let file = &blob.file;
        let message = match self.target_of(file) {
            Some(real) if self.mapped(file).is_none() => {
                format!("the path map leads {file} to {real}, which does not exist")
            }
            Some(real) => format!("the path map leads {file} to {real}, which has other bytes"),
            None if has_namesake => {
                format!("the sources have {file}, but it has changed since it was hashed")
            }
            None => format!("no source has {file}"),
        };
        let mut failure = Failure::new(FailureKind::Missing, message);
        if !has_namesake && self.target_of(file).is_none() {
            failure.remedy = Some(Remedy::AddSource);
        }
        self.note_unresolved(file);
        Err(failure.into())
    }

    /// The bytes of a side file, if some source has it.
    pub fn side_file(&self, file: &SideFile) -> Option<Vec<u8>> {
        self.places(&file.path, None).into_iter().find_map(|(files, path)| {
            read_limited(files.file(path).ok()?, MAX_SIDE_FILE_LENGTH)
                .ok()
                .filter(|bytes| Md5::of(bytes) == file.hash)
        })
    }

    pub fn note_unresolved(&self, file: &DrivePath) {
        if self.map_path.is_some() && self.target_of(file).is_none() {
            self.map.borrow_mut().entry(file.clone()).or_default();
        }
    }

    /// The mapped place, then the path under each root with its leading folders dropped one by one.
    /// The blob's own name is tried too, since the drive may have a safer one than the source.
    fn places(&self, file: &DrivePath, blob: Option<&str>) -> Vec<Candidate> {
        let mut spellings = vec![file.segments().collect::<Vec<_>>()];
        spellings
            .extend(blob.map(|blob| blob.split('/').collect()).filter(|own| *own != spellings[0]));
        let tails = spellings
            .iter()
            .flat_map(|all| (0..all.len()).map(|from| all[from..].iter().collect::<PathBuf>()));
        let under_roots =
            tails.flat_map(|tail| self.roots.iter().map(move |root| (root.clone(), tail.clone())));
        self.mapped(file).into_iter().chain(under_roots).collect()
    }

    /// The real path that the map gives. An editor may have changed the Unicode form of a line.
    fn target_of(&self, file: &DrivePath) -> Option<String> {
        let map = self.map.borrow();
        let spellings =
            [file.to_string(), file.as_str().nfc().collect(), file.as_str().nfd().collect()];
        spellings.into_iter().find_map(|text| map.get(&DrivePath::new(text).ok()?)?.clone())
    }

    fn mapped(&self, file: &DrivePath) -> Option<Candidate> {
        let beside_map = self.map_path.as_deref()?.parent().unwrap_or(Path::new(""));
        let real = self.target_of(file)?;
        let spellings = [real.nfc().collect(), real.nfd().collect(), real.clone()];
        let real = spellings.iter().rev().find_map(|text| real_path(beside_map.join(text)).ok())?;
        let tree = Tree::open(real.parent()?).ok()?;
        Some((PathMatcher::new(Arc::new(tree)), real.file_name()?.into()))
    }

    /// Adds the files that were not found to the path map, for the user to fill in.
    pub fn save_unresolved(&self, job: &Job) {
        let map = self.map.borrow();
        let is_due = map.len() > self.lines_read && !job.options.dry_run;
        let (Some(path), true) = (self.map_path.as_deref(), is_due) else { return };
        job.reporter.warn(match replace(path, &write_path_map(&*map)) {
            Ok(()) => Warning::PathMapExtended { map: path.to_owned() },
            Err(error) => {
                Warning::PathMapNotWritten { map: path.to_owned(), cause: error.to_string() }
            }
        });
    }
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    let partial = path.with_added_extension("partial");
    let mut file = File::create(&partial)?;
    io::Write::write_all(&mut file, text.as_bytes())?;
    system::sync_file(&file)?;
    std::fs::rename(partial, path)
}
