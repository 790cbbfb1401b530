//! Looks at a folder's next files on two threads, since that is most of a walk's work.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::path::Path;

use super::attributes::{Losses, attributes_of};
use crate::base::disk::{Dir, FileStamp, FileSystem, Metadata};
use crate::base::threads::side_by_side;

const MOST_NAMES: usize = 1024;
/// Fewer are not worth a thread.
const FEWEST_NAMES: usize = 64;

pub(super) type SeenFile = (FileStamp, Losses);

pub(super) fn seen_file(file_system: &FileSystem, real: &Path, metadata: &Metadata) -> SeenFile {
    let (attributes, losses) = attributes_of(file_system, real, metadata);
    (FileStamp { attributes, ..metadata.into() }, losses)
}

/// An answer for each of the first few names, or for none. It is `None` for what is not a plain
/// file, which the walk looks at by itself. `real` is the folder's whole path.
pub(super) fn look_ahead(
    file_system: &FileSystem,
    (folder, real): (&Dir, &Path),
    names: &[OsString],
) -> VecDeque<Option<SeenFile>> {
    if names.len() < FEWEST_NAMES {
        return VecDeque::new();
    }
    let look = |name: &OsString| {
        let metadata = folder.symlink_metadata(name).ok().filter(|found| found.is_file())?;
        Some(seen_file(file_system, &real.join(name), &metadata))
    };
    let look_at = |names: &[OsString]| VecDeque::from_iter(names.iter().map(look));
    let names = &names[..names.len().min(MOST_NAMES)];
    let (first, second) = names.split_at(names.len() / 2);
    let (mut seen, more) = side_by_side(|| look_at(first), || look_at(second));
    seen.extend(more);
    seen
}
