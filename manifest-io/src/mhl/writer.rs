//! Writes a generation of ASC MHL.

use std::io::{self, Write};

use super::model::{FileRecord, FolderHash, Head, Process, Record, elements, hash_text};
use crate::xml::XmlWriter;

/// Takes the files and folders in any order, and then the references.
#[derive(Debug)]
pub struct HashListWriter<W> {
    xml: XmlWriter,
    output: W,
    /// The element that the last record is in. None may be empty.
    section: Option<&'static str>,
}

impl<W: Write> HashListWriter<W> {
    /// Starts a list.
    pub fn new(output: W, head: &Head) -> Self {
        let mut xml = XmlWriter::new();
        xml.start("hashlist", &[("version", &"2.0"), ("xmlns", &"urn:ASC:MHL:v2.0")]);
        xml.start("creatorinfo", &[]);
        xml.leaf("creationdate", &[], &head.created);
        xml.leaf("hostname", &[], &head.host);
        xml.leaf("tool", &[("version", &head.version)], &head.tool);
        xml.end();
        xml.start("processinfo", &[]);
        let process = if head.process == Process::Transfer { "transfer" } else { "in-place" };
        xml.leaf("process", &[], &process);
        if !head.root.is_empty() {
            xml.start("roothash", &[]);
            write_folder_hashes(&mut xml, &head.root);
            xml.end();
        }
        if !head.ignore.is_empty() {
            xml.start("ignore", &[]);
            head.ignore.iter().for_each(|pattern| xml.leaf("pattern", &[], pattern));
        }
        xml.end_to(1);
        Self { xml, output, section: None }
    }

    /// Adds a record. Hashes by functions that the format lacks are left out.
    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        let xml = &mut self.xml;
        let section =
            if matches!(record, Record::Reference { .. }) { "references" } else { "hashes" };
        if self.section.replace(section) != Some(section) {
            xml.end_to(1);
            xml.start(section, &[]);
        }
        match record {
            Record::File(file) => write_file(xml, file),
            Record::Folder { path, hashes } => {
                xml.start("directoryhash", &[]);
                xml.leaf("path", &[], path);
                write_folder_hashes(xml, hashes);
            }
            Record::Reference { path, c4, .. } => {
                xml.start("hashlistreference", &[]);
                xml.leaf("path", &[], path);
                xml.leaf("c4", &[], &hash_text(c4));
            }
        }
        xml.end();
        xml.drain_into(&mut self.output)
    }

    /// Ends the list.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.write_all(&self.xml.into_bytes())?;
        Ok(self.output)
    }
}

fn write_file(xml: &mut XmlWriter, file: &FileRecord) {
    xml.start("hash", &[]);
    match file.size {
        Some(size) => xml.leaf("path", &[("size", &size)], &file.path),
        None => xml.leaf("path", &[], &file.path),
    }
    for (element, kind) in elements() {
        if let Some((hash, action)) = file.hashes.iter().find(|(hash, _)| hash.kind == kind) {
            xml.leaf(element, &[("action", &action.as_str())], &hash_text(hash));
        }
    }
    xml.optional("previousPath", file.previous_path.as_ref());
}

fn write_folder_hashes(xml: &mut XmlWriter, hashes: &[FolderHash]) {
    for part in ["content", "structure"] {
        xml.start(part, &[]);
        for (element, kind) in elements() {
            if let Some(found) = hashes.iter().find(|it| it.content.kind == kind) {
                let hash = if part == "content" { &found.content } else { &found.structure };
                xml.leaf(element, &[], &hash_text(hash));
            }
        }
        xml.end();
    }
}
