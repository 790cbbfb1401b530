//! Gives the rebuilt files their parity and their documents, and reads all of it back.

use std::io;

use manifest_core::{DrivePath, Mode};
use manifest_io::bagit;
use manifest_io::companions::{Parity, SIDE_FOLDER, Sha256};

use super::files::Files;
use super::progress::Progress;
use crate::api::{
    BlobOutcome, DriveReport, Event, Failure, Fault, Phase, SealReport, SetAsideCause,
};
use crate::base::disk::system;
use crate::base::threads::blocking;
use crate::drive::read::{Catalogue, Drive, Order, bypass_cache, check_manifests, empty_cache};
use crate::drive::write::{DriveWriter, SealWriter};
use crate::drive::{PARITY_FOLDER, plain_place};
use crate::run::{Job, Traffic};
use crate::seal::parity::{Half, remake};
use crate::seal::read::{IfChanged, OpenDrive, SealDamage};
use crate::seal::write::read_back;
use crate::spare::{Documents, note_folded};

pub(super) async fn publish(
    job: &Job,
    writer: &DriveWriter,
    documents: &Documents,
    files: &Files<'_>,
    progress: &mut Progress,
) -> Result<(), Fault> {
    let (Some(seal), Some(tree)) = (SealWriter::of(writer), writer.tree()) else { return Ok(()) };
    let is_private = finish_folders(writer, documents, files)? || files.has_private_file.get();
    writer.sync().await?;
    progress.start_over()?;
    job.workers.restart(Traffic::Sealing.budget(job.options.memory)).await;
    job.reporter.emit(Event::Phase { phase: Phase::Sealing, bytes: None });
    let drive =
        bypass_cache(&job.reporter, Drive::in_tree(tree, &documents.record.manifest.path)).await;

    let mut is_read_back = false;
    if !progress.was_finished {
        let (names, has_all) = stage_parity(job, &seal, documents, &drive).await?;
        is_read_back = has_all && documents.record.parity != Parity::NONE;
        if is_private && !names.is_empty() {
            seal.hide_parity()?;
        }
        let parity = names.into_iter().map(|name| (format!("{PARITY_FOLDER}/{name}"), name));
        let mut staged = Vec::from_iter(parity);
        staged.extend(stage_documents(job, writer, &seal, documents, &drive)?);
        writer.sync().await?;
        for (path, name) in staged {
            seal.publish(&name, &path)?;
        }
        seal.clear_staging()?;
        writer.sync().await?;
    }
    if !is_read_back {
        read_back(job, drive.clone(), |blob| Ok(!files.has_failed(&blob.file)?)).await?;
    }
    if job.reporter.report().failed == 0 {
        check_seal(job, &drive).await?;
    }
    let manifest = documents.record.manifest.md5;
    let is_whole = job.reporter.report().failed == 0;
    if is_whole {
        progress.remove()?;
        note_folded(&drive, manifest);
        writer.sync().await?;
    }
    let report = report_of(job, documents, &drive, is_whole)?;
    job.reporter.update(|all| all.drives.push(report));
    Ok(())
}

/// Makes the empty folders, and gives all their times. Returns whether any is private.
fn finish_folders(
    writer: &DriveWriter,
    documents: &Documents,
    files: &Files,
) -> Result<bool, Fault> {
    let (mut is_private, handover) = (false, documents.record.handover());
    if handover.bagit {
        writer.open_folder(&DrivePath::new(bagit::PAYLOAD)?, None)?;
    }
    for line in files.nodes.folders(Order::Down) {
        let node = line?.node;
        let (place, mode) = (plain_place(handover, node.path.as_str())?, node.attributes.mode);
        is_private |= mode.is_some_and(|mode| Mode::USUAL_FOLDER.is_more_readable_than(mode));
        if documents.has_folder(&place) {
            writer.open_folder(&place, mode)?;
        }
    }
    for line in files.nodes.folders(Order::Up) {
        let node = line?.node;
        let place = plain_place(handover, node.path.as_str())?;
        if let Some(time) = node
            .attributes
            .modified
            .filter(|_| writer.find(&place).is_ok_and(|it| it.is_some_and(|it| it.is_dir())))
        {
            writer.set_folder_time(&place, time);
        }
    }
    Ok(is_private)
}

/// Returns the staged files, and whether they are all. A group's index has a CRC of each of its
/// sectors, so one that comes out as it was shows that its files read back right.
async fn stage_parity(
    job: &Job,
    seal: &SealWriter,
    documents: &Documents,
    drive: &Drive,
) -> Result<(Vec<String>, bool), Fault> {
    let (mut names, mut has_all) = (Vec::new(), true);
    for outline in documents.outlines() {
        let (outline, seal, halt) = (outline?, seal.clone(), job.reporter.halt_signal());
        let folders = [drive.files.clone(), documents.drive.files.clone()];
        let stage = move || {
            let Ok(group) = remake(&folders, &outline, &halt) else { return Ok(None) };
            let names = Half::BOTH.map(|half| half.file_name(group.number()));
            for (half, name) in Half::BOTH.into_iter().zip(&names) {
                seal.stage(name, |output| group.write(half, output))?;
            }
            Ok::<_, Fault>(Some(names))
        };
        match blocking(stage).await? {
            _ if job.reporter.is_halted() => return Err(Fault::interrupted()),
            Some(staged) => names.extend(staged),
            None => has_all = false,
        }
    }
    Ok((names, has_all))
}

/// Returns the path and the staged name of each that the drive lacks, the manifest last.
fn stage_documents(
    job: &Job,
    writer: &DriveWriter,
    seal: &SealWriter,
    documents: &Documents,
    drive: &Drive,
) -> Result<Vec<(String, String)>, Fault> {
    let mut staged = Vec::new();
    for (index, path) in documents.paths.iter().enumerate() {
        let wanted = Sha256::of_stream(documents.open(path)?).map_err(Fault::temporary)?;
        if drive.files.file(path).and_then(Sha256::of_stream).is_ok_and(|found| found == wanted) {
            continue;
        }
        if !path.starts_with(SIDE_FOLDER) {
            writer.set_aside(&job.reporter, &DrivePath::new(path)?, SetAsideCause::NotAsSealed)?;
        }
        let (name, mut file) = (format!("document-{index}"), documents.open(path)?);
        seal.stage(&name, |output| io::copy(&mut file, output).map(drop))?;
        staged.push((path.clone(), name));
    }
    Ok(staged)
}

/// Fails what the disk does not give back of the manifest and the seal.
async fn check_seal(job: &Job, drive: &Drive) -> Result<(), Fault> {
    empty_cache(&drive.files.tree).await;
    check_manifests(&drive.files)?;
    let open = OpenDrive::new(job, drive.clone(), IfChanged::Stop)?;
    open.catalogue()?.report(&job.reporter, "the disk did not keep it");
    let fail =
        |path: &str, failure: Failure| job.reporter.reject(path, BlobOutcome::Failed(failure));
    if let Some(seal) = open.seal() {
        for SealDamage { path, failure, .. } in
            seal.damaged_documents()?.into_iter().chain(seal.damaged_parity(job).await)
        {
            fail(&path, failure);
        }
    }
    Ok(())
}

fn report_of(
    job: &Job,
    documents: &Documents,
    drive: &Drive,
    is_whole: bool,
) -> Result<DriveReport, Fault> {
    let (record, so_far, header) = (&documents.record, job.reporter.report(), drive.header()?);
    if header.as_ref().is_some_and(|header| header.credential.is_some()) {
        job.reporter.update(|report| report.findings.drives_with_credential += 1);
    }
    let halves =
        record.groups.iter().flat_map(|&number| Half::BOTH.map(|half| half.file_name(number)));
    let parity = halves.filter_map(|name| drive.path_of(PARITY_FOLDER).join(name).metadata().ok());
    let own = record.documents.iter().filter(|it| !it.goes_with_the_manifest());
    let bytes = parity.map(|found| found.len()).chain(own.map(|it| it.length)).sum();
    let seal = SealReport {
        parity: record.parity,
        bytes,
        key: record.key.clone(),
        read_back: so_far.bytes,
    };
    Ok(DriveReport {
        path: Some(drive.path().to_owned()),
        number: documents.catalogue.as_ref().and_then(Catalogue::number_among_others),
        blobs: so_far.blobs,
        bytes: so_far.bytes,
        occupied: so_far.bytes.saturating_add(bytes),
        manifest_md5: Some(record.manifest.md5),
        id: header.map(|header| header.drive_id.to_string()),
        free: system::space(drive.files.tree.root()).map(|space| space.free),
        seal: is_whole.then_some(seal),
        on_system_disk: drive.files.tree.file_system().is_on_system_disk(),
    })
}
