//! The manifest, its copy and their checksum file while they are under partial names.

use std::fs::File;
use std::io;
use std::path::Path;

use manifest_core::{Header, Md5, Rules};
use manifest_io::companions::{CHECKSUMS, Checksums, MANIFEST, MANIFEST_COPY, SIDE_FOLDER};
use manifest_io::{ManifestItem, ManifestReader, ManifestWriter};

use crate::api::Fault;
use crate::base::disk::{Cursor, Tree, create_new, if_found, system};
use crate::drive::layout::partial;
use crate::drive::read::{Hashing, output_and_md5};

/// Durably writes the partial copy, without the credential, and returns its hash.
pub(super) fn write_copy(
    tree: &Tree,
    mut manifest: File,
    md5: Md5,
    header: &Header,
) -> io::Result<Md5> {
    let mut copy = create_partial(tree, MANIFEST_COPY)?;
    if header.credential.is_none() {
        io::copy(&mut manifest, &mut copy)?;
        system::sync_file(&copy)?;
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
    let (copy, hash) = output_and_md5(writer.finish()?);
    system::sync_file(&copy)?;
    Ok(hash)
}

/// Durably writes the partial checksum file.
pub(super) fn write_checksums(tree: &Tree, checksums: &Checksums) -> io::Result<()> {
    let file = create_partial(tree, CHECKSUMS)?;
    system::write_at(&file, 0, checksums.to_text().as_bytes())?;
    system::sync_file(&file)?;
    system::sync_folder(&tree.folder(Path::new(SIDE_FOLDER))?)
}

pub(super) fn create_partial(tree: &Tree, path: &str) -> io::Result<File> {
    remove_partial(tree, path)?;
    tree.create_at(partial(path).as_ref(), create_new)
}

pub(super) fn remove_partial(tree: &Tree, path: &str) -> io::Result<()> {
    if_found(tree.remove_file(partial(path).as_ref())).map(drop)
}

/// Durably renames a file from its partial name.
pub(super) fn take_place(tree: &Tree, path: &str) -> io::Result<()> {
    let mut cursor = Cursor::default();
    let (folder, name) = cursor.parent(tree, Path::new(path))?;
    folder.rename(partial(&name.to_string_lossy()), folder, name)?;
    system::sync_folder(folder)
}

/// No blob is to blame when the manifest cannot be written.
pub(super) fn failed(tree: &Tree, error: &io::Error) -> Fault {
    Fault::writing(&tree.path_of(MANIFEST), error).of_job()
}
