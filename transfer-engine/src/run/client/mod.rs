//! A store as the jobs use it.

mod file_metadata;
mod nodes;
mod selection;
mod store;
mod stored;
mod throttle;
mod tuner;
mod wanted;

pub(crate) use file_metadata::{ObjectKind, Original};
pub(crate) use nodes::has_object;
pub(crate) use selection::{Candidate, Selection, is_selected};
pub(crate) use store::{CallError, Store};
pub(crate) use stored::{
    MAX_MISSING_RENAMES, NO_FOLDERS, blob_report, first_choice, has_tag, identity, numbered,
};
pub(crate) use wanted::{Differences, Owners, Wanted};
