//! What is read in place of a manifest: its copy, or a temporary file.

use std::fs::File;
use std::io::{self, Seek};
use std::sync::{Arc, Mutex, PoisonError};

use super::checksums::Checksums;
use super::layout::{CHECKSUMS, MANIFEST_COPY};
use super::manifest::Drive;
use super::overlong::UntilOverlong;
use crate::disk::{if_found, system};
use crate::job::{Failure, JobError, Stop, StopReason};
use crate::run::Job;
use crate::shell::quoted;

/// Why a drive is not read by its manifest.
#[derive(Debug)]
pub(crate) struct LostManifest {
    pub failure: Failure,
    /// The checksum file, if it confirms the copy.
    pub(super) checksums: Option<Checksums>,
}

impl Drive {
    /// The drive as a job is to read it: by its manifest, or with a warning by the copy.
    pub(crate) fn or_its_copy(self, job: &Job) -> Result<Self, JobError> {
        job.watch(&self.files.tree);
        let Err(error) = self.read_through() else { return Ok(self) };
        // The manifest may have edits that the copy lacks, so one failure does not condemn it.
        if is_refusal(&error) || !self.has_usual_manifest() || self.read_through().is_ok() {
            return Ok(self);
        }
        let copy_path = self.path_of(MANIFEST_COPY);
        let unreadable = JobError::io("read the copy of the manifest", &copy_path);
        let Some(md5) = if_found(self.hash_copy()).map_err(unreadable)? else {
            return Err(self.unreadable("read the manifest", error));
        };

        let manifest = self.manifest_path().display();
        job.warn(&match error.kind() {
            io::ErrorKind::NotFound => format!("{manifest} is missing, so its copy is used"),
            _ => format!("{manifest} cannot be read, so its copy is used: {error}"),
        });
        let checksums = Checksums::of_copy(&self.files, md5);
        if checksums.is_none() && self.recorded_md5().is_some() {
            let message = format!(
                "{} does not match {CHECKSUMS} either, so it may be damaged. If you find it right, \
                 copy it to {manifest}, and run `drivelift seal {} --accept-manifest`",
                copy_path.display(),
                quoted(self.path())
            );
            return Err(JobError::Stopped(Stop::new(StopReason::ManifestChanged, message)));
        }
        if checksums.is_none() {
            job.warn(&format!("the copy may be damaged, since {CHECKSUMS} does not confirm it"));
        }
        let lost = LostManifest { failure: Failure::io(self.manifest_path(), &error), checksums };
        Ok(Self { manifest: copy_path, lost: Some(Arc::new(lost)), ..self })
    }

    /// The drive as `manifest` describes it, whatever its own file says by then.
    pub(crate) fn pinned_to(self, manifest: File) -> Self {
        Self { stand_in: Some(Arc::new(Mutex::new(manifest))), ..self }
    }

    /// The drive as `manifest` describes it, which is what its lost file at `path` held.
    pub(crate) fn restored_as(self, path: &str, manifest: File, failure: Failure) -> Self {
        let checksums = self.hash_copy().ok().and_then(|md5| Checksums::of_copy(&self.files, md5));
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

    /// It also leaves the manifest in the cache, where the job's passes over it cost no seeks.
    fn read_through(&self) -> io::Result<()> {
        let file = self.open_manifest_file()?;
        if self.files.bypasses_cache() {
            system::drop_cache(&file)?;
        }
        io::copy(
            &mut io::BufReader::with_capacity(1 << 18, UntilOverlong::new(file)),
            &mut io::sink(),
        )?;
        Ok(())
    }
}

/// Handles of one file would share their position, and a name would outlive a killed process.
pub(super) fn private_copy(file: &Mutex<File>) -> io::Result<File> {
    let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
    let mut copy = tempfile::tempfile()?;
    file.rewind()?;
    io::copy(&mut *file, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}

/// Whether the manifest was denied to us, which leaves it possibly whole.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidInput)
}
