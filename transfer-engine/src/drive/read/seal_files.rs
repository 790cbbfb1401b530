//! Finds a seal's record and its documents on a drive.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_io::companions::{
    Document, DocumentKind, HandoverKind, RecordError, SIDE_FOLDER, SealRecord, Sha256,
};

use crate::api::{Failure, FailureKind};
use crate::base::disk::{Cursor, Tree, if_found, read_limited};
use crate::drive::layout::{PARITY_FOLDER, SEAL_RECORD, STALE_MARK};
use crate::run::pipeline::PathMatcher;

pub(crate) enum NoRecord {
    /// It needs a later release, for the format or the feature that the text names.
    Newer(String),
    Lost(Failure),
}

pub(crate) fn read_record(files: &PathMatcher) -> Result<SealRecord, NoRecord> {
    let shown = files.tree.path_of(SEAL_RECORD);
    let bytes = files
        .file(SEAL_RECORD)
        .and_then(|file| read_limited(file, SealRecord::MAX_LENGTH))
        .map_err(|error| NoRecord::Lost(Failure::io(&shown, &error)))?;
    SealRecord::parse(&bytes).map_err(|error| match error {
        RecordError::Newer(needs) => NoRecord::Newer(needs),
        RecordError::Damaged => NoRecord::Lost(Failure::new(
            FailureKind::Damaged,
            format!("{} is damaged", shown.display()),
        )),
    })
}

/// Whether the seal has this document, and the drive has it as it was written.
pub(crate) fn has_intact(record: &SealRecord, files: &PathMatcher, kind: DocumentKind) -> bool {
    record.document(kind).is_some_and(|document| check_document(files, document).is_ok())
}

/// Fails unless the drive has the document as it was written.
pub(crate) fn check_document(files: &PathMatcher, document: &Document) -> Result<(), Failure> {
    let shown = files.tree.path_of(&document.path);
    let is_intact = || -> io::Result<bool> {
        let (file, stamp) = files.open(&mut Cursor::default(), Path::new(&document.path))?;
        Ok(stamp.length == document.length && Sha256::of_stream(file)? == document.sha256)
    };
    if is_intact().map_err(|error| Failure::io(&shown, &error))? {
        return Ok(());
    }
    Err(Failure::new(FailureKind::Damaged, format!("{} is not as it was sealed", shown.display())))
}

/// Whether a drive has a seal in any state, or may have.
pub(crate) fn has_seal(tree: &Tree) -> bool {
    may_exist(tree, SEAL_RECORD) || may_exist(tree, PARITY_FOLDER)
}

pub(crate) fn is_marked_stale(tree: &Tree) -> bool {
    may_exist(tree, STALE_MARK)
}

fn may_exist(tree: &Tree, path: &str) -> bool {
    match if_found(tree.metadata(path)) {
        Ok(found) => found.is_some(),
        Err(error) => error.kind() != io::ErrorKind::NotADirectory,
    }
}

/// The files among the user's that are the seal's, and the folders of its histories. A file that has
/// changed may be the user's by now.
pub(crate) fn seal_paths(tree: &Arc<Tree>) -> HashSet<PathBuf> {
    let (files, mut paths) = (PathMatcher::new(tree.clone()), HashSet::new());
    for document in read_record(&files).ok().into_iter().flat_map(|record| record.documents) {
        let path = Path::new(&document.path);
        match document.handover_kind() {
            Some(HandoverKind::History | HandoverKind::ForeignHistory) => {
                paths.extend(path.parent().map(Path::to_owned));
            }
            _ if !path.starts_with(SIDE_FOLDER) && check_document(&files, &document).is_ok() => {
                paths.insert(path.to_owned());
            }
            _ => {}
        }
    }
    paths
}
