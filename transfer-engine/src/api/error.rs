//! What keeps a job from starting, or stops it.
//!
//! A message gives the place and the cause. What to type next is for the caller to say.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytesize::ByteSize;
use manifest_core::Problem;
use serde::Serialize;
use strum::{EnumDiscriminants, EnumIter, EnumMessage};

use super::failure::Failure;
use crate::store::backend::BackendError;

/// Why a job could not start, or why it stopped. Only in the second case has it written any blob.
#[derive(Debug, Clone, thiserror::Error, EnumDiscriminants)]
#[strum_discriminants(name(ErrorCode), derive(Serialize, EnumIter, EnumMessage))]
#[strum_discriminants(serde(rename_all = "kebab-case"), non_exhaustive, doc = "A stable code.")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields are")]
pub enum JobError {
    /// A file or folder that the job needs cannot be used.
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: Arc<io::Error> },
    /// A file that steers the job is invalid.
    #[error("{path}{}", summed_up(.problems))]
    Invalid { path: PathBuf, problems: Vec<Problem> },
    /// Something that the whole job needs has failed.
    #[error("{failure}")]
    Failed { failure: Box<Failure> },
    /// The job was interrupted.
    #[error("the job was interrupted")]
    Interrupted,
    /// A disk is unplugged, or no longer answers.
    #[error("the disk of {path} is unplugged, or no longer answers")]
    Disconnected { path: PathBuf },
    /// A disk is full.
    #[error("{cause}")]
    Full { cause: String },
    /// The store denies the credential, is full, or cannot be reached.
    #[error("{cause}")]
    Store { cause: BackendError },
    /// The store has denied or throttled too many blobs in a row.
    #[error("{blobs} blobs in a row failed, as {failure}")]
    FailedInARow { blobs: u64, failure: Box<Failure> },
    /// The system gives less memory than the job may use.
    #[error("no memory for {purpose}: {cause}")]
    NoMemory { purpose: &'static str, cause: String },
    /// Another job has the drive or the state.
    #[error("another drivelift is {action} {path}; wait for it to end")]
    InUse { path: PathBuf, action: &'static str },
    /// The job's state cannot be opened.
    #[error("cannot use the job state in {path}: {cause}")]
    StateUnusable { path: PathBuf, cause: String },
    /// Something else has the name of the job's state.
    #[error("{path} is not a regular file; remove it")]
    StateNotAFile { path: PathBuf },
    /// The job's state cannot be written or read.
    #[error("the job's state cannot be kept: {cause}")]
    StateNotKept { cause: String },
    /// Some blobs got no outcome.
    #[error(
        "{blobs} blobs cannot be accounted for, as happens when a manifest is replaced during the \
         job"
    )]
    Unaccounted { blobs: u64 },
    /// drivelift has a bug.
    #[error("{what}; this is a bug")]
    Bug { what: &'static str },
    /// A pattern is no glob, and spells no name.
    #[error("the pattern {pattern} is invalid: {cause}")]
    InvalidPattern { pattern: String, cause: String },
    /// A pattern spells one name, and matches another as a glob.
    #[error("the pattern {pattern} spells the name {name}, and as a glob it matches {other}")]
    AmbiguousPattern { pattern: String, name: String, other: String, as_glob: String },
    /// The sources, selectors and filters give no blob.
    #[error("{why}")]
    NothingSelected { why: &'static str },
    /// Two of the job's settings do not go together.
    #[error("{why}")]
    Conflict { why: &'static str },
    /// A removal has no pattern, or an empty one.
    #[error("name the blobs to remove with a pattern that is not empty")]
    NoPattern,
    /// A removal was not told what becomes of the files.
    #[error("say whether the files are to be deleted or set aside")]
    NoDisposal,
    /// The job has no drive to fill.
    #[error("the job has no drive")]
    NoDrive,
    /// One drive is given twice.
    #[error("the drive {drive} is given twice")]
    DriveTwice { drive: PathBuf },
    /// One drive lies within another.
    #[error("the drives {first} and {second} overlap")]
    DrivesOverlap { first: PathBuf, second: PathBuf },
    /// An earlier shipment's drive is also one to fill.
    #[error("{drive} cannot be both an earlier shipment and a drive of this job")]
    EarlierDriveIsFilled { drive: PathBuf },
    /// A shipment file is damaged, or is some other file.
    #[error("{file} is damaged, or is no shipment file: {cause}")]
    InvalidShipmentFile { file: PathBuf, cause: String },
    /// A shipment file would travel with a drive, or be erased with a source.
    #[error("the shipment file {file} lies in {folder}, which is {what}; keep it elsewhere")]
    ShipmentFileMisplaced { file: PathBuf, folder: PathBuf, what: &'static str },
    /// A drive or a shipment file belongs to another shipment.
    #[error("{path} belongs to another shipment than {other}")]
    OtherShipment { path: PathBuf, other: PathBuf },
    /// The shipment has no drive of this number.
    #[error("the shipment has no drive {number}; its last is drive {last}")]
    NoSuchDrive { number: u32, last: u32 },
    /// A drive that is said to be lost is mounted.
    #[error("drive {number} is not lost, but mounted at {drive}; its stand-in needs another disk")]
    DriveNotLost { number: u32, drive: PathBuf },
    /// The source and what is to be its copy lie within each other.
    #[error(
        "the source {folder} and {copy} overlap, so erasing the one would lose some of the other"
    )]
    SourceOverlapsCopy { folder: PathBuf, copy: PathBuf },
    /// The drives have no room for the rest.
    #[error("the drives are full, and {blobs} blobs of {} remain", ByteSize(*.bytes))]
    DrivesFull { blobs: u64, bytes: u64, has_file: bool },
    /// A blob is longer than any of the drives.
    #[error(
        "{blobs} blobs of {} remain, and no drive of these can hold {longest}, even without its \
         other blobs; it has {}, and a blob is never split",
        ByteSize(*.bytes),
        ByteSize(*.length)
    )]
    DrivesTooSmall { blobs: u64, bytes: u64, longest: String, length: u64, has_file: bool },
    /// A folder has no manifest.
    #[error("{folder} has no DriveManifest.xml or *.manifest")]
    NoManifest { folder: PathBuf },
    /// A folder has several manifests.
    #[error("{folder} has both {first} and {second}")]
    SeveralManifests { folder: PathBuf, first: PathBuf, second: PathBuf },
    /// The manifest is missing, and its copy is there.
    #[error("{manifest} is missing")]
    OnlyCopyLeft { drive: PathBuf, manifest: PathBuf },
    /// The manifest of a sealed drive cannot be read.
    #[error("{cause}")]
    ManifestUnreadable { drive: DriveName, cause: Box<JobError> },
    /// The manifest must be restored before the drive is sealed.
    #[error("{failure}")]
    ManifestLost { drive: DriveName, failure: Box<Failure> },
    /// The manifest is not the one that was written.
    #[error("{manifest} is not the one that drivelift wrote: {difference}")]
    ManifestChanged { drive: DriveName, manifest: PathBuf, difference: String, has_copy: bool },
    /// The manifest is lost, and the checksum contradicts its copy.
    #[error("{copy} does not match DriveManifest.files/manifest.md5 either, so it may be damaged")]
    CopyUnconfirmed { drive: PathBuf, manifest: PathBuf, copy: PathBuf },
    /// The manifest breaks the format's rules.
    #[error("{manifest} is not a valid manifest")]
    InvalidManifest { manifest: PathBuf },
    /// The catalogue that the manifest names is not in the form that drivelift writes.
    #[error("{catalogue} is invalid: {cause}")]
    InvalidCatalogue { catalogue: PathBuf, cause: String },
    /// The manifest changed while the job read it.
    #[error("the manifest changed during the job: {problem}")]
    ManifestReplaced { problem: Problem },
    /// A new manifest failed its checks, so the old one stays.
    #[error("the manifest of {drive} was not replaced, since {why}")]
    ManifestRejected { drive: PathBuf, why: String },
    /// The manifest of a drive to seal is not on it.
    #[error("{manifest} must be on {drive} to be sealed with it")]
    ManifestElsewhere { drive: PathBuf, manifest: PathBuf },
    /// A repair has neither a seal nor originals.
    #[error("{drive} has no seal to heal from")]
    NoSeal { drive: PathBuf },
    /// A drive to change has a seal from a newer release.
    #[error("the seal of {drive} has {needs}, from a newer drivelift; upgrade to change the drive")]
    NewerSeal { drive: PathBuf, needs: String },
    /// A drive has no room for its seal.
    #[error("{drive} has no room for its seal, which needs {} where {} is free", ByteSize(*.needed), ByteSize(*.free))]
    NoRoomForSeal { drive: PathBuf, needed: u64, free: u64, fits_without_old: bool },
    /// Some drives are damaged, and were not sealed.
    #[error("{}", not_sealed(.drives))]
    DamagedDrives { drives: Vec<DriveName> },
    /// A new seal does not read back from its disk.
    #[error("{drive} did not keep its new seal, so use another disk: {cause}")]
    SealNotKept { drive: PathBuf, cause: String },
    /// A folder that is to be a copy holds another drive.
    #[error("{copy} holds another drive than {drive}, so the two cannot be copies of each other")]
    CopyOfOtherDrive { copy: PathBuf, drive: PathBuf },
    /// A copy lists a blob that the drive lacks.
    #[error("{copy} has {blob}, which {drive} lacks, so it was left as it is")]
    CopyHasMore { copy: PathBuf, drive: PathBuf, blob: String },
    /// Some copies are not complete.
    #[error("{}", which_are_good(.good, .failed))]
    CopiesFailed { good: Vec<PathBuf>, failed: Vec<PathBuf> },
    /// A folder holds no spare.
    #[error("{folder} is no spare, since it has no DriveSpare.files")]
    NoSpare { folder: PathBuf },
    /// A disk that is to be filled is a spare.
    #[error("{folder} is a spare, and cannot be a drive too")]
    SpareAsDrive { folder: PathBuf },
    /// A spare cannot be read, or comes from a newer release.
    #[error("the spare {spare} cannot be used: {cause}")]
    InvalidSpare { spare: PathBuf, cause: String },
    /// A spare has no room for a drive.
    #[error("the spare {spare} is too small: it needs {} more, where {} is free", ByteSize(*.needed), ByteSize(*.free))]
    SpareTooSmall { spare: PathBuf, needed: u64, free: u64 },
    /// A drive cannot be folded into the spare.
    #[error("{drive} cannot be folded into the spare, since {why}")]
    CannotFold { drive: PathBuf, why: String },
    /// The spare lacks a part of some of its drives.
    #[error("the spare {spare} lacks a part of {}, which must be folded again", .drives.join(" and "))]
    FoldAgain { spare: PathBuf, drives: Vec<String> },
    /// A drive was never folded into the spare.
    #[error("the spare {spare} does not hold {drive}")]
    NotInSpare { spare: PathBuf, drive: String },
    /// A rebuild has no drive to rebuild, or no place for it.
    #[error("nothing can be rebuilt onto {folder}, since {why}")]
    CannotRebuild { folder: PathBuf, why: String },
    /// The disk to rebuild a drive onto is too small.
    #[error("{folder} is too small: the rebuild needs {}, where {} is free", ByteSize(*.needed), ByteSize(*.free))]
    NoRoomToRebuild { folder: PathBuf, needed: u64, free: u64 },
    /// More than one drive is missing, and the spare rebuilds only one.
    #[error("{} are missing, and the spare rebuilds one drive from all the others", .drives.join(" and "))]
    DrivesMissing { drives: Vec<String> },
    /// The key cannot sign.
    #[error("cannot sign with {key}: {why}")]
    CannotSign { key: PathBuf, why: String },
    /// OpenSSH's `ssh-keygen` cannot be run.
    #[error("signatures need OpenSSH's ssh-keygen, which cannot be run: {cause}")]
    NoSshKeygen { cause: Arc<io::Error> },
    /// The allowed signers lie on a drive that they are to judge.
    #[error(
        "{signers} lies on the drive {drive}, where anyone who changed the drive could change it \
         too; get the sender's key by another way"
    )]
    SignersOnDrive { signers: PathBuf, drive: PathBuf },
    /// A drive lacks a good signature by a trusted key.
    #[error("{drive} is not trusted: {why}")]
    Untrusted { drive: PathBuf, why: String },
    /// The store lies on the drive.
    #[error(
        "the store {store} lies on the drive {drive}, so it would be no second copy; name a \
         folder elsewhere"
    )]
    StoreOnDrive { store: PathBuf, drive: PathBuf },
    /// A folder of the store is more readable than its original, and cannot be changed.
    #[error(
        "{folder} in the store cannot be made as private as its original, so nothing is put in \
         it: {cause}"
    )]
    FolderTooOpen { folder: String, cause: BackendError },
    /// A log or a receipt would replace a part of a drive.
    #[error("the {what} cannot go to {path}, which is a part of the drive {drive}")]
    OutputOnDrive { what: &'static str, path: PathBuf, drive: PathBuf },
    /// A log or a receipt would replace another kind of file.
    #[error("the {what} cannot go to {path}, which holds something other than a {what}")]
    OutputTaken { what: &'static str, path: PathBuf },
    /// The log is that of another drive.
    #[error("{log} is the log of drive {logged}, but the manifest is of drive {drive_id}")]
    LogOfOtherDrive { log: PathBuf, logged: String, drive_id: String },
    /// The log of a failed import names no blob to repair.
    #[error(
        "the log says that the import ended as {status}, but names no blob that failed; run the \
         import again"
    )]
    LogNamesNoFailure { status: String },
    /// An export's blob list selects nothing.
    #[error("{list} selects nothing")]
    EmptyBlobList { list: PathBuf },
    /// A list of hashes names no file of the sources.
    #[error("{list} names files, but none inside the sources{}", after(", only ", .example))]
    ListOutsideSources { list: String, example: Option<String> },
    /// A history or a bag in a source cannot be read, or is not valid.
    #[error("{folder} came with {what}, but {cause}")]
    UnusableProof { folder: PathBuf, what: &'static str, cause: String },
    /// A drive cannot be a bag, or cannot have an ASC MHL history.
    #[error("{drive} cannot {what}, since {why}")]
    CannotHandOver { drive: PathBuf, what: &'static str, why: String },
    /// The paths of a list fit two starts.
    #[error(
        "the paths of {list} could start at {first} or at {second}, since both hold files that it \
         names; write the paths in full, as they are on this machine"
    )]
    AmbiguousList { list: String, first: PathBuf, second: PathBuf },
    /// Several sources do not exist.
    #[error("these sources do not exist: {}", .sources.join(", "))]
    MissingSources { sources: Vec<String> },
    /// A folder was given the name of a blob.
    #[error("{folder} is a folder, and only a file can be given a blob's name")]
    FolderWithName { folder: PathBuf },
    /// A source to copy is on the drive already.
    #[error("{path} is on the drive already")]
    SourceOnDrive { path: PathBuf },
    /// A source to list in place is not on the drive.
    #[error("{path} is not on the drive {drive}, so it cannot be listed in place")]
    SourceNotOnDrive { path: PathBuf, drive: PathBuf },
    /// A source to list in place is one of drivelift's own files.
    #[error("{path} is drivelift's own, so it cannot be listed in place")]
    SourceIsOurs { path: PathBuf },
    /// A file is too long for a blob, or for the drive.
    #[error("{file}: {failure}")]
    FileTooLong { file: String, failure: Box<Failure> },
    /// A camera's card has names that are taken by other bytes.
    #[error(
        "{card} is a camera's card, and {holder} has another {file}; cameras use their names again"
    )]
    CardClash { card: PathBuf, holder: String, file: PathBuf, free_destination: String },
}

/// What it takes to open a drive again.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DriveName {
    /// Its folder.
    pub folder: Box<Path>,
    /// Its manifest, unless that is the one that the folder alone would give.
    pub manifest: Option<Box<Path>>,
}

impl JobError {
    /// The code, which scripts may match on.
    pub fn code(&self) -> ErrorCode {
        self.into()
    }

    pub(crate) fn io(action: &'static str, path: &Path) -> impl Fn(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self::Io { action, path: path.clone(), cause: Arc::new(cause) }
    }

    pub(crate) fn invalid(path: &Path) -> impl Fn(Problem) -> Self + use<> {
        let path = path.to_owned();
        move |problem| Self::Invalid { path: path.clone(), problems: vec![problem] }
    }
}

impl From<Failure> for JobError {
    fn from(failure: Failure) -> Self {
        Self::Failed { failure: Box::new(failure) }
    }
}

fn summed_up(problems: &[Problem]) -> String {
    match problems {
        [only] => format!(": {only}"),
        _ => format!(" has {} errors", problems.len()),
    }
}

fn not_sealed(drives: &[DriveName]) -> String {
    let line =
        |drive: &DriveName| format!("{} is damaged, and was not sealed", drive.folder.display());
    Vec::from_iter(drives.iter().map(line)).join(". ")
}

fn after(start: &str, text: &Option<String>) -> String {
    text.as_ref().map_or(String::new(), |text| format!("{start}{text}"))
}

fn which_are_good(good: &[PathBuf], failed: &[PathBuf]) -> String {
    let listed = |paths: &[PathBuf]| {
        let names = Vec::from_iter(paths.iter().map(|path| path.display().to_string()));
        format!("{} {}", names.join(" and "), if names.len() == 1 { "is" } else { "are" })
    };
    match good {
        [] => "no copy is good".to_owned(),
        _ => format!("{} good, and {} not", listed(good), listed(failed)),
    }
}
