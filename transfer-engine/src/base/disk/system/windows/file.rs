//! An open file: its metadata, its holes, its cache and its syncs.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::windows::fs::{FileExt, MetadataExt};
use std::os::windows::io::{AsRawHandle, FromRawHandle};
use std::time::UNIX_EPOCH;

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_INVALID_PARAMETER, ERROR_SHARING_VIOLATION, GENERIC_READ,
    GENERIC_WRITE, INVALID_HANDLE_VALUE,
};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_ATTRIBUTE_OFFLINE, FILE_ATTRIBUTE_RECALL_ON_DATA_ACCESS,
    FILE_ATTRIBUTE_REPARSE_POINT, FILE_ATTRIBUTE_SPARSE_FILE, FILE_BASIC_INFO,
    FILE_FLAG_NO_BUFFERING, FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE,
    FILE_STANDARD_INFO, FileBasicInfo, FileStandardInfo, GetFileInformationByHandle,
    GetFileInformationByHandleEx, ReOpenFile,
};
use windows_sys::Win32::System::Ioctl::{
    FSCTL_GET_RETRIEVAL_POINTERS, FSCTL_QUERY_ALLOCATED_RANGES, FSCTL_SET_SPARSE,
    FSCTL_SET_ZERO_DATA,
};

use super::control::control;
use super::errors::{checked, code_of, is_unsupported};
use crate::base::disk::system::types::{FileType, Metadata};

/// No disk has longer sectors.
const ALIGNMENT: usize = 4096;
const LONGEST_ALIGNED_READ: usize = 4 << 20;
/// Windows counts steps of 100 ns since 1601.
const START_OF_1970: i64 = 116_444_736_000_000_000;

impl Metadata {
    /// That of an open file.
    pub fn of(file: &File) -> io::Result<Self> {
        let mut metadata = listed_metadata(&file.metadata()?);
        let handle = file.as_raw_handle();
        let mut ids = BY_HANDLE_FILE_INFORMATION::default();
        let mut times = FILE_BASIC_INFO::default();
        let mut sizes = FILE_STANDARD_INFO::default();
        // SAFETY: each call gets the structure of its class, and that structure's length.
        unsafe {
            checked(GetFileInformationByHandle(handle, &mut ids))?;
            let (place, length) = ((&raw mut times).cast(), size_of_val(&times) as u32);
            checked(GetFileInformationByHandleEx(handle, FileBasicInfo, place, length))?;
            let (place, length) = ((&raw mut sizes).cast(), size_of_val(&sizes) as u32);
            checked(GetFileInformationByHandleEx(handle, FileStandardInfo, place, length))?;
        }
        metadata.allocated = sizes.AllocationSize.cast_unsigned();
        if times.ChangeTime > 0 {
            metadata.changed = (times.ChangeTime - START_OF_1970).saturating_mul(100);
        }
        metadata.inode = u64::from(ids.nFileIndexHigh) << 32 | u64::from(ids.nFileIndexLow);
        metadata.volume = ids.dwVolumeSerialNumber.into();
        metadata.links = ids.nNumberOfLinks.into();
        Ok(metadata)
    }
}

/// The part of the metadata that a folder's entry holds.
pub fn listed_metadata(found: &fs::Metadata) -> Metadata {
    Metadata {
        file_type: type_of(found.file_type()),
        length: found.len(),
        allocated: found.len(),
        modified: found.modified().unwrap_or(UNIX_EPOCH),
        changed: 0,
        inode: 0,
        volume: 0,
        links: 1,
        mode: None,
        owner: None,
    }
}

pub fn type_of(found: fs::FileType) -> FileType {
    match found {
        _ if found.is_symlink() => FileType::Link,
        _ if found.is_dir() => FileType::Folder,
        _ => FileType::File,
    }
}

/// Whether a driver keeps the file's bytes elsewhere, as for deduplicated and cloud files.
pub fn is_stub(found: &fs::Metadata) -> bool {
    let marks = FILE_ATTRIBUTE_REPARSE_POINT | FILE_ATTRIBUTE_OFFLINE;
    found.file_attributes() & (marks | FILE_ATTRIBUTE_RECALL_ON_DATA_ACCESS) != 0
}

pub fn read_some_at(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    match file.seek_read(buffer, offset) {
        Err(error) if code_of(&error) == ERROR_INVALID_PARAMETER => {
            read_aligned(file, offset, buffer)
        }
        result => result,
    }
}

/// A handle from [`past_the_cache`] reads only whole sectors, into memory that is aligned alike.
fn read_aligned(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let skipped = (offset % ALIGNMENT as u64) as usize;
    let length = (skipped + buffer.len()).next_multiple_of(ALIGNMENT).min(LONGEST_ALIGNED_READ);
    let mut sectors = memmap2::MmapMut::map_anon(length.max(ALIGNMENT))?;
    let end = file.seek_read(&mut sectors, offset - skipped as u64)?;
    let wanted = end.saturating_sub(skipped).min(buffer.len());
    buffer[..wanted].copy_from_slice(&sectors[skipped..][..wanted]);
    Ok(wanted)
}

/// Writes all of `data` at an offset. What it skips becomes a hole, if the file system has those.
pub fn write_at(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    allow_hole_up_to(file, offset)?;
    let mut done = 0;
    while done < data.len() {
        match file.seek_write(&data[done..], offset + done as u64)? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            length => done += length,
        }
    }
    Ok(())
}

/// Cuts a file short, or lengthens it by a hole, if the file system has those.
pub fn set_length(file: &File, length: u64) -> io::Result<()> {
    allow_hole_up_to(file, length)?;
    file.set_len(length)
}

/// NTFS writes zeros into a gap, unless the file is marked as sparse. Some programs refuse a file
/// with that mark, so only one that needs it gets it.
fn allow_hole_up_to(file: &File, offset: u64) -> io::Result<()> {
    if offset > 0 {
        let found = file.metadata()?;
        if offset > found.len() && found.file_attributes() & FILE_ATTRIBUTE_SPARSE_FILE == 0 {
            // exFAT and FAT refuse, and write the zeros.
            let _ = control(file, FSCTL_SET_SPARSE, &[]);
        }
    }
    Ok(())
}

pub fn punch_hole(file: &File, range: &Range<u64>) -> io::Result<()> {
    control(file, FSCTL_SET_SPARSE, &[])?;
    control(file, FSCTL_SET_ZERO_DATA, &[range.start, range.end]).map(drop)
}

pub fn data_ranges(file: &File, length: u64) -> io::Result<Vec<Range<u64>>> {
    // A stub is all hole, and yet has data.
    let found = file.metadata()?;
    if is_stub(&found) || found.file_attributes() & FILE_ATTRIBUTE_SPARSE_FILE == 0 {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let (mut ranges, mut end) = (Vec::new(), 0);
    while end < length {
        let asked = end;
        let answer = control(file, FSCTL_QUERY_ALLOCATED_RANGES, &[asked, length - asked])?;
        // The answer is a list of offsets, each with a length.
        let mut at = 0;
        while let (Some(start), Some(size)) = (answer.u64_at(at), answer.u64_at(at + 8)) {
            let range = start.clamp(end, length)..start.saturating_add(size).clamp(end, length);
            end = range.end;
            ranges.push(range);
            at += 16;
        }
        if !answer.has_more {
            break;
        }
        if end == asked {
            return Err(io::ErrorKind::InvalidData.into());
        }
    }
    Ok(ranges)
}

/// The number of the file's first cluster, if the file system tells.
pub fn position(file: &File) -> Option<u64> {
    // After two fields of its own, the answer has the first extent's end and then its place.
    control(file, FSCTL_GET_RETRIEVAL_POINTERS, &[0]).ok()?.u64_at(24)
}

/// Makes sure that closing a written file will not change its time. A time that is set stays.
pub fn settle_time(file: &File) {
    let _ = file.metadata().and_then(|found| file.set_modified(found.modified()?));
}

/// A handle whose reads come from the disk. It must be read by `read_at` alone.
pub fn past_the_cache(file: File) -> io::Result<File> {
    match reopen(&file, GENERIC_READ, FILE_FLAG_NO_BUFFERING) {
        Err(error) if is_unsupported(&error) => Ok(file),
        result => result,
    }
}

/// Takes a file out of the cache, as far as Windows does when it is read without the cache.
pub fn drop_cache(file: &File) -> io::Result<()> {
    past_the_cache(file.try_clone()?).map(drop)
}

/// Makes a file durable.
#[allow(clippy::disallowed_methods)]
pub fn sync_file(file: &File) -> io::Result<()> {
    match file.sync_all() {
        // Only a handle for writing can sync, and this one is for reading somebody else's file.
        Err(error) if code_of(&error) == ERROR_ACCESS_DENIED => {
            match reopen(file, GENERIC_WRITE, 0) {
                Ok(writable) => writable.sync_all(),
                // Nothing more can be done for a file that is read-only, or in use.
                Err(error)
                    if matches!(code_of(&error), ERROR_ACCESS_DENIED | ERROR_SHARING_VIOLATION) =>
                {
                    Ok(())
                }
                Err(error) => Err(error),
            }
        }
        result => result,
    }
}

fn reopen(file: &File, access: u32, flags: u32) -> io::Result<File> {
    let sharing = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;
    // SAFETY: the call takes no pointers.
    let handle = unsafe { ReOpenFile(file.as_raw_handle(), access, sharing, flags) };
    if handle == INVALID_HANDLE_VALUE {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the handle is new, and nothing else owns it.
    Ok(unsafe { File::from_raw_handle(handle) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_of_whole_sectors_gives_just_the_bytes_that_were_asked_for() {
        let data: Vec<_> = (0..10_000u32).map(|number| (number % 251) as u8).collect();
        let file = tempfile::tempfile().unwrap();
        write_at(&file, 0, &data).unwrap();
        for offset in [0, 1, 4095, 4096, 9999, 10_000, 10_001, 20_000] {
            for length in [1, 4096, 5000, 20_000] {
                let mut buffer = vec![0; length];
                let read = read_aligned(&file, offset as u64, &mut buffer).unwrap();
                let expected = &data[offset.min(10_000)..(offset + length).min(10_000)];
                assert_eq!(&buffer[..read], expected, "{length} from {offset}");
            }
        }
    }
}
