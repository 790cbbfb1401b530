//! A store as the jobs use it.

mod selection;
mod store;
mod stored;
mod throttle;

pub(crate) use selection::{Candidate, Selection, is_selected};
pub(crate) use store::{CallError, Store};
pub(crate) use stored::{
    MAX_MISSING_RENAMES, NO_FOLDERS, blob_report, differing_attribute, first_choice, has_tag,
    identity,
};
