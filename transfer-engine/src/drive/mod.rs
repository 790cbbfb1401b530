//! A drive: reading its manifest and files, and the one writer that changes it.

mod cache;
mod change;
mod checksums;
mod clashes;
mod gate;
mod hashing;
mod layout;
mod log_index;
mod log_path;
mod manifest;
mod order;
mod output;
mod output_path;
mod overlong;
mod partial;
mod read_back;
mod replace;
mod seal_record;
mod seal_writer;
mod set_aside;
mod side_files;
mod stand_in;
mod survey;
mod unlisted;
mod writer;

pub(crate) use change::Change;
pub(crate) use checksums::SourceId;
pub(crate) use clashes::NameClashes;
pub(crate) use gate::CheckedManifest;
pub(crate) use hashing::md5_of;
pub(crate) use layout::{
    FOLDER_BLOBS, PARITY_FOLDER, SEAL_RECORD, SEAL_STAGING, SEAL_VERSIONS, SIDE_FOLDER,
    is_own_name, local_path, slashed,
};
pub(crate) use log_index::{LogIndex, LoggedEntry};
pub(crate) use log_path::{is_log, numbered_log};
pub use manifest::Drive;
pub(crate) use manifest::ListedBlob;
pub(crate) use output::{OutputFile, WritePieces};
pub(crate) use output_path::check_output_path;
pub(crate) use replace::CurrentManifest;
pub(crate) use seal_record::{
    Document, DocumentKind, Place, RecordError, SealRecord, SealedManifest, has_seal,
    is_marked_stale, seal_names,
};
pub(crate) use seal_writer::SealWriter;
pub(crate) use set_aside::{Proof, without_marks};
pub(crate) use side_files::{
    DAMAGED_IN_STORE, SideBytes, SideFailure, SideFileReader, addressed, facts_of, read_limited,
    type_by_extension,
};
pub(crate) use stand_in::is_refusal;
pub(crate) use survey::{ManifestEntry, Scope, Survey};
pub(crate) use unlisted::ListedFiles;
pub(crate) use writer::DriveWriter;
