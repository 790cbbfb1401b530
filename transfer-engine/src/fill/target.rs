//! One mounted drive while it is filled.

use std::path::PathBuf;
use std::rc::Rc;

use manifest_core::{Blob, BlobList, DrivePath, Extent, SideFiles};
use manifest_io::bagit;
use manifest_io::companions::{DriveKey, Handover, History, NodeLine, SIDE_FOLDER};

use super::disk::new_id;
use super::drive_set::DriveSet;
use super::entry::{Entry, EntryState};
use super::format_1::upgrade;
use super::item::{Item, SideContents};
use super::ledger::{Ledger, NEVER_DURABLE, TABLES, TIME_UNKNOWN};
use super::next_manifest::NextManifest;
use super::nodes::{Addition, Nodes};
use super::old_version::OldVersions;
use super::placement::{Placed, Placement, Taken};
use super::reconcile::reconcile;
use super::room::{Room, cluster_of, entry_overhead, node_overhead};
use super::side_files::SideFileWriter;
use crate::api::{Fault, JobError};
use crate::drive::local_path;
use crate::drive::read::{FoundCatalogue, SideFileReader};
use crate::drive::write::{DriveWriter, OutputFile, current_manifest};
use crate::run::pipeline::{InputFile, Turns, Workers};
use crate::run::{Job, Origin, Reporter, Schema};
use crate::seal::read::{IfChanged, OpenDrive};
use crate::shipment::Account;
use crate::store::backend::is_folder;

const SCHEMA: Schema = Schema { version: 2, tables: TABLES, upgrade: Some(upgrade) };

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Drive,
    /// It follows the job's one drive, and tells the shipment nothing of its own.
    Copy,
}

pub(super) struct TargetDrive {
    /// Its place among the mounted drives, counted from 0. A copy has that of its drive.
    pub index: usize,
    pub role: Role,
    /// It closes before the writer gives up the drive's lock.
    pub ledger: Ledger,
    pub writer: DriveWriter,
    pub manifest: NextManifest,
    pub nodes: Nodes,
    pub room: Room,
    pub old_versions: OldVersions,
    /// Keeps the writes of all files in one order. Only a spinning disk has it.
    pub write_turns: Option<Turns>,
    pub side_file_reader: Option<SideFileReader>,
    side_files: SideFileWriter,
    placement: Placement,
}

impl TargetDrive {
    /// Opens the disk that has this `place` among the set's drives and then its copies, or imagines a
    /// drive if the set has no more. `others` are those before it.
    pub fn open(
        job: &Job,
        set: &DriveSet,
        (place, others): (usize, &[Rc<Self>]),
        admit: impl Fn(&Account) -> Result<(), JobError>,
    ) -> Result<Self, JobError> {
        let (role, index) =
            if place > 0 && set.has_copies() { (Role::Copy, 0) } else { (Role::Drive, place) };
        let folder = set.folders.iter().chain(&set.copies).nth(place).map(PathBuf::as_path);
        let writer = match folder {
            Some(folder) => {
                DriveWriter::open(job, folder, others.iter().map(|other| &other.writer))?
            }
            None => DriveWriter::imaginary(),
        };
        let open = |drive| OpenDrive::for_writing(job, drive, IfChanged::Stop);
        let found = writer.find_drive()?.map(open).transpose()?;
        let catalogue = found.as_ref().map_or(Ok(FoundCatalogue::Absent), OpenDrive::catalogue)?;
        let account =
            found.as_ref().map(|found| Account::of_drive(found, catalogue.get())).transpose()?;
        account.as_ref().map_or(Ok(()), admit)?;
        let current = found
            .as_ref()
            .map(|found| current_manifest(&writer, found.drive.clone()))
            .transpose()?;
        catalogue.report(
            &job.reporter,
            "it is written anew; run the command again for each source of this drive, to bring \
 back its links, folders, times and modes",
        );
        let mut ledger = Ledger::open(writer.open_state(&SCHEMA)?)?;
        reconcile(&mut ledger, &writer, current.as_ref(), &catalogue, cluster_of(&writer))?;

        let sealed = found.as_ref().and_then(OpenDrive::last_record).map(|it| it.handover());
        let listed = catalogue.get().map(|it| it.header.handover);
        let had = sealed.unwrap_or_default().with(listed.unwrap_or_default());
        let handover =
            others.iter().map(|it| it.handover()).fold(had.with(set.handover()), Handover::with);
        if handover.bagit && !had.bagit {
            require_payload_only(&ledger, &writer)?;
        }
        let mut manifest = NextManifest::after(
            current,
            account.map(Account::while_filled),
            &catalogue,
            (set, handover),
            |old| {
                let taken: Vec<_> =
                    others.iter().map(|other| &other.manifest.header.drive_id).collect();
                match set.ids.get(place).or(old) {
                    Some(id) => Ok(id.clone()),
                    None => new_id(&job.reporter, set, writer.path(), &taken),
                }
            },
        )?;
        if let (Role::Copy, Some(leader)) = (role, others.first()) {
            if manifest.account.take().is_some() && manifest.key != leader.manifest.key {
                let [copy, drive] = [&writer, &leader.writer]
                    .map(|it| it.path().map(Into::into).unwrap_or_default());
                return Err(JobError::CopyOfOtherDrive { copy, drive });
            }
            manifest.key = leader.manifest.key;
        } else if others.iter().any(|other| other.manifest.key == manifest.key) {
            // A copy of a drive becomes a drive of its own, once the two are filled side by side.
            (manifest.key, manifest.account) = (DriveKey(fastrand::u64(..)), None);
            manifest.is_due = true;
        }
        ledger.has_changes.set(manifest.is_due);
        Ok(Self {
            index,
            role,
            room: Room::measure(set, folder, &writer, &ledger, manifest.room_needed())?,
            manifest,
            nodes: Nodes::of(catalogue.get())?,
            old_versions: OldVersions::new(found),
            write_turns: writer
                .tree()
                .is_some_and(|tree| job.workers.spins(tree))
                .then(Turns::default),
            side_file_reader: writer.files().map(SideFileReader::new),
            side_files: SideFileWriter::new(),
            placement: Placement::default(),
            ledger,
            writer,
        })
    }

    /// The space that an item would take here. `own` are the bytes of its side files.
    pub fn cost(&self, item: &Item, own: &SideContents) -> u64 {
        let folders = self.placement.new_folders(&item.path)
            + u64::from(is_folder(item.length, &item.metadata));
        self.room.data_cost(item)
            + self.side_files.cost(self.room.cluster, item, own)
            + folders * self.room.cluster
            + entry_overhead(&item.path, item.shape.ranges.len())
            + if self.handover().is_none() { 0 } else { entry_overhead(&item.path, 0) }
    }

    /// Takes `cost` of the room, and reserves a path that NTFS can hold and no other file has.
    pub fn claim(
        &self,
        reporter: &Reporter,
        item: &Item,
        own: &SideContents,
        cost: u64,
    ) -> Result<Entry, Fault> {
        let id = self.ledger.next_id();
        let (snapshot, is_folder) =
            (item.snapshot.as_ref(), is_folder(item.length, &item.metadata));
        let (file, wanted) = self.place(Placed { path: &item.path, snapshot, is_folder }, id)?;
        let entry = Entry { wanted, cost, ..self.entry_for(reporter, item, own, id, file)? };
        self.ledger.save(&entry)?;
        self.room.take(cost);
        Ok(entry)
    }

    /// A free path for the entry with this id, and the one that it should have if that is another.
    pub fn place(
        &self,
        blob: Placed<'_>,
        id: i64,
    ) -> Result<(DrivePath, Option<DrivePath>), Fault> {
        let (natural, file) = self.placement.choose(self.taken(), blob, id)?;
        let wanted = Some(natural).filter(|natural| *natural != file);
        Ok((file, wanted))
    }

    /// Makes an empty folder with this path in a store, and returns where it is on the drive.
    pub fn make_folder(&self, path: &str) -> Result<DrivePath, Fault> {
        self.placement.make_folder(self.taken(), path)
    }

    fn taken(&self) -> Taken<'_> {
        Taken {
            ledger: &self.ledger,
            writer: &self.writer,
            nodes: &self.nodes,
            handover: self.handover(),
        }
    }

    pub fn handover(&self) -> Handover {
        self.manifest.catalogue.borrow().handover
    }

    /// Enters a link or a folder for the next catalogue.
    pub fn add_node(&self, line: &NodeLine) -> Result<(), Fault> {
        let addition = self.nodes.add(line)?;
        if addition == Addition::New {
            self.room.take(node_overhead(&line.node));
        }
        if addition != Addition::Same {
            self.ledger.has_changes.set(true);
        }
        Ok(())
    }

    /// Writes an item's side files, and returns its entry, as yet without hashes.
    pub fn entry_for(
        &self,
        reporter: &Reporter,
        item: &Item,
        own: &SideContents,
        id: i64,
        file: DrivePath,
    ) -> Result<Entry, Fault> {
        let mut list = BlobList::default();
        list.side_files = self.write_side_files(reporter, &item.group.side_files)?;
        let mut blob = Blob::new(item.path.clone(), file, item.length);
        blob.side_files = self.write_side_files(reporter, own)?;
        blob.snapshot = item.snapshot.clone();
        blob.disposition = item.group.disposition;
        blob.client_data = item.tag_note();
        Ok(Entry {
            id,
            state: EntryState::Copying,
            list,
            blob,
            source: item.group.source,
            facts: item.facts.clone(),
            history: History::default(),
            stamp: Some(item.stamp()),
            wanted: None,
            cost: item.length,
            epoch: NEVER_DURABLE,
            hashed_at: TIME_UNKNOWN,
        })
    }

    pub fn write_side_files(
        &self,
        reporter: &Reporter,
        bytes: &SideContents,
    ) -> Result<SideFiles, Fault> {
        self.side_files.write(reporter, &self.writer, bytes)
    }

    /// A blob's file on this drive. An imagined drive has none.
    pub fn file_of(&self, blob: &Blob) -> Option<Origin> {
        Some(Origin::File(InputFile::listed(
            self.writer.files()?,
            local_path(&blob.file),
            blob.length,
        )))
    }

    pub fn has_file_of(&self, blob: &Blob) -> Result<bool, Fault> {
        Ok(self.writer.find_listed(&blob.file)?.is_some_and(|found| found.is_file()))
    }

    /// Whether a blob's file here can be read, and has its hashes.
    pub async fn is_intact(
        &self,
        workers: &Workers,
        priority: u64,
        blob: &Blob,
    ) -> Result<bool, Fault> {
        let Some(file) = self.file_of(blob) else { return Ok(false) };
        match file.has_content(workers, priority, blob).await {
            Err(Fault::Blob(_)) => Ok(false),
            result => result,
        }
    }

    /// Whether a file that may be unfinished can be read, and has these extents.
    pub async fn has_extents(
        &self,
        workers: &Workers,
        priority: u64,
        file: &DrivePath,
        extents: &[Extent],
    ) -> Result<bool, Fault> {
        let Some(files) = self.writer.files() else { return Ok(false) };
        let written = Origin::File(InputFile::growing(files, local_path(file)));
        match written.damaged(workers, priority, extents, |_| {}).await {
            Ok(damaged) => Ok(damaged.is_empty()),
            Err(Fault::Blob(_)) => Ok(false),
            Err(fault) => Err(fault),
        }
    }

    /// Whether another entry, which is not retired, has this one's file.
    pub fn is_in_use_beside(&self, entry: &Entry) -> Result<bool, Fault> {
        let sharers = self.ledger.of_file(&entry.blob.file)?;
        Ok(sharers.iter().any(|other| other.id != entry.id && !other.is_retired()))
    }

    pub fn has_side_files(&self, entry: &Entry) -> bool {
        let Some(reader) = &self.side_file_reader else { return false };
        entry
            .list
            .side_files
            .iter()
            .chain(entry.blob.side_files.iter())
            .all(|file| reader.is_intact(file))
    }

    /// Gives up a path that this run has claimed, and deletes what it wrote there.
    pub fn give_up(&self, id: i64, cost: u64, output: Option<&OutputFile>) {
        if let Some(output) = output {
            output.discard();
        }
        // On a full disk this can fail. The row then stays as an unfinished copy, which is harmless.
        let _ = self.ledger.remove(id);
        self.room.give_back(cost);
    }

    /// Makes all that is recorded so far durable.
    pub async fn checkpoint(&self) -> Result<(), Fault> {
        let epoch = self.ledger.end_epoch();
        self.writer.sync().await?;
        self.ledger.mark_durable(epoch)?;
        self.ledger.db.committed().await
    }
}

fn require_payload_only(ledger: &Ledger, writer: &DriveWriter) -> Result<(), Fault> {
    ledger.each(|entry| {
        if matches!(entry.blob.file.segments().next(), Some(bagit::PAYLOAD | SIDE_FOLDER)) {
            return Ok(());
        }
        let drive = writer.path().map(Into::into).unwrap_or_default();
        let why =
            format!("it has {} outside data/, so a bag needs an empty drive", entry.blob.path);
        Err(JobError::CannotHandOver { drive, what: "become a bag", why }.into())
    })
}
