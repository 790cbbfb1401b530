//! The copy of a manifest standing in for one that is missing or cannot be read.

use std::io;
use std::sync::Arc;

use manifest_core::{Code, Problem};

use super::checksums::Checksums;
use super::layout::{CHECKSUMS, MANIFEST_COPY};
use super::manifest::Drive;
use crate::disk::{if_found, system};
use crate::job::{Failure, JobError};
use crate::run::Job;

/// Why a drive is read by its copy.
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
        let is_lost =
            !matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::InvalidInput);
        // The manifest may have edits that the copy lacks, so one failure does not condemn it.
        if !is_lost || !self.has_usual_manifest() || self.read_through().is_ok() {
            return Ok(self);
        }
        let copy_path = self.path().join(MANIFEST_COPY);
        let unreadable = JobError::io("read the copy of the manifest", &copy_path);
        let Some(md5) = if_found(self.hash_copy()).map_err(unreadable)? else {
            return Err(JobError::io("read the manifest", self.manifest_path())(error));
        };

        let manifest = self.manifest_path().display();
        job.warn(&match error.kind() {
            io::ErrorKind::NotFound => format!("{manifest} is missing, so its copy is used"),
            _ => format!("{manifest} cannot be read, so its copy is used: {error}"),
        });
        let checksums = Checksums::of_copy(&self.files, md5);
        if checksums.is_none() {
            let message = format!("the copy may be damaged, since {CHECKSUMS} does not confirm it");
            job.problem(&Problem::new(Code::ManifestChanged, message));
        }
        let lost = LostManifest { failure: Failure::io(self.manifest_path(), &error), checksums };
        Ok(Self { manifest: copy_path, lost: Some(Arc::new(lost)), ..self })
    }

    /// Set if this drive is read by its copy.
    pub(crate) fn lost_manifest(&self) -> Option<&LostManifest> {
        self.lost.as_deref()
    }

    /// It also leaves the manifest in the cache, where the job's passes over it cost no seeks.
    fn read_through(&self) -> io::Result<()> {
        let file = self.open_manifest_file()?;
        if self.files.bypasses_cache() {
            system::drop_cache(&file)?;
        }
        io::copy(&mut io::BufReader::with_capacity(1 << 18, file), &mut io::sink())?;
        Ok(())
    }
}
