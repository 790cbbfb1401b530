//! The newest versions of a shipment, by what a source's file must share with one to be safe.
//!
//! A file's path within its source is the end of its blob's path, wherever that source is now. So
//! the table has the paths backwards, and is searched for those that start alike.

use manifest_core::NodePath;
use manifest_io::companions::{DriveRecord, DriveState, ShippedLine};

use crate::api::Fault;
use crate::base::records::{pack, unpack};
use crate::drive::local_path;
use crate::run::client::identity;
use crate::run::{Database, Reporter};
use crate::shipment::{Account, Finding, Shipment, Version};

/// A link or a folder has no length.
const TABLE: &str = "
    CREATE TABLE held (length, backwards TEXT, line BLOB, doubt TEXT, copies);
    CREATE INDEX by_end ON held (length, backwards)";

pub(super) struct Held {
    table: Database,
}

pub(super) struct Holding {
    pub line: ShippedLine,
    /// Why it does not count, if it does not.
    pub doubt: Option<String>,
    /// The disks that have it, and the store.
    pub copies: u32,
}

impl Held {
    /// Comes after the check of the store.
    pub fn in_store(
        reporter: &Reporter,
        shipment: &Shipment,
        min_copies: u32,
    ) -> Result<Self, Fault> {
        let header = shipment.header.borrow();
        Self::of(reporter, shipment, min_copies, |version| {
            let drive = version.line.drive;
            match version.finding {
                Finding::Present => Ok(1 + header.drive(drive).map_or(0, DriveRecord::good_copies)),
                _ => Err(format!("it is on drive {drive}, and not in the store")),
            }
        })
    }

    pub fn on_drives(
        reporter: &Reporter,
        shipment: &Shipment,
        accounts: &[Account],
        min_copies: u32,
    ) -> Result<Self, Fault> {
        for account in accounts {
            note_missing_files(reporter, shipment, account)?;
        }
        let header = shipment.header.borrow();
        Self::of(reporter, shipment, min_copies, |version| {
            let (number, drive) = (version.line.drive, header.drive(version.line.drive));
            let why = match drive {
                Some(drive) if drive.is_lost => "is lost",
                _ if version.finding == Finding::Absent => "no longer has its file",
                Some(drive) if drive.state == DriveState::ReadBack => {
                    return Ok(drive.good_copies());
                }
                _ => "is not known to have been read back",
            };
            Err(format!("it went onto drive {number}, which {why}"))
        })
    }

    /// `copies_of` counts a version's copies, or says why none counts.
    fn of(
        reporter: &Reporter,
        shipment: &Shipment,
        min_copies: u32,
        copies_of: impl Fn(&Version) -> Result<u32, String>,
    ) -> Result<Self, Fault> {
        let table = Database::temporary(TABLE)?;
        for version in shipment.versions.newest().take_while(|_| !reporter.is_halted()) {
            let version = version?;
            let line = &version.line;
            if let (NodePath::Inside(path), false) = (&line.path, line.is_gone) {
                let length = line.is_file().then(|| line.length().cast_signed());
                let (copies, doubt) = match copies_of(&version) {
                    Ok(copies) if copies < min_copies => (
                        copies,
                        Some(format!(
                            "it has only {copies} of the {min_copies} copies that are asked for"
                        )),
                    ),
                    Ok(copies) => (copies, None),
                    Err(why) => (0, Some(format!("erasing would lose it, since {why}"))),
                };
                let row = (length, backwards(path.as_str()), pack(line)?, doubt, copies);
                table.write("INSERT INTO held VALUES (?, ?, ?, ?, ?)", row)?;
            }
        }
        Ok(Self { table })
    }

    /// Those whose paths end in `path`, the ones that count first. `length` is that of a file.
    pub fn like(&self, path: &str, length: Option<u64>) -> Result<Vec<Holding>, Fault> {
        // '0' is the character after the slash.
        let query = "SELECT line, doubt, copies FROM held
            WHERE length IS ?1 AND backwards > ?2 || '/' AND backwards < ?2 || '0' ORDER BY doubt, copies DESC";
        self.table.rows(query, (length.map(u64::cast_signed), backwards(path)), read)
    }

    /// Like [`Held::like`], under any name.
    pub fn of_length(&self, length: u64) -> Result<Vec<Holding>, Fault> {
        let query =
            "SELECT line, doubt, copies FROM held WHERE length = ? ORDER BY doubt, copies DESC";
        self.table.rows(query, [length.cast_signed()], read)
    }
}

fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Holding> {
    Ok(Holding { line: unpack(row)?, doubt: row.get(1)?, copies: row.get(2)? })
}

fn backwards(path: &str) -> String {
    path.chars().rev().collect()
}

/// A drive that is at hand can show more than its records do, short of being read again.
fn note_missing_files(
    reporter: &Reporter,
    shipment: &Shipment,
    account: &Account,
) -> Result<(), Fault> {
    let number = account.key().and_then(|key| shipment.number_of(key));
    let (Some(drive), Some(number)) = (account.drive().filter(|it| it.has_files()), number) else {
        return Ok(());
    };
    for entry in drive.listed()?.take_while(|_| !reporter.is_halted()) {
        let blob = entry?.blob;
        let found = drive.files.file(local_path(&blob.file)).and_then(|file| file.metadata());
        if !found.is_ok_and(|found| found.len() == blob.length) {
            shipment.versions.note_absent(&identity(&blob.path, blob.snapshot.as_ref()), number)?;
        }
    }
    Ok(())
}
