//! A job while it runs: its thread, its outcomes, its store, and where its bytes come from.

mod origin;
mod runner;
mod shape;
mod store;
mod stored;

pub(crate) use origin::{Origin, groups};
pub(crate) use runner::{Job, Progress, Traffic};
pub(crate) use shape::{Shape, extents_of, hash_only, parts, within};
pub(crate) use store::{CallError, Store};
pub(crate) use stored::{first_choice, report, stored_copy};
