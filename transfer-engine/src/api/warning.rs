//! What a user should know of, though nothing failed.

use std::path::PathBuf;

use bytesize::ByteSize;
use manifest_core::{Mode, Problem};
use manifest_io::companions::Parity;
use serde::Serialize;
use strum::{EnumDiscriminants, EnumIter, EnumMessage};

use super::error::{DriveName, JobError};
use super::failure::Failure;
use crate::store::backend::BackendError;

/// Something that the user should know of, though nothing failed.
#[derive(Debug, Clone, thiserror::Error, EnumDiscriminants)]
#[strum_discriminants(name(WarningCode), derive(Serialize, EnumIter, EnumMessage))]
#[strum_discriminants(serde(rename_all = "kebab-case"), non_exhaustive, doc = "A stable code.")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields are")]
pub enum Warning {
    /// A pattern matches no blob.
    #[error("the pattern '{pattern}' matched nothing; patterns are matched against CONTAINER/NAME")]
    UnmatchedPattern { pattern: String },
    /// A pattern matches no file of the sources.
    #[error(
        "the pattern '{pattern}' matched nothing; patterns are matched against paths within the \
         source"
    )]
    UnmatchedSourcePattern { pattern: String, meant: Option<String> },
    /// A path differs from a pattern only in letter case.
    #[error("{path} differs from a pattern only in letter case")]
    PatternCase { path: String },
    /// A side file or a log has something that is ignored.
    #[error("{file}: {problem}")]
    FileProblem { file: String, problem: Problem },
    /// Azure will refuse a value of the metadata.
    #[error("{file}: Azure will refuse {name}, whose value is not plain ASCII")]
    MetadataNotAscii { file: PathBuf, name: String },
    /// A list of hashes names files outside the sources.
    #[error("{list} names files outside the sources: {files}; they are neither checked nor copied")]
    ListedOutsideSources { list: String, files: String },
    /// Some files are in no list of hashes.
    #[error("no list of hashes has {files}; such files are copied unchecked")]
    NotInLists { files: String },
    /// A history in a source lacks some of its folder's files.
    #[error("the history {history} lacks {files}; such files are copied unchecked")]
    NotInHistory { history: String, files: String },
    /// A bag has a manifest whose function is not supported.
    #[error("{manifest} is not checked, since its function is not supported")]
    ManifestNotChecked { manifest: PathBuf },
    /// A history on a drive gets no further generation.
    #[error("the ASC MHL history of {folder} is not carried on, since {why}")]
    HistoryNotCarriedOn { folder: PathBuf, why: String },
    /// Files on a drive differ from its history, which now says so.
    #[error(
        "the ASC MHL history of {folder} has other hashes for {files}, and now records that as failed"
    )]
    DiffersFromHistory { folder: PathBuf, files: String },
    /// A bag has a name that bagit-python misreads.
    #[error("the bag {drive} is valid, but bagit-python misreads the % in the name of {files}")]
    PercentInBag { drive: PathBuf, files: String },
    /// Windows cannot open a file that is listed in place.
    #[error("Windows cannot open {file}; rename it if the drive is to be read there")]
    NameNotForWindows { file: String },
    /// The drives have another blob of this name.
    #[error("{blob}: {other} has this name and other bytes; an import keeps both, and renames one")]
    Namesake { blob: String, other: String },
    /// A file that is listed in place has changed.
    #[error("{blob}: its file has changed since it was last hashed")]
    ChangedInPlace { blob: String },
    /// A file has other bytes than its shipped version, and the same time.
    #[error(
        "{blob}: its bytes have changed and its time has not, so it may be damaged; it is shipped \
         beside its earlier version, and replaces nothing"
    )]
    ChangedUnderSameTime { blob: String },
    /// A source has none of its shipped files left, so they do not count as deleted.
    #[error(
        "the source has none of the {files} files that it shipped before, so it counts as erased, \
         and no import prunes them"
    )]
    SourceErased { files: u64 },
    /// An erased source has new files under the names of those that it shipped.
    #[error(
        "{folder} has none of its shipped files left, and counts as erased, so a file that \
         has the name of one is shipped as another, and replaces nothing"
    )]
    NamesReused { folder: PathBuf },
    /// A drive has changed without its shipment file.
    #[error("{drive} has changed, and its shipment's file does not know that yet")]
    ShipmentFileOutdated { drive: PathBuf },
    /// A deleted blob stays, since its bytes have not arrived under their new name.
    #[error(
        "{blob} is not pruned, since its bytes are now {name} on drive {drive}, which the store \
         lacks"
    )]
    MovedBlobKept { blob: String, name: String, drive: u32 },
    /// The parity cannot rebuild what a changed file had.
    #[error(
        "{blob}: too much has changed for the seal to rebuild what it had, so its old parity is \
         set aside"
    )]
    OldVersionLost { blob: String },
    /// A file on the drive did not take its time or its mode.
    #[error("the time or the mode of {file} could not be set: {cause}")]
    TimeNotSet { file: PathBuf, cause: String },
    /// A file was set aside.
    #[error("{file} {why} is now {place}")]
    SetAside { file: PathBuf, why: SetAsideCause, place: PathBuf },
    /// A dry run would set a file aside.
    #[error("{file} {why} would be set aside")]
    WouldSetAside { file: String, why: SetAsideCause },
    /// Bytes that were overwritten were set aside first.
    #[error("{file} had {what}, which are kept in {place}")]
    BytesSetAside { file: PathBuf, what: String, place: PathBuf },
    /// Nothing of an empty source is pruned.
    #[error("{folder} is empty, so nothing of it is pruned; is its disk mounted?")]
    EmptySource { folder: PathBuf },
    /// Pruning leaves blobs whose files only look as if they had gone.
    #[error("pruning leaves {blobs}, which came from {origin}")]
    NotPruned { blobs: String, origin: &'static str },
    /// Pruning has deleted nothing, since the job is not done.
    #[error("pruning has deleted nothing, since this run leaves something undone")]
    NothingPruned,
    /// The manifest no longer has its credential.
    #[error(
        "the manifest of {drive} no longer has its credential, since this run did not ask for one"
    )]
    CredentialDropped { drive: PathBuf },
    /// The job cannot get past the cache to the disk.
    #[error(
        "{drive} may be read from a cache, which hides a failing disk unless it has just been \
         mounted: {cause}"
    )]
    ReadFromCache { drive: PathBuf, cause: String },
    /// The drive has files that its manifest does not list.
    #[error("{drive} has files that its manifest does not list, and that no import takes: {files}")]
    UnlistedFiles { drive: PathBuf, files: String },
    /// The drive has files that were set aside.
    #[error("{folder} has {files} {} set aside, which no import takes", if *.files == 1 { "file that was" } else { "files that were" })]
    SetAsideFiles { folder: PathBuf, files: u64 },
    /// A page blob's file has data where the manifest has a hole.
    #[error("{place}, and no import takes that data")]
    DataInHole { place: String },
    /// The manifest is missing, so its copy is used.
    #[error("{manifest} is missing, so its copy is used")]
    ManifestMissing { manifest: PathBuf },
    /// The manifest cannot be read, so its copy is used.
    #[error("{manifest} cannot be read, so its copy is used: {cause}")]
    ManifestUnreadable { manifest: PathBuf, cause: String },
    /// The manifest is lost, so the seal's copy is used.
    #[error("{failure}, so the seal's copy of it is used")]
    ManifestFromSeal { failure: Failure },
    /// The catalogue is lost, so the seal's copy is used.
    #[error("{failure}, so the seal's copy of it is used")]
    CatalogueFromSeal { failure: Failure },
    /// A folder that the store had already was more readable than its original.
    #[error(
        "{folder} in the store was more readable than its original, whose mode is {mode}, and is \
         now as private"
    )]
    FolderRestricted { folder: String, mode: Mode },
    /// A link's name was taken, so it got another.
    #[error("the store has something else at {link}, so the link is {name}")]
    LinkRenamed { link: String, name: String },
    /// An invalid manifest is not the one that was written.
    #[error("{error}")]
    ManifestChanged { error: JobError },
    /// The checksum file does not confirm the manifest.
    #[error("{checksums} does not confirm the manifest")]
    ManifestUnconfirmed { checksums: PathBuf },
    /// No checksum confirms the copy that is used.
    #[error("the copy may be damaged, since DriveManifest.files/manifest.md5 does not confirm it")]
    CopyUnconfirmed,
    /// The copy of the manifest is damaged or missing.
    #[error("{copy} is damaged or missing")]
    CopyDamaged { drive: DriveName, copy: PathBuf },
    /// The manifest was written again from its copy.
    #[error("DriveManifest.xml has been written again from its copy{}", if *.lacks_credential { ", which lacks its credential" } else { "" })]
    ManifestRestored { lacks_credential: bool },
    /// The copy of the manifest was written again.
    #[error("DriveManifest.files/manifest.xml was damaged or missing, and has been written again")]
    CopyRestored,
    /// A file of the seal, or the manifest, is restored from the seal.
    #[error("{file} {} restored from the seal", if *.is_dry_run { "is damaged or missing, and would be" } else { "was damaged or missing, and has been" })]
    Restored { file: String, is_dry_run: bool },
    /// A seal is damaged, and is made anew.
    #[error("{failure}, so {drive} {} sealed again", if *.is_dry_run { "would be" } else { "is" })]
    SealedAgain { drive: PathBuf, failure: Failure, is_dry_run: bool },
    /// The seal is not that of the manifest.
    #[error(
        "the seal of {drive} is stale, since the manifest has changed or a job did not end; it \
         proves nothing, and heals only the files that it was made for"
    )]
    StaleSeal { drive: PathBuf },
    /// The seal is from a newer release, and is not used.
    #[error("the seal of {drive} has {needs}, from a newer drivelift, and is not used")]
    NewerSeal { drive: PathBuf, needs: String },
    /// The user has a file by a name that the seal needs.
    #[error(
        "{file} is not the seal's and is left as it is, so the seal's sums are \
         DriveManifest.files/SHA256SUMS"
    )]
    SealInSideFolder { file: PathBuf },
    /// A drive has no room for all of its parity.
    #[error("{drive} has no room for {wanted} of parity, so it gets {parity}")]
    LessParity { drive: PathBuf, wanted: Parity, parity: Parity },
    /// For want of memory, the parity heals only short runs of damage.
    #[error("with so little memory, the parity of {drive} heals no run of damage over {}", ByteSize(*.reach))]
    ShortReach { drive: PathBuf, reach: u64 },
    /// Some blobs can get no parity.
    #[error(
        "{blobs} blobs of {drive} get no parity, since the manifest has no hashes for them or \
         their paths are too long"
    )]
    NoParity { drive: PathBuf, blobs: u64 },
    /// The seal holds the manifest's credential.
    #[error("the seal of {drive} holds the manifest's credential too")]
    CredentialInSeal { drive: PathBuf },
    /// A drive was signed, and no longer is.
    #[error("{drive} was signed and no longer is")]
    SignatureDropped { drive: PathBuf },
    /// A newer release's document is lost, and leaves the seal.
    #[error("{file} is damaged beyond healing, and is no longer a part of the seal")]
    DocumentDropped { file: PathBuf },
    /// The store has something to say of a blob.
    #[error("{blob}: {remark}")]
    StoreRemark { blob: String, remark: String },
    /// A page blob's Content-MD5 is not that of its bytes.
    #[error("{blob}: its Content-MD5 is not that of its bytes; both are kept as they are")]
    StaleContentMd5 { blob: String },
    /// The store may let two writers take one name.
    #[error(
        "the store has not shown that it honours conditional writes, so each name is looked up \
         before it is written; imports that run at the same time may overwrite each other's blobs"
    )]
    NoConditionalWrites,
    /// The credential may not read whether the store has a blob.
    #[error(
        "the credential may not read {blob}, so a blob that the store has already is sent again"
    )]
    CannotLook { blob: String },
    /// A reply was lost, and the blob may be there twice.
    #[error(
        "{blob}: a reply was lost, and the credential may not read whether the blob arrived; it \
         may now be there twice"
    )]
    LostReply { blob: String },
    /// The store has a blob's bytes with other attributes.
    #[error("{blob} has the drive's bytes and another {attribute}, and is left as it is")]
    OtherAttributes { blob: String, attribute: String },
    /// A rename makes a second copy of bytes that the store has.
    #[error("the store has {blob} with these very bytes, and `rename` makes a second copy")]
    SecondCopy { blob: String },
    /// An upload that was given up is still in the store.
    #[error("{blob}: its upload was not aborted: {cause}")]
    UploadNotAborted { blob: String, cause: BackendError },
    /// A blob's side files cannot be read, so only its bytes were compared.
    #[error("{blob}: only the bytes were compared, since {failure}")]
    OnlyBytesCompared { blob: String, failure: Failure },
    /// The path map lists the files that were not found.
    #[error("{map} lists the files that were not found; write each real path after its tab")]
    PathMapExtended { map: PathBuf },
    /// The path map cannot be written.
    #[error("cannot write {map}: {cause}")]
    PathMapNotWritten { map: PathBuf, cause: String },
    /// A drive has changed since it was folded into a spare, or is new to a shipment that has one.
    #[error("the spare does not hold {drive} as it is now, so that must be folded into it")]
    NotFolded { drive: PathBuf },
    /// The spare lies on the disk of one of its drives.
    #[error("the spare {spare} is on the same disk as {drive}, and would be lost with it")]
    SpareOnSameDisk { spare: PathBuf, drive: PathBuf },
    /// A drive that helps to rebuild another is damaged, and its seal has healed that.
    #[error("{drive} is damaged, and its seal healed what was needed of it")]
    SurvivorHealed { drive: PathBuf },
    /// A drive that helps to rebuild another lacks something that was folded in.
    #[error(
        "{drive} no longer has all that was folded into the spare, so some of the lost drive cannot be rebuilt"
    )]
    SurvivorIncomplete { drive: PathBuf },
    /// A file of the spare is damaged, and its own parity has healed it.
    #[error("{file} is damaged, and was healed by its own parity")]
    SpareHealed { file: PathBuf },
}

impl Warning {
    /// The code, which scripts may match on.
    pub fn code(&self) -> WarningCode {
        self.into()
    }
}

/// Why a file is set aside. Its text goes on from the file's path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the texts say it")]
pub enum SetAsideCause {
    #[error("has changed; the older copy")]
    Replaced,
    #[error("was never finished; that copy")]
    Unfinished,
    #[error("was taken off the manifest, and")]
    Unlisted,
    #[error("had grown; the longer file")]
    Grown,
    #[error("lists what the manifest did before, and")]
    OldManifest,
    #[error("could not be used, and")]
    Unusable,
    #[error("was not as it was sealed, and")]
    NotAsSealed,
}

/// Something that may be just what was meant, but that a person who is watching should see before
/// the work starts.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields are")]
pub enum Notice {
    /// A drive is a new folder, or lies on the system disk.
    #[error("{folder} {doubt}; if you meant another disk, check that it is mounted there")]
    MaybeUnmounted { folder: PathBuf, doubt: &'static str },
    /// A drive's id is not its disk's serial number.
    #[error("the disk of {folder} gives no serial number, so the drive's id is its {instead}")]
    NoSerialNumber { folder: PathBuf, instead: &'static str },
    /// A list of files names folders.
    #[error("{list} names folders, which are taken whole: {folders}")]
    WholeFolders { list: String, folders: String },
    /// A copy is further along than the drive.
    #[error(
        "{copy} is further along than {drive}, so it is filled first, and the others follow it"
    )]
    CopyLeads { copy: PathBuf, drive: PathBuf },
    /// An interrupted seal is carried on.
    #[error(
        "carrying on with the seal of {drive}; what the interrupted run checked is not read again"
    )]
    SealResumed { drive: PathBuf },
    /// The key is about to be used, and may want a passphrase.
    #[error("signing the sums of {drive} with the key {key}")]
    Signing { drive: PathBuf, key: String },
}
