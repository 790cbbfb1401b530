//! Finds and reads a drive's manifest.

use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::{Blob, Code, Header, Md5, Rules};
use manifest_io::companions::{
    Checksums, Creator, DriveKey, MANIFEST, MANIFEST_COPY, Revision, Sha256,
};
use manifest_io::{ManifestItem, ManifestReader, UntilOverlong};
use parking_lot::Mutex;

use super::checksums::{Provenance, checksums_of_copy, hash_copy, provenance_of};
use super::entry::{ManifestEntry, entries_in};
use super::hashing::md5_of;
use super::seal_files::has_seal;
use crate::api::{DriveName, Failure, JobError};
use crate::base::disk::{Dir, Tree, if_found, open_regular, real_path};
use crate::drive::layout::{STATE_FOLDER, local_path};
use crate::run::pipeline::{InputFile, PathMatcher};

/// A folder of files with a manifest that describes them.
///
/// A drive is untrusted: no path in its manifest leads out of the folder.
#[derive(Debug, Clone)]
pub struct Drive {
    pub(crate) files: Arc<PathMatcher>,
    manifest: PathBuf,
    lost: Option<Arc<LostManifest>>,
    /// A temporary file that is read in place of the manifest.
    stand_in: Option<Arc<Mutex<File>>>,
}

/// Why a drive is not read by its manifest.
#[derive(Debug)]
pub(crate) struct LostManifest {
    pub failure: Failure,
    /// The checksum file, if it confirms the copy.
    pub(crate) checksums: Option<Checksums>,
}

impl Drive {
    /// Opens a folder that holds `DriveManifest.xml`, or else a lone `*.manifest`.
    /// The path of a manifest stands for the folder that it is in.
    ///
    /// A folder that has only the copy of its manifest, or only a seal, opens too. Jobs then read
    /// the manifest from that.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, JobError> {
        let path = path.as_ref();
        if path.is_file() {
            let folder = path.parent().filter(|parent| !parent.as_os_str().is_empty());
            return Self::with_manifest(folder.unwrap_or(Path::new(".")), path);
        }
        let tree = Arc::new(Tree::open(path).map_err(JobError::io("open the drive", path))?);
        Self::find_in(&tree)?.ok_or_else(|| JobError::NoManifest { folder: path.to_owned() })
    }

    /// Opens a folder whose manifest has another name or lies elsewhere. A relative `manifest` is
    /// looked for in the current folder, and then on the drive.
    pub fn with_manifest(
        folder: impl AsRef<Path>,
        manifest: impl AsRef<Path>,
    ) -> Result<Self, JobError> {
        let (folder, given) = (folder.as_ref(), manifest.as_ref());
        let tree = Tree::open(folder).map_err(JobError::io("open the drive", folder))?;
        let manifest = real_path(given).or_else(|_| real_path(folder.join(given)));
        let manifest = manifest.map_err(JobError::io("open the manifest", given))?;
        Ok(Self { files: PathMatcher::new(Arc::new(tree)), manifest, lost: None, stand_in: None })
    }

    /// The drive in `tree`, read by the manifest at this path within it.
    pub(crate) fn in_tree(tree: &Arc<Tree>, manifest: impl AsRef<Path>) -> Self {
        let manifest = tree.path_of(manifest);
        Self { files: PathMatcher::new(tree.clone()), manifest, lost: None, stand_in: None }
    }

    /// The manifest that readers and writers alike go by. It may be one that only its copy is left of.
    pub(crate) fn find_in(tree: &Arc<Tree>) -> Result<Option<Self>, JobError> {
        let unreadable = JobError::io("read the drive", tree.path());
        if if_found(tree.root().symlink_metadata(MANIFEST)).map_err(&unreadable)?.is_some() {
            return Ok(Some(Self::in_tree(tree, MANIFEST)));
        }
        let mut found = Vec::new();
        for entry in tree.root().entries().map_err(&unreadable)? {
            let name = PathBuf::from(entry.map_err(&unreadable)?.file_name());
            if name.as_os_str().eq_ignore_ascii_case(MANIFEST) {
                return Ok(Some(Self::in_tree(tree, name)));
            }
            if name.extension().is_some_and(|end| end.eq_ignore_ascii_case("manifest")) {
                found.push(name);
            }
        }
        found.retain(|name| !Self::in_tree(tree, name).is_other_document());
        found.sort();
        let copy = tree.metadata(MANIFEST_COPY);
        if if_found(copy).map_err(&unreadable)?.is_some() {
            for other in found.iter().map(|name| Self::in_tree(tree, name)) {
                if !other.is_superseded()? {
                    return Ok(Some(other));
                }
            }
            return Ok(Some(Self::in_tree(tree, MANIFEST)));
        }
        match &found[..] {
            [] if has_seal(tree) => Ok(Some(Self::in_tree(tree, MANIFEST))),
            [] => Ok(None),
            [only] => Ok(Some(Self::in_tree(tree, only))),
            [first, second, ..] => Err(JobError::SeveralManifests {
                folder: tree.path().to_owned(),
                first: first.clone(),
                second: second.clone(),
            }),
        }
    }

    /// Whether the manifest is the drive's `DriveManifest.xml`, in any letter case.
    pub(crate) fn has_usual_manifest(&self) -> bool {
        self.manifest.parent() == Some(self.path())
            && self.manifest.file_name().is_some_and(|name| name.eq_ignore_ascii_case(MANIFEST))
    }

    /// Windows programs have `*.manifest` files of their own.
    fn is_other_document(&self) -> bool {
        let first = self.read_manifest(Rules::General).ok().and_then(|mut reader| reader.next());
        matches!(first, Some(ManifestItem::Problem(problem)) if problem.code == Code::WrongDocument)
    }

    /// The drive's folder.
    pub fn path(&self) -> &Path {
        self.files.tree.path()
    }

    /// The manifest's file.
    pub fn manifest_path(&self) -> &Path {
        &self.manifest
    }

    pub(crate) fn read_manifest(&self, rules: Rules) -> Result<ManifestReader<File>, JobError> {
        Ok(ManifestReader::new(self.open_manifest()?, rules))
    }

    /// The header, if the manifest has a drive id before its first list.
    pub fn header(&self) -> Result<Option<Header>, JobError> {
        let mut reader = self.read_manifest(Rules::General)?;
        reader.find(|item| matches!(item, ManifestItem::List(_)));
        Ok(reader.header())
    }

    /// The hash of the catalogue that the manifest names, if it names one.
    pub(crate) fn catalogue_hash(&self) -> Result<Option<Sha256>, JobError> {
        Ok(self.creator()?.map(|creator| creator.catalogue))
    }

    /// What tells the drive from all others, and its revision if the manifest gives one.
    pub(crate) fn key(&self) -> Result<(DriveKey, Option<Revision>), JobError> {
        Ok(match self.creator()?.and_then(|creator| creator.drive) {
            Some((key, revision)) => (key, Some(revision)),
            None => {
                (DriveKey::of_manifest(self.md5_unless_overlong()?.unwrap_or(Md5::of(b""))), None)
            }
        })
    }

    fn creator(&self) -> Result<Option<Creator>, JobError> {
        Ok(self.header()?.as_ref().and_then(Creator::of))
    }

    /// The MD5 of the manifest's file, which a job form asks for.
    pub fn manifest_md5(&self) -> Result<Md5, JobError> {
        md5_of(self.open_manifest()?).map_err(JobError::io("read the manifest", &self.manifest))
    }

    /// The manifest's MD5, or `None` if it has a value that is far too long for it to be valid.
    pub(crate) fn md5_unless_overlong(&self) -> Result<Option<Md5>, JobError> {
        let mut input = UntilOverlong::new(self.open_manifest()?);
        let md5 = md5_of(&mut input).map_err(JobError::io("read the manifest", &self.manifest))?;
        Ok(if input.has_given_up() { None } else { Some(md5) })
    }

    pub(crate) fn path_of(&self, inside: impl AsRef<Path>) -> PathBuf {
        self.files.tree.path_of(inside)
    }

    /// What a caller needs to open this drive again.
    pub fn name(&self) -> DriveName {
        let is_found_unasked = self.lost.is_some()
            || Self::open(self.path()).is_ok_and(|found| found.manifest == self.manifest);
        let manifest = if is_found_unasked { None } else { Some(self.manifest_path().into()) };
        DriveName { folder: self.path().into(), manifest }
    }

    pub(crate) fn open_manifest(&self) -> Result<File, JobError> {
        self.open_manifest_file().map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound && self.path_of(MANIFEST_COPY).exists() {
                return JobError::OnlyCopyLeft {
                    drive: self.path().to_owned(),
                    manifest: self.manifest.clone(),
                };
            }
            self.unreadable("open the manifest", error)
        })
    }

    pub(crate) fn unreadable(&self, action: &'static str, error: io::Error) -> JobError {
        let error = JobError::io(action, &self.manifest)(error);
        if !has_seal(&self.files.tree) {
            return error;
        }
        JobError::ManifestUnreadable { drive: self.name(), cause: Box::new(error) }
    }

    pub(crate) fn open_manifest_file(&self) -> io::Result<File> {
        if let Some(stand_in) = &self.stand_in {
            return private_copy(stand_in);
        }
        let (folder, name) = (self.manifest.parent().zip(self.manifest.file_name()))
            .ok_or(io::ErrorKind::IsADirectory)?;
        let folder = Dir::open_root(folder)?;
        let (file, _) = open_regular(&folder, name)?;
        Ok(file)
    }

    pub(crate) fn file_of(&self, blob: &Blob) -> Arc<InputFile> {
        InputFile::listed(&self.files, local_path(&blob.file), blob.length)
    }

    /// Every blob of the manifest, or the error that makes it invalid.
    pub(crate) fn listed(
        &self,
    ) -> Result<impl Iterator<Item = Result<ManifestEntry, JobError>> + use<>, JobError> {
        let invalid = JobError::invalid(self.manifest_path());
        Ok(entries_in(self.read_manifest(Rules::General)?)
            .map(move |entry| entry.map_err(&invalid)))
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.listed().is_ok_and(|mut blobs| blobs.all(|blob| blob.is_ok()))
    }

    /// Whether the folder is a drive, and not just where a copy of its manifest lies.
    pub fn has_files(&self) -> bool {
        const ENOUGH: usize = 100;
        let is_there =
            |listed: ManifestEntry| self.files.file(local_path(&listed.blob.file)).is_ok();
        (self.has_usual_manifest() && self.path_of(STATE_FOLDER).exists())
            || self
                .listed()
                .is_ok_and(|blobs| blobs.map_while(Result::ok).take(ENOUGH).any(is_there))
    }

    /// The drive as `manifest` describes it, whatever its own file says by then.
    pub(crate) fn pinned_to(self, manifest: File) -> Self {
        Self { stand_in: Some(Arc::new(Mutex::new(manifest))), ..self }
    }

    /// The drive as `manifest` describes it, which is what its lost file at `path` held.
    pub(crate) fn restored_as(self, path: &str, manifest: File, failure: Failure) -> Self {
        let checksums =
            hash_copy(&self.files).ok().and_then(|md5| checksums_of_copy(&self.files, md5));
        let lost = Some(Arc::new(LostManifest { failure, checksums }));
        Self { manifest: self.path_of(path), lost, ..self.pinned_to(manifest) }
    }

    /// The drive as its file has it again, once [`Drive::restored_as`] has been made true.
    pub(crate) fn without_stand_in(self) -> Self {
        Self { lost: None, stand_in: None, ..self }
    }

    /// Whether the drive is read by a manifest that came out of its seal.
    pub(crate) fn is_restored(&self) -> bool {
        self.lost.is_some() && self.stand_in.is_some()
    }

    /// Set if this drive is read by its copy, or by its seal's.
    pub(crate) fn lost_manifest(&self) -> Option<&LostManifest> {
        self.lost.as_deref()
    }

    /// The drive as the copy of its manifest describes it, since `failure` keeps it from the real one.
    pub(super) fn by_copy(&self, failure: Failure, checksums: Option<Checksums>) -> Self {
        let lost = Some(Arc::new(LostManifest { failure, checksums }));
        Self { manifest: self.path_of(MANIFEST_COPY), lost, ..self.clone() }
    }

    /// Who last wrote the manifest, which has this hash.
    pub(crate) fn provenance(&self, md5: Md5) -> Provenance {
        if self.manifest == self.path_of(MANIFEST) {
            provenance_of(&self.files, md5)
        } else {
            Provenance::Unknown
        }
    }

    /// Whether this is a `*.manifest` that drivelift has since written a manifest beside.
    fn is_superseded(&self) -> Result<bool, JobError> {
        let copy = match hash_copy(&self.files) {
            Ok(copy) => copy,
            // A copy that cannot be read may still be the newer of the two.
            Err(error) => return Ok(error.kind() != io::ErrorKind::NotFound),
        };
        // It may be our own manifest under another name.
        let ours = checksums_of_copy(&self.files, copy).map_or(copy, |found| found.manifest);
        Ok(self.manifest_md5()? != ours)
    }
}

/// Handles of one file would share their position, and a name would outlive a killed process.
fn private_copy(file: &Mutex<File>) -> io::Result<File> {
    let mut file = file.lock();
    let mut copy = tempfile::tempfile()?;
    file.rewind()?;
    io::copy(&mut *file, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}
