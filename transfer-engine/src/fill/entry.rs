//! What a ledger knows of one file on a drive.

use std::time::SystemTime;

use manifest_core::{Blob, BlobList, Disposition, DrivePath};
use manifest_io::companions::{Contents, FileFacts, FileLine, History, SourceId};
use serde::{Deserialize, Serialize};

use crate::base::disk::nanoseconds;

/// How far an entry has got.
///
/// | From | To | When |
/// |---|---|---|
/// | | `Copying` | A path is reserved, before its file is created |
/// | `Copying`, `Whole`, or none | `Listed` | The file is whole, and this run was asked for it |
/// | `Listed` | `Whole` | A run finds that no manifest came to name it |
/// | `Whole` | `Copying` | Its file fails its check, and the copy is taken up again |
/// | `Copying`, `Whole`, `Listed` | `Retired` | A manifest that lists its replacement is due |
/// | `Whole`, `Retired` | `Listed` | A run finds it in the manifest after all |
/// | `Retired` | none | Its file has been set aside, or shown to be redundant |
/// | `Copying`, `Whole` | none | Its file is gone |
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum EntryState {
    /// The file may be missing or partial, and the blob has no hashes yet.
    Copying,
    /// The file was whole when an earlier run left it, and no manifest names it.
    Whole,
    /// The manifest names it, or this run's manifest will.
    Listed,
    /// No further manifest names it, and its file is to leave its place.
    Retired {
        /// If not, the file may be a copy that was cut off.
        was_whole: bool,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Entry {
    /// Gives the order of the manifest.
    pub id: i64,
    pub state: EntryState,
    pub list: BlobList,
    pub blob: Blob,
    pub source: SourceId,
    pub facts: FileFacts,
    pub history: History,
    /// The [`Item::stamp`](super::Item::stamp) of the version that the file holds, if that is known.
    pub stamp: Option<i64>,
    /// The path that the file should have had, if that was in use.
    pub wanted: Option<DrivePath>,
    /// The space that it takes.
    pub cost: u64,
    /// The ledger's epoch in which the file was finished.
    pub epoch: i64,
    /// When the file last had these hashes, in nanoseconds. A later time on it means an edit.
    pub hashed_at: i64,
}

impl Entry {
    pub fn is_retired(&self) -> bool {
        matches!(self.state, EntryState::Retired { .. })
    }

    /// Whether the blob's hashes describe a finished file.
    pub fn has_hashes(&self) -> bool {
        matches!(
            self.state,
            EntryState::Whole | EntryState::Listed | EntryState::Retired { was_whole: true }
        )
    }

    pub fn retire(&mut self) {
        self.state = EntryState::Retired { was_whole: self.has_hashes() };
    }

    pub fn is_older_than(&self, modified: SystemTime) -> bool {
        self.hashed_at < nanoseconds(modified)
    }

    pub fn contents(&self) -> Option<Contents> {
        Contents::of(&self.blob)
    }

    /// The disposition that a user has given it.
    pub fn chosen_disposition(&self) -> Option<Disposition> {
        self.blob.disposition.filter(|_| !self.history.implies_overwrite)
    }

    /// Comes after the disposition that a user has given it, which counts over an implied one.
    pub fn set_history(&mut self, mut history: History) {
        history.implies_overwrite &= self.blob.disposition.is_none();
        if history.implies_overwrite {
            self.blob.disposition = Some(Disposition::Overwrite);
        }
        self.history = history;
    }

    pub fn into_line(self) -> FileLine {
        let contents = self.contents();
        let Self { blob: Blob { path, snapshot, file, .. }, source, facts, stamp, history, .. } =
            self;
        FileLine { path, snapshot, file, source, facts, contents, stamp, history }
    }
}
