//! Makes finished files into blobs, and removes blobs.
//!
//! The order is: data durable, record durable, rename, rename durable, older records deleted. A
//! batch takes each step once for all its blobs.

use std::collections::{BTreeSet, HashSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use manifest_core::{BlobKind, BlobPath};

use transfer_engine::backend::{
    BackendError, Conditions, ETag, ErrorKind, Layout, Result, Target, Version,
};
use transfer_engine::base::disk::{FileStamp, Tree, if_found, system};

use crate::attributes;
use crate::catalog::{Catalog, Record};
use crate::error::{InStore, changed, no_blob};
use crate::finder::Finder;
use crate::reader::CurrentBlob;
use crate::scratch::ScratchFile;
use crate::store::Store;
use crate::writer::Writer;

/// From this many files on, one sync of the file system costs less than one of each.
const BULK: usize = 16;

/// How a batch is made durable.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Syncing {
    EachFile,
    WholeDisk,
}

impl Syncing {
    pub fn for_batch(tree: &Tree, length: usize) -> Self {
        if length >= BULK && tree.syncs_as_a_whole() { Self::WholeDisk } else { Self::EachFile }
    }
}

/// A whole file that is to become a blob.
pub(crate) struct PendingBlob {
    pub target: Target,
    pub file: ScratchFile,
    pub stamp: FileStamp,
    pub layout: Layout,
    /// The version that some of the bytes were copied from, which must still be current.
    pub based_on: Option<ETag>,
}

impl PendingBlob {
    /// Gives the file the target's attributes, and syncs it if that is its own task.
    pub fn new(
        target: Target,
        file: ScratchFile,
        handle: &File,
        layout: Layout,
        syncing: Syncing,
    ) -> io::Result<Self> {
        attributes::apply(handle, &target)?;
        system::settle_time(handle);
        if syncing == Syncing::EachFile {
            system::sync_file(handle)?;
        }
        Ok(Self { target, file, stamp: FileStamp::of(handle)?, layout, based_on: None })
    }
}

/// A pending blob whose record is in the catalog.
struct Recorded {
    generation: i64,
    version: Version,
    replaces: Option<PathBuf>,
    /// Whether the name has older records or staged blocks, which go once the blob is in place.
    has_leftovers: bool,
}

/// What the catalog no longer needs after a commit, by name and generation.
enum Leftover<'a> {
    /// The record of a file whose rename failed.
    Unused(&'a BlobPath, i64),
    /// The older records, and the staged blocks, of a blob that is now in place.
    Before(&'a BlobPath, i64),
}

impl Store {
    pub fn commit_one(&self, pending: PendingBlob) -> Result<Version> {
        self.commit(vec![pending], Syncing::EachFile)?.pop().unwrap_or_else(|| Err(no_blob()))
    }

    /// The result of each blob, in order, or an error that concerns them all.
    pub fn commit(
        &self,
        mut batch: Vec<PendingBlob>,
        syncing: Syncing,
    ) -> Result<Vec<Result<Version>>> {
        let (tree, writer) = self.writer()?;
        if syncing == Syncing::WholeDisk {
            tree.sync().in_store()?;
        }
        let mut results = Vec::with_capacity(batch.len());
        while results.len() < batch.len() {
            // A second write to one name must see the first.
            let rest = &mut batch[results.len()..];
            let mut seen = HashSet::new();
            let distinct =
                rest.iter().take_while(|pending| seen.insert(&pending.target.path)).count();
            results.extend(self.commit_distinct(tree, writer, &mut rest[..distinct], syncing)?);
        }
        Ok(results)
    }

    fn commit_distinct(
        &self,
        tree: &Tree,
        writer: &Writer,
        batch: &mut [PendingBlob],
        syncing: Syncing,
    ) -> Result<Vec<Result<Version>>> {
        let locked = writer.lock()?;
        let catalog = &*locked.catalog;
        let mut finder = Finder::new(tree, &self.folders);
        let mut recorded = catalog.transaction(|| {
            let any_staging = catalog.has_staging(None)?;
            let (mut recorded, mut checked_container) = (Vec::new(), "");
            for pending in batch.iter() {
                // The rename would bring back a container that has been deleted meanwhile.
                let container = pending.target.path.container_str();
                if container != checked_container
                    && let Err(error) = self.require_container(container)
                {
                    recorded.push(Err(error));
                    continue;
                }
                checked_container = container;
                recorded.push(record(writer, catalog, &mut finder, pending, any_staging)?);
            }
            Ok(recorded)
        })?;

        let mut folders = BTreeSet::new();
        let mut leftovers = Vec::new();
        for (pending, result) in batch.iter_mut().zip(&mut recorded) {
            let Ok(blob) = result else { continue };
            let generation = blob.generation;
            match rename(&mut finder, pending, blob.replaces.take()) {
                Ok(place) => {
                    if syncing == Syncing::EachFile {
                        folders.extend(place.ancestors().skip(1).map(Path::to_owned));
                    }
                    if blob.has_leftovers {
                        leftovers.push(Leftover::Before(&pending.target.path, generation));
                    }
                }
                Err(error) => {
                    leftovers.push(Leftover::Unused(&pending.target.path, generation));
                    *result = Err(error);
                }
            }
        }
        let sync = || match syncing {
            Syncing::WholeDisk => tree.sync().in_store(),
            Syncing::EachFile => sync_folders(tree, &folders),
        };
        if leftovers.is_empty() {
            drop(locked);
            sync()?;
        } else {
            sync()?;
            // The blobs are in place. What a failure here leaves is ignored, and cleared next time.
            let files = catalog.transaction(|| clear(catalog, &leftovers)).unwrap_or_default();
            for file in files {
                writer.remove_staged(&file);
            }
        }
        Ok(recorded.into_iter().map(|result| result.map(|blob| blob.version)).collect())
    }

    pub fn delete(&self, path: &BlobPath, conditions: &Conditions) -> Result<()> {
        let (tree, writer) = self.writer_for(path.container_str())?;
        let locked = writer.lock()?;
        let catalog = &*locked.catalog;
        let mut finder = Finder::new(tree, &self.folders);
        let mut current =
            Some(CurrentBlob::find(&mut finder, Some(catalog), path)?.ok_or_else(no_blob)?);
        conditions.check(current.as_ref().map(CurrentBlob::version).as_ref())?;
        // A plain file that somebody added can hide an escaped one of the same name.
        while let Some(CurrentBlob { file, .. }) = current {
            let (folder, name) = finder.parent(&file.place).in_store()?;
            folder.remove_file(name).and_then(|()| system::sync_folder(folder)).in_store()?;
            // An empty folder would force a later blob of its name to be escaped.
            for folder in file.place.ancestors().skip(1) {
                let is_container = folder.iter().count() <= 1;
                if is_container || tree.root().remove_dir(folder).is_err() {
                    break;
                }
            }
            finder = Finder::new(tree, &self.folders);
            current = CurrentBlob::find(&mut finder, None, path)?;
        }
        let files = catalog.transaction(|| {
            catalog.forget(path, i64::MIN..i64::MAX)?;
            catalog.drop_staging(path.as_str())
        })?;
        for file in files {
            writer.remove_staged(&file);
        }
        Ok(())
    }
}

/// Returns the staged files that are no longer needed.
fn clear(catalog: &Catalog, leftovers: &[Leftover<'_>]) -> Result<Vec<String>> {
    let mut files = Vec::new();
    for leftover in leftovers {
        match *leftover {
            Leftover::Unused(path, generation) => {
                catalog.forget(path, generation..generation + 1)?
            }
            Leftover::Before(path, generation) => {
                catalog.forget(path, i64::MIN..generation)?;
                files.extend(catalog.drop_staging(path.as_str())?);
            }
        }
    }
    Ok(files)
}

/// The outer error is the catalog's and ends the batch. The inner one is this blob's.
fn record(
    writer: &Writer,
    catalog: &Catalog,
    finder: &mut Finder<'_>,
    pending: &PendingBlob,
    any_staging: bool,
) -> Result<Result<Recorded>> {
    let Target { path, attributes, conditions, .. } = &pending.target;
    let current = CurrentBlob::find(finder, Some(catalog), path).and_then(|current| {
        let version = current.as_ref().map(CurrentBlob::version);
        conditions.check(version.as_ref())?;
        match &pending.based_on {
            Some(etag) if version.is_none_or(|version| version.etag != *etag) => Err(changed(path)),
            _ => Ok(current),
        }
    });
    let current = match current {
        Ok(current) => current,
        Err(error) => return Ok(Err(error)),
    };
    if let Some(CurrentBlob { file, record }) = &current {
        let before = catalog.last_generation(path)?;
        let old = (&file.stamp, record.as_ref());
        catalog.keep_apart(path, old, &pending.stamp, || writer.next_generation(before))?;
    }
    let last = catalog.last_generation(path)?;
    let kind =
        if matches!(pending.layout, Layout::Pages(_)) { BlobKind::Page } else { BlobKind::Block };
    let record =
        Record { generation: writer.next_generation(last), kind, attributes: attributes.clone() };
    catalog.insert(path, &record, &pending.stamp, &pending.layout)?;
    Ok(Ok(Recorded {
        generation: record.generation,
        version: record.version(),
        replaces: current.map(|current| current.file.place),
        has_leftovers: last.is_some() || (any_staging && catalog.has_staging(Some(path))?),
    }))
}

fn rename(
    finder: &mut Finder<'_>,
    pending: &mut PendingBlob,
    replaces: Option<PathBuf>,
) -> Result<PathBuf> {
    let ScratchFile { folder: from, name, .. } = &pending.file;
    let moved = match replaces {
        Some(place) => finder
            .parent(&place)
            .and_then(|(folder, new_name)| from.rename(name, folder, new_name))
            .map(|()| place),
        None => finder.move_in(from, name, &pending.target),
    };
    pending.file.is_kept |= moved.is_ok();
    match moved {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(BackendError::new(
            ErrorKind::AlreadyExists,
            "another program has just made a file of this name",
        )),
        moved => moved.in_store(),
    }
}

fn sync_folders(tree: &Tree, folders: &BTreeSet<PathBuf>) -> Result<()> {
    for path in folders {
        // The root is synced when a container is made.
        if path.as_os_str().is_empty() {
            continue;
        }
        // The blob may have been deleted again, and its folder with it.
        if let Some(folder) = if_found(tree.folder(path)).in_store()? {
            system::sync_folder(&folder).in_store()?;
        }
    }
    Ok(())
}
