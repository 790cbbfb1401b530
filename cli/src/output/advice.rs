//! The engine's errors and warnings, each with what to type next.

use std::path::Path;

use bytesize::ByteSize;

use transfer_engine::{DriveName, Filter, JobError, Notice, Remedy, Spare, Warning};

use crate::shell::quoted;

const ON_ONE_DOCK: &str = "With one dock, add `--shipment drivelift.shipment` and run it once \
                           more before you take this disk out; then swap the disk, and repeat \
                           that command";
const BY_NAME: &str = "the command remove takes blobs off a drive by name";

pub(super) fn error(error: &JobError) -> String {
    let advice = match error {
        JobError::Failed { failure } | JobError::FileTooLong { failure, .. } => {
            remedy(failure.remedy).to_owned()
        }
        JobError::NoMemory { .. } => remedy(Some(Remedy::LessMemory)).to_owned(),
        JobError::AmbiguousPattern { pattern, as_glob, .. } => format!(
            "; write {} for the name, or {} for the glob",
            quoted(Filter::escape(pattern)),
            quoted(as_glob)
        ),
        JobError::UnusableProof { .. } => {
            "; to copy its files unchecked, add --no-expect".to_owned()
        }
        JobError::NoDrive => {
            "; name a drive with --drive, or plan with --dry-run and --drive-size".to_owned()
        }
        JobError::EarlierDriveIsFilled { .. } => {
            ". To bring it up to date, leave out --since. To use the disk again, run the command \
             with --shipment FILE in place of --since, empty the disk, and repeat that command"
                .to_owned()
        }
        JobError::DrivesFull { has_file: true, .. } => {
            "; swap the disk, and run the same command again".to_owned()
        }
        JobError::DrivesFull { .. } => {
            format!("; run the same command again with one more --drive after these. {ON_ONE_DOCK}")
        }
        JobError::DrivesTooSmall { has_file: true, .. } => {
            ". Swap the disk for a larger one, and run the same command again".to_owned()
        }
        JobError::DrivesTooSmall { .. } => {
            format!(". Run the same command again with a larger --drive after these. {ON_ONE_DOCK}")
        }
        JobError::InvalidShipmentFile { .. } => ". If it is damaged, move it away, and run the \
                                                 same command with the newest drive as --drive or \
                                                 --since, which makes it anew"
            .to_owned(),
        JobError::OtherShipment { .. } => {
            "; check that it is the right disk and the right file".to_owned()
        }
        JobError::CopyOfOtherDrive { .. } => {
            "; give each drive empty disks for its copies".to_owned()
        }
        JobError::CopyHasMore { copy, .. } => format!(
            ". If the blob is to go, take it off with `drivelift remove {} PATTERN`. Otherwise prepare its source again with these disks",
            quoted(copy)
        ),
        JobError::CopiesFailed { .. } => {
            "; once the cause is gone, the same command completes the rest".to_owned()
        }
        JobError::FoldAgain { spare, .. } => {
            format!("; run `drivelift seal DRIVE --spare {}` for each", quoted(spare))
        }
        JobError::SpareTooSmall { .. } => "; use a disk as large as the fullest drive".to_owned(),
        JobError::NoRoomToRebuild { .. } => {
            "; if the lost drive is smaller than others that are still to come, name it with --lost"
                .to_owned()
        }
        JobError::DrivesMissing { .. } => {
            "; run the same command with each of these that is not lost".to_owned()
        }
        JobError::NoManifest { folder } if Spare::is_at(folder) => {
            ", since it is a spare; `drivelift repair shipment` rebuilds a lost drive from it"
                .to_owned()
        }
        JobError::NoManifest { .. } => {
            "; prepare it first, or name its manifest with --manifest".to_owned()
        }
        JobError::SeveralManifests { .. } => "; choose one with --manifest".to_owned(),
        JobError::OnlyCopyLeft { drive, .. } => format!(
            "; read its copy with --manifest DriveManifest.files/manifest.xml, or restore it with \
             `drivelift repair drive {}`",
            quoted(drive)
        ),
        JobError::ManifestUnreadable { drive, .. } => {
            format!("; `{}` may restore it from the seal", repair(drive))
        }
        JobError::ManifestLost { drive, .. } => {
            format!("; first restore it with `{}`", repair(drive))
        }
        JobError::ManifestChanged { drive, has_copy, .. } => after_change(drive, *has_copy),
        JobError::CopyUnconfirmed { drive, manifest, .. } => format!(
            ". If you find it right, copy it to {}, and run `{}`",
            manifest.display(),
            accept(drive)
        ),
        JobError::NoSeal { .. } => remedy(Some(Remedy::GiveOriginals)).to_owned(),
        JobError::NoRoomForSeal { fits_without_old: true, .. } => {
            "; make room, or delete the old DriveManifest.files/parity".to_owned()
        }
        JobError::NoRoomForSeal { .. } => "; make room, or lower --parity".to_owned(),
        JobError::DamagedDrives { drives } => {
            return Vec::from_iter(drives.iter().map(not_sealed)).join(". ");
        }
        JobError::SourceOnDrive { .. } => {
            "; to list its files where they are, add --in-place".to_owned()
        }
        JobError::CardClash { free_destination, .. } => {
            format!(", so prepare this card by itself with --to {}", quoted(free_destination))
        }
        _ => String::new(),
    };
    format!("{error}{advice}")
}

pub(super) fn warning(warning: &Warning) -> String {
    match warning {
        Warning::UnmatchedSourcePattern { meant: Some(meant), .. } => {
            format!("{warning}, so write {}", quoted(meant))
        }
        Warning::PatternCase { .. } => format!("{warning}; to match it, add --ignore-case"),
        Warning::NotInLists { files } => {
            format!("no list of --expect has {files}; such files are copied unchecked")
        }
        Warning::NotPruned { blobs, origin } => {
            format!("--prune leaves {blobs}, which came from {origin}; {BY_NAME}")
        }
        Warning::ShipmentFileOutdated { .. } => format!(
            "{warning}; run prepare or export on the drive with its --shipment, before you rely \
             on the file"
        ),
        Warning::NamesReused { .. } => {
            format!("{warning}; in such a source, --disposition overwrite makes them new versions")
        }
        Warning::NothingPruned => format!(
            "--prune has deleted nothing, since this run leaves something undone; if it is room \
             that is lacking, {BY_NAME}"
        ),
        Warning::ManifestChanged { error: changed } => error(changed),
        Warning::CopyDamaged { drive, .. } => {
            format!("{warning}; `{}` writes it again", repair(drive))
        }
        Warning::StaleSeal { drive } => format!(
            "{warning}, until you run `drivelift seal {}`, with --sign if it was signed",
            quoted(drive)
        ),
        Warning::ShortReach { drive, reach } => format!(
            "with so little --memory, the parity of {} heals no run of damage over {}",
            drive.display(),
            ByteSize(*reach)
        ),
        Warning::SignatureDropped { .. } => {
            format!("{warning}; seal it with --sign to sign it again")
        }
        Warning::NotFolded { drive } => {
            format!("{warning}; run `drivelift seal {} --spare SPARE`", quoted(drive))
        }
        Warning::SecondCopy { .. } => {
            format!("{warning}; to leave such blobs alone, leave out --no-skip-identical")
        }
        _ => warning.to_string(),
    }
}

pub(super) fn notice(notice: &Notice) -> String {
    match notice {
        Notice::NoSerialNumber { .. } => format!("{notice}; --drive-id sets another"),
        _ => notice.to_string(),
    }
}

/// What follows the cause of a blob's failure.
pub(super) fn remedy(remedy: Option<Remedy>) -> &'static str {
    match remedy {
        Some(Remedy::LargeBlocks) => {
            "; --large-blocks allows it, on a drive that only drivelift reads"
        }
        Some(Remedy::LeaveOut) => ", or use --exclude",
        Some(Remedy::AsBlockBlob) => {
            "; leave it out with --exclude, and prepare it alone with --blob-type block \
             --large-blocks"
        }
        Some(Remedy::OwnDestination) => {
            "; give each a --to of its own, or use --disposition rename"
        }
        Some(Remedy::ComputeContentMd5) => "; take that line out, and use --content-md5",
        Some(Remedy::FollowLinks) => "; add --follow-links",
        Some(Remedy::TakeOff) => " until --prune or `drivelift remove` takes it off",
        Some(Remedy::GiveOriginals) => "; give --source or --store",
        Some(Remedy::AddSource) => "; add the folder that does to --source",
        Some(Remedy::AsOwner) => "; run the same command as its owner, or with sudo",
        Some(Remedy::LessMemory) => "; lower --memory",
        _ => "",
    }
}

/// Both ways on from a manifest that is not the one that was written.
pub fn after_change(drive: &DriveName, has_copy: bool) -> String {
    let restore = match has_copy {
        true => format!("`{}` restores it, and sets this one aside", repair(drive)),
        false => "put a good copy in its place".to_owned(),
    };
    format!(
        ". If nobody edited it, it is damaged: {restore}. To keep an edit, run `{}`",
        accept(&drive.folder)
    )
}

fn not_sealed(drive: &DriveName) -> String {
    format!(
        "{} is damaged, and was not sealed; to restore its files, run `{} --source FOLDER`, where \
         FOLDER holds the originals. What an earlier seal covers may heal without --source. If \
         the files are no longer wanted, --prune or `drivelift remove` takes them off",
        drive.folder.display(),
        repair(drive)
    )
}

fn repair(drive: &DriveName) -> String {
    let command = format!("drivelift repair drive {}", quoted(&*drive.folder));
    match &drive.manifest {
        Some(manifest) => format!("{command} --manifest {}", quoted(&**manifest)),
        None => command,
    }
}

fn accept(drive: &Path) -> String {
    format!("drivelift seal {} --accept-manifest", quoted(drive))
}
