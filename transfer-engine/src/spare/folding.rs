//! The stage of a job that seals its drives and folds them into a spare.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use futures::future::LocalBoxFuture;
use futures::lock::Mutex;
use manifest_core::Md5;
use manifest_io::companions::spare::{
    FoldedDocuments, FoldedDrive, MAX_DRIVES, PlaceInShipment, name_of,
};
use manifest_io::companions::{CATALOGUE, CatalogueHeader, DriveKey, Sha256};

use super::disk::Spare;
use super::documents;
use super::fold::Fold;
use super::note::note_folded;
use super::stream::Stream;
use super::writer::SpareWriter;
use crate::api::{DriveReport, Event, Fault, JobError, Phase, Warning};
use crate::base::disk::{Tree, future_path, if_found, system};
use crate::base::ranges;
use crate::drive::read::{Drive, NoRecord, read_record};
use crate::run::Job;
use crate::run::pipeline::Piece;
use crate::seal::write::{Occasion, Sealing, Tap, carry_out_all};

/// The record twice over, the page, and the parity of a drive's two bundles.
const FIXED_ROOM: u64 = 256 << 10;

/// A spare that a job is to fold drives into.
pub(crate) struct Folding {
    /// `None` in a dry run whose spare has no folder yet.
    writer: Option<RefCell<SpareWriter>>,
}

/// A drive's next entry in the record, but for its index.
struct Plan {
    stream: Stream,
    old: Option<FoldedDrive>,
    /// Whether its index is to be written.
    is_changed: bool,
    first_generation: u32,
    generation: u32,
    pending: Vec<Range<u64>>,
}

/// Feeds one drive's fold. A spare that fails must not cost the drive its seal.
struct Feeder<'a> {
    fold: Mutex<Result<Fold<'a>, Fault>>,
    manifest: Md5,
}

impl Folding {
    /// Takes the spare's lock, and writes nothing but its folder. `drives` are the folders of the job's.
    pub fn open(job: &Job, folder: &Path, drives: &[PathBuf]) -> Result<Self, JobError> {
        let own = future_path(folder);
        for drive in drives.iter().map(|drive| future_path(drive)) {
            if drive.starts_with(&own) || own.starts_with(&drive) {
                return Err(JobError::DrivesOverlap { first: drive, second: own });
            }
        }
        if !Spare::is_at(folder) && Drive::open(folder).is_ok() {
            return Err(JobError::InvalidSpare { spare: own, cause: "it holds a drive".into() });
        }
        let tree = match job.options.dry_run {
            true => if_found(Tree::open(folder)),
            false => Tree::create(folder).map(Some),
        };
        let tree = tree.map_err(JobError::io("open the spare", folder))?;
        tree.iter().for_each(|tree| tree.file_system().remember_disk());
        let writer = tree.map(|tree| SpareWriter::open(tree, job.options.memory)).transpose()?;
        Ok(Self { writer: writer.map(RefCell::new) })
    }

    /// The spare as it is now.
    pub fn spare(&self) -> Option<Spare> {
        Some(self.writer.as_ref()?.borrow().spare.clone())
    }

    /// Fails unless there is room for a stream of this length, and for so many bytes of documents.
    pub fn require_room(&self, length: u64, documents: u64) -> Result<(), JobError> {
        let Some(spare) = self.spare() else { return Ok(()) };
        let Some(space) = system::space(spare.tree.root()) else { return Ok(()) };
        let (pieces, known) = (spare.pieces(), spare.record.length());
        let numbers = pieces.numbers_of(&(0..known));
        // An interrupted fold has not written all that the record names.
        let written = numbers.clone().rfind(|&number| pieces.has(number));
        let written = written.map_or(0, |last| known.min(pieces.range_of(last).end));
        let growth = pieces.room_for(length.max(written)) - pieces.room_for(written);
        // A piece is written beside the one that it replaces.
        let needed =
            growth + pieces.room_for(written.min(pieces.piece_length)) + documents + FIXED_ROOM;
        if needed > space.free {
            let spare = spare.path().to_owned();
            return Err(JobError::SpareTooSmall { spare, needed, free: space.free });
        }
        Ok(())
    }

    /// Refuses a drive that has nothing to do with the spare's. One that is lost would otherwise need
    /// the drives of another shipment. `catalogue` is the header of its next one.
    pub fn admit(
        &self,
        drive: &Path,
        key: DriveKey,
        catalogue: &CatalogueHeader,
    ) -> Result<(), JobError> {
        let Some(Spare { record, tree, .. }) = self.spare() else { return Ok(()) };
        if record.drive(key).is_some() || record.drives.is_empty() {
            return Ok(());
        }
        if record.drives.len() == MAX_DRIVES {
            let why = format!("that holds {MAX_DRIVES} drives already");
            return Err(JobError::CannotFold { drive: drive.to_owned(), why });
        }
        let shipment = catalogue.shipment.as_ref().filter(|it| it.tells_of_others());
        let is_akin = |other: &FoldedDrive| match (shipment, other.place) {
            (Some(own), place) => {
                place.is_some_and(|it| it.shipment == own.id) || own.drive_with(other.key).is_some()
            }
            (None, Some(place)) => {
                catalogue.shipment.as_ref().is_some_and(|it| it.id == place.shipment)
            }
            (None, None) => true,
        };
        if record.drives.iter().any(is_akin) {
            return Ok(());
        }
        Err(JobError::OtherShipment { path: drive.to_owned(), other: tree.path().to_owned() })
    }

    fn plan(&self, job: &Job, spare: &Spare, sealing: &Sealing) -> Result<Plan, Fault> {
        let (drive, (key, revision)) = (sealing.drive(), sealing.drive().key()?);
        let refuse = |why: &str| {
            Err(JobError::CannotFold { drive: drive.path().to_owned(), why: why.into() }.into())
        };
        self.admit(
            drive.path(),
            key,
            &sealing.catalogue().map(|it| it.header.clone()).unwrap_or_default(),
        )?;
        let old = spare.record.drive(key).cloned();
        if old.as_ref().is_some_and(|old| old.revision > revision) {
            return refuse("that holds a later state of it");
        }
        let next = old.as_ref().map_or(0, |old| old.generation) + 1;
        let loaded = match old.as_ref().map(|old| Stream::load(&job.reporter, spare, old)) {
            Some(Err(Fault::Blob(_))) | None => None,
            Some(loaded) => Some(loaded?),
        };
        let known = old.as_ref().filter(|_| loaded.is_some());
        let mut stream = loaded.map_or_else(Stream::new, Ok)?;
        if !sealing.each_block(|path, extent| stream.list(name_of(path), extent, next))? {
            return refuse("its manifest has no hashes for some blobs");
        }
        let mut pending = stream.end_listing(next, spare.record.piece_length)?;
        let is_new = known.is_none() || !pending.is_empty();
        if let Some(old) = &old {
            pending.extend(old.pending.iter().cloned());
            // Without its index, nobody knows what the pieces hold of it.
            pending.extend(known.is_none().then(|| spare.pieces().numbers_of(&(0..old.length))));
        }
        Ok(Plan {
            is_changed: is_new || stream.is_healed,
            first_generation: known.map_or(next, |old| old.first_generation),
            generation: if is_new { next } else { next - 1 },
            pending: ranges::joined(pending),
            stream,
            old,
        })
    }

    /// Refuses what cannot be folded, before anything is written.
    fn plan_all(&self, job: &Job, sealings: &[Sealing]) -> Result<Vec<Plan>, Fault> {
        let Some(spare) = self.spare() else { return Ok(Vec::new()) };
        let (mut plans, mut keys, mut documents) = (Vec::new(), Vec::new(), 0);
        for sealing in sealings {
            let (drive, plan) = (sealing.drive(), self.plan(job, &spare, sealing)?);
            if keys.contains(&drive.key()?.0) {
                let why = "it is a copy of another drive of this job".into();
                return Err(JobError::CannotFold { drive: drive.path().to_owned(), why }.into());
            }
            keys.push(drive.key()?.0);
            if spare.shares_a_disk_with(drive) {
                let (spare, drive) = (spare.path().to_owned(), drive.path().to_owned());
                job.reporter.warn(Warning::SpareOnSameDisk { spare, drive });
            }
            let length = |path: &Path| path.metadata().map_or(0, |found| found.len());
            documents += length(drive.manifest_path()) + length(&drive.path_of(CATALOGUE));
            plans.push(plan);
        }
        let longest = plans.iter().map(|plan| plan.stream.length()).max().unwrap_or(0);
        self.require_room(longest, documents)?;
        Ok(plans)
    }
}

/// Seals the drives, and folds them in from the same read. Returns those that were sealed. An error
/// means that nothing was written, and gives the sealings back.
pub(crate) async fn seal_and_fold(
    job: &Job,
    sealings: Vec<Sealing>,
    occasion: Occasion,
    folding: &Folding,
) -> Result<Vec<DriveReport>, (Vec<Sealing>, JobError)> {
    let plans = match folding.plan_all(job, &sealings) {
        Ok(plans) => plans,
        Err(fault) => return Err((sealings, fault.into())),
    };
    let Some(writer) = folding.writer.as_ref().filter(|_| !job.options.dry_run) else {
        return Ok(carry_out_all(job, sealings, occasion, &[]).await);
    };
    let mut feeders = Vec::new();
    for (sealing, plan) in sealings.iter().zip(plans) {
        let key = enter(&mut writer.borrow_mut(), sealing, &plan);
        let fold = key.and_then(|key| {
            let drive = (sealing.drive().clone(), key);
            Fold::new(job, writer, drive, plan.stream, occasion.reads_all_files())
        });
        feeders.push(Feeder { fold: Mutex::new(fold), manifest: sealing.survey().md5 });
    }
    let taps = Vec::from_iter(feeders.iter().map(|feeder| feeder as &dyn Tap));
    let sealed = carry_out_all(job, sealings, occasion, &taps).await;
    if let Err(fault) = finish_all(job, writer, feeders, occasion).await {
        job.reporter.watch(&writer.borrow().spare.tree);
        job.reporter.stop(fault);
    }
    job.reporter.update(|report| report.spare = folding.spare().as_ref().map(Spare::report));
    Ok(sealed)
}

/// Durably gives up the claim to the pieces that are to change.
fn enter(writer: &mut SpareWriter, sealing: &Sealing, plan: &Plan) -> Result<DriveKey, Fault> {
    let (key, revision) = sealing.drive().key()?;
    if sealing.has_private_files()? {
        writer.hide()?;
    }
    let index = match &plan.old {
        Some(old) if !plan.is_changed => old.index,
        _ => writer.write_bundle(|output| plan.stream.write(output))?,
    };
    let shipment = sealing.catalogue().and_then(|it| it.header.shipment.as_ref());
    let place = shipment.filter(|it| it.tells_of_others()).and_then(|shipment| {
        Some(PlaceInShipment { shipment: shipment.id, number: shipment.drive_with(key)?.number })
    });
    let (survey, (blobs, bytes)) = (sealing.survey(), sealing.total());
    let entry = FoldedDrive {
        key,
        id: survey.header.drive_id.to_string(),
        place,
        revision,
        manifest: survey.md5,
        blobs,
        bytes,
        on_spares_disk: writer.spare.shares_a_disk_with(sealing.drive()),
        first_generation: plan.first_generation,
        generation: plan.generation,
        length: plan.stream.length(),
        index,
        documents: plan.old.as_ref().and_then(|old| old.documents.clone()),
        pending: plan.pending.clone(),
    };
    match plan.old {
        Some(_) => writer.update(key, |old| *old = entry),
        None => writer.spare.record.drives.push(entry),
    }
    writer.save()?;
    Ok(key)
}

impl Tap for Feeder<'_> {
    fn begin(&self) {
        if let Some(Ok(fold)) = self.fold.try_lock().as_deref_mut() {
            fold.begin_read();
        }
    }

    fn take<'a>(&'a self, path: &'a str, pieces: &'a [Piece]) -> LocalBoxFuture<'a, ()> {
        Box::pin(self.with_fold(async |fold| fold.take(path, pieces).await))
    }

    fn end(&self) -> LocalBoxFuture<'_, ()> {
        // The next drive's fold must find this one's pieces in their places.
        Box::pin(self.with_fold(async |fold| {
            fold.end_read();
            fold.flush().await
        }))
    }
}

impl<'a> Feeder<'a> {
    async fn with_fold(&self, step: impl AsyncFnOnce(&mut Fold<'a>) -> Result<(), Fault>) {
        let mut state = self.fold.lock().await;
        if let Ok(fold) = &mut *state
            && let Err(fault) = step(fold).await
        {
            fold.abandon().await;
            *state = Err(fault);
        }
    }
}

async fn finish_all(
    job: &Job,
    writer: &RefCell<SpareWriter>,
    feeders: Vec<Feeder<'_>>,
    occasion: Occasion,
) -> Result<(), Fault> {
    let mut folds = Vec::new();
    for Feeder { fold, manifest } in feeders {
        folds.push((fold.into_inner()?, manifest));
    }
    let mut finish = async || {
        // One drive's fold may begin anew a piece that an earlier one was done with.
        for _ in 0..2 {
            folds.iter_mut().for_each(|(fold, _)| fold.take_up_pending());
            let unread = folds.iter().map(|(fold, _)| fold.unread()).sum();
            if unread > 0 {
                job.reporter.emit(Event::Phase { phase: Phase::Folding, bytes: Some(unread) });
            }
            for (fold, _) in folds.iter_mut().filter(|(fold, _)| fold.unread() > 0) {
                if let Err(fault) = fold.catch_up().await {
                    fold.abandon().await;
                    return Err(fault);
                }
            }
        }
        for (fold, manifest) in &mut folds {
            add_documents(&mut writer.borrow_mut(), fold, *manifest, occasion)?;
        }
        Ok(())
    };
    // A job that has halted has a drive without a seal, or has no time left.
    let finished =
        if job.reporter.is_halted() { Err(Fault::interrupted()) } else { finish().await };
    let saved = writer.borrow_mut().save();
    finished.and(saved)?;
    for (fold, manifest) in &folds {
        note_folded(&fold.drive, *manifest);
    }
    Ok(writer.borrow().spare.require_whole()?)
}

fn add_documents(
    writer: &mut SpareWriter,
    fold: &mut Fold,
    manifest: Md5,
    occasion: Occasion,
) -> Result<(), Fault> {
    let drive = fold.drive.clone();
    let refuse = |why| Fault::from(JobError::CannotFold { drive: drive.path().to_owned(), why });
    let record = match read_record(&drive.files) {
        Ok(record) if record.holes_hold_data => {
            return Err(refuse("a page blob's file has data outside its ranges".into()));
        }
        Ok(record) => record,
        Err(NoRecord::Lost(failure)) => return Err(refuse(failure.to_string())),
        Err(NoRecord::Newer(needs)) => return Err(refuse(format!("its seal has {needs}"))),
    };
    let folded = writer.spare.record.drive(fold.key).cloned().ok_or_else(Fault::lost_work)?;
    if folded.pending.is_empty() && fold.stream.forget_removed()? {
        let index = writer.write_bundle(|output| fold.stream.write(output))?;
        writer.update(fold.key, |it| (it.index, it.length) = (index, fold.stream.length()));
    }
    let seal = Sha256::of(record.to_text().as_bytes());
    let is_there = |old: &FoldedDocuments| {
        let is_whole =
            || writer.spare.open_bundle(&old.bundle).is_ok_and(|it| it.healed.is_empty());
        old.seal == seal && (!occasion.reads_all_files() || is_whole())
    };
    if !folded.documents.as_ref().is_some_and(is_there) {
        let bundle = match writer.write_bundle(|output| documents::pack(&drive, &record, output)) {
            Err(Fault::Blob(failure)) => return Err(refuse(failure.to_string())),
            bundle => bundle?,
        };
        writer
            .update(fold.key, |it| it.documents = Some(FoldedDocuments { manifest, seal, bundle }));
    }
    Ok(())
}
