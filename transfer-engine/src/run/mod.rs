//! A job while it runs: its thread, its outcomes, its store, and where its bytes come from.

mod dead_ranges;
mod name_locks;
mod order;
mod origin;
mod outcomes;
mod refusals;
mod runner;
mod selection;
mod shape;
mod store;
mod stored;
mod throttle;
mod warnings;
mod watch;

pub(crate) use dead_ranges::DeadRanges;
pub(crate) use name_locks::NameLocks;
pub(crate) use order::{Window, rearranged};
pub(crate) use origin::{Origin, groups, mismatched};
pub(crate) use runner::{Job, Progress, Traffic, Work};
pub(crate) use selection::{Candidate, Selection, is_selected};
pub(crate) use shape::{Shape, within};
pub(crate) use store::{CallError, Store};
pub(crate) use stored::{
    MAX_MISSING_RENAMES, NO_FOLDERS, blob_report, differing_attribute, first_choice, has_tag,
    identity,
};
