//! Frees the places of a handover's files. Only what a seal has written is deleted, and anything else
//! there is set aside.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;

use manifest_core::DrivePath;
use manifest_io::companions::{Document, HandoverKind, SealRecord};
use manifest_io::{bagit, mhl};

use crate::api::{Fault, SetAsideCause};
use crate::drive::read::check_document;
use crate::drive::write::{DriveWriter, SealWriter};
use crate::run::Job;
use crate::seal::write::histories::path_in;
use crate::seal::write::subject::Subject;

pub(crate) struct InTheWay<'a> {
    pub job: &'a Job,
    pub subject: &'a Subject,
    pub drive: &'a DriveWriter,
    pub writer: &'a SealWriter,
}

impl InTheWay<'_> {
    /// Comes before the folders are hashed, since a card's may have held nothing else any more.
    pub fn clear_dropped_histories(&self) -> Result<(), Fault> {
        let kept = self.subject.histories.by_top();
        for (path, old) in by_path(self.subject.old.as_ref()) {
            let Some((top, _)) = path.rsplit_once(&path_in("", "")) else { continue };
            if !kept.contains_key(top) {
                self.clear(path, Some(old))?;
                let folders = Path::new(path).ancestors().skip(1).filter_map(Path::to_str);
                folders.for_each(|folder| self.writer.remove_folder_if_empty(folder));
            }
        }
        if self.subject.handover.bagit {
            self.drive.open_folder(&DrivePath::new(bagit::PAYLOAD)?, None)?;
        }
        Ok(())
    }

    /// Returns the paths of the documents that are in their places already.
    pub fn clear_for(&self, record: &SealRecord) -> Result<HashSet<String>, Fault> {
        let files = &self.subject.drive.files;
        let (old, new) = (by_path(self.subject.old.as_ref()), by_path(Some(record)));
        let mut paths =
            BTreeSet::from_iter(old.keys().chain(new.keys()).map(|path| path.to_string()));
        // A checker takes every generation that it finds, in the chain or not.
        for history in self.subject.histories.all.iter().filter(|it| !it.is_fixed) {
            let folder = files.tree.folder(path_in(&history.top, "").as_ref());
            for entry in folder.and_then(|it| it.entries()).into_iter().flatten().flatten() {
                let name = entry.file_name().to_string_lossy().into_owned();
                let path = path_in(&history.top, &name);
                paths.extend(
                    (HandoverKind::History.has_place_at(&path) && !name.starts_with("._"))
                        .then_some(path),
                );
            }
        }
        let mut unchanged = HashSet::new();
        for path in paths {
            if new.get(&*path).is_some_and(|it| check_document(files, it).is_ok()) {
                unchanged.insert(path);
            } else if self.is_start_of_chain(&path, &new) {
                self.writer.remove(&path)?;
            } else {
                self.clear(&path, old.get(&*path).copied())?;
            }
        }
        Ok(unchanged)
    }

    /// Whether the file is a chain, and the next one has all its generations.
    fn is_start_of_chain(&self, path: &str, new: &HashMap<&str, &Document>) -> bool {
        let Some(folder) = path.strip_suffix(mhl::CHAIN) else { return false };
        let links =
            self.subject.drive.files.file(path).ok().and_then(|it| mhl::read_chain(it).ok());
        links.is_some_and(|links| {
            links.iter().all(|link| new.contains_key(&*[folder, &link.name].concat()))
        })
    }

    fn clear(&self, path: &str, old: Option<&Document>) -> Result<(), Fault> {
        let is_own = |old: &Document| {
            old.handover_kind() != Some(HandoverKind::ForeignHistory)
                && check_document(&self.subject.drive.files, old).is_ok()
        };
        if self.subject.files.version_of(path)?.is_some() {
            // It has become a blob's.
            Ok(())
        } else if old.is_some_and(is_own) {
            self.writer.remove(path)
        } else {
            self.drive.set_aside(
                &self.job.reporter,
                &DrivePath::new(path)?,
                SetAsideCause::NotAsSealed,
            )
        }
    }
}

fn by_path(record: Option<&SealRecord>) -> HashMap<&str, &Document> {
    let documents = record.iter().flat_map(|record| &record.documents);
    documents.filter(|it| it.handover_kind().is_some()).map(|it| (it.path.as_str(), it)).collect()
}
