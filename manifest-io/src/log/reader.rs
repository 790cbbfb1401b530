//! Reads the three generations of copy log into one form.

use std::fmt;
use std::io::Read;

use manifest_core::limits::MAX_PAGE_RANGES;
use manifest_core::{BlobKind, Code, Problem};

use super::entry::{Effect, LogEntry, LogRange, Status};
use crate::xml::{XmlReader, number};

/// Reads a DriveLog of 2014 or 2018, with or without a version, or a copy or verbose log of 2021.
///
/// An entry for Azure Files yields a problem with [`Code::Unsupported`], and reading goes on.
/// Any other problem is the last item.
pub struct LogReader<R> {
    xml: XmlReader<R>,
    place: Place,
    drive_id: Option<String>,
    drive_status: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Start,
    InDriveLog,
    /// Logs of 2021 are a run of elements with no root.
    AmongEntities,
    End,
}

impl<R: Read> LogReader<R> {
    /// Starts to read `input`, which need not be buffered.
    pub fn new(input: R) -> Result<Self, Problem> {
        Ok(Self {
            xml: XmlReader::new(input)?,
            place: Place::Start,
            drive_id: None,
            drive_status: None,
        })
    }

    /// The drive that a DriveLog names, once that has been read.
    pub fn drive_id(&self) -> Option<&str> {
        self.drive_id.as_deref()
    }

    /// The status that a DriveLog gives the whole drive, such as `CompletedWithErrors`. It comes last.
    pub fn drive_status(&self) -> Option<&str> {
        self.drive_status.as_deref()
    }

    fn step(&mut self) -> Result<Option<LogEntry>, Problem> {
        let xml = &mut self.xml;
        if !xml.next_child()? {
            return match std::mem::replace(&mut self.place, Place::End) {
                Place::Start => Err(xml.problem(Code::Truncated, "the log is empty")),
                Place::InDriveLog => xml.finish().map(|()| None),
                _ => Ok(None),
            };
        }
        match (self.place, xml.name()) {
            (Place::Start, "DriveLog") => self.place = Place::InDriveLog,
            (Place::InDriveLog, "DriveId") => self.drive_id = Some(xml.text()?.trim().to_owned()),
            (Place::InDriveLog, "Status") => {
                self.drive_status = Some(xml.text()?.trim().to_owned())
            }
            (Place::InDriveLog, "Blob") => return read_blob(xml).map(Some),
            (Place::InDriveLog, "File") => {
                let problem = azure_files(xml.line());
                return xml.skip().and(Err(problem));
            }
            (Place::InDriveLog, _) => xml.skip()?,
            (_, "File" | "ErroredEntity") => {
                self.place = Place::AmongEntities;
                return read_entity(xml).map(Some);
            }
            (Place::AmongEntities, _) | (_, "CopyLog") => {
                self.place = Place::AmongEntities;
                xml.skip()?;
            }
            (_, other) => {
                let message = format!("expected a copy log, but this is a <{other}> document");
                return Err(xml.problem(Code::WrongDocument, message));
            }
        }
        Ok(None)
    }
}

impl<R: Read> Iterator for LogReader<R> {
    type Item = Result<LogEntry, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.place != Place::End {
            match self.step() {
                Ok(None) => {}
                Ok(Some(entry)) => return Some(Ok(entry)),
                Err(problem) => {
                    if problem.code != Code::Unsupported {
                        self.place = Place::End;
                    }
                    let line = problem.line.unwrap_or(self.xml.line());
                    return Some(Err(problem.at(line)));
                }
            }
        }
        None
    }
}

impl<R> fmt::Debug for LogReader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LogReader").finish_non_exhaustive()
    }
}

fn read_blob(xml: &mut XmlReader<impl Read>) -> Result<LogEntry, Problem> {
    let line = xml.line();
    let status = status_of(xml)?;
    // Logs of 2018 report a rename as the blob's status.
    let mut entry = match status.ends_with("Renamed") {
        true => LogEntry { effect: Some(Effect::Renamed), ..LogEntry::new("", Status::Completed) },
        false => LogEntry::new("", Status::read(&status)),
    };
    while xml.next_child()? {
        match xml.name() {
            "BlobPath" => entry.path = xml.text()?.to_owned(),
            "FilePath" | "OriginalFilePath" => entry.file = Some(xml.text()?.parse()?),
            "Length" | "SizeInBytes" => entry.length = Some(number("Length", xml.text()?)?),
            "ImportDisposition" => {
                entry.effect = Some(Effect::read(&status_of(xml)?));
                entry.disposition = xml.text()?.trim().parse().ok();
            }
            "BlockList" => read_ranges(xml, BlobKind::Block, &mut entry)?,
            "PageRangeList" => read_ranges(xml, BlobKind::Page, &mut entry)?,
            "Metadata" => entry.metadata = Some(read_side_file(xml)?),
            "Properties" => entry.properties = Some(read_side_file(xml)?),
            _ => xml.skip()?,
        }
    }
    if entry.path.is_empty() {
        return Err(Problem::new(Code::Missing, "<BlobPath> is missing").at(line));
    }
    Ok(entry)
}

fn read_ranges(
    xml: &mut XmlReader<impl Read>,
    kind: BlobKind,
    entry: &mut LogEntry,
) -> Result<(), Problem> {
    entry.kind = Some(kind);
    while xml.next_child()? {
        if entry.ranges.len() == MAX_PAGE_RANGES {
            return Err(xml.problem(Code::ParserLimit, "a blob has over 4 million ranges"));
        }
        let [offset, length, id, hash, status] =
            xml.attributes(["Offset", "Length", "Id", "Hash", "Status"], |_| {})?;
        entry.ranges.push(LogRange {
            offset: number("Offset", &offset.unwrap_or_default())?,
            length: number("Length", &length.unwrap_or_default())?,
            id: id.and_then(|id| id.trim().parse().ok()),
            hash: hash.and_then(|hash| hash.trim().parse().ok()),
            status: Status::read(&status.unwrap_or_default()),
        });
        xml.skip()?;
    }
    Ok(())
}

fn read_side_file(xml: &mut XmlReader<impl Read>) -> Result<Status, Problem> {
    let status = Status::read(&status_of(xml)?);
    xml.skip().map(|()| status)
}

fn status_of(xml: &XmlReader<impl Read>) -> Result<String, Problem> {
    let [status] = xml.attributes(["Status"], |_| {})?;
    Ok(status.unwrap_or_default().trim().to_owned())
}

/// Reads a `File` (a success) or an `ErroredEntity` (a failure or a rename).
fn read_entity(xml: &mut XmlReader<impl Read>) -> Result<LogEntry, Problem> {
    let line = xml.line();
    let [path, format, size] = xml.attributes(["Path", "CloudFormat", "Size"], |_| {})?;
    let path = path.ok_or_else(|| xml.problem(Code::Missing, "the Path attribute is missing"))?;
    let status = if xml.name() == "File" { Status::Completed } else { Status::Failed };
    let mut entry = LogEntry::new(path.replace('\\', "/"), status);
    entry.length = size.map(|size| number("Size", &size)).transpose()?;
    let is_azure_file = format.is_some_and(|format| format.trim() == "AzureFile");

    let (mut category, mut message) = (String::new(), String::new());
    while xml.next_child()? {
        match xml.name() {
            "Category" => category = xml.text()?.trim().to_owned(),
            "ErrorMessage" => message = xml.text()?.to_owned(),
            _ => xml.skip()?,
        }
    }
    if is_azure_file || matches!(category.as_str(), "ShareRenamed" | "FileRenamed") {
        return Err(azure_files(line));
    }
    let new_name = message.split_once("renamed to:").and_then(|(_, to)| to.split_once(":from:"));
    if let Some((new_name, _)) = new_name.filter(|_| category.ends_with("Renamed")) {
        let mut new_path = new_name.trim().replace('\\', "/");
        if let Some((container, _)) = entry.path.split_once('/')
            && !new_path.contains('/')
        {
            new_path = format!("{container}/{new_path}");
        }
        entry.renamed_from = Some(std::mem::replace(&mut entry.path, new_path));
        (entry.status, entry.effect) = (Status::Completed, Some(Effect::Renamed));
    }
    Ok(entry)
}

fn azure_files(line: u64) -> Problem {
    let message = "this entry is for Azure Files, and drivelift moves only blobs";
    Problem::new(Code::Unsupported, message).at(line)
}
