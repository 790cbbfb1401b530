//! Reads a manifest as a stream of lists, blobs and problems.

use std::collections::VecDeque;
use std::fmt;
use std::io::Read;

use manifest_core::{Blob, BlobList, Code, Credential, DriveId, Header, Problem, Rules};

use super::blob::read_blob;
use super::findings::Findings;
use crate::xml::XmlReader;

/// What a [`ManifestReader`] yields, in the order of the file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ManifestItem {
    /// A list starts. The blobs that follow belong to it.
    List(BlobList),
    /// A blob that keeps every rule.
    Blob(Blob),
    /// Something wrong. Reading goes on unless the XML itself is broken.
    Problem(Problem),
}

/// Reads and validates a manifest in one pass, holding one blob at a time.
///
/// The manifest is valid if the iterator ends without having yielded a problem that is an error.
pub struct ManifestReader<R> {
    input: Option<R>,
    xml: Option<XmlReader<R>>,
    document: Document,
}

struct Document {
    rules: Rules,
    place: Place,
    findings: Findings,
    ready: VecDeque<ManifestItem>,
    drive_line: Option<u64>,
    drive_id: Option<Option<DriveId>>,
    credential: Option<Option<Credential>>,
    creator: Option<String>,
    has_list: bool,
    /// The current list, until its first blob or its end shows that it is complete.
    list: Option<BlobList>,
}

#[derive(Clone, Copy)]
enum Place {
    Root,
    Drive,
    List,
    End,
}

impl<R: Read> ManifestReader<R> {
    /// Reads `input`, which need not be buffered, under `rules`.
    pub fn new(input: R, rules: Rules) -> Self {
        let document = Document {
            rules,
            place: Place::Root,
            findings: Findings::default(),
            ready: VecDeque::new(),
            drive_line: None,
            drive_id: None,
            credential: None,
            creator: None,
            has_list: false,
            list: None,
        };
        Self { input: Some(input), xml: None, document }
    }

    /// The header as far as it has been read. It is complete once the iterator has ended.
    pub fn header(&self) -> Option<Header> {
        let mut header = Header::new(self.document.drive_id.clone()??);
        header.credential = self.document.credential.clone().flatten();
        header.creator = self.document.creator.clone();
        Some(header)
    }

    fn step(&mut self) -> Result<Option<ManifestItem>, Problem> {
        if let Some(input) = self.input.take() {
            let xml = self.xml.insert(XmlReader::open(input, "DriveManifest")?);
            self.document.check_version(xml)?;
        }
        let Some(xml) = &mut self.xml else { return Ok(None) };
        match self.document.place {
            Place::Root => self.document.step_in_root(xml).map(|()| None),
            Place::Drive => self.document.step_in_drive(xml).map(|()| None),
            Place::List => self.document.step_in_list(xml),
            Place::End => Ok(None),
        }
    }
}

impl<R: Read> Iterator for ManifestReader<R> {
    type Item = ManifestItem;

    fn next(&mut self) -> Option<ManifestItem> {
        while self.document.ready.is_empty() && !matches!(self.document.place, Place::End) {
            let item = self.step().unwrap_or_else(|fatal| {
                self.document.place = Place::End;
                Some(ManifestItem::Problem(fatal))
            });
            let Document { ready, findings, .. } = &mut self.document;
            if item.is_some() && ready.is_empty() && findings.problems.is_empty() {
                return item;
            }
            ready.extend(findings.problems.drain(..).map(ManifestItem::Problem).chain(item));
        }
        self.document.ready.pop_front()
    }
}

impl<R> fmt::Debug for ManifestReader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ManifestReader").finish_non_exhaustive()
    }
}

impl Document {
    fn check_version(&mut self, xml: &XmlReader<impl Read>) -> Result<(), Problem> {
        let [version] = self.findings.attributes(xml, ["Version"])?;
        let version = version.as_deref().unwrap_or_default().trim();
        if !matches!(version, "2014-11-01" | "2011-10-01") {
            let message = format!("Version must be 2014-11-01 or 2011-10-01, not {version:?}");
            self.findings.add(xml.line(), Code::Version, message);
        }
        Ok(())
    }

    fn step_in_root(&mut self, xml: &mut XmlReader<impl Read>) -> Result<(), Problem> {
        if !xml.next_child()? {
            self.place = Place::End;
            self.check_header(xml.line());
            return xml.finish();
        }
        match xml.name() {
            "Drive" => {
                self.findings.once(xml, &mut self.drive_line, xml.line());
                self.place = Place::Drive;
                Ok(())
            }
            _ => self.skip_other(xml),
        }
    }

    fn step_in_drive(&mut self, xml: &mut XmlReader<impl Read>) -> Result<(), Problem> {
        if !xml.next_child()? {
            self.place = Place::Root;
            return Ok(());
        }
        let line = xml.line();
        match xml.name() {
            "DriveId" => {
                if self.has_list {
                    let message = "<DriveId> must come before the first <BlobList>";
                    self.findings.add(line, Code::Misplaced, message);
                }
                let id = self.findings.check(line, xml.text()?.parse());
                self.findings.once(xml, &mut self.drive_id, id);
            }
            "StorageAccountKey" => {
                let key = self.findings.check(line, Credential::account_key(xml.text()?.trim()));
                self.set_credential(line, key);
            }
            "ContainerSas" => {
                let sas = self.findings.check(line, Credential::container_sas(xml.text()?.trim()));
                self.set_credential(line, sas);
            }
            "ClientCreator" => {
                let creator = xml.text()?.to_owned();
                self.findings.once(xml, &mut self.creator, creator);
            }
            "BlobList" => {
                let [id] = self.findings.attributes(xml, ["Id"])?;
                self.list.insert(BlobList::default()).id = id.map(String::from);
                (self.has_list, self.place) = (true, Place::List);
            }
            _ => self.skip_other(xml)?,
        }
        Ok(())
    }

    fn step_in_list(
        &mut self,
        xml: &mut XmlReader<impl Read>,
    ) -> Result<Option<ManifestItem>, Problem> {
        if !xml.next_child()? {
            self.place = Place::Drive;
            return Ok(self.list.take().map(ManifestItem::List));
        }
        match xml.name() {
            "Blob" => {
                self.ready.extend(self.list.take().map(ManifestItem::List));
                let blob = read_blob(xml, self.rules, &mut self.findings)?;
                return Ok(blob.map(ManifestItem::Blob));
            }
            "MetadataPath" | "PropertiesPath" => self.read_list_file(xml)?,
            _ => self.skip_other(xml)?,
        }
        Ok(None)
    }

    fn read_list_file(&mut self, xml: &mut XmlReader<impl Read>) -> Result<(), Problem> {
        if self.rules == Rules::Export {
            let message = format!("only an import has a <{}> for a whole list", xml.name());
            self.findings.add(xml.line(), Code::NotForExport, message);
        }
        let Some(list) = &mut self.list else {
            let message = format!("a list's <{}> must come before its blobs", xml.name());
            self.findings.add(xml.line(), Code::Misplaced, message);
            return xml.skip();
        };
        self.findings.side_file(xml, &mut list.side_files)
    }

    /// Passing over a stray blob with a mere warning would lose its data in silence.
    fn skip_other(&mut self, xml: &mut XmlReader<impl Read>) -> Result<(), Problem> {
        if !matches!(xml.name(), "Blob" | "BlobList") {
            return self.findings.skip_unknown(xml);
        }
        let message = format!("<{}> is outside its place: Drive, BlobList, Blob", xml.name());
        self.findings.add(xml.line(), Code::Misplaced, message);
        xml.skip()
    }

    fn set_credential(&mut self, line: u64, credential: Option<Credential>) {
        if self.rules == Rules::Export {
            self.findings.add(line, Code::NotForExport, "an export manifest has no credential");
        }
        if self.rules == Rules::Import && self.credential.is_none() {
            let message = "it holds a credential, which whoever finds the drive can use";
            self.findings.add(line, Code::CredentialEmbedded, message);
        }
        if self.credential.replace(credential).is_some() {
            let message = "a manifest has one StorageAccountKey or one ContainerSas, never more";
            self.findings.add(line, Code::CredentialConflict, message);
        }
    }

    fn check_header(&mut self, last_line: u64) {
        let Some(line) = self.findings.require(last_line, "<Drive>", self.drive_line) else {
            return;
        };
        self.findings.require(line, "<DriveId>", self.drive_id.as_ref());
    }
}
