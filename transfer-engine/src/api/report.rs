//! The one account of a job, from which its summary and exit status follow.

use std::path::PathBuf;

use manifest_core::Md5;
use manifest_io::companions::Parity;
use serde::{Serialize, Serializer};

use super::proof::Proof;
use super::shipment::ShipmentReport;
use super::spare::SpareReport;
use super::stop::Stop;
use crate::base::disk::system::Extras;

/// How a job went. Each blob counts in one of `blobs`, `skipped`, `failed` and `remaining`, or
/// else in `gone`, `superseded`, `safe` or `removed`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The blobs that are done, in this run or an earlier one.
    pub blobs: u64,
    /// Their total length.
    pub bytes: u64,
    /// The symbolic links that are done. They are no blobs.
    pub links: u64,
    /// The folders that are done, but for the containers themselves.
    pub folders: u64,
    /// What the job could not carry, beside the bytes.
    pub not_carried: NotCarried,
    /// The blob data that this run really copied, sent or fetched.
    pub bytes_transferred: u64,
    /// The blobs that failed, and the errors in a manifest.
    pub failed: u64,
    /// The blobs and files that were left out on purpose.
    pub skipped: u64,
    /// Those of `blobs` that have another name in the store.
    pub renamed: u64,
    /// Those of `blobs` that the manifest has no hashes for.
    pub unverified: u64,
    /// Those of `blobs` that a repair rewrote.
    pub repaired: u64,
    /// Those of `blobs` that are damaged on the drive, and that its seal healed.
    pub healed: u64,
    /// Those of `failed` that the drive's seal can heal.
    pub healable: u64,
    /// Those of `renamed` that are second copies of bytes which the store had already.
    pub duplicates: u64,
    /// Those of `blobs` that were not written, since the store had their bytes already.
    pub identical: u64,
    /// Those of `blobs` that replaced another blob in the store.
    pub overwritten: u64,
    /// Those of `blobs` that a local store keeps elsewhere than under their names.
    pub stored_elsewhere: u64,
    /// Those of `blobs` that have changed since they were last hashed, and may be damaged: in place,
    /// or under the time of their earlier version.
    pub changed: u64,
    /// Those of `skipped` whose bytes an earlier shipment has.
    pub unchanged: u64,
    /// The blobs of earlier shipments that the source no longer has.
    pub gone: u64,
    /// The files of a source that a shipment holds as they are now.
    pub safe: u64,
    /// Their total length.
    pub safe_bytes: u64,
    /// The older versions, for which the store has a later one.
    pub superseded: u64,
    /// The blobs that were taken off a drive's manifest, or pruned from a store.
    pub removed: u64,
    /// Their total length.
    pub removed_bytes: u64,
    /// The number of warnings.
    pub warnings: u64,
    /// The blobs that were found but not reached, or that no drive had room for.
    pub remaining: u64,
    /// Their total length.
    pub remaining_bytes: u64,
    /// The files and parts of files that were moved to `DriveManifest.files/replaced`, because the
    /// job could not show that their bytes exist elsewhere. No import takes them.
    pub set_aside: u64,
    /// Their total length.
    pub set_aside_bytes: u64,
    /// What the job noticed of the drives, beside their blobs.
    #[serde(flatten)]
    pub findings: Findings,
    /// The drives that were written, or in a dry run would be. A job that verifies several drives
    /// gives what it found whole on each.
    pub drives: Vec<DriveReport>,
    /// The shipments of the job's drives. Only [`Status`](crate::Status) gives one that is a single
    /// drive with nothing left.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub shipments: Vec<ShipmentReport>,
    /// Each disk of a job that made copies, the one that it filled first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub copies: Vec<CopyReport>,
    /// The fewest copies that any of the `safe` files has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub least_copies: Option<u32>,
    /// The job's spare, as the job leaves it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spare: Option<SpareReport>,
    /// What the sources' files were checked against.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub proofs: Vec<Proof>,
    /// Who signed each drive, if the job was to trust only some keys.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub signers: Vec<Signer>,
    /// Set if the job ended with work left.
    pub stopped: Option<Stop>,
}

impl Report {
    /// Whether all was done. Skips, renames and warnings do not count against that.
    pub fn is_success(&self) -> bool {
        self.failed == 0 && self.remaining == 0 && self.stopped.is_none()
    }

    /// The report if all was done, for callers that treat anything less as an error.
    pub fn into_result(self) -> Result<Self, Incomplete> {
        if self.is_success() { Ok(self) } else { Err(Incomplete(Box::new(self))) }
    }
}

/// How many files, links or folders have something that did not get where the job took them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NotCarried {
    /// Those with extended attributes, which no drive carries.
    pub extended_attributes: u64,
    /// Those with an access list, which no drive carries.
    pub access_lists: u64,
    /// Those with a set-user-id or set-group-id bit, which is always dropped.
    pub set_id_bits: u64,
    /// Devices, pipes and sockets.
    pub devices: u64,
    /// Symbolic links that the store cannot make.
    pub links: u64,
    /// Further names of a file, which are files of their own in the store.
    pub hard_links: u64,
    /// Folders that the store cannot hold.
    pub folders: u64,
    /// Those whose time the store does not keep.
    pub times: u64,
    /// Those whose mode it does not keep.
    pub modes: u64,
    /// Those whose owner it does not keep.
    pub owners: u64,
    /// Blobs whose tags the store cannot hold, or the credential may not read or write.
    pub tags: u64,
    /// Blobs with a header that the store cannot hold, such as `Expires`.
    pub headers: u64,
    /// Blobs with metadata that the store holds under another spelling of its name.
    pub metadata_names: u64,
}

impl NotCarried {
    pub(crate) fn add_extras(&mut self, extras: Extras) {
        self.extended_attributes += u64::from(extras.has_attributes);
        self.access_lists += u64::from(extras.has_access_list);
    }
}

/// What a user should know of a job's drives before trusting, posting or wiping them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Findings {
    /// The files that no manifest lists, and so no import takes.
    pub unlisted_files: u64,
    /// The files that earlier jobs set aside, which no import takes either.
    pub set_aside_files: u64,
    /// The drives whose manifests hold a credential.
    pub drives_with_credential: u64,
    /// The signed drives whose signatures were not checked.
    pub unchecked_signatures: u64,
    /// Whether bytes that were to be read from a disk may have come from a cache.
    pub read_from_cache: bool,
    /// The drives whose catalogues were not to be had, so that only blobs were compared.
    pub unchecked_catalogues: u64,
    /// Whether a filter or a list of files kept the job from some files or blobs.
    pub filtered: bool,
}

/// The report of a job that did not do all its work.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}", match &.0.stopped {
    Some(stop) => stop.message.clone(),
    None => format!("{} blobs failed", .0.failed),
})]
pub struct Incomplete(pub Box<Report>);

/// What a drive holds after a job.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DriveReport {
    /// The drive's folder, or `None` for one that a dry run says is needed.
    #[serde(serialize_with = "lossy")]
    pub path: Option<PathBuf>,
    /// Its number in its shipment, if the job has filled it or it is only a part of that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub number: Option<u32>,
    /// The blobs in its manifest.
    pub blobs: u64,
    /// Their total length.
    pub bytes: u64,
    /// The space that they take, with clusters, side files and the manifest allowed for.
    pub occupied: u64,
    /// The MD5 of its manifest, if one was written.
    pub manifest_md5: Option<Md5>,
    /// The drive id of its manifest, or `None` for one that a dry run says is needed.
    pub id: Option<String>,
    /// The bytes that its disk has free, where the system tells.
    pub free: Option<u64>,
    /// Its seal, if the job was to make one and did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seal: Option<SealReport>,
    /// Set if the job copied to it, and it is a folder on the system's own disk. That often means
    /// that the disk which was meant is not mounted.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub on_system_disk: bool,
}

/// One of the disks that are to hold the same drive.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct CopyReport {
    /// What it holds.
    #[serde(flatten)]
    pub drive: DriveReport,
    /// Whether it is whole, and was read back unless the job only copies.
    pub good: bool,
    /// Why it is not good, if the cause is its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stopped: Option<Stop>,
    /// An earlier good copy on the same physical disk. The two count as one.
    #[serde(serialize_with = "lossy", skip_serializing_if = "Option::is_none")]
    pub same_disk_as: Option<PathBuf>,
}

impl CopyReport {
    /// Whether it adds one to the number of copies.
    pub fn counts(&self) -> bool {
        self.good && self.same_disk_as.is_none()
    }
}

/// What a drive's seal is like.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SealReport {
    /// Its parity, which JSON gives in percent.
    pub parity: Parity,
    /// The length of all its files. In a dry run it is an upper bound.
    pub bytes: u64,
    /// The fingerprint of the key that signed it, as `ssh-keygen -l` prints that.
    pub key: Option<String>,
    /// The length of the blobs that this run read back. Earlier runs read back the others.
    pub read_back: u64,
}

/// A trusted key whose signature a drive has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Signer {
    /// The name that the list of allowed signers gives the key.
    pub principal: String,
    /// The key's fingerprint.
    pub key: String,
}

fn lossy<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_ref().map(|path| path.to_string_lossy()).serialize(serializer)
}
