//! The files of the lost drive: which of their blocks the new disk lacks, and writing those.
//!
//! A file of several blocks has its own name only once it is whole, so none under its name has a gap.

use std::cell::Cell;
use std::ops::Range;
use std::pin::pin;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use manifest_core::{DrivePath, Extent, FileAttributes, Md5};
use manifest_io::companions::spare::{FoldedDrive, name_of};
use serde::{Deserialize, Serialize};

use super::progress::Progress;
use super::survivors::Survivors;
use crate::api::{BlobOutcome, BlobReport, Event, Failure, FailureKind, Fault, JobError, Phase};
use crate::base::disk::system;
use crate::base::records::{pack, unpack};
use crate::drive::read::{ChosenNodes, ManifestEntry, described, lacking_in};
use crate::drive::write::DriveWriter;
use crate::drive::{REBUILD_FOLDER, slashed};
use crate::jobs::repair::folders::restore_folders;
use crate::run::{Database, Job};
use crate::seal::write::is_zero_block;
use crate::spare::{Documents, Spare, Stream};

/// `left` counts the blocks that a file lacks. `wanted` has those, by their ends in the stream.
const TABLES: &str = "
    CREATE TABLE files (name INTEGER PRIMARY KEY, left, has_failed, file BLOB);
    CREATE TABLE wanted (end INTEGER PRIMARY KEY, length, offset, hash, name)";
const AT_ONCE: usize = 1024;
/// The pieces on the new disk give up their room after so many.
const PIECES_PER_SYNC: u64 = 16;

#[derive(Serialize, Deserialize)]
struct File {
    path: DrivePath,
    /// `None` for a side file.
    blob: Option<String>,
    length: u64,
    attributes: FileAttributes,
    place: Place,
}

/// Where a file is written.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Place {
    /// At its path, in one write.
    New,
    /// At its path, where a file is already.
    Mended,
    Apart,
}

struct Wanted {
    range: Range<u64>,
    extent: Extent,
    name: i64,
}

pub(super) struct Files<'a> {
    job: &'a Job,
    writer: &'a DriveWriter,
    documents: &'a Documents,
    pub nodes: ChosenNodes,
    table: Database,
    pub has_private_file: Cell<bool>,
}

impl<'a> Files<'a> {
    /// Writes nothing. If the disk `has_files`, it reads those.
    pub async fn plan(
        job: &'a Job,
        writer: &'a DriveWriter,
        documents: &'a Documents,
        stream: &Stream,
        has_files: bool,
    ) -> Result<Self, Fault> {
        let catalogue = documents.catalogue.as_ref();
        let nodes = ChosenNodes::of(&documents.drive, catalogue, job)?;
        let files = Self {
            job,
            writer,
            documents,
            nodes,
            table: Database::temporary(TABLES)?,
            has_private_file: Cell::new(false),
        };
        let add = async |entry: Result<_, JobError>| {
            let ManifestEntry { blob, list, facts, .. } = entry?;
            for side in list.side_files.iter().chain(blob.side_files.iter()) {
                let block = stream.find(name_of(&slashed(&side.path)), 0, side.hash)?;
                let extent = Extent::new(0, block.map_or(1, |it| it.length.into()), side.hash);
                let (path, attributes) = (side.path.clone(), FileAttributes::default());
                let file =
                    File { path, blob: None, length: extent.length, attributes, place: Place::New };
                files.add(file, &[extent], stream, has_files).await?;
            }
            let (path, name) = (blob.file.clone(), Some(blob.path.to_string()));
            let file = File {
                path,
                blob: name,
                length: blob.length,
                attributes: facts.for_file(),
                place: Place::New,
            };
            files.add(file, blob.content.extents(), stream, has_files).await
        };
        let entries = stream::iter(described(documents.drive.listed()?, catalogue)?);
        let all =
            entries.map(|entry| Box::pin(add(entry))).buffer_unordered(AT_ONCE).try_collect::<()>();
        job.reporter.unless_halted(all).await.ok_or_else(Fault::interrupted)??;
        Ok(files)
    }

    async fn add(
        &self,
        mut file: File,
        extents: &[Extent],
        stream: &Stream,
        has_files: bool,
    ) -> Result<(), Fault> {
        let name = name_of(&slashed(&file.path));
        if self.table.any("SELECT 1 FROM files WHERE name = ?", [name])? {
            return Ok(());
        }
        self.table.write("INSERT INTO files VALUES (?, 0, FALSE, NULL)", [name])?;
        if file.attributes.mode.is_some_and(|mode| mode.bits() & 0o044 != 0o044) {
            self.has_private_file.set(true);
        }
        let mut lacking = Vec::from_iter(
            extents.iter().filter(|it| it.length > 0 && !is_zero_block(it)).cloned(),
        );
        if lacking.len() > 1 || lacking.first().is_some_and(|only| only.length < file.length) {
            file.place = Place::Apart;
        }
        if has_files && self.writer.find_listed(&file.path)?.is_some() {
            file.place = Place::Mended;
        }
        if let Some(files) = self.writer.files().filter(|_| has_files && file.place != Place::New) {
            lacking = lacking_in(&self.job.workers, files, &file.written_at()?, lacking).await?;
        }
        for extent in &lacking {
            // One that the stream lacks is never written, and so fails its file.
            if let Some(block) = stream.find(name, extent.offset, extent.hash)? {
                let row =
                    (block.range().end, block.length, block.offset, block.hash.as_bytes(), name);
                self.table.write("INSERT OR IGNORE INTO wanted VALUES (?, ?, ?, ?, ?)", row)?;
            }
        }
        if file.blob.is_some() {
            self.job.reporter.plan(1, file.length);
        }
        let row = (lacking.len(), pack(&file)?, name);
        self.table.write("UPDATE files SET left = ?, file = ? WHERE name = ?", row)
    }

    /// The position of the first block that the disk lacks.
    pub fn first_wanted(&self) -> Result<Option<u64>, Fault> {
        Ok(self.wanted_after(0)?.map(|range| range.start))
    }

    fn wanted_after(&self, position: u64) -> Result<Option<Range<u64>>, Fault> {
        let query = "SELECT end - length, end FROM wanted WHERE end > ? ORDER BY end";
        self.table.row(query, [position], |row| Ok(row.get(0)?..row.get(1)?))
    }

    pub fn require_room(&self, progress: &Progress) -> Result<(), JobError> {
        let length =
            self.table.row("SELECT total(length) FROM wanted", [], |row| row.get::<_, f64>(0))?;
        // The pieces make way for the files.
        if progress.has_pieces() {
            Ok(())
        } else {
            progress.require_free(length.unwrap_or(0.0) as u64)
        }
    }

    pub fn has_failed(&self, path: &DrivePath) -> Result<bool, Fault> {
        self.table
            .any("SELECT 1 FROM files WHERE name = ? AND has_failed", [name_of(&slashed(path))])
    }

    /// Gives every file its outcome.
    pub async fn write(
        &self,
        survivors: &Survivors<'_>,
        progress: &Progress,
        lost: &FoldedDrive,
    ) -> Result<(), Fault> {
        if self.writer.is_real() {
            self.make_folders()?;
            self.write_blocks(survivors, progress, lost).await?;
        }
        let mut after = i64::MIN;
        let query = "SELECT file, name, left FROM files WHERE name >= ? AND left >= 0 AND NOT has_failed ORDER BY name";
        while let Some((file, name, left)) = self.table.row(query, [after], |row| {
            Ok((unpack::<File>(row)?, row.get(1)?, row.get::<_, u64>(2)?))
        })? {
            after = name;
            match left {
                _ if self.job.reporter.is_halted() => return Err(Fault::interrupted()),
                _ if !self.writer.is_real() => self.end(name, &file, Ok(BlobOutcome::Written))?,
                0 => self.finish(name, &file, file.place == Place::Mended).await?,
                _ => {
                    self.end(name, &file, Err(cannot_rebuild("the spare does not hold all of it")))?
                }
            }
        }
        Ok(())
    }

    fn make_folders(&self) -> Result<(), Fault> {
        let mut last_folder = String::new();
        for entry in self.documents.drive.listed()?.take_while(|_| !self.job.reporter.is_halted()) {
            let blob = entry?.blob;
            let (folder, _) = blob.file.as_str().rsplit_once('\\').unwrap_or_default();
            if folder != last_folder {
                restore_folders(self.writer, &self.nodes, &blob)?;
                folder.clone_into(&mut last_folder);
            }
        }
        Ok(())
    }

    /// One piece is worked out while the one before it is written.
    async fn write_blocks(
        &self,
        survivors: &Survivors<'_>,
        progress: &Progress,
        lost: &FoldedDrive,
    ) -> Result<(), Fault> {
        let Some(folder) = progress.pieces_to_write() else { return Ok(()) };
        let end = self
            .table
            .row("SELECT max(end) FROM wanted", [], |row| row.get(0))?
            .flatten()
            .unwrap_or(0);
        progress.remove_pieces(folder.numbers_of(&(0..end)).end..u64::MAX)?;
        self.job.reporter.begin(Phase::Rebuilding);
        let after = |position: u64| {
            let wanted = self.wanted_after(position)?;
            Ok::<_, Fault>(wanted.map(|range| range.start.max(position)))
        };
        let work_out = async |start: Option<u64>| {
            let Some(start) = start else { return Ok::<_, Fault>(None) };
            let number = start / folder.piece_length;
            let next = after(folder.range_of(number).end)?;
            let numbers = (number, next.map(|start| start / folder.piece_length));
            let (piece, doubt) =
                survivors.take_out(progress, numbers, &(start..end), Some(lost.key)).await?;
            let is_behind = piece.label.get(lost.key) != lost.generation;
            let doubt = doubt
                .or(is_behind
                    .then(|| format!("{} was not folded to its end", Spare::name_of(lost))));
            Ok(Some((piece.range.clone(), piece.into_data(end), doubt, next)))
        };
        let (mut current, mut carried) = (work_out(after(0)?).await?, Carried::default());
        let mut first_kept = 0;
        while let Some((range, data, doubt, next)) = current {
            let write = self.write_piece(&range, data, doubt, &mut carried);
            (current, ()) = futures::try_join!(work_out(next), write)?;
            let done = (range.end - carried.bytes.len() as u64) / folder.piece_length;
            let is_short_of_room = || {
                system::space(folder.tree.root())
                    .is_some_and(|it| it.free < 3 * folder.piece_length)
            };
            if progress.has_pieces() && (done >= first_kept + PIECES_PER_SYNC || is_short_of_room())
            {
                self.writer.sync().await?;
                progress.remove_pieces(first_kept..done)?;
                first_kept = done;
            }
        }
        Ok(())
    }

    async fn write_piece(
        &self,
        range: &Range<u64>,
        data: Bytes,
        doubt: Option<String>,
        carried: &mut Carried,
    ) -> Result<(), Fault> {
        let query = "SELECT end - length, end, offset, hash, name FROM wanted WHERE end > ?1
            AND end <= coalesce((SELECT min(end) FROM wanted WHERE end >= ?2), ?2) ORDER BY end";
        let blocks = self.table.rows(query, (range.start, range.end), |row| {
            let (start, end, offset, hash, name) = row.try_into()?;
            Ok(Wanted {
                range: start..end,
                extent: Extent::new(offset, end - start, Md5::from_bytes(hash)),
                name,
            })
        })?;
        let Carried { bytes: mut begun, doubt: earlier_doubt } = std::mem::take(carried);
        let doubt = doubt.or(earlier_doubt);
        let mut whole = Vec::new();
        for block in blocks.into_iter().filter(|block| block.range.start < range.end) {
            let place =
                |position: u64| (position.clamp(range.start, range.end) - range.start) as usize;
            let mut bytes = data.slice(place(block.range.start)..place(block.range.end));
            if block.range.start < range.start || block.range.end > range.end {
                begun.extend_from_slice(&bytes);
                if block.range.end > range.end {
                    *carried = Carried { bytes: begun, doubt: doubt.clone() };
                    break;
                }
                bytes = std::mem::take(&mut begun).into();
            }
            whole.push((block, bytes));
        }
        let write = |(block, bytes)| Box::pin(self.write_block(block, bytes, doubt.as_deref()));
        let all =
            pin!(stream::iter(whole).map(write).buffer_unordered(AT_ONCE).try_collect::<()>());
        self.job.reporter.unless_halted(all).await.ok_or_else(Fault::interrupted)?
    }

    async fn write_block(
        &self,
        Wanted { range, extent, name }: Wanted,
        bytes: Bytes,
        doubt: Option<&str>,
    ) -> Result<(), Fault> {
        let file: File = self
            .table
            .row("SELECT file FROM files WHERE name = ?", [name], unpack)?
            .ok_or_else(Fault::lost_work)?;
        let (job, length) = (self.job, extent.length);
        let write = async {
            let output = match file.place {
                Place::New => self.writer.create(&file.path, file.attributes),
                _ => self.writer.reopen(
                    &job.reporter,
                    &file.written_at()?,
                    file.length,
                    file.attributes,
                )?,
            };
            let output = output.ok_or_else(Fault::lost_work)?;
            let is_whole_file = file.place == Place::New;
            let is_intact = output
                .write_if_intact(&job.workers, range.start, (extent, bytes), is_whole_file)
                .await?;
            output.warn_of_attributes(&job.reporter);
            if is_intact {
                Ok(())
            } else {
                Err(cannot_rebuild(doubt.unwrap_or("the spare or a survivor was not whole")))
            }
        };
        let written = write.await;
        job.reporter.emit(Event::Advanced(length));
        let count =
            "UPDATE files SET left = left - 1 WHERE name = ? AND NOT has_failed RETURNING left";
        let Some(left) = self.table.row(count, [name], |row| row.get::<_, u64>(0))? else {
            return written
                .or_else(|fault| if let Fault::Blob(_) = fault { Ok(()) } else { Err(fault) });
        };
        match written {
            Ok(()) if left > 0 => Ok(()),
            Ok(()) if file.place == Place::New => self.end(name, &file, Ok(BlobOutcome::Written)),
            Ok(()) => self.finish(name, &file, false).await,
            Err(fault) => self.end(name, &file, Err(fault)),
        }
    }

    /// Gives a file that has all its blocks its length, its attributes and its name.
    async fn finish(&self, name: i64, file: &File, was_whole: bool) -> Result<(), Fault> {
        let finish = async {
            let path = file.written_at()?;
            if let Some(output) =
                self.writer.reopen(&self.job.reporter, &path, file.length, file.attributes)?
            {
                output.finish(self.job, 0, file.length).await?;
            }
            if file.place == Place::Apart {
                self.writer.rename(&path, &file.path)?;
                self.writer.adopt(&file.path)?;
            }
            Ok(if was_whole { BlobOutcome::AlreadyDone } else { BlobOutcome::Written })
        };
        self.end(name, file, finish.await)
    }

    fn end(
        &self,
        name: i64,
        file: &File,
        outcome: Result<BlobOutcome, Fault>,
    ) -> Result<(), Fault> {
        let row = (outcome.is_err(), name);
        self.table.write("UPDATE files SET left = -1, has_failed = ? WHERE name = ?", row)?;
        let reporter = &self.job.reporter;
        match (&file.blob, outcome) {
            (_, Err(fault @ Fault::Job(_))) => return Err(fault),
            (Some(blob), outcome) => reporter.record(
                blob,
                file.length,
                outcome.map(|it| BlobReport::new(blob, file.length, it)),
            ),
            (None, Err(Fault::Blob(failure))) => {
                reporter.reject(file.path.as_str(), BlobOutcome::Failed(failure))
            }
            (None, Ok(_)) => {}
        }
        Ok(())
    }
}

/// The start of a block that reaches into the next piece.
#[derive(Default)]
struct Carried {
    bytes: Vec<u8>,
    doubt: Option<String>,
}

impl File {
    fn written_at(&self) -> Result<DrivePath, Fault> {
        if self.place != Place::Apart {
            return Ok(self.path.clone());
        }
        Ok(DrivePath::new(format!("{REBUILD_FOLDER}/{:016x}", name_of(&slashed(&self.path))))?)
    }
}

fn cannot_rebuild(why: &str) -> Fault {
    Failure::new(FailureKind::Missing, format!("it cannot be rebuilt, since {why}")).into()
}
