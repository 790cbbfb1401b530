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
        side_files(&mut self.xml, &list.side_files);
        self.xml.drain_into(&mut self.output)
    }

    /// Adds a blob to the current list, or to a plain one if none was started.
    pub fn blob(&mut self, blob: &Blob) -> io::Result<()> {
        if self.xml.depth() == DRIVE_DEPTH {
            self.list(&BlobList::default())?;
        }
        blob_element(&mut self.xml, blob);
        self.xml.drain_into(&mut self.output)
    }

    /// Ends the manifest and returns the output, flushed.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.write_all(&self.xml.into_bytes())?;
        self.output.flush()?;
        Ok(self.output)
    }
}

fn blob_element(xml: &mut XmlWriter, blob: &Blob) {
    xml.start("Blob", &[]);
    xml.leaf("BlobPath", &[], &blob.path);
    xml.leaf("FilePath", &[], &blob.file);
    xml.optional("ClientData", blob.client_data.as_ref());
    xml.optional("Snapshot", blob.snapshot.as_ref());
    xml.leaf("Length", &[], &blob.length);
    xml.optional("ImportDisposition", blob.disposition);
    match &blob.content {
        Content::Blocks(blocks) => extents(xml, "BlockList", "Block", blocks),
        Content::Pages(ranges) => extents(xml, "PageRangeList", "PageRange", ranges),
        Content::Unlisted => {}
    }
    side_files(xml, &blob.side_files);
    xml.end();
}

fn extents(xml: &mut XmlWriter, list: &'static str, item: &str, extents: &[Extent]) {
    xml.start(list, &[]);
    for Extent { offset, length, id, hash } in extents {
        let (offset, length) = (("Offset", offset as _), ("Length", length as _));
        match id {
            Some(id) => xml.empty(item, &[offset, length, ("Id", id), ("Hash", hash)]),
            None => xml.empty(item, &[offset, length, ("Hash", hash)]),
        }
    }
    xml.end();
}

fn side_files(xml: &mut XmlWriter, files: &SideFiles) {
    for (name, file) in [("MetadataPath", &files.metadata), ("PropertiesPath", &files.properties)] {
        if let Some(file) = file {
            xml.leaf(name, &[("Hash", &file.hash)], &file.path);
        }
    }
}

// The buffered text may hold the credential.
impl<W> std::fmt::Debug for ManifestWriter<W> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ManifestWriter").finish_non_exhaustive()
    }
}
