//! `dataset.csv`, the list of sources that WAImportExport prepares.

use std::io::Read;

use csv::StringRecord;
use encoding_rs::Encoding;
use manifest_core::{BlobKind, Code, ContainerName, Disposition, Problem};

use crate::table::{Table, each_row, squeezed};

/// One source and where it goes. Paths are as the file spells them.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DatasetRow {
    /// The row's line in the file, counted from 1.
    pub line: u64,
    /// A file or folder.
    pub base_path: String,
    /// The destination's container.
    pub container: ContainerName,
    /// What follows the container: a prefix if empty or ending in `/`, or else a blob's name.
    pub name_or_prefix: String,
    /// The type of blob, if the row gives one.
    pub kind: Option<BlobKind>,
    /// The disposition, if the row gives one.
    pub disposition: Option<Disposition>,
    /// A metadata file for all the row's blobs.
    pub metadata_file: Option<String>,
    /// A properties file for all the row's blobs.
    pub properties_file: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Base,
    Destination,
    Kind,
    Disposition,
    Metadata,
    Properties,
    /// The user's own, such as remarks.
    Other,
}

const COLUMNS: &[(&str, Column)] = &[
    ("BasePath", Column::Base),
    ("DstBlobPathOrPrefix", Column::Destination),
    ("DstItemPathOrPrefix", Column::Destination),
    ("BlobType", Column::Kind),
    ("ItemType", Column::Kind),
    ("Disposition", Column::Disposition),
    ("MetadataFile", Column::Metadata),
    ("PropertiesFile", Column::Properties),
];

/// Reads any of the three header forms, with commas, semicolons or tabs.
///
/// A byte-order mark decides the encoding. Without one it is `code_page` (a label such as
/// `windows-1252`), or else UTF-8: a legacy code page is never guessed. The file may have 64 MiB
/// and a million rows, and a row 64 KiB.
pub fn read_dataset(input: impl Read, code_page: Option<&str>) -> Result<Vec<DatasetRow>, Problem> {
    let label = code_page.unwrap_or("utf-8");
    let encoding = Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or_else(|| Problem::new(Code::Encoding, format!("{label} is not a known encoding")))?;
    let mut header = None;
    let mut rows = Vec::new();
    each_row(Table::Dataset, input, encoding, |record, line| {
        match &header {
            None => header = Some(read_header(record).map_err(|problem| problem.at(line))?),
            Some(header) => rows.push(Row { header, record, line }.read()?),
        }
        Ok(())
    })?;
    if rows.is_empty() {
        return Err(Problem::new(Code::Missing, "there are no rows under the header"));
    }
    Ok(rows)
}

/// The name and meaning of each column. A column with an empty heading has none.
type Header = Vec<Option<(&'static str, Column)>>;

fn read_header(record: &StringRecord) -> Result<Header, Problem> {
    let mut header = Header::new();
    for (number, heading) in (1..).zip(record) {
        let known = COLUMNS.iter().find(|(name, _)| squeezed(name) == squeezed(heading)).copied();
        // Passing over a misspelt heading would drop what its column asks for.
        let is_misspelt =
            COLUMNS.iter().any(|(name, _)| squeezed(heading).starts_with(&squeezed(name)[..3]));
        match known {
            None if !heading.is_empty() && !is_misspelt => header.push(Some(("", Column::Other))),
            None if is_misspelt => {
                let names: Vec<_> = COLUMNS.iter().map(|(name, _)| *name).collect();
                let message =
                    format!("column {number}: {heading:?} is not one of {}", names.join(", "));
                return Err(Problem::new(Code::Keyword, message));
            }
            Some((name, column)) if header.iter().flatten().any(|(_, seen)| *seen == column) => {
                let message = format!("column {number}: {name} appears twice");
                return Err(Problem::new(Code::Repeated, message));
            }
            _ => header.push(known),
        }
    }
    if !header.iter().flatten().any(|(_, column)| *column == Column::Destination) {
        return Err(Problem::new(Code::Missing, "the column DstBlobPathOrPrefix is missing"));
    }
    Ok(header)
}

struct Row<'a> {
    header: &'a Header,
    record: &'a StringRecord,
    line: u64,
}

impl Row<'_> {
    fn read(&self) -> Result<DatasetRow, Problem> {
        let is_stray = |(index, cell): &(usize, &str)| {
            !cell.is_empty() && self.header.get(*index).is_none_or(Option::is_none)
        };
        if let Some((index, _)) = self.record.iter().enumerate().find(is_stray) {
            let (row, column) = (self.line, index + 1);
            let message = format!(
                "row {row}, column {column}: a value has no heading; quote paths that hold commas"
            );
            return Err(Problem::new(Code::Syntax, message).at(row));
        }
        // The type comes first: for an Azure Files row it explains why the rest looks wrong.
        let kind = self.optional(Column::Kind, read_kind)?;
        let base_path = self.required(Column::Base, |cell| Ok(cell.to_owned()))?;
        let (container, name_or_prefix) = self.required(Column::Destination, |cell| {
            let (container, rest) = cell.split_once('/').unwrap_or((cell, ""));
            Ok((container.parse()?, rest.to_owned()))
        })?;
        let file = |cell: &str| Ok((!cell.eq_ignore_ascii_case("None")).then(|| cell.to_owned()));
        Ok(DatasetRow {
            line: self.line,
            base_path,
            container,
            name_or_prefix,
            kind,
            disposition: self.optional(Column::Disposition, |cell| Ok(cell.parse()?))?,
            metadata_file: self.optional(Column::Metadata, file)?.flatten(),
            properties_file: self.optional(Column::Properties, file)?.flatten(),
        })
    }

    fn optional<T>(
        &self,
        column: Column,
        read: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        let cell = self.position(column).and_then(|(index, _)| self.record.get(index));
        // A space after the comma keeps the CSV reader from seeing the quotes.
        let cell = cell.map(|cell| {
            cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell)
        });
        let value = cell.filter(|cell| !cell.is_empty()).map(read).transpose();
        value.map_err(|problem| self.placed(column, problem))
    }

    fn required<T>(
        &self,
        column: Column,
        read: impl FnOnce(&str) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let missing = || self.placed(column, Problem::new(Code::Missing, "the value is missing"));
        self.optional(column, read)?.ok_or_else(missing)
    }

    fn position(&self, column: Column) -> Option<(usize, &'static str)> {
        self.header.iter().enumerate().find_map(|(index, heading)| {
            heading.filter(|(_, this)| *this == column).map(|(name, _)| (index, name))
        })
    }

    fn placed(&self, column: Column, problem: Problem) -> Problem {
        let name = self.position(column).map_or("BasePath", |(_, name)| name);
        let message = format!("row {}, column {name}: {}", self.line, problem.message);
        Problem::new(problem.code, message).at(self.line)
    }
}

fn read_kind(cell: &str) -> Result<BlobKind, Problem> {
    match squeezed(cell).as_str() {
        "blockblob" | "block" => Ok(BlobKind::Block),
        "pageblob" | "page" => Ok(BlobKind::Page),
        "file" => {
            let message = "the type file means Azure Files, and drivelift moves only blobs";
            Err(Problem::new(Code::Unsupported, message))
        }
        _ => Err(Problem::new(Code::Keyword, format!("{cell:?} is not BlockBlob or PageBlob"))),
    }
}
