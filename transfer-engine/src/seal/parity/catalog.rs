//! The members of all groups, in a temporary table, and the reading of their files.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use manifest_io::companions::parity_index::{Member, SECTOR};
use rusqlite::{Connection, Row};

use super::group::GroupFolder;
use super::sectors::Sectors;
use crate::api::Fault;
use crate::base::disk::Cursor;
use crate::run::pipeline::PathMatcher;

const TABLE: &str = "
    PRAGMA journal_mode = OFF;
    CREATE TABLE members (path TEXT, start, end, first_sector, number, end_sector);
    BEGIN";
const INDEXES: &str = "
    CREATE INDEX by_path ON members (path, end);
    CREATE INDEX by_sector ON members (number, end_sector);
    COMMIT";

pub(super) struct Catalog {
    files: Arc<PathMatcher>,
    db: Connection,
    cursor: Cursor,
    /// The member's file that was last read, or that could not be opened.
    last_file: Option<(String, Option<File>)>,
}

impl Catalog {
    pub fn load(folder: &GroupFolder) -> Result<Self, Fault> {
        let db = Connection::open("")?;
        db.execute_batch(TABLE)?;
        // A folder that cannot be read heals nothing, just as one that is missing.
        for number in folder.numbers().unwrap_or_default() {
            let Some(group) = folder.open(number) else { continue };
            let mut insert = db.prepare_cached("INSERT INTO members VALUES (?, ?, ?, ?, ?, ?)")?;
            for member in group.members() {
                let (range, sectors) = (&member.range, member.sectors());
                let path = &member.path;
                insert.execute((
                    path,
                    range.start,
                    range.end,
                    sectors.start,
                    number,
                    sectors.end,
                ))?;
            }
        }
        db.execute_batch(INDEXES)?;
        Ok(Self { files: folder.files.clone(), db, cursor: Cursor::default(), last_file: None })
    }

    /// Where the last member of a file ends.
    pub fn end_of(&self, path: &str) -> Result<Option<u64>, Fault> {
        let mut query = self.db.prepare_cached("SELECT max(end) FROM members WHERE path = ?")?;
        Ok(query.query_row([path], |row| row.get(0))?)
    }

    /// The members that overlap a range of a file, each with the number of its group.
    pub fn of_file(&self, path: &str, range: &Range<u64>) -> Result<Vec<(u32, Member)>, Fault> {
        let query = "SELECT * FROM members WHERE path = ? AND end > ? ORDER BY end";
        let mut query = self.db.prepare_cached(query)?;
        let mut rows = query.query((path, range.start))?;
        let mut members = Vec::new();
        while let Some(row) = rows.next()? {
            let member = member_of(row)?;
            if member.range.start >= range.end {
                break;
            }
            members.push((row.get(4)?, member));
        }
        Ok(members)
    }

    /// Reads sectors of a group's data from the files that hold them.
    pub fn read(&mut self, number: u32, wanted: &Range<u64>) -> Result<Sectors, Fault> {
        let mut sectors = Sectors::unread(wanted.end - wanted.start);
        let query = "SELECT * FROM members WHERE number = ? AND end_sector > ? ORDER BY end_sector";
        let mut query = self.db.prepare_cached(query)?;
        let mut rows = query.query((number, wanted.start))?;
        while let Some(row) = rows.next()? {
            let member = member_of(row)?;
            if member.first_sector >= wanted.end {
                break;
            }
            if member.is_gap() {
                let Range { start, end } = member.sectors();
                sectors.take_as_zeros(
                    start.max(wanted.start) - wanted.start..end.min(wanted.end) - wanted.start,
                );
                continue;
            }
            if self.last_file.as_ref().is_none_or(|(path, _)| *path != member.path) {
                let opened = self.files.open(&mut self.cursor, Path::new(&member.path));
                self.last_file = Some((member.path.clone(), opened.ok().map(|(file, _)| file)));
            }
            if let Some((_, Some(file))) = &self.last_file {
                let range = member.bytes_in(wanted);
                let position = member.position_of(range.start) - wanted.start * SECTOR as u64;
                sectors.read(&self.files.tree, file, range, position);
            }
        }
        Ok(sectors)
    }
}

fn member_of(row: &Row<'_>) -> rusqlite::Result<Member> {
    Ok(Member { path: row.get(0)?, range: row.get(1)?..row.get(2)?, first_sector: row.get(3)? })
}
