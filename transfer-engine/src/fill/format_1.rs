//! Upgrades a ledger of format 1, whose rows held a blob's XML and no checksum.
//!
//! Nothing in such a row can be vouched for, so each comes over as unlisted and not durable. It is
//! then believed only if the manifest has the same entry, or after its file has been hashed.

use manifest_core::{Blob, BlobList, Content};
use manifest_io::companions::{FileFacts, History, SourceId};
use manifest_io::read_blob_element;
use rusqlite::{Connection, Row};

use super::entry::{Entry, EntryState};
use super::ledger::{NEVER_DURABLE, SAVE_ENTRY, SAVE_PART, TABLES, TIME_UNKNOWN, row_of};
use super::record::CopiedPart;
use crate::base::sqlite::from_json;

pub(super) fn upgrade(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch(
        "DROP INDEX by_blob; DROP INDEX by_file; DROP TABLE facts; DROP TABLE epochs;
         ALTER TABLE entries RENAME TO old_entries; ALTER TABLE parts RENAME TO old_parts",
    )?;
    db.execute_batch(TABLES)?;
    copy_entries(db)?;
    copy_parts(db)?;
    db.execute_batch("DROP TABLE old_entries; DROP TABLE old_parts; DROP TABLE lists")
}

fn copy_entries(db: &Connection) -> rusqlite::Result<()> {
    let mut insert = db.prepare(SAVE_ENTRY)?;
    let mut query = db.prepare(
        "SELECT old_entries.id, blob, file, wanted, source, stamp, cost, length, record, fate, lists.list
         FROM old_entries LEFT JOIN lists ON lists.id = old_entries.list",
    )?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        if let Some(entry) = read_entry(row) {
            insert.execute(row_of(&entry)?)?;
        }
    }
    Ok(())
}

fn read_entry(row: &Row<'_>) -> Option<Entry> {
    let text = |column| row.get::<_, Option<String>>(column).ok();
    let blob = match text("record")? {
        Some(element) => read_blob_element(&element).ok()?,
        None => {
            let identity = text("blob")??;
            let mut lines = identity.split('\n');
            let path = lines.next()?.parse().ok()?;
            let mut blob = Blob::new(path, text("file")??.parse().ok()?, row.get("length").ok()?);
            blob.snapshot = lines.next().map(str::parse).transpose().ok()?;
            blob
        }
    };
    let was_whole = blob.content != Content::Unlisted;
    let source = SourceId { place: row.get("source").ok()?, volume: None };
    Some(Entry {
        id: row.get("id").ok()?,
        state: match row.get::<_, Option<u8>>("fate").ok()? {
            Some(_) => EntryState::Retired { was_whole },
            None if was_whole => EntryState::Whole,
            None => EntryState::Copying,
        },
        list: match text("list")? {
            Some(json) => serde_json::from_str(&json).ok()?,
            None => BlobList::default(),
        },
        blob,
        source,
        facts: FileFacts::default(),
        history: History::default(),
        stamp: if source == SourceId::UNKNOWN { None } else { Some(row.get("stamp").ok()?) },
        wanted: text("wanted")?.map(|path| path.parse()).transpose().ok()?,
        cost: row.get("cost").ok()?,
        epoch: NEVER_DURABLE,
        hashed_at: TIME_UNKNOWN,
    })
}

fn copy_parts(db: &Connection) -> rusqlite::Result<()> {
    let mut insert = db.prepare(SAVE_PART)?;
    let mut query = db.prepare("SELECT entry, start, end, extents FROM old_parts")?;
    let mut rows = query.query([])?;
    while let Some(row) = rows.next()? {
        let read = || {
            let extents = from_json(row, 3)?;
            Ok::<_, rusqlite::Error>(CopiedPart {
                entry: row.get(0)?,
                span: row.get(1)?..row.get(2)?,
                epoch: NEVER_DURABLE,
                extents,
            })
        };
        if let Ok(part) = read() {
            insert.execute((part.entry, part.span.start, part.encode()?))?;
        }
    }
    Ok(())
}
