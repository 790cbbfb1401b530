//! Gives a blob's file its time, mode and owner, and keeps others from it until then.

use std::fs::File;
use std::io;

use manifest_core::{FileTime, Mode};
use manifest_io::mtime;
use transfer_engine::backend::Target;
use transfer_engine::base::disk::system;

/// The permissions with which the file for a target is created.
pub(crate) fn first_bits(target: &Target) -> u32 {
    if target.file.mode.is_some() { Mode::PRIVATE_FILE.bits() } else { PLAIN_BITS }
}

/// Those of a file for which no mode is asked, before the umask.
pub(crate) const PLAIN_BITS: u32 = 0o666;

pub(crate) fn apply(file: &File, target: &Target) -> io::Result<()> {
    let failed = |what: &'static str| {
        move |error: io::Error| {
            io::Error::new(error.kind(), format!("its {what} cannot be set: {error}"))
        }
    };
    let own_time = target.file.modified.and_then(FileTime::to_system);
    if let Some(time) = mtime::of(&target.attributes.metadata).or(own_time) {
        match system::set_modified(file, time) {
            Err(error) if !system::is_unsupported(&error) => return Err(failed("time")(error)),
            _ => {}
        }
    }
    if let Some(owner) = target.file.owner {
        system::set_owner(file, Some(owner.uid), owner.gid).map_err(failed("owner"))?;
    }
    if let Some(mode) = target.file.mode {
        // Only a file system without modes refuses this to a file's maker.
        let _ = system::set_mode(file, mode.bits());
    }
    Ok(())
}
