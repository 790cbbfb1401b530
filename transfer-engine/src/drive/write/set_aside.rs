//! Keeps bytes that a job would otherwise destroy, and tells when it need not.
//!
//! What is set aside goes to `DriveManifest.files/replaced/N/PATH`, with the least N that is free.
//! Nothing there is deleted, unless the user says to delete its blob.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::{DrivePath, Mode};
use manifest_io::mhl;
use parking_lot::Mutex;

use crate::api::Warning;
use crate::base::disk::{Cursor, Dir, Tree, create_new, is_zero, open_folder, system};
use crate::base::ranges;
use crate::drive::layout::{SET_ASIDE_FOLDER, SET_ASIDE_HISTORY};

pub(super) const PAGE: usize = 4096;
const COMPARED_AT_ONCE: u64 = 1 << 20;

/// What must hold of a file for another to make it redundant.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Likeness {
    Identical,
    /// It may also be a copy that was cut off: each page is the same, or was never written.
    IdenticalOrUnfinished,
}

/// Shared with the workers that write to one drive.
pub(super) struct SetAside {
    tree: Arc<Tree>,
    /// The bytes that the workers have saved, for the job to report.
    saved: Mutex<Vec<(u64, Warning)>>,
}

impl SetAside {
    pub fn new(tree: &Arc<Tree>) -> Arc<Self> {
        Arc::new(Self { tree: tree.clone(), saved: Mutex::default() })
    }

    /// Moves a whole file away, and returns where to.
    pub fn move_file(&self, path: &Path) -> io::Result<PathBuf> {
        let mut cursor = Cursor::default();
        let (old_folder, old_name) = cursor.parent(&self.tree, path)?;
        let place = self.at_free_place(path, |folder, name| {
            system::rename_new(old_folder, old_name, folder, name)
        })?;
        self.tree.note_change_in(old_folder)?;
        Ok(place)
    }

    /// Durably saves bytes of the file at `path` that are about to be overwritten. `range` says
    /// which they are, or is `None` for the whole file.
    pub fn save(&self, path: &Path, range: Option<Range<u64>>, bytes: &[u8]) -> io::Result<()> {
        let mut name = path.to_owned();
        if let Some(range) = &range {
            let own = path.file_name().unwrap_or_default().to_string_lossy();
            name.set_file_name(DrivePath::marked_segment(&own, &format!("at-{}", range.start)));
        }
        let place = self.write_durably(&name, |file| system::write_at(file, 0, bytes))?;
        let what = match range {
            Some(range) => format!("{} other bytes at offset {}", bytes.len(), range.start),
            None => "other bytes".to_owned(),
        };
        let (file, place) = (self.tree.path_of(path), self.tree.path_of(place));
        let saved = (bytes.len() as u64, Warning::BytesSetAside { file, what, place });
        self.saved.lock().push(saved);
        Ok(())
    }

    /// Durably saves a copy of a file that is about to be replaced.
    pub fn copy(&self, path: &Path, original: &File) -> io::Result<PathBuf> {
        self.write_durably(path, |mut file| io::copy(&mut &*original, &mut file).map(drop))
    }

    fn write_durably(
        &self,
        path: &Path,
        write: impl Fn(&File) -> io::Result<()>,
    ) -> io::Result<PathBuf> {
        let place = self.at_free_place(path, |folder, name| {
            let file = create_new(folder, name)?;
            let saved = write(&file).and_then(|()| system::sync_file(&file));
            if saved.is_err() {
                let _ = folder.remove_file(name);
            }
            saved
        })?;
        for folder in place.ancestors().skip(1) {
            system::sync_folder(&self.tree.folder(folder)?)?;
        }
        Ok(place)
    }

    pub fn take_saved(&self) -> Vec<(u64, Warning)> {
        std::mem::take(&mut self.saved.lock())
    }

    /// `put` must fail with `AlreadyExists` rather than replace anything.
    fn at_free_place(
        &self,
        path: &Path,
        put: impl Fn(&Dir, &std::ffi::OsStr) -> io::Result<()>,
    ) -> io::Result<PathBuf> {
        self.tree.create_folder(Path::new(SET_ASIDE_FOLDER))?;
        let folders = path.parent().into_iter().flatten();
        let folders =
            folders.map(|name| if name == mhl::FOLDER { SET_ASIDE_HISTORY.as_ref() } else { name });
        let path = PathBuf::from_iter(folders.chain(path.file_name()));
        let mut number = 1u64;
        loop {
            let numbered = Path::new(SET_ASIDE_FOLDER).join(number.to_string());
            let place = numbered.join(&path);
            // The bytes leave a file and folders that may have kept others from them.
            let result =
                open_folder(&self.tree, &numbered, Some(Mode::PRIVATE_FOLDER)).and_then(|()| {
                    self.tree.create_at(&place, |folder, name| {
                        put(folder, name)?;
                        self.tree.note_change_in(folder)
                    })
                });
            match result {
                Ok(()) => return Ok(place),
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::AlreadyExists | io::ErrorKind::NotADirectory
                    ) =>
                {
                    number += 1
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// A path of something that was set aside, without the marks that drivelift has put in its name.
/// `a~1F0C99B2~at-4096.jpg` is a part of a file that wanted the name `a.jpg`.
pub(crate) fn without_marks(path: &str) -> String {
    let is_mark = |text: &str| match text.strip_prefix("at-") {
        Some(offset) => offset.parse::<u64>().is_ok(),
        None => {
            text.len() == 8 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F'))
        }
    };
    let mut path = path.to_owned();
    while let Some((start, rest)) = path.rsplit_once('~') {
        let (mark, extension) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
        if !is_mark(mark) || extension.contains('/') {
            break;
        }
        path = format!("{start}{extension}");
    }
    path
}

/// Whether `keeper` holds every byte of `file`.
pub(super) fn is_redundant(file: &File, keeper: &File, likeness: Likeness) -> io::Result<bool> {
    let length = file.metadata()?.len();
    let keeper_length = keeper.metadata()?.len();
    // A write is cut off only between pages, so a shorter file of another length is somebody's own.
    let may_be_unfinished = likeness == Likeness::IdenticalOrUnfinished
        && length < keeper_length
        && length.is_multiple_of(PAGE as u64);
    if length != keeper_length && !may_be_unfinished {
        return Ok(false);
    }
    let mut stretches = system::data_ranges(file, length);
    if likeness == Likeness::Identical {
        stretches.extend(system::data_ranges(keeper, length));
    }
    for stretch in ranges::joined(stretches) {
        for part in ranges::cut(stretch, COMPARED_AT_ONCE) {
            let (found, kept) = (read_range(file, &part)?, read_range(keeper, &part)?);
            let is_kept = match likeness {
                Likeness::Identical => found == kept,
                Likeness::IdenticalOrUnfinished => lost_span(&found, &kept).is_none(),
            };
            if !is_kept {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// The pages of `old`, from the first to the last, that hold data which `new` would not.
pub(super) fn lost_span(old: &[u8], new: &[u8]) -> Option<Range<usize>> {
    let mut span: Option<Range<usize>> = None;
    for (start, page) in (0..).step_by(PAGE).zip(old.chunks(PAGE)) {
        let end = start + page.len();
        if !is_zero(page) && new.get(start..end) != Some(page) {
            span.get_or_insert(start..end).end = end;
        }
    }
    span
}

/// The bytes of a range, or fewer where the file ends.
pub(super) fn read_range(file: &File, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let length = system::read_at(file, range.start, &mut bytes)?;
    bytes.truncate(length);
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn only_our_own_marks_are_taken_off() {
        assert_eq!(without_marks("box/a~1F0C99B2~at-4096.jpg"), "box/a.jpg");
        for path in ["box/a~b.jpg", "box/a~at-x", "box/x~at-1.d/a", "box/a~"] {
            assert_eq!(without_marks(path), path);
        }
    }

    #[test]
    fn only_the_same_bytes_or_unwritten_pages_are_redundant() {
        let file = |bytes: &[u8]| {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(bytes).unwrap();
            file
        };
        let whole = [[1; PAGE], [2; PAGE], [3; PAGE]].concat();
        for (bytes, is_identical, is_unfinished) in [
            (whole.clone(), true, true),
            (whole[..PAGE].to_vec(), false, true),
            ([[1; PAGE], [0; PAGE], [3; PAGE]].concat(), false, true),
            (whole[..3].to_vec(), false, false),
            ([[1; PAGE], [9; PAGE], [3; PAGE]].concat(), false, false),
            ([&whole[..], &[0]].concat(), false, false),
        ] {
            let check = |likeness| is_redundant(&file(&bytes), &file(&whole), likeness).unwrap();
            assert_eq!(check(Likeness::Identical), is_identical);
            assert_eq!(check(Likeness::IdenticalOrUnfinished), is_unfinished);
        }
    }
}
