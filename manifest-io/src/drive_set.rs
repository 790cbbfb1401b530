//! `driveset.csv`, the list of disks that WAImportExport fills.
//!
//! A row may hold a BitLocker key, and a slip may put that in any column. So no problem quotes a cell.

use std::io::Read;

use csv::StringRecord;
use manifest_core::{Code, Problem};

use crate::table::{Table, each_row, squeezed};

/// One disk, and what is to be done to it before it is filled.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DriveSetRow {
    /// The row's line in the file, counted from 1.
    pub line: u64,
    /// A drive letter or a folder, as the file spells it.
    pub drive: String,
    /// Whether the row asks for the disk to be erased and formatted.
    pub wants_format: bool,
    /// Whether it asks for BitLocker to be turned on.
    pub wants_encryption: bool,
}

/// Reads a file in UTF-8 or UTF-16, with commas, semicolons or tabs. Its keys are not kept.
pub fn read_drive_set(input: impl Read) -> Result<Vec<DriveSetRow>, Problem> {
    let mut header = None;
    let mut rows = Vec::new();
    each_row(Table::DriveSet, input, encoding_rs::UTF_8, |record, line| {
        match &header {
            None => header = Some(Vec::from_iter(record.iter().map(squeezed))),
            Some(header) => rows.push(read_row(header, record, line)?),
        }
        Ok(())
    })?;
    if rows.is_empty() {
        return Err(Problem::new(Code::Missing, "there are no rows under the header"));
    }
    Ok(rows)
}

fn read_row(header: &[String], record: &StringRecord, line: u64) -> Result<DriveSetRow, Problem> {
    let cell = |column: &str| {
        let index = header.iter().position(|heading| *heading == squeezed(column));
        // A space after the comma keeps the CSV reader from seeing the quotes.
        index.and_then(|index| record.get(index)).unwrap_or_default().trim_matches('"')
    };
    let wrong = |column: &str, what: String| {
        Problem::new(Code::Keyword, format!("row {line}, column {column}: {what}")).at(line)
    };
    let asks_for = |column, yes: &str, no: &str| match squeezed(cell(column)) {
        word if word == squeezed(yes) => Ok(true),
        word if word == squeezed(no) => Ok(false),
        _ => Err(wrong(column, format!("the value must be {yes} or {no}"))),
    };
    let drive = cell("DriveLetter");
    if drive.chars().all(|c| c.is_ascii_digit() || c == '-') {
        return Err(wrong("DriveLetter", "the value must be a drive letter or a folder".into()));
    }
    Ok(DriveSetRow {
        line,
        drive: drive.to_owned(),
        wants_format: asks_for("FormatOption", "Format", "AlreadyFormatted")?,
        wants_encryption: asks_for("Encryption", "Encrypt", "AlreadyEncrypted")?,
    })
}
