//! Finds the entries that matter to an item, however many sources share its name.
//!
//! To compare each of a thousand such blobs with all the others would take a million steps. A plan
//! needs only the item's own entries, any that may have moved, and a few that stand for the rest.

use std::cell::RefCell;
use std::collections::HashMap;

use manifest_core::{BlobKind, BlobPath, Content, Disposition};
use manifest_io::companions::SourceId;

use super::drives::Drives;
use super::entry::{Entry, EntryState};
use super::item::Item;
use super::target::TargetDrive;
use crate::api::Fault;
use crate::run::client::identity;
use crate::run::pipeline::Workers;

/// Up to this many entries of one name are all looked at.
const FEW: usize = 16;
/// One sample may be the item's own entry, and another may have its bytes.
const SAMPLES: usize = 3;

/// The ids of the entries of one name.
#[derive(Default)]
struct Crowd {
    last_id: i64,
    by_place: HashMap<i64, Vec<i64>>,
    /// Those of other jobs' sources, by their length.
    strangers: HashMap<u64, Vec<i64>>,
    /// The first listed ones, each with other bytes.
    first: Vec<(i64, Content)>,
    /// The last listed ones that an import would not rename, each with other bytes.
    last_unrenamed: Vec<(i64, Content)>,
}

/// One of a job's sources, with its path or address for messages.
pub(crate) struct NamedSource {
    pub id: SourceId,
    pub name: String,
}

pub(crate) struct Namesakes {
    /// The job's sources, by their places.
    sources: HashMap<i64, Vec<NamedSource>>,
    pub(super) has_many_sources: bool,
    /// The names that many entries share, by the index of their drive.
    crowds: RefCell<HashMap<usize, HashMap<String, Crowd>>>,
}

impl Namesakes {
    pub(super) fn new(all: Vec<NamedSource>) -> Self {
        let has_many_sources = all.len() > 1;
        let mut sources: HashMap<_, Vec<_>> = HashMap::new();
        for source in all {
            sources.entry(source.id.place).or_default().push(source);
        }
        Self { sources, has_many_sources, crowds: RefCell::default() }
    }

    /// The name of a source, if it is one of this job's.
    pub(super) fn source_name(&self, id: SourceId) -> Option<&str> {
        Some(&self.sources.get(&id.place)?.iter().find(|source| source.id.is_same_as(id))?.name)
    }

    /// The entries on a drive that have the item's name, in order.
    pub(super) fn on(&self, target: &TargetDrive, item: &Item) -> Result<Vec<Entry>, Fault> {
        let name = identity(&item.path, item.snapshot.as_ref());
        let mut crowds = self.crowds.borrow_mut();
        let crowds = crowds.entry(target.index).or_default();
        if !crowds.contains_key(&name) {
            let entries = target.ledger.of_blob_after(&name, 0, FEW + 1)?;
            if entries.len() <= FEW {
                return Ok(entries);
            }
        }
        let crowd = crowds.entry(name.clone()).or_default();
        while let Some(entry) = target.ledger.of_blob_after(&name, crowd.last_id, 1)?.pop() {
            let is_stranger = self.source_name(entry.source).is_none();
            crowd.add(entry, is_stranger);
        }
        let own = crowd.by_place.get(&item.group.source.place).into_iter().flatten();
        let moved = crowd.strangers.get(&item.length).into_iter().flatten().take(FEW);
        let samples = crowd.first.iter().chain(&crowd.last_unrenamed).map(|(id, _)| id);
        let mut ids: Vec<i64> = own.chain(moved).chain(samples).copied().collect();
        ids.sort_unstable();
        ids.dedup();
        ids.into_iter().filter_map(|id| target.ledger.get(id).transpose()).collect()
    }

    /// The type of blob that an earlier run made of a source's file, at this length.
    pub fn listed_kind(
        &self,
        drives: &Drives,
        path: &BlobPath,
        source: SourceId,
        length: u64,
    ) -> Result<Option<BlobKind>, Fault> {
        for target in drives.mounted.borrow().iter().filter(|target| target.ledger.has_history()) {
            for Entry { state, blob, source: from, .. } in
                target.ledger.of_blob_after(path.as_str(), 0, FEW)?
            {
                let is_for_source = from.is_same_as(source) || from == SourceId::SHARED;
                if state == EntryState::Listed && is_for_source && blob.length == length {
                    return Ok(Some(blob.content.kind()));
                }
            }
        }
        Ok(None)
    }

    /// Whether the drives list the item's name, and only with other bytes.
    pub async fn lists_only_other_bytes(
        &self,
        workers: &Workers,
        drives: &Drives,
        item: &Item,
    ) -> Result<bool, Fault> {
        let mut listed = Vec::new();
        for target in drives.all().iter().filter(|target| target.ledger.has_history()) {
            listed.extend(self.on(target, item)?);
        }
        listed.retain(|entry| entry.state == EntryState::Listed);
        for entry in listed.iter().filter(|entry| entry.blob.length == item.length) {
            if entry.stamp == Some(item.stamp())
                || item.origin.has_content(workers, 0, &entry.blob).await?
            {
                return Ok(false);
            }
        }
        Ok(!listed.is_empty())
    }
}

impl Crowd {
    fn add(&mut self, entry: Entry, is_stranger: bool) {
        let disposition = entry.chosen_disposition().unwrap_or_default();
        let Entry { id, blob, .. } = entry;
        self.last_id = id;
        self.by_place.entry(entry.source.place).or_default().push(id);
        if is_stranger {
            self.strangers.entry(blob.length).or_default().push(id);
        }
        if entry.state != EntryState::Listed {
            return;
        }
        if self.first.len() < SAMPLES && self.first.iter().all(|(_, it)| *it != blob.content) {
            self.first.push((id, blob.content.clone()));
        }
        if disposition != Disposition::Rename {
            self.last_unrenamed.retain(|(_, other)| *other != blob.content);
            self.last_unrenamed.insert(0, (id, blob.content));
            self.last_unrenamed.truncate(SAMPLES);
        }
    }
}
