//! Repairs one blob on a drive: finds what is wrong with it, and takes that from the seal or a
//! supply.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use manifest_core::{Blob, Content, Extent, FileTime, Md5, SideFile};
use manifest_io::mtime;

use super::copies::OtherCopies;
use super::folders::restore_folders;
use super::logged::failed_ranges;
use super::originals::Originals;
use super::read_back::ReadBack;
use super::rebuild::rebuild_side_file;
use crate::api::{BlobOutcome, BlobReport, Failure, FailureKind, Fault, Remedy};
use crate::base::disk::{Cursor, if_found};
use crate::base::ranges;
use crate::drive::local_path;
use crate::drive::read::{ChosenNodes, ListedFiles, ManifestEntry, SideFileReader};
use crate::drive::write::{DriveWriter, OutputFile, WritePieces};
use crate::run::client::{Store, blob_report};
use crate::run::pipeline::{InputFile, SLAB_LENGTH, Sink};
use crate::run::{Job, Origin, Progress, groups};
use crate::seal::read::OpenDrive;
use crate::store::backend::{BlobInfo, ListQuery, Listed};

pub(super) struct DriveRepairer<'a> {
    pub job: &'a Job,
    pub open: &'a OpenDrive,
    pub writer: &'a DriveWriter,
    pub nodes: ChosenNodes,
    pub store: Option<Rc<Store>>,
    pub sources: Originals,
    pub copies: OtherCopies,
    pub side_files: SideFileReader,
    pub read_back: ReadBack<'a>,
    /// It is made only if a file turns out to have another spelling than its entry.
    pub listed_files: RefCell<Option<ListedFiles>>,
}

/// What is still wrong with one blob on the drive.
struct BlobDamage<'a> {
    entry: &'a ManifestEntry,
    file: FileLength,
    extents: RefCell<Vec<Extent>>,
    side_files: RefCell<Vec<&'a SideFile>>,
}

#[derive(Clone, Copy, PartialEq)]
enum FileLength {
    Right,
    ShortOrMissing,
    /// Somebody has added to the file, so it is not cut back but set aside, and made anew.
    Long,
}

/// Where good bytes are, and what else is known there of the blob.
struct Supply {
    origin: Origin,
    stored: Option<Rc<BlobInfo>>,
    modified: Option<SystemTime>,
}

impl DriveRepairer<'_> {
    pub async fn repair(
        &self,
        entry: &ManifestEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobReport, Fault> {
        let blob = &entry.blob;
        let damage = self.examine(entry, progress).await?;
        let is_file_whole = damage.file == FileLength::Right && damage.extents.borrow().is_empty();
        if is_file_whole && damage.side_files.borrow().is_empty() {
            return Ok(blob_report(blob, &blob.path, BlobOutcome::Verified));
        }
        if !is_file_whole {
            self.require_own_file(blob)?;
            restore_folders(self.writer, &self.nodes, blob)?;
        }
        let extents = damage.extents.borrow().clone();
        let side_files = damage.side_files.borrow().clone();
        self.restore_side_files(&damage, None)?;
        self.heal(&damage).await?;
        let needs_bytes = damage.file == FileLength::Long || !damage.extents.borrow().is_empty();
        if needs_bytes || !damage.side_files.borrow().is_empty() {
            let mut repaired = self.repair_from_supplies(&damage).await;
            if matches!(repaired, Err(Fault::Blob(_))) && self.repair_from_copies(&damage).await? {
                repaired = Ok(());
            }
            match repaired {
                // Without the bytes to write, all that a missing supply leaves undone is a side file.
                Err(Fault::Blob(_))
                    if damage.file != FileLength::Long && damage.extents.borrow().is_empty() => {}
                result => result?,
            }
        }
        if !is_file_whole && let Some(output) = self.reopen(entry)? {
            output.finish(self.job, entry.priority, blob.length).await?;
        }
        for file in damage.side_files.borrow().iter() {
            self.sources.note_unresolved(&file.path);
        }
        require_side_files(&damage)?;
        if self.writer.is_real() {
            self.read_back.check(entry, &extents, &side_files).await?;
        }
        Ok(blob_report(blob, &blob.path, BlobOutcome::Repaired))
    }

    fn reopen(&self, entry: &ManifestEntry) -> Result<Option<Arc<OutputFile>>, Fault> {
        let mut attributes = entry.facts.for_file();
        if attributes.modified.is_none()
            && let Ok(listed) = self.side_files.attributes(&self.job.reporter, entry)
        {
            attributes.modified = mtime::of(&listed.metadata).map(FileTime::from);
        }
        self.writer.reopen(&self.job.reporter, &entry.blob.file, entry.blob.length, attributes)
    }

    /// A file in another letter case stands in for a missing one, but not if it has another
    /// blob's bytes.
    fn require_own_file(&self, blob: &Blob) -> Result<(), Fault> {
        if self.writer.find(&blob.file)?.is_some() || self.writer.find_listed(&blob.file)?.is_none()
        {
            return Ok(());
        }
        let mut listed = self.listed_files.borrow_mut();
        let listed = match &mut *listed {
            Some(listed) => listed,
            unmade => unmade.insert(ListedFiles::of(&self.open.drive)?),
        };
        for other in listed.rivals_of(blob)? {
            if self.writer.find(&other.parse()?)?.is_some() {
                let message = format!(
                    "{} is missing, and a repair would write to {other}, which is another blob's \
                     file; create the missing file empty, and run the command again",
                    blob.file
                );
                return Err(Failure::new(FailureKind::Missing, message).into());
            }
        }
        Ok(())
    }

    async fn examine<'a>(
        &self,
        entry: &'a ManifestEntry,
        progress: &Progress<'_>,
    ) -> Result<BlobDamage<'a>, Fault> {
        let blob = &entry.blob;
        let path = local_path(&blob.file);
        let opened = if_found(self.open.drive.files.open(&mut Cursor::default(), &path));
        let opened =
            opened.map_err(|error| Failure::io(&self.open.drive.path_of(&path), &error))?;
        let length = opened.map(|(_, stamp)| stamp.length);
        let file = match length {
            Some(length) if length == blob.length => FileLength::Right,
            Some(length) if length > blob.length => FileLength::Long,
            _ => FileLength::ShortOrMissing,
        };
        if file != FileLength::Right && blob.content == Content::Unlisted && blob.length > 0 {
            return Err(Failure::refused("the manifest has no hashes to repair the file by").into());
        }
        let mut extents = blob.content.extents().to_vec();
        if file == FileLength::Right
            && let Some(failed) = entry.logged.as_deref().and_then(failed_ranges)
        {
            extents.retain(|extent| ranges::overlaps(&failed, &extent.range()));
        }
        if file != FileLength::Long {
            extents = self.damaged(entry, &extents, length.unwrap_or(0), progress).await?;
        }
        if let (Content::Pages(pages), true) = (&blob.content, self.open.had_clean_holes())
            && file == FileLength::Right
        {
            extents.extend(self.lost_zeros(entry, pages).await?);
            extents.sort_by_key(|extent| extent.offset);
        }
        let named = entry.list.side_files.iter().chain(blob.side_files.iter());
        let side_files = named.filter(|file| !self.side_files.is_intact(file)).collect();
        Ok(BlobDamage {
            entry,
            file,
            extents: RefCell::new(extents),
            side_files: RefCell::new(side_files),
        })
    }

    /// The suspects that the file, of `length` bytes, does not have or cannot give.
    async fn damaged(
        &self,
        entry: &ManifestEntry,
        suspects: &[Extent],
        length: u64,
        progress: &Progress<'_>,
    ) -> Result<Vec<Extent>, Fault> {
        let (present, cut_off) =
            suspects.split_at(suspects.partition_point(|extent| extent.range().end <= length));
        let damaged = RefCell::new(cut_off.to_vec());
        let file = Origin::File(InputFile::listed(
            &self.open.drive.files,
            local_path(&entry.blob.file),
            length,
        ));
        let check = async |group: &[Extent]| {
            let found = match file
                .damaged(&self.job.workers, entry.priority, group, |bytes| progress.advance(bytes))
                .await
            {
                // Writing over an unreadable sector is how a disk replaces it.
                Err(Fault::Blob(_)) => group.to_vec(),
                found => found?,
            };
            damaged.borrow_mut().extend(found);
            Ok::<_, Fault>(())
        };
        self.job.workers.each_part(groups(present, |extent| extent.length), check).await?;
        let mut damaged = damaged.into_inner();
        damaged.sort_by_key(|extent| extent.offset);
        Ok(damaged)
    }

    /// The holes of a page blob that are no longer zeros, as extents to be restored like any other.
    async fn lost_zeros(
        &self,
        entry: &ManifestEntry,
        pages: &[Extent],
    ) -> Result<Vec<Extent>, Fault> {
        let file = Origin::File(self.open.drive.file_of(&entry.blob));
        let stray =
            file.stray_ranges(&self.job.workers, entry.priority, entry.blob.length, pages).await?;
        let mut extents = Vec::new();
        for part in stray.into_iter().flat_map(|range| ranges::cut(range, SLAB_LENGTH)) {
            let length = part.end - part.start;
            extents.push(Extent::new(part.start, length, Md5::of(&vec![0; length as usize])));
        }
        Ok(extents)
    }

    /// Writes the extents that the seal has. A file that has grown is no case for it.
    async fn heal(&self, damage: &BlobDamage<'_>) -> Result<(), Fault> {
        let ManifestEntry { priority, blob, .. } = damage.entry;
        let Some(healer) = self.open.healer().filter(|_| damage.file != FileLength::Long) else {
            return Ok(());
        };
        let mut unhealed = Vec::new();
        for group in groups(&damage.extents.take(), |extent| extent.length) {
            let pieces = healer.pieces(&blob.file, group).await?;
            let is_lost =
                |extent: &&Extent| pieces.iter().all(|piece| piece.offset != extent.offset);
            unhealed.extend(group.iter().filter(is_lost).cloned());
            if !pieces.is_empty()
                && let Some(output) = self.reopen(damage.entry)?
            {
                let sink = WritePieces {
                    output,
                    leaves_holes: false,
                    is_in_order: false,
                    is_whole_file: false,
                    twins: Vec::new(),
                };
                self.job.workers.call(*priority, move |cursor| sink.take(pieces, cursor)).await?;
            }
        }
        damage.extents.replace(unhealed);
        Ok(())
    }

    /// Tries the original file, or each stored blob that an import may have made of this one.
    async fn repair_from_supplies(&self, damage: &BlobDamage<'_>) -> Result<(), Fault> {
        let ManifestEntry { priority, blob, .. } = damage.entry;
        if self.open.healer().is_some() && self.store.is_none() && self.sources.is_empty() {
            return Err(beyond_the_seal(damage).into());
        }
        let Some(store) = &self.store else {
            let needed = damage.extents.borrow().clone();
            let original = self
                .sources
                .find(&self.job.workers, *priority, blob, &needed)
                .await
                .map_err(|fault| explained(fault, damage))?;
            let modified = Some(original.stamp.modified);
            return self
                .repair_from(damage, Supply { origin: original.origin, stored: None, modified })
                .await;
        };
        let from_blob = async |stored: BlobInfo| {
            let stored = Rc::new(stored);
            let origin = Origin::Blob(store.clone(), stored.clone());
            self.repair_from(damage, Supply { origin, stored: Some(stored), modified: None }).await
        };
        let repaired = match find_snapshot(store, blob).await? {
            Some(snapshot) => from_blob(snapshot).await,
            None => store.find_copy(blob, damage.entry.history.rank, from_blob).await,
        };
        repaired.map_err(|fault| explained(fault, damage))
    }

    /// Returns whether other copies of the drive, damaged as they may be, had all that was left.
    async fn repair_from_copies(&self, damage: &BlobDamage<'_>) -> Result<bool, Fault> {
        if self.copies.is_empty() || damage.file == FileLength::Long {
            return Ok(false);
        }
        let mut left = Vec::new();
        for extent in damage.extents.take() {
            let found = self.copies.block(self.job, self.open, &damage.entry.blob, &extent).await?;
            let output = if found.is_some() { self.reopen(damage.entry)? } else { None };
            match (found, output) {
                (Some(bytes), Some(output)) => {
                    let (workers, priority) = (&self.job.workers, damage.entry.priority);
                    output.write_if_intact(workers, priority, (extent, bytes), false).await?;
                }
                (Some(_), None) => {}
                (None, _) => left.push(extent),
            }
        }
        damage.extents.replace(left);
        Ok(damage.extents.borrow().is_empty())
    }

    /// Fails if any damage is left that this supply could not mend.
    async fn repair_from(&self, damage: &BlobDamage<'_>, supply: Supply) -> Result<(), Fault> {
        let ManifestEntry { priority, .. } = damage.entry;
        self.restore_side_files(damage, Some(&supply))?;
        let needed = damage.extents.borrow().clone();
        if damage.file == FileLength::Long {
            // The file leaves its place only for a replacement that is known to be whole.
            let origin = &supply.origin;
            origin.require_intact(
                &origin.damaged(&self.job.workers, *priority, &needed, |_| {}).await?,
            )?;
        }
        let mut unmatched = Vec::new();
        if (damage.file == FileLength::Long || !needed.is_empty())
            && let Some(output) = self.reopen(damage.entry)?
        {
            unmatched = output.copy_matching(self.job, *priority, &supply.origin, &needed).await?;
        }
        damage.extents.replace(unmatched);
        supply.origin.require_intact(&damage.extents.borrow())?;
        Ok(require_side_files(damage)?)
    }

    /// Writes those of the lost side files that can be found or made again.
    fn restore_side_files(
        &self,
        damage: &BlobDamage<'_>,
        supply: Option<&Supply>,
    ) -> Result<(), Fault> {
        let stored = supply.and_then(|supply| supply.stored.as_deref());
        let modified = supply.and_then(|supply| supply.modified);
        let mut still_lost = Vec::new();
        for &file in damage.side_files.borrow().iter() {
            let rebuilt = || rebuild_side_file(file, &damage.entry.blob, stored, modified);
            let mut drives = std::iter::once(self.open).chain(self.copies.drives());
            let healed = || drives.find_map(|open| open.heal_side_file(&self.job.reporter, file));
            match self.sources.side_file(file).or_else(rebuilt).or_else(healed) {
                Some(bytes) => {
                    self.writer.write_side_file(&self.job.reporter, &file.path, &bytes)?
                }
                None => still_lost.push(file),
            }
        }
        damage.side_files.replace(still_lost);
        Ok(())
    }
}

fn require_side_files(damage: &BlobDamage<'_>) -> Result<(), Failure> {
    let Some(file) = damage.side_files.borrow().first().copied() else { return Ok(()) };
    let message = format!("{} is damaged or missing, and nothing found has its MD5", file.path);
    Err(Failure::new(FailureKind::Damaged, message))
}

fn beyond_the_seal(damage: &BlobDamage<'_>) -> Failure {
    let file = &damage.entry.blob.file;
    if damage.file == FileLength::Long {
        let message = format!(
            "{file} is longer than the manifest says, and was left as it is; if you changed it on \
             purpose, prepare the drive again"
        );
        return Failure::new(FailureKind::WrongLength, message).remedy(Remedy::GiveOriginals);
    }
    let message = format!("{file} has more damage than the seal can heal");
    let mut failure = Failure::new(FailureKind::Damaged, message).remedy(Remedy::GiveOriginals);
    failure.offset = damage.extents.borrow().first().map(|first| first.offset);
    failure
}

/// A file that has grown is more likely edited than damaged, and its owner needs to know.
fn explained(fault: Fault, damage: &BlobDamage<'_>) -> Fault {
    match fault {
        Fault::Blob(mut failure)
            if damage.file == FileLength::Long && failure.kind == FailureKind::Missing =>
        {
            failure.message += ". The drive's file is longer than the manifest says, and was left as it is; \
                if you changed it on purpose, prepare the drive again";
            failure.into()
        }
        fault => fault,
    }
}

/// The snapshot that a blob of an export was taken from, if the store still has it.
async fn find_snapshot(store: &Store, blob: &Blob) -> Result<Option<BlobInfo>, Fault> {
    let (Some(wanted), true) = (&blob.snapshot, store.capabilities.snapshots()) else {
        return Ok(None);
    };
    let mut query = ListQuery::new(blob.path.container(), blob.path.name());
    query.snapshots = true;
    loop {
        let page = store.call(0, async || store.backend.list(&query).await).await?;
        for entry in page.entries {
            match entry {
                _ if entry.name() != blob.path.name() => return Ok(None),
                Listed::Blob(found)
                    if found.snapshot.as_ref().is_some_and(|at| at.is_same_time(wanted)) =>
                {
                    return Ok(if found.length == blob.length { Some(*found) } else { None });
                }
                _ => {}
            }
        }
        let Some(marker) = page.next else { return Ok(None) };
        query.marker = Some(marker);
    }
}
