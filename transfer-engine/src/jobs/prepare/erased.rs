//! Notices a source that was erased, and has new files under the names of those that it shipped.
//!
//! The store may have the only copies of the old ones, so the new ones must not follow them.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use manifest_core::{Disposition, NodePath};
use manifest_io::companions::ShippedLine;

use super::open_source::OpenSource;
use crate::api::{Fault, Warning};
use crate::fill::Drives;
use crate::run::pipeline::InputFile;
use crate::run::{Job, Origin};
use crate::shipment::which_has;

/// A source of which no shipped file has been found yet.
struct Suspect<'a> {
    source: &'a OpenSource,
    shipped: u64,
    reuses_a_name: bool,
}

/// What a source has under the name of a shipped file.
enum Found {
    Nothing,
    TheFile,
    AnotherFile,
}

/// It most often ends at each source's first file.
pub(super) async fn note_erased_sources(
    job: &Job,
    drives: &Drives,
    sources: &[OpenSource],
) -> Result<(), Fault> {
    let mut suspects = HashMap::new();
    for source in sources {
        let overwrites = source.group.disposition == Some(Disposition::Overwrite);
        if source.file.is_none() && !source.reuses_names.get() && !overwrites {
            let suspect = Suspect { source, shipped: 0, reuses_a_name: false };
            suspects.insert(source.group.source.place, suspect);
        }
    }
    for line in drives.shipped_files() {
        if suspects.is_empty() || job.reporter.is_halted() {
            return Ok(());
        }
        let line = line?;
        let Some(suspect) = suspects.get_mut(&line.source.place) else { continue };
        suspect.shipped += 1;
        match look_for(job, suspect.source, &line).await? {
            Found::Nothing => {}
            Found::AnotherFile => suspect.reuses_a_name = true,
            Found::TheFile => drop(suspects.remove(&line.source.place)),
        }
    }
    // Many editors save a file by making a new one, so one alone shows nothing.
    for Suspect { source, shipped, reuses_a_name } in suspects.into_values() {
        if shipped > 1 && reuses_a_name {
            source.reuses_names.set(true);
            job.reporter.warn(Warning::NamesReused { folder: source.given.clone() });
        }
    }
    Ok(())
}

async fn look_for(job: &Job, source: &OpenSource, line: &ShippedLine) -> Result<Found, Fault> {
    let NodePath::Inside(path) = &line.path else { return Ok(Found::Nothing) };
    let Some(file) = source.file_of(path).filter(|file| !source.lacks(file)) else {
        return Ok(Found::Nothing);
    };
    let listed = UNIX_EPOCH + Duration::from_millis(line.history.listed_at.max(0).unsigned_abs());
    let created = source.path_of(&file).metadata().and_then(|found| found.created());
    if !created.is_ok_and(|created| created > listed) {
        return Ok(Found::TheFile);
    }
    match is_copy(job, source, &file, line).await {
        Ok(true) => Ok(Found::TheFile),
        // One that cannot be read gets its outcome when its turn comes.
        Ok(false) | Err(Fault::Blob(_)) => Ok(Found::AnotherFile),
        Err(fault) => Err(fault),
    }
}

/// A source that was restored, or moved to another disk, has new files with the old bytes.
async fn is_copy(
    job: &Job,
    source: &OpenSource,
    file: &Path,
    line: &ShippedLine,
) -> Result<bool, Fault> {
    let stamp = source.stamp_of(file)?;
    let (Some(contents), Ok((tree, real))) = (line.contents(), source.locate(file)) else {
        return Ok(false);
    };
    let origin = Origin::File(InputFile::source(&tree, real, stamp));
    Ok(which_has(&job.workers, 0, &origin, stamp.length, &[contents]).await?.is_some())
}
