//! Asks where on its disk a file begins. No kept crate wraps these two calls.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::fs::File;

use rustix::io::Result;
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

/// A number that grows with the place of the file's first byte, if the file system tells.
/// Only numbers from one file system can be compared.
pub fn position(file: &File) -> Option<u64> {
    first_extent(file).or_else(|_| first_block(file)).ok()
}

/// `struct fiemap` of `<linux/fiemap.h>`, up to its extents.
#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    extents_found: u32,
    room_for_extents: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Default)]
struct Extent {
    in_file: u64,
    on_disk: u64,
    rest: [u64; 5],
}

#[repr(C)]
struct Query {
    header: Header,
    extent: Extent,
}

/// ext4, XFS, Btrfs and the kernel's NTFS answer this. A file without data gets 0.
fn first_extent(file: &File) -> Result<u64> {
    const FIEMAP: Opcode = opcode::read_write::<Header>(b'f', 11);
    let header = Header { length: u64::MAX, room_for_extents: 1, ..Header::default() };
    let mut query = Query { header, extent: Extent::default() };
    // SAFETY: FIEMAP takes a header followed by as many extents as it says there is room for,
    // and writes only integers into them.
    unsafe { ioctl(file, Updater::<FIEMAP, Query>::new(&mut query))? };
    Ok(query.extent.on_disk)
}

/// ntfs-3g and the kernel's exFAT and FAT answer this, and only for root.
fn first_block(file: &File) -> Result<u64> {
    const FIBMAP: Opcode = opcode::none(0, 1);
    let mut block: c_int = 0;
    // SAFETY: FIBMAP takes one int, a block of the file, and puts that of the disk in its place.
    unsafe { ioctl(file, Updater::<FIBMAP, c_int>::new(&mut block))? };
    Ok(block.cast_unsigned().into())
}
