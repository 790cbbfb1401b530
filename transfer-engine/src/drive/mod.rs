//! A drive: reading its manifest and files, and the one writer that changes it.

mod layout;
mod log_index;
mod log_path;
mod output_path;
pub(crate) mod read;
pub(crate) mod write;

pub(crate) use layout::{
    FOLD_NOTE, FOLDER_BLOBS, HISTORY_BLOBS, PARITY_FOLDER, REBUILD_FOLDER, SEAL_HASHES,
    SEAL_RECORD, SEAL_STAGING, SEAL_VERSIONS, STALE_MARK, is_own_name, local_path, payload_top,
    plain_place, slashed,
};
pub(crate) use log_index::{LogIndex, failed_entries, survey_failed};
pub(crate) use log_path::numbered_log;
pub(crate) use output_path::{check_output_path, refuse_store_on};
