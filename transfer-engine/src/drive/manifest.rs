//! Finds and reads a drive's manifest.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use manifest_core::{Blob, BlobList, Code, Header, Md5, Rules};
use manifest_io::{ManifestItem, ManifestReader};

use super::hashing::md5_of;
use super::layout::{MANIFEST, MANIFEST_COPY, local_path};
use super::overlong::UntilOverlong;
use super::seal_record::has_seal;
use super::stand_in::{LostManifest, private_copy};
use crate::disk::{Cursor, Dir, Tree, if_found, open_regular, real_path};
use crate::job::JobError;
use crate::pipeline::{InputFile, PathMatcher};
use crate::shell::quoted;

/// A folder of files with a manifest that describes them.
///
/// A drive is untrusted: no path in its manifest leads out of the folder.
#[derive(Debug, Clone)]
pub struct Drive {
    pub(crate) files: Arc<PathMatcher>,
    pub(super) manifest: PathBuf,
    pub(super) lost: Option<Arc<LostManifest>>,
    /// A temporary file that is read in place of the manifest.
    pub(super) stand_in: Option<Arc<Mutex<File>>>,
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
        Self::find_in(&tree)?.ok_or_else(|| {
            JobError::Refused(format!(
                "{} has no {MANIFEST} or *.manifest; prepare it first, or name its manifest \
                 with --manifest",
                path.display()
            ))
        })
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
    pub(super) fn in_tree(tree: &Arc<Tree>, manifest: impl AsRef<Path>) -> Self {
        let manifest = tree.path_of(manifest);
        Self { files: PathMatcher::new(tree.clone()), manifest, lost: None, stand_in: None }
    }

    /// The manifest that readers and writers alike go by. It may be one that only its copy is left of.
    pub(super) fn find_in(tree: &Arc<Tree>) -> Result<Option<Self>, JobError> {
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
        let copy = Cursor::default().metadata(tree, Path::new(MANIFEST_COPY));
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
            [first, second, ..] => Err(JobError::Refused(format!(
                "{} has both {} and {}; choose one with --manifest",
                tree.path().display(),
                first.display(),
                second.display()
            ))),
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

    /// The command that repairs this drive, for a message.
    pub(crate) fn repair_command(&self) -> String {
        let command = format!("drivelift repair drive {}", quoted(self.path()));
        let is_found_unasked = self.lost.is_some()
            || Self::open(self.path()).is_ok_and(|found| found.manifest == self.manifest);
        if is_found_unasked {
            command
        } else {
            format!("{command} --manifest {}", quoted(&self.manifest))
        }
    }

    pub(crate) fn open_manifest(&self) -> Result<File, JobError> {
        self.open_manifest_file().map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound && self.path_of(MANIFEST_COPY).exists() {
                return JobError::Refused(format!(
                    "{} is missing; read its copy with --manifest {MANIFEST_COPY}, or restore it \
                     with `drivelift repair drive {}`",
                    self.manifest.display(),
                    quoted(self.path())
                ));
            }
            self.unreadable("open the manifest", error)
        })
    }

    pub(super) fn unreadable(&self, action: &'static str, error: io::Error) -> JobError {
        let error = JobError::io(action, &self.manifest)(error);
        if !has_seal(&self.files.tree) {
            return error;
        }
        JobError::Refused(format!(
            "{error}; `{}` may restore it from the seal",
            self.repair_command()
        ))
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
}

/// One blob of a manifest, with its list.
pub(crate) struct ListedBlob {
    pub list: Rc<BlobList>,
    /// The list's place among the lists.
    pub list_index: usize,
    pub blob: Blob,
}

impl Drive {
    /// Every blob of the manifest, or the error that makes it invalid.
    pub(crate) fn listed(
        &self,
    ) -> Result<impl Iterator<Item = Result<ListedBlob, JobError>> + use<>, JobError> {
        let invalid = JobError::invalid(self.manifest_path());
        let mut list = Rc::default();
        let mut lists = 0usize;
        Ok(self.read_manifest(Rules::General)?.filter_map(move |item| match item {
            ManifestItem::List(next) => {
                list = Rc::new(next);
                lists += 1;
                None
            }
            ManifestItem::Blob(blob) => Some(Ok(ListedBlob {
                list: list.clone(),
                list_index: lists.saturating_sub(1),
                blob,
            })),
            ManifestItem::Problem(problem) if problem.is_error() => Some(Err(invalid(problem))),
            _ => None,
        }))
    }
}
