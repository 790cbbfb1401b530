//! Writes a DriveLog of version 2014-11-01.

use std::io::{self, Write};

use manifest_core::{BlobKind, DriveId};

use super::entry::{Effect, LogEntry, LogRange};
use crate::xml::XmlWriter;

/// Writes a log entry by entry. It is complete only after [`LogWriter::finish`].
#[derive(Debug)]
pub struct LogWriter<W> {
    output: W,
    xml: XmlWriter,
    has_errors: bool,
    has_warnings: bool,
}

impl<W: Write> LogWriter<W> {
    /// Starts a log on `output`, which need not be buffered.
    pub fn new(output: W, drive_id: &DriveId) -> Self {
        let mut xml = XmlWriter::new();
        xml.start("DriveLog", &[("Version", &"2014-11-01")]);
        xml.leaf("DriveId", &[], drive_id);
        Self { output, xml, has_errors: false, has_warnings: false }
    }

    /// Adds a blob.
    pub fn entry(&mut self, entry: &LogEntry) -> io::Result<()> {
        self.has_errors |= entry.is_failed();
        self.has_warnings |= entry.effect.is_some_and(|effect| effect != Effect::Created);
        self.xml.start("Blob", &[("Status", &entry.status.as_str())]);
        self.xml.leaf("BlobPath", &[], &entry.path);
        self.xml.optional("FilePath", entry.file.as_ref());
        self.xml.optional("Length", entry.length);
        if let Some(effect) = entry.effect {
            let asked = entry.disposition.unwrap_or_default();
            self.xml.leaf("ImportDisposition", &[("Status", &effect.as_str())], &asked);
        }
        match entry.kind {
            Some(BlobKind::Block) => self.ranges("BlockList", "Block", &entry.ranges)?,
            Some(BlobKind::Page) => self.ranges("PageRangeList", "PageRange", &entry.ranges)?,
            None => {}
        }
        for (name, status) in [("Metadata", entry.metadata), ("Properties", entry.properties)] {
            if let Some(status) = status {
                self.xml.empty(name, &[("Status", &status.as_str())]);
            }
        }
        self.xml.end();
        self.xml.drain_into(&mut self.output)
    }

    /// Marks the drive as having errors even if no entry does, as when the job stopped early.
    pub fn mark_incomplete(&mut self) {
        self.has_errors = true;
    }

    /// Ends the log with the drive's status, and returns the output, flushed.
    pub fn finish(mut self) -> io::Result<W> {
        let status = match (self.has_errors, self.has_warnings) {
            (true, _) => "CompletedWithErrors",
            (false, true) => "CompletedWithWarnings",
            (false, false) => "Completed",
        };
        self.xml.leaf("Status", &[], &status);
        self.output.write_all(&self.xml.into_bytes())?;
        self.output.flush()?;
        Ok(self.output)
    }

    fn ranges(&mut self, list: &'static str, item: &str, ranges: &[LogRange]) -> io::Result<()> {
        self.xml.start(list, &[]);
        for LogRange { offset, length, id, hash, status } in ranges {
            let status = status.as_str();
            let mut attributes = vec![("Offset", offset as _), ("Length", length as _)];
            attributes.extend(id.as_ref().map(|id| ("Id", id as _)));
            attributes.extend(hash.as_ref().map(|hash| ("Hash", hash as _)));
            attributes.push(("Status", &status as _));
            self.xml.empty(item, &attributes);
            self.xml.drain_into(&mut self.output)?;
        }
        self.xml.end();
        Ok(())
    }
}
