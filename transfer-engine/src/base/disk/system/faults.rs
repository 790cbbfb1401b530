//! The seam at which tests disturb the disk, on Unix and with the feature `faults`.
//!
//! Every call that changes a file or a folder asks here first, and so do reads and the commits of
//! SQLite. A hook that refuses all from some step on has the effect of a kill at that step.

use std::io;

/// What is about to be done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Step {
    List,
    Read,
    Create,
    Write,
    Sync,
    Rename,
    Remove,
    Commit,
}

#[cfg(feature = "faults")]
type Hook = Box<dyn Fn(Step) -> io::Result<()> + Send + Sync>;

#[cfg(feature = "faults")]
static HOOK: parking_lot::RwLock<Option<Hook>> = parking_lot::RwLock::new(None);

/// Sets the hook of the whole process. A step at which it fails is not taken.
#[cfg(feature = "faults")]
pub fn set_hook(hook: Option<Hook>) {
    *HOOK.write() = hook;
}

pub(crate) fn before(_step: Step) -> io::Result<()> {
    #[cfg(feature = "faults")]
    if let Some(hook) = &*HOOK.read() {
        return hook(_step);
    }
    Ok(())
}

/// Has each commit to a file ask first. One that is refused is rolled back.
#[cfg(feature = "faults")]
pub(crate) fn before_commits(
    mut db: rusqlite::Connection,
) -> rusqlite::Result<rusqlite::Connection> {
    if db.path().is_some_and(|path| !path.is_empty()) {
        db.commit_hook(Some(|| before(Step::Commit).is_err()))?;
    }
    Ok(db)
}
