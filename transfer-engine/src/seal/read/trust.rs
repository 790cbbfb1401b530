//! Checks a drive's signature, and keeps what it vouches for.
//!
//! A drive may answer differently each time it is read. So the sums, the signature and the manifest
//! are each copied off it once, and only those copies are checked and used.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use manifest_core::DrivePath;
use manifest_io::companions::{DocumentKind, Place, Sha256, SumLine, read_sums};
use manifest_io::read_allowed_signers;

use super::seal::DriveSeal;
use super::ssh::verify_signature;
use crate::api::{Failure, FailureKind, Fault, JobError, Signer};
use crate::base::disk::{Cursor, real_path};
use crate::drive::read::Drive;
use crate::drive::slashed;
use crate::run::Database;

const MAX_SIGNATURE_LENGTH: u64 = 1 << 20;
/// Enough for some twenty million files.
const MAX_SIGNED_LENGTH: u64 = 8 << 30;
const TABLE: &str = "CREATE TABLE sums (folded TEXT, path TEXT, sum BLOB, PRIMARY KEY (folded, path)) WITHOUT ROWID";

/// The keys whose signatures a job accepts.
pub(crate) struct AllowedSigners {
    path: PathBuf,
    text: String,
}

impl AllowedSigners {
    /// Refuses a list that lies on one of the drives which it is to judge.
    pub fn read(path: &Path, drives: &[Drive]) -> Result<Self, JobError> {
        let file = File::open(path).map_err(JobError::io("read the allowed signers", path))?;
        // Every folder on the way counts, since a link on the drive could lead anywhere.
        let absolute = std::path::absolute(path).map_err(JobError::io("find", path))?;
        let has_detour =
            |step: &Path| absolute.strip_prefix(step).is_ok_and(|rest| rest.starts_with(".."));
        let steps = absolute.ancestors().filter(|step| !has_detour(step));
        for real in steps.filter_map(|step| real_path(step).ok()) {
            if let Some(drive) = drives.iter().find(|drive| real.starts_with(drive.path())) {
                return Err(JobError::SignersOnDrive {
                    signers: path.to_owned(),
                    drive: drive.path().to_owned(),
                });
            }
        }
        let text = read_allowed_signers(file).map_err(JobError::invalid(path))?;
        Ok(Self { path: path.to_owned(), text })
    }
}

pub(super) struct SignedSums {
    pub signer: Signer,
    /// The hash of `SHA256SUMS` itself.
    pub digest: Sha256,
    table: Database,
}

impl SignedSums {
    /// The sums, and a copy of the manifest that they vouch for; or why the drive is not trusted.
    pub fn check(
        allowed: &AllowedSigners,
        drive: &Drive,
        seal: Option<&DriveSeal>,
    ) -> Result<Result<(Self, File), JobError>, JobError> {
        let refuse = |why| Ok(Err(JobError::Untrusted { drive: drive.path().to_owned(), why }));
        let folder = tempfile::tempdir().map_err(Fault::temporary)?;
        let [signers, signature, sums] =
            ["allowed", "sig", "sums"].map(|it| folder.path().join(it));
        let manifest_length = drive.open_manifest()?.metadata().map_or(0, |found| found.len());
        if manifest_length > MAX_SIGNED_LENGTH {
            return refuse(
                "its manifest is over 8 GiB, which is the limit for a signed one".into(),
            );
        }
        for (kind, copy) in [(DocumentKind::Signature, &signature), (DocumentKind::Sums, &sums)] {
            if let Err(error) = fetch(drive, seal, kind, manifest_length, copy)? {
                return refuse(match error.kind() {
                    io::ErrorKind::NotFound => format!("it has no {}", kind.file_name()),
                    _ => format!("its {} cannot be read: {error}", kind.file_name()),
                });
            }
        }
        let signer = match verify_signature(&allowed.text, &signers, &signature, &sums)? {
            Ok(signer) => signer,
            Err(why) => {
                return refuse(format!(
                    "its signature fails against {}: {why}",
                    allowed.path.display()
                ));
            }
        };

        let open_sums = || File::open(&sums).map_err(Fault::temporary);
        let mut lines = read_sums(open_sums()?);
        // Only the first line can be the manifest's, or a blob that is a manifest could pose as it.
        let signed = lines.next().and_then(Result::ok).map(|first| first.sum);
        let mut manifest = tempfile::tempfile().map_err(Fault::temporary)?;
        // The first pass keeps nothing, so that only a signed manifest takes up room.
        for output in [&mut io::sink() as &mut dyn io::Write, &mut manifest] {
            let sum = Sha256::of_copy(drive.open_manifest()?.take(manifest_length), output)
                .map_err(JobError::io("make a temporary copy of", drive.manifest_path()))?;
            if signed != Some(sum) {
                return refuse("its manifest is not the one that was signed".into());
            }
        }
        manifest.rewind().map_err(Fault::temporary)?;
        let table = Database::temporary(TABLE)?;
        for line in lines {
            // The sum of a blob as it is imported follows that of its file, and replaces it.
            let Ok(SumLine { sum, path, .. }) = line else {
                return refuse("its SHA256SUMS is not in the form that drivelift writes".into());
            };
            let row = (DrivePath::fold(&path), path, sum.0);
            table.write("INSERT OR REPLACE INTO sums VALUES (?, ?, ?)", row)?;
        }
        let digest = Sha256::of_stream(open_sums()?).map_err(Fault::temporary)?;
        Ok(Ok((Self { signer, digest, table }, manifest)))
    }

    /// The sums spell a path as the disk does, which may be in another letter case.
    pub fn sum_of(&self, file: &DrivePath) -> Result<Option<Sha256>, Fault> {
        let path = slashed(file);
        let query = "SELECT sum FROM sums WHERE folded = ? ORDER BY path != ? LIMIT 1";
        self.table.row(query, (DrivePath::fold(&path), &path), |row| row.get(0).map(Sha256))
    }
}

pub(super) fn mismatch(shown: &str) -> Failure {
    let message = format!("{shown} has the manifest's MD5s, but not a SHA-256 that was signed");
    Failure::new(FailureKind::Damaged, message)
}

/// Copies a document off the drive. The parity stands in for one that has plainly been damaged, but
/// a signature that somebody has removed or replaced is the recipient's news, and so is an edit.
fn fetch(
    drive: &Drive,
    seal: Option<&DriveSeal>,
    kind: DocumentKind,
    manifest_length: u64,
    copy: &Path,
) -> Result<io::Result<()>, Fault> {
    let open = |place| drive.files.open(&mut Cursor::default(), Path::new(kind.path(place)));
    let place = match seal.and_then(|seal| seal.record.as_ref()) {
        Some(record) => record.place,
        None if open(Place::SideFolder).is_ok() => Place::SideFolder,
        None => Place::Root,
    };
    // Each line of the sums is shorter than its file's entry in the manifest.
    let limit = match kind {
        DocumentKind::Signature => MAX_SIGNATURE_LENGTH,
        _ => MAX_SIGNATURE_LENGTH + 2 * manifest_length,
    };
    let write = |mut input: File| {
        if input.metadata()?.len() > limit {
            let message = format!("it is over {limit} bytes, which is the limit for this manifest");
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        if kind == DocumentKind::Sums {
            read_sums((&input).take(limit)).try_for_each(|line| line.map(drop))?;
            input.rewind()?;
        }
        io::copy(&mut input.take(limit), &mut File::create(copy)?).map(drop)
    };
    let copied = open(place).and_then(|(file, _)| write(file));
    let is_damage =
        |error: &io::Error| kind == DocumentKind::Sums || error.kind() != io::ErrorKind::NotFound;
    if copied.as_ref().is_err_and(is_damage)
        && let Some(seal) = seal
        && let Some(healed) = seal.open_document(kind)?
    {
        return Ok(write(healed));
    }
    Ok(copied)
}
