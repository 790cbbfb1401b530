//! Finds the entries that matter to an item, however many sources share its name.
//!
//! To compare each of a thousand such blobs with all the others would take a million steps. A plan
//! needs only the item's own entries, any that may have moved, and a few that stand for the rest.

use std::collections::HashMap;

use manifest_core::{Content, Disposition};

use super::entry::{Entry, State};
use super::item::Item;
use super::packer::Packer;
use super::volume::Volume;
use crate::job::Fault;
use crate::run::identity;

/// Up to this many entries of one name are all looked at.
const FEW: usize = 16;
/// One sample may be the item's own entry, and another may have its bytes.
const SAMPLES: usize = 3;

/// The ids of the entries of one name.
#[derive(Default)]
pub(super) struct Crowd {
    last_id: i64,
    by_place: HashMap<i64, Vec<i64>>,
    /// Those of other jobs' sources, by their length.
    strangers: HashMap<u64, Vec<i64>>,
    /// The first listed ones, each with other bytes.
    first: Vec<(i64, Content)>,
    /// The last listed ones that an import would not rename, each with other bytes.
    last_unrenamed: Vec<(i64, Content)>,
}

impl Packer<'_> {
    /// The entries on a drive that have the item's name, in order.
    pub(super) fn namesakes(&self, volume: &Volume, item: &Item) -> Result<Vec<Entry>, Fault> {
        let name = identity(&item.path, item.snapshot.as_ref());
        let mut crowds = volume.crowds.borrow_mut();
        if !crowds.contains_key(&name) {
            let entries = volume.ledger.of_blob_after(&name, 0, FEW + 1)?;
            if entries.len() <= FEW {
                return Ok(entries);
            }
        }
        let crowd = crowds.entry(name.clone()).or_default();
        while let Some(entry) = volume.ledger.of_blob_after(&name, crowd.last_id, 1)?.pop() {
            let is_stranger = self.source_name(entry.source).is_none();
            crowd.add(entry, is_stranger);
        }
        let own = crowd.by_place.get(&item.group.source.place).into_iter().flatten();
        let moved = crowd.strangers.get(&item.length).into_iter().flatten().take(FEW);
        let samples = crowd.first.iter().chain(&crowd.last_unrenamed).map(|(id, _)| id);
        let mut ids: Vec<i64> = own.chain(moved).chain(samples).copied().collect();
        ids.sort_unstable();
        ids.dedup();
        ids.into_iter().filter_map(|id| volume.ledger.get(id).transpose()).collect()
    }
}

impl Crowd {
    fn add(&mut self, entry: Entry, is_stranger: bool) {
        let Entry { id, blob, .. } = entry;
        self.last_id = id;
        self.by_place.entry(entry.source.place).or_default().push(id);
        if is_stranger {
            self.strangers.entry(blob.length).or_default().push(id);
        }
        if entry.state != State::Listed {
            return;
        }
        if self.first.len() < SAMPLES && self.first.iter().all(|(_, it)| *it != blob.content) {
            self.first.push((id, blob.content.clone()));
        }
        if blob.disposition.unwrap_or_default() != Disposition::Rename {
            self.last_unrenamed.retain(|(_, other)| *other != blob.content);
            self.last_unrenamed.insert(0, (id, blob.content));
            self.last_unrenamed.truncate(SAMPLES);
        }
    }
}
