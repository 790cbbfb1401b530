//! Adds a generation to each history, the innermost first.
//!
//! A checker holds a tree to every generation, and the format has no way to say that a file has been
//! replaced or removed. So the generations that earlier seals of this drive wrote lose the records that
//! no longer hold. No other generation is ever changed.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::BufWriter;

use manifest_core::DrivePath;
use manifest_io::companions::HandoverKind;
use manifest_io::mhl::{
    self, Action, FileRecord, HashListReader, HashListWriter, Head, Link, Process, Record,
};
use manifest_io::{FileHash, HashKind};

use super::find::TOOL;
use super::made::{Made, written};
use super::patterns;
use super::tree::{Entry, HashedTree};
use crate::api::{Fault, JobError, Warning};
use crate::base::file_count::FileCount;
use crate::drive::read::{Recorded, RecordedFile, ignored_by};
use crate::run::Job;
use crate::seal::write::histories::{Author, Generation, History, path_in};
use crate::seal::write::options::Occasion;
use crate::seal::write::subject::Subject;

const MAX_NAME_CHARACTERS: usize = 50;

struct Renewal<'a> {
    job: &'a Job,
    subject: &'a Subject,
    tree: HashedTree,
    now: jiff::Timestamp,
    /// The C4 ID of each generation of the histories that are done, by its path on the drive.
    done: HashMap<String, FileHash>,
}

type Writer<'a> = HashListWriter<&'a mut BufWriter<File>>;

/// Returns the files of all histories that the manifest does not list.
pub(super) fn carry_on(
    job: &Job,
    subject: &Subject,
    now: jiff::Timestamp,
) -> Result<Vec<Made>, Fault> {
    let all = &subject.histories.all;
    let ignored =
        ignored_by(&all.last().ok_or_else(Fault::lost_work)?.patterns, subject.drive.path())?;
    let tree = HashedTree::of(&job.reporter, subject, &ignored)?;
    let mut renewal = Renewal { job, subject, tree, now, done: HashMap::new() };
    // The last generation of each history that is done, and that no other has taken up yet.
    let (mut latest, mut made) = (Vec::<String>::new(), Vec::new());
    for (index, history) in all.iter().enumerate() {
        let first_inner = latest.iter().rposition(|path| !path.starts_with(&history.top));
        let inner = latest.split_off(first_inner.map_or(0, |index| index + 1));
        let mut generations = history.generations.clone();
        if !history.is_fixed {
            generations = renewal.renewed(index, history, &inner)?;
            made.extend(files_of(history, &generations)?);
        }
        let paths =
            generations.iter().map(|it| (path_in(&history.top, &it.link.name), it.link.c4.clone()));
        latest.extend(paths.clone().next_back().map(|(path, _)| path));
        renewal.done.extend(paths);
    }
    Ok(made)
}

/// The chain comes last, so that it never names what is not there.
fn files_of(history: &History, generations: &[Generation]) -> Result<Vec<Made>, Fault> {
    let mut made = Vec::new();
    for Generation { link, file, author, .. } in generations {
        let kind = if *author == Author::Other {
            HandoverKind::ForeignHistory
        } else {
            HandoverKind::History
        };
        made.push(Made::new(kind, path_in(&history.top, &link.name), file.clone())?);
    }
    let chain = mhl::write_chain(generations.iter().map(|it| &it.link));
    made.push(Made::with_bytes(HandoverKind::History, path_in(&history.top, mhl::CHAIN), &chain)?);
    Ok(made)
}

impl Renewal<'_> {
    /// `inner` has the last generation of each history that lies right within it.
    fn renewed(
        &self,
        index: usize,
        history: &History,
        inner: &[String],
    ) -> Result<Vec<Generation>, Fault> {
        let (mut generations, mut recorded) = (Vec::new(), Recorded::new()?);
        let (head, mut has_news) = (self.next_head(index, history)?, false);
        for old in &history.generations {
            let revised = if old.author == Author::Seal {
                self.revised(index, history, old, &head)?
            } else {
                None
            };
            has_news |= revised.is_some();
            let generation = revised.unwrap_or_else(|| old.clone());
            let file = File::open(&**generation.file).map_err(Fault::temporary)?;
            recorded.add(&self.job.reporter, generation.link.name.as_ref(), file)?;
            generations.push(generation);
        }
        let last = generations.last().filter(|it| it.author == Author::Seal);
        has_news |= last
            .is_none_or(|last| (&last.head.root, &last.head.ignore) != (&head.root, &head.ignore));
        let next = write(self.next_name(history), head, |writer| {
            has_news |= self.add_entries(index, history, &recorded, writer)?;
            for path in inner {
                let (c4, path) = (self.done[path].clone(), path[history.top.len()..].to_owned());
                has_news |= recorded.get(&path)?.is_none();
                writer.add(&Record::Reference { line: 0, path, c4 }).map_err(Fault::temporary)?;
            }
            Ok(())
        })?;
        generations.extend(has_news.then_some(next));
        if self.job.reporter.is_halted() { Err(Fault::interrupted()) } else { Ok(generations) }
    }

    /// `None` if all its records hold.
    fn revised(
        &self,
        index: usize,
        history: &History,
        old: &Generation,
        next: &Head,
    ) -> Result<Option<Generation>, Fault> {
        let invalid =
            JobError::invalid(&self.subject.drive.path_of(path_in(&history.top, &old.link.name)));
        let reader = HashListReader::new(File::open(&**old.file).map_err(Fault::temporary)?)
            .map_err(&invalid)?;
        // A pattern may name a folder that has been deleted.
        let (mut head, patterns) = (old.head.clone(), HashSet::<_>::from_iter(&next.ignore));
        head.ignore.retain(|pattern| patterns.contains(pattern));
        let mut has_lost_any = head != old.head;
        let revised = write(old.link.name.clone(), head, |writer| {
            for record in reader.take_while(|_| !self.job.reporter.is_halted()) {
                match record.map_err(&invalid)? {
                    record if self.holds(index, history, &record)? => {
                        writer.add(&record).map_err(Fault::temporary)?
                    }
                    _ => has_lost_any = true,
                }
            }
            Ok(())
        })?;
        Ok(has_lost_any.then_some(revised))
    }

    fn holds(&self, index: usize, history: &History, record: &Record) -> Result<bool, Fault> {
        Ok(match record {
            Record::File(old) => matches!(self.tree.get(index, &old.path)?,
                Some(Entry::File { hashes, .. }) if old.hashes.iter().all(|(hash, _)| hashes.contains(hash))),
            Record::Folder { path, hashes: old } => matches!(self.tree.get(index, path)?,
                Some(Entry::Folder(hashes)) if old.iter().all(|hash| hashes.contains(hash))),
            Record::Reference { path, c4, .. } => {
                self.done.get(&[history.top.as_str(), path].concat()) == Some(c4)
            }
        })
    }

    /// Adds every folder, and the files that are new or have just been read. Returns whether there
    /// were any of those.
    fn add_entries(
        &self,
        index: usize,
        history: &History,
        recorded: &Recorded,
        writer: &mut Writer,
    ) -> Result<bool, Fault> {
        let (mut has_files, mut failed) = (false, FileCount::default());
        self.tree.each(index, |path, entry| {
            let record = match entry {
                Entry::Folder(hashes) => Record::Folder { path, hashes },
                Entry::File { size, hashes, was_known } => {
                    let old =
                        if history.generations.is_empty() { None } else { recorded.get(&path)? };
                    if was_known && old.is_some() {
                        return Ok(());
                    }
                    let action = action_of(&hashes, old.as_ref());
                    if action == Action::Failed {
                        failed.add(&path);
                    }
                    has_files = true;
                    let hashes = hashes.into_iter().map(|hash| (hash, action)).collect();
                    Record::File(FileRecord {
                        path,
                        size: Some(size),
                        hashes,
                        ..FileRecord::default()
                    })
                }
            };
            writer.add(&record).map_err(Fault::temporary)
        })?;
        if let Some(files) = failed.described() {
            let folder = self.subject.drive.path_of(history.top.trim_end_matches('/'));
            self.job.reporter.warn(Warning::DiffersFromHistory { folder, files });
        }
        Ok(has_files)
    }

    fn next_head(&self, index: usize, history: &History) -> Result<Head, Fault> {
        let mut ignore = history.patterns.clone();
        if history.top.is_empty() {
            patterns::add(&mut ignore, self.tree.left_out.iter().cloned());
        }
        let is_copy = self.subject.occasion == Occasion::AfterFilling;
        Ok(Head {
            created: format!("{:.0}", self.now),
            host: gethostname::gethostname().to_string_lossy().into_owned(),
            tool: TOOL.into(),
            version: env!("CARGO_PKG_VERSION").into(),
            process: if is_copy { Process::Transfer } else { Process::InPlace },
            root: match self.tree.get(index, "")? {
                Some(Entry::Folder(hashes)) => hashes,
                // An outer history leaves its folder out.
                _ => Vec::new(),
            },
            ignore,
        })
    }

    fn next_name(&self, history: &History) -> String {
        let number_of =
            |it: &Generation| it.link.name.split(['_', '.']).next()?.parse::<u32>().ok();
        let last = history.generations.iter().filter_map(number_of).max().unwrap_or(0);
        let number = u64::from(last).max(history.generations.len() as u64) + 1;
        // The folder that a drive is mounted at says nothing of it.
        let folder =
            history.top.rsplit('/').nth(1).unwrap_or(self.subject.survey.header.drive_id.as_str());
        let folder =
            String::from_iter(folder.replace(['/', '%'], "_").chars().take(MAX_NAME_CHARACTERS));
        let name = format!("{number:04}_{folder}_{}.mhl", self.now.strftime("%Y-%m-%d_%H%M%SZ"));
        DrivePath::safe_segment(&name).into_owned()
    }
}

fn action_of(hashes: &[FileHash], old: Option<&RecordedFile>) -> Action {
    let is_comparable = |old: &&FileHash| hashes.iter().any(|hash| hash.kind == old.kind);
    let mut comparable = old.iter().flat_map(|old| &old.hashes).filter(is_comparable).peekable();
    if comparable.peek().is_none() {
        Action::Original
    } else if comparable.all(|old| hashes.contains(old)) {
        Action::Verified
    } else {
        Action::Failed
    }
}

fn write(
    name: String,
    head: Head,
    add: impl FnOnce(&mut Writer) -> Result<(), Fault>,
) -> Result<Generation, Fault> {
    let file = written(|output| {
        let mut writer = HashListWriter::new(output, &head);
        add(&mut writer)?;
        writer.finish().map(drop).map_err(Fault::temporary)
    })?;
    let c4 = File::open(&**file).and_then(|file| FileHash::of(HashKind::Sha512, file));
    Ok(Generation {
        link: Link { name, c4: c4.map_err(Fault::temporary)? },
        head,
        file,
        author: Author::Seal,
    })
}
