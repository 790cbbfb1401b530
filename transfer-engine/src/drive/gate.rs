//! The one gate before a drive's manifest is replaced.
//!
//! The new manifest, its copy and their checksum file are first written under partial names. The
//! manifest is then read back from its file. It passes only if it is valid, holds exactly what was
//! given to it, and has every entry of the old manifest that the job has not retired. Only then, and
//! with the data durable, do the three take their places, the manifest first.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::Path;
use std::sync::Arc;

use manifest_core::{Blob, BlobList, Header, Md5, Rules};
use manifest_io::{ManifestItem, ManifestReader, ManifestWriter};

use super::checksums::{Checksums, Provenance, SourceId};
use super::hashing::Hashing;
use super::layout::{CHECKSUMS, MANIFEST, MANIFEST_COPY, SIDE_FOLDER, partial};
use super::manifest::Drive;
use super::writer::{DriveWriter, WriteAccess};
use crate::disk::{Cursor, Tree, create_new, if_found, system};
use crate::job::{Fault, JobError, Stop, StopReason};
use crate::run::Job;
use crate::threads::side_by_side;

/// The manifest that is on a drive, and that the next one must build on.
pub(crate) struct CurrentManifest {
    pub drive: Drive,
    pub md5: Md5,
    /// The source of each list, as far as that is known.
    pub sources: Vec<SourceId>,
    /// Whether the manifest, its copy and its checksum are all in place, as drivelift wrote them.
    pub is_complete: bool,
    /// Whether the manifest itself is gone, and this is its copy.
    pub is_copy: bool,
}

/// A manifest on its way to the gate.
pub(crate) struct NewManifest {
    tree: Arc<Tree>,
    header: Header,
    writer: ManifestWriter<Hashing<File>>,
    current_list: Option<BlobList>,
    sources: Vec<SourceId>,
    /// Stands for all that was added, in order.
    digest: DefaultHasher,
}

/// A manifest that has passed the gate.
pub(crate) struct CheckedManifest {
    tree: Arc<Tree>,
    md5: Md5,
    sources: Vec<SourceId>,
}

impl DriveWriter {
    /// Finds the manifest that a new one must build on, and warns if it is not as it was written.
    pub fn current_manifest(&self, job: &Job) -> Result<Option<CurrentManifest>, JobError> {
        let Some(tree) = self.tree() else { return Ok(None) };
        let Some(drive) = Drive::find_in(tree)? else { return Ok(surviving_copy(job, tree)) };
        let md5 = drive.manifest_md5()?;
        let provenance = drive.provenance(|| Ok(md5))?;
        if let Some(warning) = drive.change_warning(&provenance) {
            job.problem(&warning);
        }
        let mut old =
            CurrentManifest { drive, md5, sources: Vec::new(), is_complete: false, is_copy: false };
        if let Provenance::Ours(checksums) = provenance {
            self.finish_replacement(md5)
                .map_err(JobError::io("write to the drive", tree.path()))?;
            old.is_complete = old.drive.by_copy(&checksums).is_some();
            old.sources = checksums.sources;
        }
        Ok(Some(old))
    }

    /// Starts a manifest. There is none in a dry run.
    pub fn new_manifest(&self, header: &Header) -> Result<Option<NewManifest>, Fault> {
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(None) };
        NewManifest::start(tree, header).map(Some)
    }

    /// Puts a manifest in place, and returns it. All that it names must be durable.
    pub fn replace_manifest(
        &self,
        job: &Job,
        new: CheckedManifest,
        old: Option<&Drive>,
    ) -> Result<CurrentManifest, Fault> {
        let tree = &new.tree;
        let is_copy_unique = match old {
            Some(old) => matches!(old.provenance(|| old.manifest_md5())?, Provenance::Changed(_)),
            None => true,
        };
        if is_copy_unique {
            // It is the only record of what was written, should the change prove to be damage.
            self.set_aside(job, &MANIFEST_COPY.parse()?, "lists what the manifest did not, and")?;
        }
        let put = || {
            take_place(tree, MANIFEST)?;
            self.finish_replacement(new.md5)
        };
        put().map_err(|error| failed(tree, &error))?;
        Ok(CurrentManifest {
            drive: Drive::in_tree(tree, MANIFEST),
            md5: new.md5,
            sources: new.sources,
            is_complete: true,
            is_copy: false,
        })
    }

    /// Frees the space of a manifest that did not pass the gate.
    pub fn abandon_manifest(&self) {
        let Some(WriteAccess { tree, .. }) = self.access() else { return };
        for path in [CHECKSUMS, MANIFEST_COPY, MANIFEST] {
            let _ = remove_partial(tree, path);
        }
    }

    /// Writes the manifest's copy again, if the manifest is as drivelift wrote it and the copy is not.
    pub fn restore_copy(
        &self,
        job: &Job,
        drive: &Drive,
        header: &Header,
        md5: Md5,
    ) -> Result<(), Fault> {
        let Provenance::Ours(checksums) = drive.provenance(|| Ok(md5))? else {
            return Ok(());
        };
        let Some(WriteAccess { tree, .. }) = self.access() else { return Ok(()) };
        self.finish_replacement(md5).map_err(|error| failed(tree, &error))?;
        if drive.by_copy(&checksums).is_some() {
            return Ok(());
        }
        let manifest = drive.open_manifest()?;
        let restored =
            write_copy(tree, manifest, md5, header).and_then(|_| take_place(tree, MANIFEST_COPY));
        restored.map_err(|error| failed(tree, &error))?;
        job.warn(&format!("{MANIFEST_COPY} was damaged or missing, and has been written again"));
        Ok(())
    }

    /// Moves the partial copy and checksum file into place, if they are those of this manifest.
    fn finish_replacement(&self, md5: Md5) -> io::Result<()> {
        let (Some(access), Some(files)) = (self.access(), self.files()) else { return Ok(()) };
        match Checksums::read(files, &partial(CHECKSUMS)) {
            Ok(Some(pending)) if pending.manifest == md5 => {
                if_found(take_place(&access.tree, MANIFEST_COPY))?;
                take_place(&access.tree, CHECKSUMS)
            }
            Err(error) if error.kind() != io::ErrorKind::InvalidData => Err(error),
            _ => Ok(()),
        }
    }
}

impl NewManifest {
    fn start(tree: &Arc<Tree>, header: &Header) -> Result<Self, Fault> {
        let start = || ManifestWriter::new(Hashing::new(create_partial(tree, MANIFEST)?), header);
        Ok(Self {
            writer: start().map_err(|error| failed(tree, &error))?,
            tree: tree.clone(),
            header: header.clone(),
            current_list: None,
            sources: Vec::new(),
            digest: DefaultHasher::new(),
        })
    }

    pub fn add(&mut self, source: SourceId, list: &BlobList, blob: &Blob) -> Result<(), Fault> {
        let failed = |error| failed(&self.tree, &error);
        if self.current_list.as_ref() != Some(list) || self.sources.last() != Some(&source) {
            self.writer.list(list).map_err(failed)?;
            self.current_list = Some(list.clone());
            self.sources.push(source);
        }
        (list, blob).hash(&mut self.digest);
        self.writer.blob(blob).map_err(failed)
    }

    /// The gate. `is_retired` tells whether the job has a reason to drop an entry of `old`.
    pub fn check(
        self,
        old: Option<&Drive>,
        is_retired: impl Fn(&Blob) -> Result<bool, Fault>,
    ) -> Result<CheckedManifest, Fault> {
        let Self { tree, header, writer, sources, digest, .. } = self;
        let (file, md5) = writer.finish().map_err(|error| failed(&tree, &error))?.finish();
        let written = Drive::in_tree(&tree, partial(MANIFEST));
        let for_copy = written.open_manifest()?;
        let write_the_rest = || {
            // The checksum file comes last, since it vouches for the two others.
            remove_partial(&tree, CHECKSUMS)?;
            let copy = write_copy(&tree, for_copy, md5, &header)?;
            file.sync_all()?;
            let checksums = create_partial(&tree, CHECKSUMS)?;
            let text = Checksums { manifest: md5, copy, sources: sources.clone() }.to_text();
            system::write_at(&checksums, 0, text.as_bytes())?;
            checksums.sync_all()?;
            system::sync_folder(&tree.folder(Path::new(SIDE_FOLDER))?)
        };
        let compare = || read_back(&written, digest.finish(), old, is_retired);
        let (compared, rest) = side_by_side(compare, write_the_rest);
        rest.map_err(|error| failed(&tree, &error))?;
        compared?;
        Ok(CheckedManifest { tree, md5, sources })
    }
}

/// Entries keep their order, so one pass over both manifests finds any that was dropped.
fn read_back(
    new: &Drive,
    expected_digest: u64,
    old: Option<&Drive>,
    is_retired: impl Fn(&Blob) -> Result<bool, Fault>,
) -> Result<(), Fault> {
    let refuse = |why: String| {
        let message =
            format!("the manifest of {} was not replaced, since {why}", new.path().display());
        Fault::Job(Stop::new(StopReason::Io, message))
    };
    let mut digest = DefaultHasher::new();
    let mut new_entries = new.listed()?;
    let mut next_new = || match new_entries.next() {
        Some(Ok(entry)) => {
            (&*entry.list, &entry.blob).hash(&mut digest);
            Ok(Some(entry))
        }
        Some(Err(error)) => Err(refuse(format!("the new one is invalid: {error}"))),
        None => Ok(None),
    };
    if let Some(old) = old {
        for old_entry in old.listed()? {
            let old_entry = old_entry.map_err(|error| refuse(error.to_string()))?;
            if is_retired(&old_entry.blob)? {
                continue;
            }
            loop {
                match next_new()? {
                    Some(entry) if entry.blob == old_entry.blob && entry.list == old_entry.list => {
                        break;
                    }
                    Some(_) => {}
                    None => {
                        return Err(refuse(format!("the new one lacks {}", old_entry.blob.path)));
                    }
                }
            }
        }
    }
    while next_new()?.is_some() {}
    if digest.finish() != expected_digest {
        return Err(refuse("the new one does not read back as it was written".into()));
    }
    Ok(())
}

/// What a drive whose manifest is gone still holds must not be forgotten by the next one.
fn surviving_copy(job: &Job, tree: &Arc<Tree>) -> Option<CurrentManifest> {
    let drive = Drive::in_tree(tree, MANIFEST);
    let checksums = Checksums::read(&drive.files, CHECKSUMS).ok()??;
    let copy = drive.by_copy(&checksums)?;
    job.warn(&format!("{} is missing, so its copy is used", drive.manifest_path().display()));
    Some(CurrentManifest {
        drive: copy,
        md5: checksums.copy,
        sources: checksums.sources,
        is_complete: false,
        is_copy: true,
    })
}

/// Durably writes the partial copy, without the credential, and returns its hash.
fn write_copy(tree: &Tree, mut manifest: File, md5: Md5, header: &Header) -> io::Result<Md5> {
    let mut copy = create_partial(tree, MANIFEST_COPY)?;
    if header.credential.is_none() {
        io::copy(&mut manifest, &mut copy)?;
        copy.sync_all()?;
        return Ok(md5);
    }
    let mut header = header.clone();
    header.credential = None;
    let mut writer = ManifestWriter::new(Hashing::new(copy), &header)?;
    for item in ManifestReader::new(manifest, Rules::General) {
        match item {
            ManifestItem::List(list) => writer.list(&list)?,
            ManifestItem::Blob(blob) => writer.blob(&blob)?,
            ManifestItem::Problem(problem) if problem.is_error() => {
                return Err(io::Error::other(problem));
            }
            _ => {}
        }
    }
    let (copy, hash) = writer.finish()?.finish();
    copy.sync_all()?;
    Ok(hash)
}

fn create_partial(tree: &Tree, path: &str) -> io::Result<File> {
    remove_partial(tree, path)?;
    let path = partial(path);
    let mut cursor = Cursor::default();
    let (folder, name) = cursor.create_parent(tree, Path::new(&path))?;
    create_new(folder, name)
}

fn remove_partial(tree: &Tree, path: &str) -> io::Result<()> {
    let path = partial(path);
    let mut cursor = Cursor::default();
    if let Some((folder, name)) = if_found(cursor.parent(tree, Path::new(&path)))? {
        if_found(folder.remove_file(name))?;
    }
    Ok(())
}

/// Durably renames a file from its partial name.
fn take_place(tree: &Tree, path: &str) -> io::Result<()> {
    let mut cursor = Cursor::default();
    let (folder, name) = cursor.parent(tree, Path::new(path))?;
    folder.rename(partial(&name.to_string_lossy()), folder, name)?;
    system::sync_folder(folder)
}

/// No blob is to blame when the manifest cannot be written.
fn failed(tree: &Tree, error: &io::Error) -> Fault {
    Fault::Job(Fault::writing(&tree.path().join(MANIFEST), error).into())
}

#[cfg(test)]
mod tests;
