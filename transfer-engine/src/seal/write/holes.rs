//! Looks into the holes of page blobs. `sha256sum` reads what a file has there, where an import
//! takes zeros.

use std::collections::HashMap;

use manifest_io::companions::Sha256;

use super::files::{FileKind, FileWork, Files, ListedFile};
use crate::api::{Failure, Fault, Warning};
use crate::base::disk::{Cursor, system};
use crate::base::threads::blocking;
use crate::drive::read::Drive;
use crate::run::{Job, Origin};

/// What data in a hole means.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StrayData {
    /// The file gets a second sum, of its bytes as they are on the disk.
    Allowed,
    /// The seal that stays was made when the holes were clean.
    Damage,
}

/// Returns what is wrong, by the id of each file.
pub(super) async fn check_holes(
    job: &Job,
    drive: &Drive,
    files: &Files,
    stray: StrayData,
) -> Result<HashMap<i64, Failure>, Fault> {
    let mut failures = HashMap::new();
    if !files.has_page_blobs {
        return Ok(failures);
    }
    for work in files.work() {
        let FileWork { id, listing, hasher, .. } = work?;
        if listing.kind != FileKind::Pages || hasher.is_none() {
            continue;
        }
        match sum_on_disk(job, drive, &listing, stray).await {
            Ok(sum) => {
                let row = (sum.map(|sum| sum.0), id);
                files.table.write("UPDATE files SET on_disk = ? WHERE id = ?", row)?;
            }
            Err(Fault::Blob(failure)) => _ = failures.insert(id, failure),
            Err(fault) => return Err(fault),
        }
    }
    Ok(failures)
}

/// `None` if the holes are clean.
async fn sum_on_disk(
    job: &Job,
    drive: &Drive,
    listing: &ListedFile,
    stray: StrayData,
) -> Result<Option<Sha256>, Fault> {
    let origin = Origin::File(listing.file_on(drive));
    let ranges = origin.stray_ranges(&job.workers, 0, listing.length, &listing.extents()).await?;
    let Some(first) = ranges.first() else { return Ok(None) };
    let failure = origin.data_in_hole(first.start);
    if stray == StrayData::Damage {
        return Err(failure.into());
    }
    let file = listing.file_on(drive);
    let hash = move || {
        let open = file.open(&mut Cursor::default())?;
        Sha256::of_stream(system::reader(open)).map_err(|error| Failure::io(&file.shown(), &error))
    };
    let sum = blocking(hash).await?;
    job.reporter.warn(Warning::DataInHole { place: failure.to_string() });
    Ok(Some(sum))
}
