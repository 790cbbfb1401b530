//! Reads and checks one `Blob` element.

use std::io::Read;

use manifest_core::limits::{MAX_BLOCKS, MAX_PAGE_RANGES};
use manifest_core::{
    Blob, BlobKind, BlobPath, Code, Content, Disposition, DrivePath, Extent, Md5, Problem, Rules,
    SideFiles, Snapshot,
};

use super::findings::Findings;
use crate::xml::{XmlReader, number};

/// Reads a lone `Blob` element, as job state of format 1 holds it. It is not public API.
#[doc(hidden)]
pub fn read_blob_element(element: &str) -> Result<Blob, Problem> {
    let mut findings = Findings::default();
    let blob = read_blob(
        &mut XmlReader::open(element.as_bytes(), "Blob")?,
        Rules::General,
        &mut findings,
    )?;
    blob.ok_or_else(|| {
        findings.problems.pop().unwrap_or(Problem::new(Code::Missing, "the blob is incomplete"))
    })
}

/// Reads the current element. The blob is returned only if no error was found in it.
pub(super) fn read_blob(
    xml: &mut XmlReader<impl Read>,
    rules: Rules,
    findings: &mut Findings,
) -> Result<Option<Blob>, Problem> {
    let (line, first_finding) = (xml.line(), findings.problems.len());
    let mut draft = Draft::default();

    let mut read = draft.read(xml, rules, findings);
    match &mut read {
        Ok(()) => draft.check(line, rules, findings),
        Err(fatal) => fatal.blob = draft.name(),
    }

    let found = &mut findings.problems[first_finding..];
    found.iter_mut().for_each(|problem| problem.blob = draft.name());
    found.sort_by_key(|problem| problem.line);
    read?;
    Ok(if found.iter().any(Problem::is_error) { None } else { draft.into_blob() })
}

/// In each field the outer `Option` says whether the element was there, the inner if it was legal.
#[derive(Default)]
struct Draft {
    path: Option<Option<BlobPath>>,
    bad_path: Option<String>,
    file: Option<Option<DrivePath>>,
    length: Option<Option<u64>>,
    snapshot: Option<Option<Snapshot>>,
    disposition: Option<Option<Disposition>>,
    client_data: Option<String>,
    side_files: SideFiles,
    content: Option<Content>,
    length_line: u64,
    extent_lines: Vec<u64>,
    /// Set when an extent had no usable place, so that the rest cannot be judged by position.
    has_lost_extent: bool,
    /// Set when an id was there but illegal, which is not the same as missing.
    has_bad_id: bool,
}

impl Draft {
    fn read(
        &mut self,
        xml: &mut XmlReader<impl Read>,
        rules: Rules,
        findings: &mut Findings,
    ) -> Result<(), Problem> {
        findings.attributes(xml, [])?;
        while xml.next_child()? {
            let line = xml.line();
            match xml.name() {
                "BlobPath" => {
                    let text = xml.text()?;
                    let path = findings.check(line, text.parse());
                    self.bad_path = path.is_none().then(|| text.chars().take(200).collect());
                    findings.once(xml, &mut self.path, path);
                }
                "FilePath" => {
                    let file = findings.check(line, xml.text()?.parse());
                    findings.once(xml, &mut self.file, file);
                }
                "Length" => {
                    let length = findings.check(line, number("Length", xml.text()?));
                    self.length_line = line;
                    findings.once(xml, &mut self.length, length);
                }
                "ClientData" => {
                    let text = xml.text()?.to_owned();
                    findings.once(xml, &mut self.client_data, text);
                }
                "Snapshot" => {
                    if rules == Rules::Import {
                        findings.add(line, Code::NotForImport, "only an export has a Snapshot");
                    }
                    let snapshot = findings.check(line, xml.text()?.trim().parse());
                    findings.once(xml, &mut self.snapshot, snapshot);
                }
                "ImportDisposition" => {
                    if rules == Rules::Export {
                        let message = "only an import has an ImportDisposition";
                        findings.add(line, Code::NotForExport, message);
                    }
                    let disposition = findings.check(line, xml.text()?.trim().parse());
                    findings.once(xml, &mut self.disposition, disposition);
                }
                "MetadataPath" | "PropertiesPath" => {
                    findings.side_file(xml, &mut self.side_files)?;
                }
                "BlockList" => self.read_list(xml, BlobKind::Block, findings)?,
                "PageRangeList" => self.read_list(xml, BlobKind::Page, findings)?,
                _ => findings.skip_unknown(xml)?,
            }
        }
        Ok(())
    }

    fn read_list(
        &mut self,
        xml: &mut XmlReader<impl Read>,
        kind: BlobKind,
        findings: &mut Findings,
    ) -> Result<(), Problem> {
        if let Some(first) = &self.content {
            let code = if first.kind() == kind { Code::Repeated } else { Code::BothLists };
            findings.add(xml.line(), code, "a blob has one BlockList or one PageRangeList");
            return xml.skip();
        }
        let child = if kind == BlobKind::Block { "Block" } else { "PageRange" };
        let mut extents = Vec::with_capacity(1);
        while xml.next_child()? {
            if xml.name() != child {
                findings.skip_unknown(xml)?;
                continue;
            }
            if extents.len() == MAX_PAGE_RANGES {
                let message = "a blob has over 4 million page ranges";
                return Err(xml.problem(Code::ParserLimit, message));
            }
            // One block too many is enough to report the count.
            if kind == BlobKind::Page || extents.len() <= MAX_BLOCKS {
                extents.extend(self.read_extent(xml, kind, findings)?);
            }
            while xml.next_child()? {
                findings.skip_unknown(xml)?;
            }
        }
        self.content = Some(match kind {
            BlobKind::Block => Content::Blocks(extents),
            BlobKind::Page => Content::Pages(extents),
        });
        Ok(())
    }

    fn read_extent(
        &mut self,
        xml: &XmlReader<impl Read>,
        kind: BlobKind,
        findings: &mut Findings,
    ) -> Result<Option<Extent>, Problem> {
        let line = xml.line();
        let id_name = if kind == BlobKind::Block { "Id" } else { "" };
        let [offset, length, hash, id] =
            findings.attributes(xml, ["Offset", "Length", "Hash", id_name])?;
        let mut size = |name, text: Option<&str>| {
            let text = findings.require(line, name, text)?;
            findings.check(line, number(name, text))
        };
        let offset = size("the Offset attribute", offset.as_deref());
        let length = size("the Length attribute", length.as_deref());
        let hash = findings.require(line, "the Hash attribute", hash);
        let hash = hash.and_then(|hash| findings.check(line, hash.trim().parse()));
        let id = id.map(|id| findings.check(line, id.trim().parse()));
        self.has_bad_id |= id == Some(None);

        let (Some(offset), Some(length)) = (offset, length) else {
            self.has_lost_extent = true;
            return Ok(None);
        };
        self.extent_lines.push(line);
        // With a bad hash the blob is invalid already; the stand-in lets its layout be checked too.
        let hash = hash.unwrap_or(Md5::from_bytes([0; 16]));
        Ok(Some(Extent { offset, length, id: id.flatten(), hash }))
    }

    fn check(&self, line: u64, rules: Rules, findings: &mut Findings) {
        findings.require(line, "<BlobPath>", self.path.as_ref());
        findings.require(line, "<FilePath>", self.file.as_ref());
        let length = findings.require(line, "<Length>", self.length).flatten();

        let content = self.content.as_ref().unwrap_or(&Content::Unlisted);
        let implied_length = || content.extents().last().map_or(0, |last| last.range().end);
        rules.check_content(length.unwrap_or_else(implied_length), content, |index, problem| {
            let is_echo = match problem.code {
                Code::BlockCoverage => self.has_lost_extent,
                Code::BlockIdMissing => self.has_bad_id,
                _ => index.is_none() && length.is_none(),
            };
            if !is_echo {
                let line = index.map_or(self.length_line, |index| self.extent_lines[index]);
                findings.push(problem.at(line));
            }
        });
    }

    fn name(&self) -> Option<String> {
        self.path.as_ref()?.as_ref().map(BlobPath::to_string).or_else(|| self.bad_path.clone())
    }

    fn into_blob(self) -> Option<Blob> {
        let mut blob = Blob::new(self.path??, self.file??, self.length??);
        blob.content = self.content.unwrap_or(Content::Unlisted);
        blob.client_data = self.client_data;
        blob.snapshot = self.snapshot.flatten();
        blob.disposition = self.disposition.flatten();
        blob.side_files = self.side_files;
        Some(blob)
    }
}
