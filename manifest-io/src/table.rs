//! WAImportExport's two CSV files, as people and spreadsheets save them.

use std::cell::Cell;
use std::io::{self, Read};

use csv::StringRecord;
use encoding_rs::Encoding;
use manifest_core::{Code, Problem};

use crate::encoding::read_text;

const MAX_LENGTH: usize = 64 << 20;
const MAX_ROW_LENGTH: usize = 64 << 10;
const MAX_ROWS: usize = 1_000_000;
/// How far the CSV reader may read ahead of the row that it is on.
const BUFFER_LENGTH: usize = 4 << 10;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Table {
    Dataset,
    DriveSet,
}

/// Visits the header and then each row that is not empty, with its line.
pub(crate) fn each_row(
    kind: Table,
    input: impl Read,
    encoding: &'static Encoding,
    mut visit: impl FnMut(&StringRecord, u64) -> Result<(), Problem>,
) -> Result<(), Problem> {
    let text = read_text(input, encoding, MAX_LENGTH)?.replace("\r\n", "\n").replace('\r', "\n");
    let (lines_above, table) = from_header(kind, &text)?;
    let header_line = table.lines().next().unwrap_or_default();
    let delimiter = header_line.bytes().find(|b| b",;\t|".contains(b)).unwrap_or(b',');

    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter).trim(csv::Trim::All);
    let row_start = Cell::new(0);
    let input = BoundedRows { text: table.as_bytes(), position: 0, row_start: &row_start };
    let mut reader = reader.buffer_capacity(BUFFER_LENGTH).from_reader(input);
    let mut record = StringRecord::new();
    let mut rows = 0;
    loop {
        // The reader gives the place where the last record ended, before any empty lines.
        let start = reader.position().byte() as usize;
        let empty_lines = table.bytes().skip(start).take_while(|&b| b == b'\n').count();
        let line = lines_above + reader.position().line() + empty_lines as u64;
        row_start.set(start + empty_lines);
        let too_long = || {
            let message = "the row is over 64 KiB; a quote may never be closed";
            Problem::new(Code::ParserLimit, message).at(line)
        };
        match reader.read_record(&mut record) {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            Err(error) if error.is_io_error() => return Err(too_long()),
            Err(error) => return Err(Problem::new(Code::Syntax, error.to_string())),
        }
        if rows > MAX_ROWS {
            return Err(Problem::new(Code::ParserLimit, "there are over a million rows").at(line));
        }
        if !record.iter().all(str::is_empty) {
            rows += 1;
            visit(&record, line)?;
        }
    }
}

/// Fails once a row is too long. The CSV reader has no limit, and takes 8 bytes for each comma.
struct BoundedRows<'a> {
    text: &'a [u8],
    position: usize,
    row_start: &'a Cell<usize>,
}

impl Read for BoundedRows<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position > self.row_start.get() + MAX_ROW_LENGTH {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let length = self.text.read(buffer)?;
        self.position += length;
        Ok(length)
    }
}

/// Passes over a title or Excel's `sep=` line.
fn from_header(kind: Table, text: &str) -> Result<(u64, &str), Problem> {
    let mut rest = text;
    for lines_above in 0..20 {
        let (line, below) = rest.split_once('\n').unwrap_or((rest, ""));
        let line = squeezed(line);
        let wrong = |message| Err(Problem::new(Code::WrongDocument, message).at(lines_above + 1));
        match (kind, line.contains("basepath"), line.contains("driveletter")) {
            (Table::Dataset, true, _) | (Table::DriveSet, _, true) => {
                return Ok((lines_above, rest));
            }
            (Table::Dataset, _, true) => {
                return wrong(
                    "this is a driveset.csv, which formats and encrypts disks; do that with your \
                     system's tools, and name each mounted drive with --drive",
                );
            }
            (Table::DriveSet, true, _) => {
                return wrong("this is a dataset.csv, not a driveset.csv");
            }
            _ => rest = below,
        }
    }
    let header = match kind {
        Table::Dataset => "BasePath,DstBlobPathOrPrefix,BlobType",
        Table::DriveSet => "DriveLetter,FormatOption,SilentOrPromptOnFormat,Encryption",
    };
    Err(Problem::new(Code::Missing, format!("there is no header like {header}")).at(1))
}

/// The letters and digits alone, in lower case.
pub(crate) fn squeezed(text: &str) -> String {
    text.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}
