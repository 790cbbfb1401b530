//! The seal's own copy of the manifest.

use std::fs::File;

use flate2::Compression;
use flate2::write::GzEncoder;
use manifest_core::Md5;
use manifest_io::companions::{SealedManifest, Sha256};

use crate::api::JobError;
use crate::base::disk::{FileStamp, nanoseconds};
use crate::base::threads::blocking;
use crate::drive::read::Drive;

/// The manifest in gzip form. It is too long to be healed whole from the parity of small files.
pub(super) struct PackedManifest {
    pub file: File,
    pub length: u64,
    pub sealed: SealedManifest,
}

impl PackedManifest {
    pub async fn of(drive: &Drive, md5: Md5) -> Result<Self, JobError> {
        let inside = drive.manifest_path().strip_prefix(drive.path()).ok();
        let segments = inside.and_then(|path| path.iter().map(|name| name.to_str()).collect());
        let Some(segments): Option<Vec<_>> = segments else {
            return Err(JobError::ManifestElsewhere {
                drive: drive.path().to_owned(),
                manifest: drive.manifest_path().to_owned(),
            });
        };
        let (path, manifest) = (segments.join("/"), drive.open_manifest()?);
        let pack = move || {
            let stamp = FileStamp::of(&manifest)?;
            let mut output = GzEncoder::new(tempfile::tempfile()?, Compression::new(3));
            let sha256 = Sha256::of_copy(manifest, &mut output)?;
            let (file, modified) = (output.finish()?, nanoseconds(stamp.modified));
            let sealed = SealedManifest { path, length: stamp.length, modified, md5, sha256 };
            Ok(Self { length: file.metadata()?.len(), file, sealed })
        };
        blocking(pack)
            .await
            .map_err(JobError::io("make a temporary copy of", drive.manifest_path()))
    }
}
