//! The one gate before a drive's manifest is replaced.
//!
//! The new manifest, its copy and their checksum file are written under partial names. The manifest
//! passes only if it was given every entry of the old one that the job has not retired, and if its
//! file reads back valid and with exactly what it was given. Only a [`CheckedManifest`] can take
//! the old one's place.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use manifest_core::{Blob, BlobList, Header, Md5};
use manifest_io::ManifestWriter;
use manifest_io::companions::{CHECKSUMS, Checksums, MANIFEST, SourceId, Sources};

use super::output::WriteAccess;
use super::partial::{create_partial, failed, remove_partial, write_checksums, write_copy};
use super::read_back::{FollowedFile, ReadBack};
use super::writer::DriveWriter;
use crate::api::{Fault, JobError};
use crate::base::disk::{Tree, system};
use crate::drive::layout::partial;
use crate::drive::read::{Drive, Hashing, ManifestEntry, output_and_md5};

/// Tells whether the job has a reason to drop an entry of the old manifest.
pub(crate) type IsRetired<'a> = &'a dyn Fn(&Blob) -> Result<bool, Fault>;

/// A manifest on its way to the gate.
pub(crate) struct NewManifest<'a> {
    tree: Arc<Tree>,
    header: Header,
    writer: ManifestWriter<Hashing<FollowedFile>>,
    read_back: ReadBack,
    current_list: Option<(SourceId, BlobList)>,
    added: DefaultHasher,
    old: OldEntries<'a>,
}

/// A manifest that has passed the gate.
pub(crate) struct CheckedManifest {
    pub(super) tree: Arc<Tree>,
    pub(super) md5: Md5,
}

impl<'a> NewManifest<'a> {
    /// Starts the manifest that is to follow `old`. There is none in a dry run.
    pub fn start(
        writer: &DriveWriter,
        header: &Header,
        old: Option<&Drive>,
        is_retired: IsRetired<'a>,
    ) -> Result<Option<Self>, Fault> {
        let Some(WriteAccess { tree, .. }) = writer.access() else { return Ok(None) };
        Self::in_tree(tree, header, OldEntries::of(old, is_retired)?).map(Some)
    }

    fn in_tree(tree: &Arc<Tree>, header: &Header, old: OldEntries<'a>) -> Result<Self, Fault> {
        let failed = |error| failed(tree, &error);
        let output = create_partial(tree, MANIFEST).map_err(failed)?;
        let (output, read_back) = ReadBack::start(output, open_partial(tree)?).map_err(failed)?;
        Ok(Self {
            writer: ManifestWriter::new(Hashing::new(output), header).map_err(failed)?,
            read_back,
            tree: tree.clone(),
            header: header.clone(),
            current_list: None,

            added: DefaultHasher::new(),
            old,
        })
    }

    /// Each source gets a list of its own.
    pub fn add(&mut self, source: SourceId, list: &BlobList, blob: &Blob) -> Result<(), Fault> {
        let failed = |error| failed(&self.tree, &error);
        if self
            .current_list
            .as_ref()
            .is_none_or(|(from, current)| *from != source || current != list)
        {
            self.writer.list(list).map_err(failed)?;
            list.hash(&mut self.added);
            self.current_list = Some((source, list.clone()));
        }
        self.writer.blob(blob).map_err(failed)?;
        blob.hash(&mut self.added);
        self.old.tick_off(list, blob)
    }

    /// The gate.
    pub fn check(self) -> Result<CheckedManifest, Fault> {
        let Self { tree, header, writer, read_back, added, old, .. } = self;
        let refuse =
            |why| Err(JobError::ManifestRejected { drive: tree.path().to_owned(), why }.into());
        if let Some(dropped) = old.next {
            return refuse(format!("the new one lacks {}", dropped.blob.path));
        }
        let failed = |error| failed(&tree, &error);
        let (output, md5) = output_and_md5(writer.finish().map_err(failed)?);
        let file = output.into_file();

        // The checksum file comes last, since it vouches for the two others.
        remove_partial(&tree, CHECKSUMS).map_err(failed)?;
        let copy = write_copy(&tree, open_partial(&tree)?, md5, &header).map_err(failed)?;
        system::sync_file(&file).map_err(failed)?;
        match read_back.finish() {
            Ok(found) if found == added.finish() => {}
            Ok(_) => return refuse("the new one does not read back as it was written".into()),
            Err(problem) => return refuse(format!("the new one is invalid: {problem}")),
        }
        let checksums = Checksums { manifest: md5, copy, sources: Sources::default() };
        write_checksums(&tree, &checksums).map_err(failed)?;
        Ok(CheckedManifest { tree, md5 })
    }
}

/// The entries of the old manifest that the new one must have. Entries keep their order, so it is
/// enough to wait for one at a time.
struct OldEntries<'a> {
    rest: Box<dyn Iterator<Item = Result<ManifestEntry, JobError>>>,
    is_retired: IsRetired<'a>,
    next: Option<ManifestEntry>,
}

impl<'a> OldEntries<'a> {
    fn of(old: Option<&Drive>, is_retired: IsRetired<'a>) -> Result<Self, Fault> {
        let rest = Box::new(old.map(Drive::listed).transpose()?.into_iter().flatten());
        let mut entries = Self { rest, is_retired, next: None };
        entries.advance()?;
        Ok(entries)
    }

    fn tick_off(&mut self, list: &BlobList, blob: &Blob) -> Result<(), Fault> {
        match &self.next {
            Some(next) if next.blob == *blob && *next.list == *list => self.advance(),
            _ => Ok(()),
        }
    }

    fn advance(&mut self) -> Result<(), Fault> {
        loop {
            self.next = self.rest.next().transpose()?;
            match &self.next {
                Some(next) if (self.is_retired)(&next.blob)? => {}
                _ => return Ok(()),
            }
        }
    }
}

fn open_partial(tree: &Arc<Tree>) -> Result<File, JobError> {
    Drive::in_tree(tree, partial(MANIFEST)).open_manifest()
}

#[cfg(test)]
mod tests;
