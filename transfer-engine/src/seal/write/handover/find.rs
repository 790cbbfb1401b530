//! Gathers the histories of a drive: its own, and those that came with its sources.
//!
//! A source's history is a set of blobs that lie apart. It gets its place on the drive only if all
//! of its files are there too, since no checker would pass it otherwise.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use manifest_core::{Code, DrivePath, Problem};
use manifest_io::mhl::{self, HashListReader, Link};
use manifest_io::{FileHash, HashKind};
use tempfile::TempPath;

use super::made::written;
use super::patterns;
use crate::api::{Fault, JobError, Warning};
use crate::base::file_count::FileCount;
use crate::drive::read::{Recorded, ignored_by};
use crate::drive::{HISTORY_BLOBS, plain_place, slashed};
use crate::run::Job;
use crate::seal::read::Healer;
use crate::seal::write::histories::{Author, Generation, Histories, History, path_in};
use crate::seal::write::subject::Subject;

pub(super) const TOOL: &str = "drivelift";
/// No drive has so many files that a generation would be longer.
const MAX_LENGTH: u64 = 16 << 30;
/// A path as the disk spells it.
pub(super) const SPELLING: &str = "coalesce(spelling, path)";

/// Gives a file of a history by its name.
type Opener<'a> = &'a dyn Fn(&str) -> Option<File>;

struct Finder<'a> {
    job: &'a Job,
    subject: &'a Subject,
    healer: Healer,
    kinds: BTreeSet<HashKind>,
    /// What the drive's own history must leave out for the sake of the others.
    patterns: Vec<String>,
}

/// The blobs of one history.
#[derive(Default)]
struct Blobs {
    /// The file of each, by its name.
    files: BTreeMap<String, String>,
    are_in_place: bool,
}

pub(super) fn find_histories(job: &Job, subject: &Subject) -> Result<Histories, JobError> {
    subject.files.table.write(&format!("CREATE INDEX by_spelling ON files ({SPELLING})"), [])?;
    let healer = Healer::new(
        &job.workers,
        &subject.drive.files,
        subject.old.as_ref().and_then(|it| it.drive),
    );
    let mut finder = Finder { job, subject, healer, kinds: BTreeSet::new(), patterns: Vec::new() };
    let mut found = history_blobs(subject)?;
    if found.remove("").is_some_and(|blobs| blobs.are_in_place) {
        return Err(finder.refusal("its manifest lists the files of one at its top".into()));
    }
    let mut all: Vec<History> = Vec::new();
    for (top, blobs) in found.into_iter().rev().filter(|(_, it)| it.files.contains_key(mhl::CHAIN))
    {
        match finder.of_source(&top, &blobs, &all) {
            Ok(history) => all.push(history),
            Err(why) => {
                let (folder, why) =
                    (subject.drive.path_of(top.trim_end_matches('/')), why.to_string());
                job.reporter.warn(Warning::HistoryNotCarriedOn { folder, why });
            }
        }
    }
    all.push(finder.of_drive()?);
    // Only MHL 1 has that function.
    finder.kinds.remove(&HashKind::Xxh32);
    if finder.kinds.is_empty() {
        finder.kinds.insert(HashKind::Xxh64);
    }
    Ok(Histories { all, kinds: finder.kinds.into_iter().collect() })
}

/// By the tops of their histories.
fn history_blobs(subject: &Subject) -> Result<BTreeMap<String, Blobs>, Fault> {
    let mut all = BTreeMap::<_, Blobs>::new();
    for (blob, file) in &subject.files.history_blobs {
        let is_apart = file.starts_with(HISTORY_BLOBS);
        let place =
            if is_apart { slashed(&plain_place(subject.handover, blob)?) } else { file.clone() };
        let Some((top, name)) = place.rsplit_once(&path_in("", "")) else { continue };
        if (top.is_empty() || top.ends_with('/')) && !name.contains('/') {
            let blobs = all.entry(top.to_owned()).or_default();
            blobs.files.entry(name.to_owned()).or_insert_with(|| file.clone());
            blobs.are_in_place |= !is_apart;
        }
    }
    Ok(all)
}

impl Finder<'_> {
    fn refusal(&self, why: String) -> JobError {
        let drive = self.subject.drive.path().to_owned();
        JobError::CannotHandOver { drive, what: "have an ASC MHL history", why }
    }

    fn shown(&self, top: &str, name: &str) -> PathBuf {
        self.subject.drive.path_of(path_in(top, name))
    }

    fn of_drive(&mut self) -> Result<History, JobError> {
        let Subject { drive, old, .. } = self.subject;
        let has_chain = drive.files.tree.metadata(path_in("", mhl::CHAIN)).is_ok();
        let generations = match self.on_drive("") {
            Ok(generations) => generations,
            Err(why) if old.as_ref().is_some_and(|old| old.handover().mhl) => {
                let why = format!("{why}; a new one is begun");
                self.job
                    .reporter
                    .warn(Warning::HistoryNotCarriedOn { folder: drive.path().to_owned(), why });
                Vec::new()
            }
            Err(why) if has_chain => return Err(self.refusal(why.to_string())),
            Err(_) => Vec::new(),
        };
        let recorded = self.recorded_by_others("", &generations)?;
        self.note_kinds(&recorded, &generations, |_| Ok(()))?;
        let mut patterns = recorded.patterns;
        patterns::add(&mut patterns, patterns::of_every_drive(self.subject));
        patterns::add(&mut patterns, self.patterns.drain(..));
        Ok(History { top: String::new(), generations, patterns, is_fixed: false })
    }

    /// `inner` has those that were found before it, among them all that lie within it.
    fn of_source(
        &mut self,
        top: &str,
        blobs: &Blobs,
        inner: &[History],
    ) -> Result<History, JobError> {
        let Subject { drive, files, .. } = self.subject;
        let open = |name: &str| drive.files.file(blobs.files.get(name)?).ok();
        let mut generations = self.read(top, &open, &[&open])?;
        generations.iter_mut().for_each(|it| it.author = Author::Source);
        let is_continued = |longer: &Vec<Generation>| {
            longer.len() > generations.len()
                && longer.iter().zip(&generations).all(|(a, b)| a.link == b.link)
        };
        if !blobs.are_in_place
            && let Some(longer) = self.on_drive(top).ok().filter(is_continued)
        {
            generations.extend(longer.into_iter().skip(generations.len()));
        }
        let recorded = self.recorded_by_others(top, &generations)?;
        let mut missing = FileCount::default();
        let query = format!("SELECT 1 FROM files WHERE {SPELLING} = ?");
        self.note_kinds(&recorded, &generations, |path| {
            if !files.table.any(&query, [[top, path].concat()])? {
                missing.add(path);
            }
            Ok(())
        })?;
        if drive.files.tree.folder(top.as_ref()).is_err() {
            missing.add("its folder");
        }
        if let Some(missing) = missing.described().filter(|_| !blobs.are_in_place) {
            let problem = Problem::new(Code::Missing, format!("this drive lacks {missing}"));
            return Err(JobError::invalid(&self.shown(top, mhl::CHAIN))(problem));
        }
        if blobs.are_in_place {
            self.leave_out_unrecorded(top, &recorded, inner)?;
        }
        self.patterns.extend(recorded.patterns.iter().filter_map(|it| patterns::within(top, it)));
        Ok(History {
            top: top.to_owned(),
            generations,
            patterns: recorded.patterns,
            is_fixed: blobs.are_in_place,
        })
    }

    /// A file belongs to the nearest history above it, even if that cannot be added to.
    fn leave_out_unrecorded(
        &mut self,
        top: &str,
        recorded: &Recorded,
        inner: &[History],
    ) -> Result<(), JobError> {
        let ignored = ignored_by(&recorded.patterns, &self.shown(top, mhl::CHAIN))?;
        let inner = Vec::from_iter(inner.iter().rev().take_while(|it| it.top.starts_with(top)));
        let (mut unrecorded, end) =
            (FileCount::default(), format!("{}0", top.trim_end_matches('/')));
        let query = format!("SELECT {SPELLING} FROM files WHERE {SPELLING} BETWEEN ? AND ?");
        self.subject.files.table.for_each(&query, (top, end), |row| {
            let path: String = row.get(0)?;
            if let Some(inside) = path.strip_prefix(top)
                && !inner.iter().any(|it| path.starts_with(&it.top))
                && !ignored.matched_path_or_any_parents(inside, false).is_ignore()
                && recorded.get(inside)?.is_none()
            {
                unrecorded.add(inside);
                self.patterns.push(patterns::exactly(&path));
            }
            Ok(())
        })?;
        if let Some(files) = unrecorded.described() {
            let why = format!("the manifest lists it as it is; so no history has {files}");
            let folder = self.subject.drive.path_of(top.trim_end_matches('/'));
            self.job.reporter.warn(Warning::HistoryNotCarriedOn { folder, why });
        }
        Ok(())
    }

    fn recorded_by_others(
        &self,
        top: &str,
        generations: &[Generation],
    ) -> Result<Recorded, JobError> {
        let mut recorded = Recorded::new()?;
        for generation in generations.iter().filter(|it| it.author != Author::Seal) {
            let file = File::open(&**generation.file).map_err(Fault::temporary)?;
            recorded.add(&self.job.reporter, &self.shown(top, &generation.link.name), file)?;
        }
        Ok(recorded)
    }

    /// Takes the functions that it needs to check a history, and visits the path of each of its files.
    fn note_kinds(
        &mut self,
        recorded: &Recorded,
        generations: &[Generation],
        mut visit: impl FnMut(&str) -> Result<(), Fault>,
    ) -> Result<(), JobError> {
        self.kinds.extend(&recorded.folder_kinds);
        self.kinds
            .extend(generations.iter().flat_map(|it| &it.head.root).map(|it| it.content.kind));
        Ok(recorded.each(&ignored_by(&recorded.patterns, self.subject.drive.path())?, |file| {
            if file.is_reference {
                return Ok(());
            }
            if !file.hashes.iter().any(|hash| self.kinds.contains(&hash.kind)) {
                self.kinds.extend(file.fastest_kind());
            }
            visit(&file.path)
        })?)
    }

    /// The history that lies at `top`, healed from the old seal if need be.
    fn on_drive(&self, top: &str) -> Result<Vec<Generation>, JobError> {
        let in_place = |name: &str| self.subject.drive.files.file(path_in(top, name)).ok();
        let healed = |name: &str| {
            let (documents, path) = (&self.subject.old.as_ref()?.documents, path_in(top, name));
            self.healer.document(documents.iter().find(|it| it.path == path)?).ok()?
        };
        let openers: [Opener; 2] = [&in_place, &healed];
        self.read(top, &in_place, &openers)
            .or_else(|why| self.read(top, &healed, &openers).map_err(|_| why))
    }

    /// Takes each generation from the first of the `openers` that has it as the chain says.
    fn read(
        &self,
        top: &str,
        open_chain: Opener,
        openers: &[Opener],
    ) -> Result<Vec<Generation>, JobError> {
        let invalid = |name: &str, problem| JobError::invalid(&self.shown(top, name))(problem);
        let lost =
            |name: &str| invalid(name, Problem::new(Code::Missing, "it is missing or damaged"));
        let chain = open_chain(mhl::CHAIN).ok_or_else(|| lost(mhl::CHAIN))?;
        let (mut generations, mut names) = (Vec::new(), BTreeSet::new());
        for link in mhl::read_chain(chain).map_err(|it| invalid(mhl::CHAIN, it))? {
            if DrivePath::safe_segment(&link.name) != link.name
                || !names.insert(DrivePath::fold(&link.name))
            {
                return Err(invalid(
                    &link.name,
                    Problem::new(Code::FilePath, "NTFS cannot hold it under this name"),
                ));
            }
            let mut copies = openers.iter().filter_map(|open| open(&link.name));
            let file = copies
                .find_map(|file| checked_copy(file, &link))
                .ok_or_else(|| lost(&link.name))?;
            let reader = HashListReader::new(File::open(&**file).map_err(Fault::temporary)?);
            let head = reader.map_err(|it| invalid(&link.name, it))?.head().clone();
            let author = if head.tool == TOOL { Author::Seal } else { Author::Other };
            generations.push(Generation { link, head, file, author });
        }
        Ok(generations)
    }
}

fn checked_copy(file: File, link: &Link) -> Option<Arc<TempPath>> {
    let copy = written(|output| {
        io::copy(&mut file.take(MAX_LENGTH), output).map(drop).map_err(Fault::temporary)
    })
    .ok()?;
    (FileHash::of(link.c4.kind, File::open(&**copy).ok()?).ok()? == link.c4).then_some(copy)
}
