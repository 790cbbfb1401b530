//! The table of a shipment's files, links and folders.
//!
//! The versions of one file share a name, a rank and a first version, and the one that was listed
//! last is the newest. A deletion counts as a version too. A file has a row for each drive that
//! holds a version of it. Every drive has its job's links and folders, so those keep only one row.

use manifest_core::{BlobPath, NodePath};
use manifest_io::companions::{ShippedLine, SourceId, VersionId};
use rusqlite::{Params, Row};

use crate::api::{Fault, JobError};
use crate::base::records::{pack, unpack};
use crate::run::Database;

const TABLES: &str = "
    CREATE TABLE versions (
        name TEXT, rank, first, listed_at, drive, place, digest, is_file, is_gone, finding, line BLOB);
    CREATE INDEX by_name ON versions (name, rank, first, listed_at);
    CREATE INDEX by_drive ON versions (drive)";
const IS_NEWEST: &str = "listed_at = (
    SELECT max(listed_at) FROM versions WHERE (name, rank, first) = (v.name, v.rank, v.first))";
const SELECT: &str = "SELECT line, rowid, first, finding FROM versions v WHERE";
/// Up to this many files of one name are all looked at.
const FEW: usize = 16;

pub(crate) struct Versions {
    table: Database,
}

#[derive(Clone)]
pub(crate) struct Version {
    row: i64,
    /// The first version of its file, which may be itself.
    pub first: VersionId,
    pub finding: Finding,
    pub line: ShippedLine,
}

/// What this job has found of a version.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Finding {
    Nothing,
    Present,
    Absent,
    /// The job ships a version that follows it.
    Followed,
}

impl Versions {
    pub fn new() -> Result<Self, JobError> {
        Ok(Self { table: Database::temporary(TABLES)? })
    }

    /// Adds a version that a drive holds.
    pub(super) fn insert(&self, line: &ShippedLine, first: VersionId) -> Result<(), Fault> {
        self.table.write(
            "INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, 0, ?)",
            (
                name_of(line),
                line.history.rank,
                first.0.cast_signed(),
                line.history.listed_at,
                line.drive,
                line.source.place,
                line.contents().map(|contents| *contents.digest.as_bytes()),
                line.is_file(),
                line.is_gone,
                pack(line)?,
            ),
        )
    }

    /// Adds a link, a folder or a deletion, unless the table has one that was listed after `until`.
    pub(super) fn replace(
        &self,
        line: &ShippedLine,
        first: VersionId,
        until: i64,
    ) -> Result<(), Fault> {
        let rows = "FROM versions
            WHERE (name, rank, first) = (?1, ?2, ?3) AND (is_gone OR NOT is_file) AND listed_at";
        let key = (name_of(line), line.history.rank, first.0.cast_signed(), until);
        if self.table.any(&format!("SELECT 1 {rows} > ?4"), key.clone())? {
            return Ok(());
        }
        self.table.write(&format!("DELETE {rows} <= ?4"), key)?;
        self.insert(line, first)
    }

    /// Writes back a version's finding and its line, which keeps its name, its drive and its history.
    pub fn save(&self, version: &Version) -> Result<(), Fault> {
        let Version { row, finding, line, .. } = version;
        let update = "UPDATE versions SET finding = ?, place = ?, line = ? WHERE rowid = ?";
        self.table.write(update, (*finding as u8, line.source.place, pack(line)?, row))
    }

    /// Notes that the source has a file of this name, whatever becomes of it.
    pub fn note_present(&self, name: &str) -> Result<(), Fault> {
        let update = "UPDATE versions SET finding = ? WHERE name = ? AND is_file AND finding = 0";
        self.table.write(update, (Finding::Present as u8, name))
    }

    /// Notes that a drive lacks a file of this name that it lists.
    pub fn note_absent(&self, name: &str, drive: u32) -> Result<(), Fault> {
        let update = "UPDATE versions SET finding = ? WHERE name = ? AND +drive = ? AND is_file";
        self.table.write(update, (Finding::Absent as u8, name, drive))
    }

    /// Forgets what a drive holds. The links and folders of no source stay, since its own catalogue
    /// may not say that of them.
    pub fn clear_drive(&self, drive: u32) -> Result<(), Fault> {
        let delete =
            "DELETE FROM versions WHERE drive = ? AND NOT is_gone AND (is_file OR place != ?)";
        self.table.write(delete, (drive, SourceId::SHARED.place))
    }

    /// The newest version of each file with this name. Of a crowd, it gives a few, and the source's.
    pub fn newest_files(&self, name: &str, source: SourceId) -> Result<Vec<Version>, Fault> {
        let files = format!("{SELECT} name = ?1 AND is_file AND {IS_NEWEST}");
        let mut found = self.table.rows(&format!("{files} LIMIT ?2"), (name, FEW), read)?;
        if found.len() == FEW {
            self.add_index("name, place")?;
            found.retain(|version| version.line.source.place != source.place);
            let of_source = format!("{files} AND place = ?2 LIMIT ?3");
            found.extend(self.table.rows(&of_source, (name, source.place, FEW), read)?);
        }
        Ok(found)
    }

    /// The versions of one file, link or folder, the newest first.
    pub fn all_of(&self, name: &str, rank: u32, first: VersionId) -> Result<Vec<Version>, Fault> {
        let query = format!(
            "{SELECT} (name, rank, first) = (?, ?, ?) ORDER BY listed_at DESC LIMIT {}",
            manifest_io::companions::MAX_FOLLOWED
        );
        self.table.rows(&query, (name, rank, first.0.cast_signed()), read)
    }

    /// The links and folders of this name, from all sources, the highest rank first.
    pub fn nodes_named(&self, name: &str, first: VersionId) -> Result<Vec<Version>, Fault> {
        // Thousands of sources may share a folder, so of the others' it gives a few.
        let nodes = format!("{SELECT} name = ?1 AND NOT is_file");
        let order = format!("ORDER BY rank DESC LIMIT {FEW}");
        let mut found = self.table.rows(&format!("{nodes} {order}"), [name], read)?;
        if found.len() == FEW {
            self.add_index("name, first")?;
            let own = format!("{nodes} AND first = ?2 {order}");
            found.extend(self.table.rows(&own, (name, first.0.cast_signed()), read)?);
        }
        Ok(found)
    }

    pub fn highest_rank(&self, name: &str) -> Result<Option<u32>, Fault> {
        let query = "SELECT max(rank) FROM versions WHERE name = ?";
        Ok(self.table.row(query, [name], |row| row.get(0))?.flatten())
    }

    /// A few of the newest versions with this digest that are not deleted.
    pub fn with_digest(&self, line: &ShippedLine) -> Result<Vec<Version>, Fault> {
        let Some(contents) = line.contents().filter(|it| it.length > 0) else {
            return Ok(Vec::new());
        };
        self.add_index("digest")?;
        let query = format!("{SELECT} digest = ? AND NOT is_gone AND {IS_NEWEST} LIMIT {FEW}");
        self.table.rows(&query, [contents.digest.as_bytes()], read)
    }

    /// The newest version of everything. The table may change between two of them.
    pub fn newest(&self) -> impl Iterator<Item = Result<Version, Fault>> {
        self.walk(IS_NEWEST.to_owned())
    }

    pub fn newest_of_all_files(&self) -> impl Iterator<Item = Result<Version, Fault>> {
        self.walk(format!("is_file AND NOT is_gone AND {IS_NEWEST}"))
    }

    pub fn newest_on(&self, drive: u32) -> impl Iterator<Item = Result<Version, Fault>> {
        self.walk(format!("drive = {drive} AND is_file AND NOT is_gone AND {IS_NEWEST}"))
    }

    /// The newest versions that are no deletions, and of which the job has found this.
    pub fn found(&self, finding: Finding) -> impl Iterator<Item = Result<Version, Fault>> {
        self.walk(format!("finding = {} AND NOT is_gone AND {IS_NEWEST}", finding as u8))
    }

    pub fn deletions(&self) -> impl Iterator<Item = Result<Version, Fault>> {
        self.walk(format!("is_gone AND {IS_NEWEST}"))
    }

    /// What a drive holds that is no one source's.
    pub fn shared_on(&self, drive: u32) -> impl Iterator<Item = Result<Version, Fault>> {
        let shared = SourceId::SHARED.place;
        self.walk(format!("drive = {drive} AND place = {shared} AND NOT is_gone"))
    }

    /// The deleted links and folders, each folder after what was in it.
    pub fn deleted_nodes(&self) -> impl Iterator<Item = Result<ShippedLine, Fault>> {
        let query = format!("{SELECT} name < ? AND is_gone AND NOT is_file ORDER BY name DESC");
        // No container's name starts with a tilde, or with anything after it.
        let mut before = "~".to_owned();
        std::iter::from_fn(move || {
            let version = self.first(&query, [&before]).transpose()?;
            Some(version.inspect(|version| before = version.name()).map(|version| version.line))
        })
    }

    /// The places of the sources that have shipped a file which this job has not found absent.
    pub fn places_with_files(&self) -> Result<Vec<i64>, Fault> {
        let query = format!(
            "SELECT DISTINCT place FROM versions v
            WHERE is_file AND NOT is_gone AND finding != ? AND {IS_NEWEST}"
        );
        self.table.rows(&query, [Finding::Absent as u8], |row| row.get(0))
    }

    /// Visits every line in order of their names, and says whether it is the newest of its file.
    pub fn each(
        &self,
        mut visit: impl FnMut(ShippedLine, bool) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query = format!(
            "SELECT line, {IS_NEWEST} FROM versions v ORDER BY name, rank, first, listed_at"
        );
        self.table.for_each(&query, [], |row| visit(unpack(row)?, row.get(1)?))
    }

    /// The length of the lines of each drive, before they are compressed.
    pub fn lengths(&self) -> Result<Vec<(u32, u64)>, Fault> {
        let query = "SELECT drive, sum(length(line)) FROM versions GROUP BY drive";
        self.table.rows(query, [], |row| row.try_into())
    }

    fn walk(&self, condition: String) -> impl Iterator<Item = Result<Version, Fault>> {
        let (query, mut after) = (format!("{SELECT} rowid > ? AND {condition} ORDER BY rowid"), 0);
        std::iter::from_fn(move || {
            let version = self.first(&query, [after]).transpose()?;
            Some(version.inspect(|version| after = version.row))
        })
    }

    fn first(&self, query: &str, values: impl Params) -> Result<Option<Version>, Fault> {
        self.table.row(query, values, read)
    }

    /// Most jobs never need these, so they are made at their first use.
    fn add_index(&self, columns: &str) -> Result<(), Fault> {
        self.table
            .write(&format!("CREATE INDEX IF NOT EXISTS `{columns}` ON versions ({columns})"), [])
    }
}

impl Version {
    pub fn name(&self) -> String {
        name_of(&self.line)
    }

    pub fn with(self, finding: Finding) -> Self {
        Self { finding, ..self }
    }

    pub fn is_same_row(&self, other: &Self) -> bool {
        self.row == other.row
    }

    /// Whether both are versions of one file.
    pub fn is_of_file_of(&self, other: &Self) -> bool {
        (self.first, self.line.history.rank) == (other.first, other.line.history.rank)
    }
}

/// It is the [`identity`](crate::run::client::identity) of a blob.
fn name_of(line: &ShippedLine) -> String {
    match &line.path {
        NodePath::Inside(path) => crate::run::client::identity(path, line.snapshot.as_ref()),
        container => container.as_str().to_owned(),
    }
}

/// The name that a file or a link gets in a store if that is free.
pub(super) fn first_name(line: &ShippedLine) -> Result<BlobPath, Fault> {
    let path: BlobPath = line.path.as_str().parse()?;
    Ok(match &line.snapshot {
        Some(snapshot) => path.for_snapshot(snapshot)?,
        None => path,
    })
}

fn read(row: &Row<'_>) -> rusqlite::Result<Version> {
    const FINDINGS: [Finding; 4] =
        [Finding::Nothing, Finding::Present, Finding::Absent, Finding::Followed];
    Ok(Version {
        line: unpack(row)?,
        row: row.get(1)?,
        first: VersionId(row.get::<_, i64>(2)?.cast_unsigned()),
        finding: FINDINGS[row.get::<_, usize>(3)?],
    })
}
