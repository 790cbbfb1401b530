//! Writes a drive's next catalogue, which takes its place just after the manifest that names it.

use std::fs::File;
use std::io;

use manifest_io::companions::{
    CATALOGUE, CatalogueHeader, CatalogueWriter, FileLine, MANIFEST, NodeLine, Sha256, ShippedLine,
};

use super::output::WriteAccess;
use super::partial::{create_partial, take_place};
use super::writer::DriveWriter;
use crate::api::Fault;
use crate::base::disk::{Tree, if_found, system};
use crate::drive::layout::partial;
use crate::drive::read::Drive;

pub(crate) struct NewCatalogue<'a> {
    tree: &'a Tree,
    writer: CatalogueWriter<File>,
}

impl<'a> NewCatalogue<'a> {
    /// There is none in a dry run.
    pub fn start(writer: &'a DriveWriter, header: &CatalogueHeader) -> Result<Option<Self>, Fault> {
        let Some(WriteAccess { tree, .. }) = writer.access() else { return Ok(None) };
        let writer =
            create_partial(tree, CATALOGUE).and_then(|file| CatalogueWriter::new(file, header));
        Ok(Some(Self { writer: writer.map_err(failed(tree))?, tree }))
    }

    pub fn add_node(&mut self, line: &NodeLine) -> Result<(), Fault> {
        self.writer.node(line).map_err(failed(self.tree))
    }

    pub fn add_file(&mut self, line: &FileLine) -> Result<(), Fault> {
        self.writer.file(line).map_err(failed(self.tree))
    }

    pub fn add_shipped(&mut self, line: &ShippedLine) -> Result<(), Fault> {
        self.writer.shipped(line).map_err(failed(self.tree))
    }

    pub fn finish(self) -> Result<WrittenCatalogue<'a>, Fault> {
        let file = self.writer.finish().map_err(failed(self.tree))?;
        let hash = Sha256::of_stream(system::reader(&file)).map_err(failed(self.tree))?;
        Ok(WrittenCatalogue { tree: self.tree, file, hash })
    }
}

/// A whole catalogue that is not yet durable.
#[must_use]
pub(crate) struct WrittenCatalogue<'a> {
    tree: &'a Tree,
    file: File,
    pub hash: Sha256,
}

impl WrittenCatalogue<'_> {
    pub fn sync(self) -> Result<(), Fault> {
        system::sync_file(&self.file).map_err(failed(self.tree))
    }
}

/// Moves the partial catalogue into place, if it is the one that the drive's manifest names.
pub(super) fn finish_catalogue(access: &WriteAccess) -> io::Result<()> {
    let Some(pending) = if_found(access.tree.file(partial(CATALOGUE).as_ref()))? else {
        return Ok(());
    };
    let named =
        Drive::in_tree(&access.tree, MANIFEST).catalogue_hash().map_err(io::Error::other)?;
    if named == Some(Sha256::of_stream(pending)?) {
        take_place(&access.tree, CATALOGUE)?;
    }
    Ok(())
}

fn failed(tree: &Tree) -> impl Fn(io::Error) -> Fault {
    |error| Fault::writing(&tree.path_of(CATALOGUE), &error).of_job()
}
