//! The names of the store's own files.

/// At the top of the store. No container can have this name.
pub(crate) const OWN_FOLDER: &str = ".drivelift";
/// In [`OWN_FOLDER`]: staged blocks and unfinished uploads.
pub(crate) const STAGED_FOLDER: &str = "staged";
/// In [`OWN_FOLDER`]: a scratch folder for each process that writes.
pub(crate) const SCRATCH_FOLDER: &str = "tmp";
/// In [`OWN_FOLDER`]: a note for each link that has one.
pub(crate) const LINK_NOTES_FOLDER: &str = "links";
pub(crate) const LOCK_FILE: &str = "lock";

/// A name that no other process or thread will choose.
pub(crate) fn random_name() -> String {
    format!("{:016x}{:08x}", fastrand::u64(..), std::process::id())
}
