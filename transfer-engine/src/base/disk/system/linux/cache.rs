//! The system's cache of a file's pages.

use std::fs::File;
use std::io;

use rustix::fs::Advice;

/// Has the disk start on what was written before `end`, so that the final sync finds little to
/// do. What the disk has already leaves the cache, where it would only push out other files.
pub fn start_writeback(file: &File, end: u64) {
    let _ = rustix::fs::fadvise(file, 0, std::num::NonZeroU64::new(end), Advice::DontNeed);
}

/// Takes a file out of the cache, but for pages that are unwritten or that a program has mapped.
pub fn drop_cache(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?)
}

/// Runs `read` while each read of the file asks the disk for just its own pages. Otherwise the
/// system reads up to 2 MiB as one, and all of that fails together.
pub fn without_read_ahead<T>(file: &File, read: impl FnOnce() -> T) -> T {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::Random);
    let _ = drop_cache(file);
    let result = read();
    let _ = rustix::fs::fadvise(file, 0, None, Advice::Normal);
    result
}

/// Fills `buffer` if that needs no disk. Returns whether it did.
pub fn read_cached(file: &File, offset: u64, buffer: &mut [u8]) -> bool {
    let (length, flags) = (buffer.len(), rustix::io::ReadWriteFlags::NOWAIT);
    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, flags) == Ok(length)
}

/// Whether the system has the file's first page. Unlike a read, asking starts no reading ahead,
/// whose pages would be slow to drop. Of a file that the user may not write, Linux always says yes.
#[allow(unsafe_code)]
pub fn is_cached(file: &File) -> bool {
    let Ok(page) = memmap2::MmapOptions::new().len(1).map_raw_read_only(file) else { return false };
    let mut state = 0;
    // SAFETY: the mapping is one page, which is never touched, and `state` takes the byte for it.
    let has_answered = unsafe { libc::mincore(page.as_mut_ptr().cast(), 1, &mut state) } == 0;
    has_answered && state & 1 == 1
}
