//! Reads a generation of ASC MHL, or a list of MHL 1.

use std::fmt;
use std::io::Read;

use manifest_core::{Code, Problem};

use super::chain::read_path_and_c4;
use super::model::{Action, FileRecord, FolderHash, Head, Process, Record, kind_of, parse_hash};
use super::version_1;
use crate::file_hash::FileHash;
use crate::lines::read_lines;
use crate::xml::XmlReader;

const MAX_PATTERN_BYTES: usize = 16 << 20;

/// Whether a file is XML, by its start.
pub fn is_xml(input: impl Read) -> bool {
    let first = read_lines(input.take(1024)).ok().and_then(|mut lines| lines.next()?.ok());
    first.is_some_and(|line| line.text.trim_start().starts_with('<'))
}

/// The records of a list, one by one. The first problem is the last item.
pub struct HashListReader<R> {
    xml: XmlReader<R>,
    head: Head,
    place: Place,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// At the start of a child of the root.
    Entered,
    InRoot,
    InSection,
    End,
}

impl<R: Read> HashListReader<R> {
    /// Reads up to the first record.
    pub fn new(input: R) -> Result<Self, Problem> {
        let xml = XmlReader::open(input, "hashlist")?;
        if let [Some(version)] = xml.attributes(["version"], |_| {})?
            && !version.starts_with(['1', '2'])
        {
            return Err(xml.problem(Code::Version, format!("the version {version} is unknown")));
        }
        let mut reader = Self { xml, head: Head::default(), place: Place::InRoot };
        while reader.enter_child()? {
            match reader.xml.name() {
                "creatorinfo" | "processinfo" => reader.read_info()?,
                _ => break,
            }
        }
        Ok(reader)
    }

    /// What comes before the records.
    pub fn head(&self) -> &Head {
        &self.head
    }

    fn enter_child(&mut self) -> Result<bool, Problem> {
        let has_one = self.xml.next_child()?;
        self.place = if has_one { Place::Entered } else { Place::End };
        if has_one { Ok(true) } else { self.xml.finish().map(|()| false) }
    }

    fn read_info(&mut self) -> Result<(), Problem> {
        let Self { xml, head, .. } = self;
        while xml.next_child()? {
            match xml.name() {
                "creationdate" => head.created = xml.text()?.to_owned(),
                "hostname" => head.host = xml.text()?.to_owned(),
                "tool" => {
                    let [version] = xml.attributes(["version"], |_| {})?;
                    head.version = version.unwrap_or_default().into_owned();
                    head.tool = xml.text()?.to_owned();
                }
                "process" => {
                    let is_transfer = xml.text()?.trim() == "transfer";
                    head.process = if is_transfer { Process::Transfer } else { Process::InPlace };
                }
                "roothash" => head.root = read_folder(xml)?.1,
                "ignore" => head.ignore = read_patterns(xml)?,
                _ => xml.skip()?,
            }
        }
        Ok(())
    }

    fn read_record(&mut self) -> Result<Option<Record>, Problem> {
        loop {
            match self.place {
                Place::End => return Ok(None),
                Place::InRoot => _ = self.enter_child()?,
                Place::Entered => {
                    self.place = Place::InRoot;
                    match self.xml.name() {
                        "hash" => {
                            return Ok(Some(Record::File(version_1::read_file(&mut self.xml)?)));
                        }
                        "hashes" | "references" => self.place = Place::InSection,
                        _ => self.xml.skip()?,
                    }
                }
                Place::InSection if !self.xml.next_child()? => self.place = Place::InRoot,
                Place::InSection => {
                    if let Some(record) = read_entry(&mut self.xml)? {
                        return Ok(Some(record));
                    }
                }
            }
        }
    }
}

impl<R: Read> Iterator for HashListReader<R> {
    type Item = Result<Record, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_record().inspect_err(|_| self.place = Place::End).transpose()
    }
}

impl<R> fmt::Debug for HashListReader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HashListReader").field("head", &self.head).finish_non_exhaustive()
    }
}

fn read_entry(xml: &mut XmlReader<impl Read>) -> Result<Option<Record>, Problem> {
    let line = xml.line();
    let record = match xml.name() {
        "hash" => Record::File(read_file(xml)?),
        "directoryhash" => {
            let (path, hashes) = read_folder(xml)?;
            return Ok(Some(Record::Folder { path, hashes }));
        }
        "hashlistreference" => {
            let (path, c4) = read_path_and_c4(xml)?;
            Record::Reference { line, path, c4 }
        }
        _ => return xml.skip().map(|()| None),
    };
    if let Record::File(FileRecord { path, .. }) | Record::Reference { path, .. } = &record
        && !is_within(path)
    {
        return Err(Problem::new(
            Code::FilePath,
            format!("the path '{path}' names no file within the folder"),
        )
        .at(line));
    }
    Ok(Some(record))
}

fn read_file(xml: &mut XmlReader<impl Read>) -> Result<FileRecord, Problem> {
    let mut record = FileRecord { line: xml.line(), ..FileRecord::default() };
    while xml.next_child()? {
        let [size, action] = xml.attributes(["size", "action"], |_| {})?;
        let action = match action.as_deref() {
            Some("failed") => Action::Failed,
            Some("verified") => Action::Verified,
            _ => Action::Original,
        };
        match xml.name() {
            "path" => {
                record.size = size.and_then(|size| size.parse().ok());
                record.path = xml.text()?.to_owned();
            }
            "previousPath" => record.previous_path = Some(xml.text()?.to_owned()),
            _ => {
                if let Some(hash) = read_hash(xml)? {
                    record.hashes.retain(|(other, _)| other.kind != hash.kind);
                    record.hashes.push((hash, action));
                }
            }
        }
    }
    Ok(record)
}

/// `None` if the element is none of the known functions.
fn read_hash(xml: &mut XmlReader<impl Read>) -> Result<Option<FileHash>, Problem> {
    let Some(kind) = kind_of(xml.name()) else { return xml.skip().map(|()| None) };
    match parse_hash(kind, xml.text()?) {
        Some(hash) => Ok(Some(hash)),
        None => Err(xml.problem(Code::Hash, format!("<{}> holds no such hash", xml.name()))),
    }
}

fn read_folder(xml: &mut XmlReader<impl Read>) -> Result<(String, Vec<FolderHash>), Problem> {
    let (mut path, mut contents, mut structures) = (String::new(), Vec::new(), Vec::new());
    while xml.next_child()? {
        match xml.name() {
            "path" => path = xml.text()?.to_owned(),
            "content" => contents = read_hashes(xml)?,
            "structure" => structures = read_hashes(xml)?,
            _ => xml.skip()?,
        }
    }
    let pair = |content: FileHash| {
        let structure = structures.iter().find(|it| it.kind == content.kind)?.clone();
        Some(FolderHash { content, structure })
    };
    Ok((path, contents.into_iter().filter_map(pair).collect()))
}

fn read_hashes(xml: &mut XmlReader<impl Read>) -> Result<Vec<FileHash>, Problem> {
    let mut hashes: Vec<FileHash> = Vec::new();
    while xml.next_child()? {
        let hash = read_hash(xml)?.filter(|new| hashes.iter().all(|it| it.kind != new.kind));
        hashes.extend(hash);
    }
    Ok(hashes)
}

fn read_patterns(xml: &mut XmlReader<impl Read>) -> Result<Vec<String>, Problem> {
    let (mut patterns, mut bytes) = (Vec::new(), 0);
    while xml.next_child()? {
        let pattern = xml.text()?.to_owned();
        bytes += size_of::<String>() + pattern.len();
        if bytes > MAX_PATTERN_BYTES {
            return Err(xml.problem(Code::ParserLimit, "the patterns are over 16 MiB"));
        }
        patterns.push(pattern);
    }
    Ok(patterns)
}

fn is_within(path: &str) -> bool {
    let is_absolute = path.starts_with(['/', '\\']) || matches!(path.get(1..3), Some(":/" | ":\\"));
    !is_absolute && !path.is_empty() && path.split(['/', '\\']).all(|segment| segment != "..")
}
