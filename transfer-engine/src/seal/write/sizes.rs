//! Upper bounds on what a seal takes, for finding out whether its drive has the room.

use std::path::Path;

use manifest_io::companions::{
    CATALOGUE, Document, DocumentKind, Parity, Place, SealedManifest, SumLine,
};

use super::keep::{GroupFiles, Groups};
use super::packed_manifest::PackedManifest;
use super::subject::Subject;
use crate::base::disk::SECTOR;
use crate::drive::read::Drive;
use crate::seal::parity::{Geometry, Half};

const MAX_SIGNATURE_LENGTH: u64 = 16 << 10;
/// The smallest group that is planned has more than this many sectors of data.
pub(super) const LEAST_GROUP: u64 = 1000;
/// What the report may gain once its reach is known.
const REPORT_SLACK: u64 = 100;
/// The record's length without the manifest's path and the numbers of the groups.
const RECORD_BASE: u64 = 2048;
const RECORD_PER_GROUP: u64 = 16;
/// A bag's tag files without the manifest's lines.
const BAG_BASE: u64 = 48 << 10;
/// The most bytes that JSON spends on one.
const JSON_ESCAPE: u64 = 6;

pub(super) fn parity_memory(memory: u64) -> u64 {
    memory * 5 / 8
}

/// An upper bound on the sectors of all documents, where the data has `data_sectors`, and the lines of
/// the `files` take `sums` bytes.
pub(super) fn max_document_sectors(
    subject: &Subject,
    manifest: &PackedManifest,
    (files, sums): (u64, u64),
    data_sectors: u64,
    groups: &Groups,
) -> u64 {
    let checksums = DocumentKind::ManifestChecksums.path(Place::Root);
    let checksums = subject.drive.files.tree.metadata(checksums);
    let longest =
        subject.report_page(jiff::Timestamp::now(), 0, Some(&"k".repeat(100)), Place::SideFolder);
    let group_count = groups.kept.len() as u64 + (data_sectors + sums / SECTOR) / LEAST_GROUP;
    let manifest_path = SumLine::max_length(&manifest.sealed.path);
    let lengths = [
        manifest.length,
        checksums.map_or(0, |found| found.length),
        length_of(&subject.drive, CATALOGUE.as_ref()),
        sums + manifest_path + SumLine::max_length(CATALOGUE),
        MAX_SIGNATURE_LENGTH,
        longest.len() as u64 + REPORT_SLACK,
        max_record_length(&manifest.sealed, group_count),
        if subject.handover.bagit { sums + BAG_BASE } else { 0 },
        subject.histories.likely_length(files, sums),
    ];
    let carried = subject.old.iter().flat_map(|old| &old.documents).filter(|it| it.is_unknown());
    let carried = carried.map(|it| length_of(&subject.drive, it.path.as_ref()) + RECORD_BASE);
    lengths.into_iter().chain(carried).map(|length| length.div_ceil(SECTOR)).sum()
}

/// The parity for documents of this many sectors. It can stand in for all of them.
pub(super) fn document_geometry(memory: u64, parity: Parity, sectors: u64) -> Option<Geometry> {
    Geometry::plan(parity, sectors, parity_memory(memory), u64::MAX)
}

pub(super) fn max_record_length(manifest: &SealedManifest, groups: u64) -> u64 {
    RECORD_BASE + JSON_ESCAPE * SumLine::max_length(&manifest.path) + RECORD_PER_GROUP * groups
}

/// What the record takes for a document of a handover, or of a later release.
pub(super) fn max_entry_length(document: &Document) -> u64 {
    256 + JSON_ESCAPE * (document.path.len() + document.kind.len()) as u64
}

pub(super) fn length_of_groups(drive: &Drive, groups: &[GroupFiles]) -> u64 {
    let mut length = 0;
    for GroupFiles { folder, number } in groups {
        for half in Half::BOTH {
            length += length_of(drive, &Path::new(folder).join(half.file_name(*number)));
        }
    }
    length
}

pub(super) fn length_of(drive: &Drive, path: &Path) -> u64 {
    drive.files.tree.metadata(path).map_or(0, |found| found.length)
}
