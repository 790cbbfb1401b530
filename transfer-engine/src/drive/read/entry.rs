//! A blob of a manifest, with its place there.

use std::rc::Rc;

use manifest_core::{Blob, BlobList, Problem};
use manifest_io::companions::{FileFacts, History, SourceId};
use manifest_io::{LogEntry, ManifestItem};

use crate::run::Work;

/// The blobs among a manifest's items, and the problems that make it invalid.
pub(super) fn entries_in(
    items: impl Iterator<Item = ManifestItem>,
) -> impl Iterator<Item = Result<ManifestEntry, Problem>> {
    let (mut list, mut lists) = (Rc::default(), 0usize);
    let (mut count, mut length) = (0, 0u64);
    items.filter_map(move |item| match item {
        ManifestItem::List(next) => {
            (list, lists) = (Rc::new(next), lists + 1);
            None
        }
        ManifestItem::Blob(blob) => {
            let (index, position) = (count, length);
            (count, length) = (count + 1, length.saturating_add(blob.length));
            let (list, list_index) = (list.clone(), lists.saturating_sub(1));
            Some(Ok(ManifestEntry {
                index,
                priority: index,
                position,
                list,
                list_index,
                blob,
                source: None,
                facts: FileFacts::default(),
                history: History::default(),
                stamp: None,
                logged: None,
            }))
        }
        ManifestItem::Problem(problem) if problem.is_error() => Some(Err(problem)),
        _ => None,
    })
}

/// One blob of a manifest, with its place in it.
pub(crate) struct ManifestEntry {
    pub index: u64,
    /// Its place in the order in which the job reads.
    pub priority: u64,
    /// The total length of the blobs before it.
    pub position: u64,
    pub list: Rc<BlobList>,
    /// The list's place among the lists.
    pub list_index: usize,
    pub blob: Blob,
    /// Where it came from, if the catalogue was read and says.
    pub source: Option<SourceId>,
    /// What else the catalogue says of it.
    pub facts: FileFacts,
    pub history: History,
    /// That of its original, when it was copied.
    pub stamp: Option<i64>,
    /// What a log says of it, in a repair that goes by one.
    pub logged: Option<Box<LogEntry>>,
}

impl Work for ManifestEntry {
    fn name(&self) -> &str {
        self.blob.path.as_str()
    }

    fn length(&self) -> u64 {
        self.blob.length
    }

    fn extent_count(&self) -> usize {
        self.blob.content.extents().len()
    }
}
