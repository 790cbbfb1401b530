//! Makes a ledger agree with its drive, whatever has happened to either since the last run.
//!
//! Afterwards the listed entries are exactly those of the manifest, in its order. The ledger and the
//! manifest are walked side by side, which changes nothing if they agree. A row that the manifest
//! does not have at that point becomes unlisted. Entries that are left over in the manifest get new
//! rows, which take over what an equal row knew.

use manifest_core::{Blob, BlobList, Disposition, Mode};
use manifest_io::companions::{FileFacts, SourceId};

use super::entry::{Entry, EntryState};
use super::ledger::{Ledger, NEVER_DURABLE, TIME_UNKNOWN};
use super::room::entry_overhead;
use crate::api::{Fault, JobError};
use crate::base::disk::nanoseconds;
use crate::drive::read::{FoundCatalogue, ManifestEntry, described};
use crate::drive::write::{CurrentManifest, DriveWriter};

/// Keeps the ledger's log short.
const ROWS_PER_COMMIT: i64 = 1024;

pub(super) fn reconcile(
    ledger: &mut Ledger,
    writer: &DriveWriter,
    manifest: Option<&CurrentManifest>,
    catalogue: &FoundCatalogue,
    cluster: u64,
) -> Result<(), JobError> {
    let listed = manifest.map(|manifest| manifest.drive.listed()).transpose()?;
    let mut listed = described(listed.into_iter().flatten(), catalogue.get())?;
    let mut next_listed = listed.next().transpose()?;
    let written_at = match manifest {
        Some(manifest) => written_at(manifest)?,
        None => TIME_UNKNOWN,
    };

    let is_lost = matches!(catalogue, FoundCatalogue::Lost(_));

    for entry in ledger.entries() {
        let mut entry = entry?;
        if let Some(next) = &next_listed
            && is_entry_for(&entry, &next.list, &next.blob)
        {
            // A run that was killed may have given the row facts that no catalogue came to hold.
            let has_other_facts = is_lost
                || (next.source.is_some()
                    && (entry.facts != next.facts || entry.history != next.history));
            if is_lost {
                make_bare(&mut entry);
            } else if has_other_facts {
                (entry.facts, entry.history) = (next.facts.clone(), next.history.clone());
            }
            next_listed = listed.next().transpose()?;
            if has_other_facts
                || entry.state != EntryState::Listed
                || entry.hashed_at == TIME_UNKNOWN
            {
                entry.state = EntryState::Listed;
                if entry.hashed_at == TIME_UNKNOWN {
                    entry.hashed_at = written_at;
                }
                ledger.save(&entry)?;
            }
        } else if writer.find_listed(&entry.blob.file)?.is_none() {
            ledger.remove(entry.id)?;
        } else if entry.state == EntryState::Listed {
            entry.state = EntryState::Whole;
            ledger.save(&entry)?;
        }
        commit_now_and_then(ledger, entry.id)?;
    }

    while let (Some(next), Some(manifest)) = (next_listed, manifest) {
        let mut entry = new_entry(ledger, next, &manifest.sources.of_lists, cluster, written_at);
        take_over(ledger, &mut entry)?;
        if is_lost {
            make_bare(&mut entry);
        }
        ledger.save(&entry)?;
        commit_now_and_then(ledger, entry.id)?;
        next_listed = listed.next().transpose()?;
    }
    ledger.last_earlier_id = ledger.last_id();
    Ok(ledger.db.commit()?)
}

/// Nobody knows any longer who could get at the file through its folders, or why it overwrites.
fn make_bare(entry: &mut Entry) {
    let mode = &mut entry.facts.attributes.mode;
    *mode = Some(mode.map_or(Mode::PRIVATE_FILE, |mode| mode.restricted_to(Mode::PRIVATE_FILE)));
    entry.facts.is_bare = true;
    entry.history.implies_overwrite |= entry.blob.disposition == Some(Disposition::Overwrite);
}

fn is_entry_for(entry: &Entry, list: &BlobList, blob: &Blob) -> bool {
    entry.has_hashes() && entry.blob == *blob && entry.list == *list
}

fn written_at(manifest: &CurrentManifest) -> Result<i64, JobError> {
    let path = manifest.drive.manifest_path();
    let modified = manifest.drive.open_manifest()?.metadata().and_then(|found| found.modified());
    Ok(nanoseconds(modified.map_err(JobError::io("open the manifest", path))?))
}

fn new_entry(
    ledger: &Ledger,
    listed: ManifestEntry,
    sources: &[SourceId],
    cluster: u64,
    hashed_at: i64,
) -> Entry {
    let ManifestEntry { list, list_index, blob, source, facts, history, .. } = listed;
    let extents = blob.content.extents();
    let data: u64 = extents.iter().map(|extent| extent.length).sum();
    Entry {
        id: ledger.next_id(),
        state: EntryState::Listed,
        list: BlobList::clone(&list),
        source: source.or(sources.get(list_index).copied()).unwrap_or(SourceId::UNKNOWN),
        facts,
        history,
        stamp: None,
        wanted: None,
        cost: data.next_multiple_of(cluster) + entry_overhead(&blob.path, extents.len()),
        epoch: NEVER_DURABLE,
        hashed_at,
        blob,
    }
}

/// Removes an unlisted row of the same blob and file, and keeps what it knew if it is equal.
fn take_over(ledger: &Ledger, entry: &mut Entry) -> Result<(), Fault> {
    for row in ledger.of_file(&entry.blob.file)? {
        if row.state == EntryState::Listed {
            continue;
        }
        if is_entry_for(&row, &entry.list, &entry.blob) {
            entry.source = row.source;
            entry.stamp = row.stamp;
            if entry.facts == FileFacts::default() {
                (entry.facts, entry.history) = (row.facts, row.history);
            }
            entry.wanted = row.wanted;
            if row.hashed_at != TIME_UNKNOWN {
                entry.hashed_at = row.hashed_at;
            }
        } else if entry.source == SourceId::UNKNOWN && row.blob.path == entry.blob.path {
            // The entry was edited by hand, and is still from where it came.
            entry.source = row.source;
        }
        // Whatever the row was for, no copy may carry on into a file that the manifest lists.
        ledger.remove(row.id)?;
    }
    Ok(())
}

fn commit_now_and_then(ledger: &Ledger, id: i64) -> Result<(), Fault> {
    if id % ROWS_PER_COMMIT == 0 { ledger.db.commit() } else { Ok(()) }
}
