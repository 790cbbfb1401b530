//! Each case is one existing entry, what is known of it, and the step that follows.

use manifest_core::{Blob, BlobKind, BlobList, Content, Disposition, Extent, Md5};
use manifest_io::companions::SourceId;

use super::{Action, ExistingEntry, FileState, ItemLocation, Plan, Refusal, Step, Wanted, decide};
use crate::fill::entry::{Entry, EntryState};

const SOURCE: SourceId = SourceId { place: 2, volume: Some(1) };

/// Decides with an item and an entry that agree in all that `change` leaves alone.
fn step(change: impl FnOnce(&mut Wanted, &mut ExistingEntry)) -> Step {
    let mut item = Wanted {
        source: SOURCE,
        stamp: 1,
        kind: BlobKind::Block,
        length: 1,
        disposition: None,
        location: ItemLocation::SourceFile,
    };
    let mut blob = Blob::new("box/a".parse().unwrap(), "box/a".parse().unwrap(), 1);
    blob.content = Content::Blocks(vec![Extent::new(0, 1, Md5::of(b"a"))]);
    let entry = Entry {
        id: 1,
        state: EntryState::Listed,
        list: BlobList::default(),
        blob,
        source: SOURCE,
        facts: Default::default(),
        history: Default::default(),
        stamp: Some(1),
        wanted: None,
        cost: 0,
        epoch: 0,
        hashed_at: 0,
    };
    let mut old = ExistingEntry {
        drive: 0,
        entry,
        file: FileState::Untouched,
        has_same_name: true,
        is_same_file: false,
        is_from_this_job: false,
        is_promised_to_other: false,
        is_durable: false,
        has_side_files: true,
        matches_item: None,
        matches_file: None,
    };
    change(&mut item, &mut old);
    decide(&item, &[old])
}

fn plan(action: Action, replaces: &[usize]) -> Step {
    Step::Do(Plan { action, replaces: replaces.to_vec(), rival: None })
}

#[test]
fn an_unchanged_source_is_kept_unless_its_copy_has_suffered() {
    assert_eq!(step(|_, _| {}), plan(Action::Keep(0), &[]));
    assert_eq!(step(|_, old| old.has_side_files = false), plan(Action::Reuse(0), &[]));
    assert_eq!(step(|_, old| old.file = FileState::Touched), Step::CheckFile(0));
    assert_eq!(step(|_, old| old.file = FileState::Missing), plan(Action::Start, &[0]));
}

#[test]
fn a_touched_source_is_reused_only_if_both_sides_have_the_hashes() {
    let touched = |matches_item, matches_file| {
        step(|item, old| {
            item.stamp = 2;
            old.matches_item = matches_item;
            old.matches_file = matches_file;
        })
    };
    assert_eq!(touched(None, None), Step::CompareItem(0));
    assert_eq!(touched(Some(true), None), Step::CheckFile(0));
    assert_eq!(touched(Some(true), Some(true)), plan(Action::Reuse(0), &[]));
    assert_eq!(touched(Some(true), Some(false)), plan(Action::Start, &[0]));
    assert_eq!(touched(Some(false), None), plan(Action::Start, &[0]));
}

#[test]
fn what_an_interrupted_run_left_is_believed_only_if_it_was_synced() {
    let left = |state, is_durable| {
        step(|_, old| {
            old.entry.state = state;
            old.is_durable = is_durable;
        })
    };
    assert_eq!(left(EntryState::Whole, true), plan(Action::Reuse(0), &[]));
    assert_eq!(left(EntryState::Whole, false), Step::CheckFile(0));
    assert_eq!(left(EntryState::Copying, true), plan(Action::Resume(0), &[]));
}

#[test]
fn another_volumes_file_is_a_rival_and_never_replaced() {
    let from_other_card = |disposition| {
        step(|item, old| {
            item.source.volume = Some(2);
            item.disposition = Some(disposition);
            old.matches_item = Some(false);
        })
    };
    let both = Plan { action: Action::Start, replaces: Vec::new(), rival: Some(0) };
    assert_eq!(from_other_card(Disposition::Rename), Step::Do(both));
    assert_eq!(from_other_card(Disposition::Overwrite), Step::Refuse(Refusal::Clash(0)));
    assert_eq!(from_other_card(Disposition::NoOverwrite), Step::Refuse(Refusal::Clash(0)));
}

#[test]
fn in_place_only_a_newer_file_may_get_new_hashes() {
    let differing = |file| {
        step(|item, old| {
            item.location = ItemLocation::InPlace;
            old.is_same_file = true;
            old.entry.stamp = None;
            old.matches_item = Some(false);
            old.file = file;
        })
    };
    let damaged = Step::Refuse(Refusal::Damaged(0));
    assert_eq!(differing(FileState::Touched), plan(Action::Start, &[0]));
    assert_eq!(differing(FileState::Untouched), damaged);
    assert_eq!(differing(FileState::OtherLength { is_newer: false }), damaged);
}
