//! A job while it runs: its thread, its outcomes, its store, and where its bytes come from.

mod admission;
mod batcher;
pub(crate) mod client;
mod database;
mod dead_ranges;
mod job;
mod open_files;
mod origin;
mod outcomes;
pub(crate) mod pipeline;
mod refusals;
mod reporter;
mod shape;
mod traffic;
mod watch;
mod window;

pub(crate) use admission::{Work, each_blob};
pub(crate) use batcher::Batcher;
pub(crate) use database::{Database, Schema};
pub(crate) use dead_ranges::DeadRanges;
pub(crate) use job::Job;
pub(crate) use origin::{Origin, groups, mismatched};
pub(crate) use reporter::{Progress, Reporter};
pub(crate) use shape::{Shape, within};
pub(crate) use traffic::Traffic;
pub(crate) use window::{Window, rearranged};
