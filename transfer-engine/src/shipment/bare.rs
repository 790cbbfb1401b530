//! Finds a place in a shipment for manifests that come without its catalogue.
//!
//! Such a manifest says only that an entry overwrites. That entry is taken to follow the file which
//! has its name. Where the order of two such entries is not known, both count as the newest, and so
//! the file is shipped once more.

use manifest_core::{Disposition, FileTime};
use manifest_io::companions::{
    Contents, DriveRecord, FileLine, Revision, ShippedLine, SourceId, StoredVersion,
};
use manifest_io::read_etag;

use super::account::{Account, OwnDrive};
use super::known::Shipment;
use crate::api::{Fault, JobError};
use crate::drive::read::{ManifestEntry, SideFileReader, described, recorded_sources};
use crate::run::Reporter;
use crate::run::client::identity;

pub(super) fn add_bare_drives(
    reporter: &Reporter,
    shipment: &Shipment,
    accounts: &[Account],
    wants_files: bool,
) -> Result<(), JobError> {
    let bare = accounts.iter().filter(|account| account.shipment().is_none());
    let mut bare =
        Vec::from_iter(bare.filter_map(|account| Some((account, account.own.as_ref()?))));
    bare.sort_by_key(|(_, own)| own.revision);
    let mut added = Vec::new();
    for (account, own) in bare {
        if let Some(number) = add_record(reporter, shipment, own)? {
            shipment.versions.clear_drive(number)?;
            added.retain(|(_, _, other)| *other != number);
            added.push((account, own, number));
        }
    }
    added.retain(|(_, own, _)| wants_files && !own.is_filled);
    for overwrites in [false, true] {
        for &(account, own, number) in &added {
            add_entries(reporter, shipment, account, own, number, overwrites)?;
        }
    }
    Ok(())
}

/// Returns the drive's number, unless the shipment knows it as well already.
fn add_record(
    reporter: &Reporter,
    shipment: &Shipment,
    own: &OwnDrive,
) -> Result<Option<u32>, JobError> {
    let (mut header, revision) = (shipment.header.borrow_mut(), own.revision.unwrap_or(0));
    if header.drive_with(own.key).is_some_and(|known| known.revision >= revision) {
        return Ok(None);
    }
    let id = own.drive.header()?.map_or(String::new(), |header| header.drive_id.to_string());
    let mut record = DriveRecord { revision, ..DriveRecord::new(own.key, id) };
    if !own.is_filled {
        for entry in own.drive.listed()?.take_while(|_| !reporter.is_halted()) {
            record.blobs += 1;
            record.bytes = record.bytes.saturating_add(entry?.blob.length);
        }
    }
    header.revision = header.revision.max(revision);
    Ok(Some(match header.drive_with_mut(own.key) {
        Some(known) => {
            *known = DriveRecord { number: known.number, ..record };
            known.number
        }
        None => header.add(record),
    }))
}

/// Adds either the entries that overwrite, or the others.
fn add_entries(
    reporter: &Reporter,
    shipment: &Shipment,
    account: &Account,
    own: &OwnDrive,
    number: u32,
    overwrites: bool,
) -> Result<(), Fault> {
    let catalogue = account.catalogue.as_ref();
    let sources = recorded_sources(&own.drive.files, own.drive.manifest_md5()?);
    let side_files = SideFileReader::new(&own.drive.files);
    let listed_at = own.revision.unwrap_or(Revision::from(overwrites));
    for entry in described(own.drive.listed()?, catalogue)?.take_while(|_| !reporter.is_halted()) {
        let mut entry = entry?;
        if (entry.blob.disposition == Some(Disposition::Overwrite)) != overwrites {
            continue;
        }
        entry.source = entry.source.or(sources.of_lists.get(entry.list_index).copied());
        if entry.facts.stored.is_none() {
            let stored = |etag| StoredVersion { etag, modified: FileTime(0) };
            entry.facts.stored = tag_of(&entry, &side_files).map(stored);
        }
        let name = identity(&entry.blob.path, entry.blob.snapshot.as_ref());
        let mut line = line_of(entry, number);
        line.history.listed_at = listed_at;
        if overwrites
            && let Some(earlier) = shipment.versions.newest_files(&name, line.source)?.first()
        {
            line.history = shipment.history_after(earlier, listed_at)?;
            if line.source == SourceId::UNKNOWN {
                line.source = earlier.line.source;
            }
        }
        shipment.add(&line)?;
    }
    if let Some(catalogue) = catalogue.filter(|_| !overwrites) {
        for line in catalogue.nodes()? {
            shipment.add(&line?.on_drive(number))?;
        }
    }
    Ok(())
}

/// An export has a blob's tag in its entry, or without a catalogue in its properties file.
fn tag_of(entry: &ManifestEntry, side_files: &SideFileReader) -> Option<String> {
    if let Some(tag) = entry.blob.client_data.as_deref().and_then(|it| it.strip_prefix("ETag ")) {
        return Some(tag.to_owned());
    }
    let properties = side_files.bytes(entry.blob.side_files.properties.as_ref()?).ok()?;
    Some(read_etag(&properties).ok()??.trim_matches('"').to_owned())
}

pub(super) fn line_of(entry: ManifestEntry, drive: u32) -> ShippedLine {
    let ManifestEntry { blob, source, facts, stamp, history, .. } = entry;
    let (contents, source) = (Contents::of(&blob), source.unwrap_or(SourceId::UNKNOWN));
    let (path, snapshot, file) = (blob.path, blob.snapshot, blob.file);
    FileLine { path, snapshot, file, source, facts, contents, stamp, history }.on_drive(drive)
}
