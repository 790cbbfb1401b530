//! Decides what to do with one item, from what the drives already hold. It does no I/O.
//!
//! Stamps and times often suffice. Where they do not, [`decide`] asks for one comparison, and is
//! called again with the answer filled in. Nothing is read that the decision does not need.

use manifest_core::{BlobKind, Content, Disposition};
use manifest_io::companions::SourceId;

use super::entry::{Entry, EntryState};

/// What the decision needs to know of an item.
pub(super) struct Wanted {
    pub source: SourceId,
    pub stamp: i64,
    pub kind: BlobKind,
    pub length: u64,
    /// `None` if the job sets none.
    pub disposition: Option<Disposition>,
    pub location: ItemLocation,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum ItemLocation {
    SourceFile,
    Store,
    /// The item is a file on the drive.
    InPlace,
}

/// An entry that has the item's name or, in place, its file.
pub(super) struct ExistingEntry {
    /// The index of its drive in the set.
    pub drive: usize,
    pub entry: Entry,
    pub file: FileState,
    pub has_same_name: bool,
    /// Whether its file is the very one that is being prepared in place.
    pub is_same_file: bool,
    /// Whether its source is one of this job's, and so still wants it.
    pub is_from_this_job: bool,
    /// Whether it is listed for another source, whose only copy it may be.
    pub is_promised_to_other: bool,
    pub is_durable: bool,
    pub has_side_files: bool,
    /// Whether the item's bytes have the entry's hashes, once they have been compared.
    pub matches_item: Option<bool>,
    /// Whether the entry's own file still has them, once it has been checked.
    pub matches_file: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum FileState {
    Missing,
    /// It has the entry's length, and is no newer than its hashes.
    Untouched,
    /// It has the entry's length, and was written later.
    Touched,
    OtherLength {
        is_newer: bool,
    },
}

/// Entries are given by their index among the existing ones.
#[derive(Debug, PartialEq)]
pub(super) enum Step {
    /// Fill in [`ExistingEntry::matches_item`].
    CompareItem(usize),
    /// Fill in [`ExistingEntry::matches_file`].
    CheckFile(usize),
    Do(Plan),
    Refuse(Refusal),
}

#[derive(Debug, PartialEq)]
pub(super) struct Plan {
    pub action: Action,
    /// The entries that are obsolete once the item is listed.
    pub replaces: Vec<usize>,
    /// An entry of the same name and other bytes that stays, since an import keeps both.
    pub rival: Option<usize>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Action {
    /// The entry is right as it is.
    Keep(usize),
    /// The entry's file has the item's bytes, and is listed for the item.
    Reuse(usize),
    /// An earlier run began on this version, and the rest is copied or hashed.
    Resume(usize),
    /// The item is copied to a new file, or in place is hashed.
    Start,
}

#[derive(Debug, PartialEq)]
pub(super) enum Refusal {
    /// An import would keep only one of the item and this entry.
    Clash(usize),
    /// In place, the file differs from this entry, and nothing shows that it was edited.
    Damaged(usize),
}

pub(super) fn decide(item: &Wanted, existing: &[ExistingEntry]) -> Step {
    let planned = match item.location {
        ItemLocation::InPlace => plan_in_place(item, existing),
        _ => plan_copy(item, existing),
    };
    match planned.and_then(|plan| with_rival(item, existing, plan)) {
        Ok(plan) => Step::Do(plan),
        Err(step) => step,
    }
}

/// `Err` is a step that comes in place of the plan.
fn plan_copy(item: &Wanted, existing: &[ExistingEntry]) -> Result<Plan, Step> {
    let action = match reusable(item, existing)? {
        Some(action) => action,
        None => resumable(item, existing),
    };
    let is_copied = matches!(action, Action::Start | Action::Resume(_));
    let mut replaces = Vec::new();
    for (index, old) in existing.iter().enumerate() {
        // With the item's hashes, such an entry was passed over only because its file is bad.
        let may_be_mended =
            is_copied && old.is_listed() && !old.is_from_this_job && old.has_form_of(item);
        let is_obsolete = old.is_from_source_of(item)
            || (may_be_mended && old.matches_item.ok_or(Step::CompareItem(index))?);
        if is_obsolete && Some(index) != action.entry() {
            replaces.push(index);
        }
    }
    Ok(Plan { action, replaces, rival: None })
}

/// Finds an entry whose file has the item's bytes: the source is unchanged, or was only touched or
/// moved, or the state that knew its version was lost.
fn reusable(item: &Wanted, existing: &[ExistingEntry]) -> Result<Option<Action>, Step> {
    let mut order: Vec<_> = (0..existing.len()).collect();
    order.sort_by_key(|&index| {
        let old = &existing[index];
        (!old.is_current(item), !old.is_from_source_of(item), !old.is_listed())
    });
    for index in order {
        let old = &existing[index];
        let is_own = old.is_from_source_of(item);
        let has_file = matches!(old.file, FileState::Untouched | FileState::Touched);
        if !has_file || !old.has_form_of(item) || (old.is_from_this_job && !is_own) {
            continue;
        }
        if old.is_current(item) {
            if old.file == FileState::Untouched && old.is_listed() && old.has_side_files {
                return Ok(Some(Action::Keep(index)));
            }
            if old.file == FileState::Untouched && (old.is_listed() || old.is_durable) {
                return Ok(Some(Action::Reuse(index)));
            }
        } else {
            // A stored blob with a new tag has most likely changed, and asking costs a download.
            let has_new_tag =
                is_own && item.location == ItemLocation::Store && old.entry.stamp.is_some();
            if (has_new_tag && old.matches_item.is_none())
                || !old.matches_item.ok_or(Step::CompareItem(index))?
            {
                continue;
            }
        }
        if old.matches_file.ok_or(Step::CheckFile(index))? {
            return Ok(Some(Action::Reuse(index)));
        }
    }
    Ok(None)
}

/// The file of a listed entry is never written to, so that the manifest stays true.
fn resumable(item: &Wanted, existing: &[ExistingEntry]) -> Action {
    let is_begun = |old: &ExistingEntry| {
        let is_right_file = item.location != ItemLocation::InPlace || old.is_same_file;
        old.has_same_name && is_right_file && old.is_current(item) && !old.is_listed()
    };
    existing.iter().position(is_begun).map_or(Action::Start, Action::Resume)
}

fn plan_in_place(item: &Wanted, existing: &[ExistingEntry]) -> Result<Plan, Step> {
    let is_own = |old: &ExistingEntry| old.is_same_file && old.has_same_name;
    let is_unchanged =
        |old: &ExistingEntry| is_own(old) && old.is_current(item) && old.entry.has_hashes();
    let mut action = match existing.iter().position(is_unchanged) {
        Some(index) if existing[index].is_listed() && existing[index].has_side_files => {
            Action::Keep(index)
        }
        Some(index) => Action::Reuse(index),
        None => resumable(item, existing),
    };
    let known = match action {
        Action::Keep(index) | Action::Reuse(index) => Some(&existing[index].entry.blob.content),
        _ => None,
    };

    let mut replaces = Vec::new();
    for (index, old) in existing.iter().enumerate() {
        if !old.is_same_file || Some(index) == action.entry() {
            continue;
        }
        let blob = &old.entry.blob;
        if !old.is_listed() || blob.content == Content::Unlisted {
            if is_own(old) || !old.is_listed() {
                replaces.push(index);
            }
            continue;
        }
        let matches = match old.file {
            FileState::OtherLength { .. } | FileState::Missing => false,
            _ if known == Some(&blob.content) => true,
            _ => old.matches_item.ok_or(Step::CompareItem(index))?,
        };
        let is_edited =
            matches!(old.file, FileState::Touched | FileState::OtherLength { is_newer: true });
        if !matches && !is_edited {
            return Err(Step::Refuse(Refusal::Damaged(index)));
        }
        if matches && is_own(old) && action == Action::Start && old.has_form_of(item) {
            action = Action::Reuse(index);
        } else if !matches || is_own(old) {
            replaces.push(index);
        }
    }
    Ok(Plan { action, replaces, rival: None })
}

/// Looks for a listed entry that stays, and has the item's name with other bytes.
fn with_rival(item: &Wanted, existing: &[ExistingEntry], mut plan: Plan) -> Result<Plan, Step> {
    let own = plan.action.entry().map(|index| &existing[index]);
    let inherited =
        own.filter(|own| own.is_listed()).and_then(|own| own.entry.chosen_disposition());
    let disposition = item.disposition.or(inherited).unwrap_or_default();
    for (index, old) in existing.iter().enumerate() {
        let stays = Some(index) != plan.action.entry() && !plan.replaces.contains(&index);
        if !stays || !old.is_listed() || !old.has_same_name {
            continue;
        }
        let is_same = match (plan.action, own) {
            (Action::Keep(_) | Action::Reuse(_), Some(own)) => {
                has_same_hashes(&own.entry, &old.entry)
            }
            _ if old.has_form_of(item) => old.matches_item.ok_or(Step::CompareItem(index))?,
            _ => false,
        };
        if is_same {
            continue;
        }
        // An import applies the disposition of whichever comes later. Only a kept entry is sure of
        // its place: any other may land last on its drive, and a new one on any drive.
        let rival_may_be_later = match own {
            Some(own) => (old.drive, old.entry.id) > (own.drive, own.entry.id),
            None => old.drive > 0,
        };
        let item_may_be_later = !(rival_may_be_later && matches!(plan.action, Action::Keep(_)));
        let rival_disposition = old.entry.chosen_disposition().unwrap_or_default();
        if (item_may_be_later && disposition != Disposition::Rename)
            || (rival_may_be_later && rival_disposition != Disposition::Rename)
        {
            return Err(Step::Refuse(Refusal::Clash(index)));
        }
        plan.rival = Some(index);
    }
    Ok(plan)
}

fn has_same_hashes(a: &Entry, b: &Entry) -> bool {
    let hashes = |entry: &Entry| -> Vec<_> {
        entry.blob.content.extents().iter().map(|extent| (extent.offset, extent.hash)).collect()
    };
    a.blob.length == b.blob.length && hashes(a) == hashes(b)
}

impl Action {
    pub fn entry(self) -> Option<usize> {
        match self {
            Self::Keep(index) | Self::Reuse(index) | Self::Resume(index) => Some(index),
            Self::Start => None,
        }
    }
}

impl ExistingEntry {
    pub fn is_listed(&self) -> bool {
        self.entry.state == EntryState::Listed
    }

    pub fn has_changed_in_place(&self) -> bool {
        let differs =
            self.matches_item == Some(false) || matches!(self.file, FileState::OtherLength { .. });
        self.is_same_file && self.is_listed() && differs
    }

    fn is_from_source_of(&self, item: &Wanted) -> bool {
        self.entry.source.is_same_as(item.source)
    }

    /// Whether it was made of this very version of the item.
    fn is_current(&self, item: &Wanted) -> bool {
        let is_for_item = self.is_from_source_of(item) || self.entry.source == SourceId::SHARED;
        is_for_item && self.entry.stamp == Some(item.stamp)
    }

    /// Whether its hashes could be the item's.
    fn has_form_of(&self, item: &Wanted) -> bool {
        let blob = &self.entry.blob;
        self.entry.has_hashes()
            && blob.content != Content::Unlisted
            && blob.length == item.length
            && blob.content.kind() == item.kind
    }
}

#[cfg(test)]
mod tests;
