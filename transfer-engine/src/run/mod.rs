//! A job while it runs: its thread, its outcomes, its store, and where its bytes come from.

mod name_locks;
mod origin;
mod outcomes;
mod runner;
mod shape;
mod store;
mod stored;

pub(crate) use name_locks::NameLocks;
pub(crate) use origin::{Origin, groups, mismatched};
pub(crate) use runner::{Job, Progress, Traffic, Work};
pub(crate) use shape::{Shape, within};
pub(crate) use store::{CallError, Store};
pub(crate) use stored::{blob_report, first_choice, identity};
