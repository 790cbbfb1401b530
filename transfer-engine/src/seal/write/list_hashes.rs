//! The hashes that the histories need of each file, kept with the drive's job state.
//!
//! They let a later sitting hash the folders without reading what it has not touched. If they are
//! lost, or are by other functions, the files are read again.

use std::io::{self, BufReader, BufWriter, Seek};

use manifest_io::{FileHash, HashKind};

use super::files::Files;
use crate::api::Fault;
use crate::base::records;
use crate::drive::SEAL_HASHES;
use crate::drive::read::Drive;
use crate::drive::write::SealWriter;

const STAGED: &str = "hashes";

/// A file's path, its version, and its packed hashes.
type Entry = (String, [u8; 16], Vec<u8>);

/// Whether packed hashes are by just these functions.
pub(super) fn are_by(hashes: &[u8], kinds: &[HashKind]) -> bool {
    postcard::from_bytes::<Vec<FileHash>>(hashes)
        .is_ok_and(|all| all.iter().map(|it| &it.kind).eq(kinds))
}

/// Gives the files that keep their sums their hashes too. Those that lack them are read again.
pub(super) fn load(drive: &Drive, files: &Files, kinds: &[HashKind]) -> Result<(), Fault> {
    if let Ok(mut input) = drive.files.file(SEAL_HASHES).map(BufReader::new) {
        while let Ok(((path, version, hashes), _)) = records::read::<Entry>(&mut input)
            && are_by(&hashes, kinds)
        {
            let update = "UPDATE files SET hashes = ?, was_known = TRUE
                WHERE path = ? AND version = ? AND sum IS NOT NULL AND hashes IS NULL";
            files.table.write(update, (hashes, path, version))?;
        }
    }
    files.table.write(
        "UPDATE files SET sum = NULL, on_disk = NULL, hasher = NULL WHERE hashes IS NULL",
        [],
    )
}

/// A drive that has no room for them goes without.
pub(super) fn save(writer: &SealWriter, files: &Files) -> Result<(), Fault> {
    let mut output = BufWriter::new(tempfile::spooled_tempfile(1 << 20));
    let query =
        "SELECT path, version, hashes FROM files WHERE path IS NOT NULL AND hashes IS NOT NULL";
    files.table.for_each(query, [], |row| {
        records::write(&mut output, &Entry::try_from(row)?).map_err(Fault::temporary)
    })?;
    let mut bytes = output.into_inner().map_err(|error| Fault::temporary(error.into_error()))?;
    writer.remove(SEAL_HASHES)?;
    match writer.stage(STAGED, |output| {
        bytes.rewind().and_then(|()| io::copy(&mut bytes, output).map(drop))
    }) {
        Err(fault) if fault.is_full() => Ok(()),
        staged => staged.and_then(|()| writer.publish(STAGED, SEAL_HASHES)),
    }
}
