//! A drive's manifest, catalogue and seal, on their way into a spare and out of it.

use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::path::Path;
use std::sync::Arc;

use flate2::read::GzDecoder;
use manifest_core::{DrivePath, NodeKind};
use manifest_io::companions::spare::{FoldedDocuments, Item};
use manifest_io::companions::{DocumentKind, MANIFEST_COPY, Place, SealRecord, Sha256};
use tempfile::TempDir;

use super::disk::Spare;
use super::writer::BundleOutput;
use crate::api::{Failure, Fault, Warning};
use crate::base::disk::{Tree, create_new, if_found};
use crate::drive::read::{Catalogue, Drive, read_record};
use crate::drive::{PARITY_FOLDER, SEAL_RECORD, local_path, plain_place, slashed};
use crate::run::Reporter;
use crate::seal::parity::{GroupFolder, Outline};

/// No drive has so many files that a document would be longer.
const MAX_LENGTH: u64 = 64 << 30;
/// Where the outlines and the empty folders lie among the unpacked documents.
const OUTLINES: &str = ".drivelift";
const FOLDERS: &str = ".drivelift/folders";

/// Fails with no job's fault if a document is not as it was sealed.
pub(super) fn pack(
    drive: &Drive,
    record: &SealRecord,
    output: &mut BundleOutput,
) -> Result<(), Fault> {
    let unreadable = |path: &str| {
        let shown = drive.path_of(path);
        move |error: io::Error| Fault::from(Failure::io(&shown, &error))
    };
    let add = |output: &mut BundleOutput, path: &str, sealed: Option<Sha256>| {
        let file = drive.files.file(path)?;
        let length = file.metadata()?.len();
        Item::File { path: path.to_owned(), length }.write(output)?;
        let found = Sha256::of_copy(file.take(length), output)?;
        if sealed.is_some_and(|sealed| sealed != found) {
            return Err(io::Error::other("it is not as it was sealed"));
        }
        Ok(())
    };
    for document in &record.documents {
        add(output, &document.path, Some(document.sha256)).map_err(unreadable(&document.path))?;
    }
    add(output, SEAL_RECORD, None).map_err(unreadable(SEAL_RECORD))?;
    let manifest = |path: &str| Item::Manifest { path: path.to_owned() };
    let copy = if_found(drive.files.file(MANIFEST_COPY).and_then(Sha256::of_stream));
    match copy.map_err(unreadable(MANIFEST_COPY))? {
        Some(copy) if copy == record.manifest.sha256 => manifest(MANIFEST_COPY).write(output),
        // It lacks the manifest's credential.
        Some(copy) => add(output, MANIFEST_COPY, Some(copy)),
        None => Ok(()),
    }
    .map_err(unreadable(MANIFEST_COPY))?;
    manifest(&record.manifest.path).write(output).map_err(Fault::temporary)?;

    let catalogue = drive.own_catalogue();
    for line in catalogue.as_ref().map(Catalogue::nodes).transpose()?.into_iter().flatten() {
        let node = line?.node;
        let place = plain_place(record.handover(), node.path.as_str())?;
        if node.kind == (NodeKind::Folder { needs_object: true })
            && drive.files.tree.folder(&local_path(&place)).is_ok()
        {
            Item::Folder { path: slashed(&place) }.write(output).map_err(Fault::temporary)?;
        }
    }
    let groups = GroupFolder::new(&drive.files, PARITY_FOLDER, record.drive);
    for &number in &record.groups {
        let lost = || unreadable(PARITY_FOLDER)(io::Error::other("the index of a group is lost"));
        let Outline { pages, sha256 } =
            groups.open(number).and_then(|it| it.outline()).ok_or_else(lost)?;
        Item::Group { length: pages.len() as u64, sha256 }
            .write(output)
            .map_err(Fault::temporary)?;
        output.write_all(&pages).map_err(Fault::temporary)?;
    }
    Ok(())
}

/// A drive's documents, in a temporary folder that is a drive without its files.
pub(crate) struct Documents {
    pub drive: Drive,
    pub catalogue: Option<Catalogue>,
    pub record: SealRecord,
    /// The manifest comes last.
    pub paths: Vec<String>,
    /// The hashes of the groups' indexes.
    groups: Vec<Sha256>,
    _folder: TempDir,
}

impl Documents {
    pub fn unpack(
        reporter: &Reporter,
        spare: &Spare,
        folded: &FoldedDocuments,
    ) -> Result<Self, Fault> {
        let bundle = spare.open_bundle(&folded.bundle)?;
        for file in &bundle.healed {
            reporter.warn(Warning::SpareHealed { file: file.clone() });
        }
        let folder = tempfile::tempdir().map_err(Fault::temporary)?;
        let tree = Arc::new(Tree::open(folder.path()).map_err(Fault::temporary)?);
        let (paths, groups) =
            unpack_all(&tree, bundle.unpacked()).map_err(|error| spare.invalid(error))?;

        let invalid = |cause: &str| spare.invalid(io::Error::other(cause.to_owned()));
        let manifest = paths.last().ok_or_else(|| invalid("a drive has no manifest"))?;
        let drive = Drive::in_tree(&tree, manifest);
        let record =
            read_record(&drive.files).map_err(|_| invalid("a drive has no usable seal"))?;
        let is_sealed = |path: &String| {
            [SEAL_RECORD, MANIFEST_COPY, &record.manifest.path].contains(&path.as_str())
                || record.documents.iter().any(|document| document.path == *path)
        };
        if drive.manifest_md5()? != folded.manifest || !paths.iter().all(is_sealed) {
            return Err(invalid("a drive's documents are not those of its seal"));
        }
        Ok(Self { catalogue: drive.own_catalogue(), drive, record, paths, groups, _folder: folder })
    }

    pub fn open(&self, path: &str) -> Result<File, Fault> {
        self.drive.files.file(path).map_err(Fault::temporary)
    }

    /// Whether the drive had this empty folder.
    pub fn has_folder(&self, place: &DrivePath) -> bool {
        self.drive.files.tree.folder(&Path::new(FOLDERS).join(local_path(place))).is_ok()
    }

    pub fn outlines(&self) -> impl Iterator<Item = Result<Outline, Fault>> {
        self.groups.iter().enumerate().map(|(index, &sha256)| {
            let pages = std::fs::read(self.drive.path_of(OUTLINES).join(index.to_string()));
            Ok(Outline { pages: pages.map_err(Fault::temporary)?, sha256 })
        })
    }
}

/// Returns the paths of the files, and the hashes of the groups.
fn unpack_all(tree: &Tree, mut input: impl BufRead) -> io::Result<(Vec<String>, Vec<Sha256>)> {
    let (mut paths, mut groups) = (Vec::new(), Vec::new());
    let create = |path: &str| {
        let path = DrivePath::new(path).map_err(io::Error::other)?;
        tree.create_at(&local_path(&path), create_new)
    };
    while let Some(item) = Item::read(&mut input)? {
        match item {
            Item::File { path, length } => {
                io::copy(&mut input.by_ref().take(length.min(MAX_LENGTH)), &mut create(&path)?)?;
                paths.push(path);
            }
            Item::Manifest { path } => {
                let packed =
                    tree.file(Path::new(DocumentKind::PackedManifest.path(Place::Root)))?;
                io::copy(&mut GzDecoder::new(packed).take(MAX_LENGTH), &mut create(&path)?)?;
                paths.push(path);
            }
            Item::Folder { path } => {
                let path = DrivePath::new(path).map_err(io::Error::other)?;
                tree.create_folder(&Path::new(FOLDERS).join(local_path(&path)))?;
            }
            Item::Group { length, sha256 } => {
                let mut file = create(&format!("{OUTLINES}/{}", groups.len()))?;
                io::copy(&mut input.by_ref().take(length.min(1 << 30)), &mut file)?;
                groups.push(sha256);
            }
        }
    }
    Ok((paths, groups))
}
