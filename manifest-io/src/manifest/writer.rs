//! Writes a manifest of version 2014-11-01.

use std::io::{self, Write};

use manifest_core::{Blob, BlobList, Content, Extent, Header, SideFiles};

use crate::xml::XmlWriter;

/// The depth inside `DriveManifest` and `Drive`.
const DRIVE_DEPTH: usize = 2;

/// Writes a manifest blob by blob. It is complete only after [`ManifestWriter::finish`].
pub struct ManifestWriter<W> {
    output: W,
    xml: XmlWriter,
}

impl<W: Write> ManifestWriter<W> {
    /// Starts a manifest on `output`, which need not be buffered.
    pub fn new(mut output: W, header: &Header) -> io::Result<Self> {
        let mut xml = XmlWriter::new();
        xml.start("DriveManifest", &[("Version", &"2014-11-01")]);
        xml.start("Drive", &[]);
        xml.leaf("DriveId", &[], &header.drive_id);
        if let Some(credential) = &header.credential {
            let secret = credential.expose_secret();
            match credential.container() {
                Some(name) => xml.leaf("ContainerSas", &[], &format_args!("{name}?{secret}")),
                None => xml.leaf("StorageAccountKey", &[], &secret),
            }
        }
        xml.optional("ClientCreator", header.creator.as_ref());
        xml.drain_into(&mut output)?;
        Ok(Self { output, xml })
    }

    /// Starts a list for the blobs that follow.
    pub fn list(&mut self, list: &BlobList) -> io::Result<()> {
        self.xml.end_to(DRIVE_DEPTH);
        match &list.id {
            Some(id) => self.xml.start("BlobList", &[("Id", id)]),
            None => self.xml.start("BlobList", &[]),
        }
        self.side_files(&list.side_files);
        self.xml.drain_into(&mut self.output)
    }

    /// Adds a blob to the current list, or to a plain one if none was started.
    pub fn blob(&mut self, blob: &Blob) -> io::Result<()> {
        if self.xml.depth() == DRIVE_DEPTH {
            self.list(&BlobList::default())?;
        }
        self.xml.start("Blob", &[]);
        self.xml.leaf("BlobPath", &[], &blob.path);
        self.xml.leaf("FilePath", &[], &blob.file);
        self.xml.optional("ClientData", blob.client_data.as_ref());
        self.xml.optional("Snapshot", blob.snapshot.as_ref());
        self.xml.leaf("Length", &[], &blob.length);
        self.xml.optional("ImportDisposition", blob.disposition);
        match &blob.content {
            Content::Blocks(blocks) => self.extents("BlockList", "Block", blocks)?,
            Content::Pages(ranges) => self.extents("PageRangeList", "PageRange", ranges)?,
            Content::Unlisted => {}
        }
        self.side_files(&blob.side_files);
        self.xml.end();
        self.xml.drain_into(&mut self.output)
    }

    /// Ends the manifest and returns the output, flushed.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.write_all(&self.xml.into_bytes())?;
        self.output.flush()?;
        Ok(self.output)
    }

    fn extents(&mut self, list: &'static str, item: &str, extents: &[Extent]) -> io::Result<()> {
        self.xml.start(list, &[]);
        for Extent { offset, length, id, hash } in extents {
            let (offset, length) = (("Offset", offset as _), ("Length", length as _));
            match id {
                Some(id) => self.xml.empty(item, &[offset, length, ("Id", id), ("Hash", hash)]),
                None => self.xml.empty(item, &[offset, length, ("Hash", hash)]),
            }
            self.xml.drain_into(&mut self.output)?;
        }
        self.xml.end();
        Ok(())
    }

    fn side_files(&mut self, files: &SideFiles) {
        let named = [("MetadataPath", &files.metadata), ("PropertiesPath", &files.properties)];
        for (name, file) in named {
            if let Some(file) = file {
                self.xml.leaf(name, &[("Hash", &file.hash)], &file.path);
            }
        }
    }
}

// The buffered text may hold the credential.
impl<W> std::fmt::Debug for ManifestWriter<W> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ManifestWriter").finish_non_exhaustive()
    }
}
