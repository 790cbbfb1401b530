//! Reading a drive: its manifest, and the files that drivelift keeps beside that.

mod cache;
mod catalogue;
mod change;
mod checksums;
mod clashes;
mod drive;
mod entries;
mod entry;
mod fallback;
mod hashing;
mod history;
mod lacking;
mod nodes;
mod seal_files;
mod set_aside;
mod side_files;
mod survey;
mod unlisted;
mod validate;

pub(crate) use cache::{bypass_cache, empty_cache};
pub(crate) use catalogue::{Catalogue, FoundCatalogue, described, report_bare_files};
pub(crate) use change::{Change, find_change};
pub(crate) use checksums::{
    Provenance, check_manifests, has_copy, is_copy_damaged, md5_by_copy, read_checksums,
    recorded_md5, recorded_sources,
};
pub(crate) use clashes::NameClashes;
pub use drive::Drive;
pub(crate) use entries::{chosen_entries, in_reading_order, side_file_reader};
pub(crate) use entry::ManifestEntry;
pub(crate) use fallback::{by_manifest_or_copy, is_refusal};
pub(crate) use hashing::{Hashing, md5_of, output_and_md5};
pub(crate) use history::{Recorded, RecordedFile, USUAL_PATTERNS, ignored_by};
pub(crate) use lacking::lacking_in;
pub(crate) use nodes::{ChosenNodes, Order};
pub(crate) use seal_files::{
    NoRecord, check_document, has_intact, has_seal, is_marked_stale, read_record, seal_paths,
};
pub(crate) use set_aside::each_set_aside;
pub(crate) use side_files::{
    DAMAGED_IN_STORE, SideBytes, SideFailure, SideFileReader, addressed, facts_of,
    type_by_extension,
};
pub(crate) use survey::{Scope, Survey, survey_manifest};
pub(crate) use unlisted::ListedFiles;
