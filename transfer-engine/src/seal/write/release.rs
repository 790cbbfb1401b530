//! Takes out of a seal what its drive's manifest no longer names.
//!
//! This must come before those files leave their places. Afterwards the parity holds nothing of
//! them, and does not need them to heal the others.

use std::sync::Arc;

use manifest_core::Md5;
use manifest_io::companions::{DocumentKind, HandoverKind, Place};

use super::versions::{SealedVersions, key_of};
use crate::api::Fault;
use crate::base::threads::blocking;
use crate::drive::read::{
    Drive, check_document, empty_cache, has_intact, has_seal, is_marked_stale, read_record,
};
use crate::drive::write::SealWriter;
use crate::drive::{PARITY_FOLDER, SEAL_HASHES, SEAL_STAGING, slashed};
use crate::run::Database;
use crate::run::pipeline::{PathMatcher, Workers};
use crate::seal::parity::{Decoder, GroupFolder, Half, ReducedGroup, Reduction};

/// `md5` is that of the drive's manifest.
pub(crate) async fn release_unlisted(
    workers: &Workers,
    writer: &SealWriter,
    drive: &Drive,
    md5: Md5,
) -> Result<(), Fault> {
    if !has_stale_seal(drive, md5) {
        return Ok(());
    }
    let listed = listed_files(drive)?;
    let is_listed = |key| listed.any("SELECT 1 FROM files WHERE key = ?", [key]);
    let versions = SealedVersions::load(drive)?;
    let tree = &drive.files.tree;
    let folder = GroupFolder::new(&drive.files, PARITY_FOLDER, None);
    let mut decoder = Decoder::new(folder.clone(), workers.spins(tree));
    let numbers =
        folder.numbers().map_err(|error| Fault::writing(&drive.path_of(PARITY_FOLDER), &error))?;
    for number in numbers {
        let Some(group) = folder.open(number) else { continue };
        let reduction =
            Reduction::plan(&group, |path| is_listed(key_of(path)), |path| versions.of(path))?;
        drop(group);
        if reduction.leaves_nothing() {
            remove_group(writer, PARITY_FOLDER, number)?;
        } else if !reduction.changes_nothing() {
            let reduced;
            (decoder, reduced) = blocking(move || {
                let reduced = decoder.subtract(reduction);
                (decoder, reduced)
            })
            .await;
            if let Some(reduced) = reduced? {
                replace_group(writer, drive, number, reduced).await?;
            }
        }
    }
    versions.retain(writer, is_listed)?;
    writer.remove_empty_staging();
    writer.sync()
}

/// Deletes the files of a stale or an unfinished seal that repeat what an earlier manifest said.
pub(crate) fn discard_stale_documents(
    writer: &SealWriter,
    drive: &Drive,
    md5: Md5,
) -> Result<(), Fault> {
    writer.clear_staging()?;
    if has_stale_seal(drive, md5) {
        let record = read_record(&drive.files).ok();
        for kind in DocumentKind::FOR_PEOPLE {
            writer.remove(kind.path(Place::SideFolder))?;
            if let Some(record) = &record
                && has_intact(record, &drive.files, kind)
            {
                writer.remove(kind.path(record.place))?;
            }
        }
        for document in record.iter().flat_map(|record| &record.documents) {
            let is_own =
                matches!(document.handover_kind(), Some(HandoverKind::Bag | HandoverKind::History));
            if is_own && check_document(&drive.files, document).is_ok() {
                writer.remove(&document.path)?;
            }
        }
        writer.remove(SEAL_HASHES)?;
        writer.remove(DocumentKind::PackedManifest.path(Place::Root))?;
    }
    writer.sync()
}

pub(super) fn remove_group(writer: &SealWriter, folder: &str, number: u32) -> Result<(), Fault> {
    for half in Half::BOTH {
        writer.remove(&format!("{folder}/{}", half.file_name(number)))?;
    }
    Ok(())
}

fn has_stale_seal(drive: &Drive, md5: Md5) -> bool {
    let tree = &drive.files.tree;
    let is_of_other_manifest =
        || read_record(&drive.files).is_ok_and(|record| record.manifest.md5 != md5);
    has_seal(tree) && (is_marked_stale(tree) || is_of_other_manifest())
}

fn listed_files(drive: &Drive) -> Result<Database, Fault> {
    let table = Database::temporary("CREATE TABLE files (key BLOB PRIMARY KEY) WITHOUT ROWID")?;
    for listed in drive.listed()? {
        let listed = listed?;
        let side_files = listed.list.side_files.iter().chain(listed.blob.side_files.iter());
        for path in side_files.map(|file| &file.path).chain([&listed.blob.file]) {
            table.write("INSERT OR IGNORE INTO files VALUES (?)", [key_of(&slashed(path))])?;
        }
    }
    Ok(table)
}

/// A kill between the two renames leaves halves that disagree, which the next seal makes anew.
async fn replace_group(
    writer: &SealWriter,
    drive: &Drive,
    number: u32,
    group: ReducedGroup,
) -> Result<(), Fault> {
    let (is_sound, stager) = (group.is_sound(), writer.clone());
    blocking(move || {
        for half in Half::BOTH {
            let name = half.file_name(number);
            let stage = || stager.stage(&name, |output| group.write(half, output));
            match stage() {
                Err(fault) if fault.is_full() => {
                    stager.remove(&format!("{PARITY_FOLDER}/{name}"))?;
                    stage()?;
                }
                staged => staged?,
            }
        }
        stager.sync()
    })
    .await?;

    empty_cache(&drive.files.tree).await;
    let files = PathMatcher::bypassing_cache(Arc::clone(&drive.files.tree));
    let reads_back = move || GroupFolder::new(&files, SEAL_STAGING, None).check(number).is_empty();
    if is_sound && !blocking(reads_back).await {
        remove_group(writer, SEAL_STAGING, number)?;
        return remove_group(writer, PARITY_FOLDER, number);
    }
    for name in Half::BOTH.map(|half| half.file_name(number)) {
        writer.publish(&name, &format!("{PARITY_FOLDER}/{name}"))?;
    }
    Ok(())
}
