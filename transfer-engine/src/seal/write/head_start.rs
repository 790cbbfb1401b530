//! Makes a drive's first sums and parity from the read that hashes its files in place.
//!
//! It leaves them in the staging folder, as an interrupted seal would. The seal that follows checks
//! them against the manifest and the files, and reads whatever they do not cover. So a head start
//! may give up at any point, and costs only time if it does.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use futures::channel::mpsc;
use futures::{Stream, StreamExt, stream};
use manifest_core::{DrivePath, Extent};
use manifest_io::companions::parity_index::{GroupHeader, SECTOR, body};

use super::checkpoint::Checkpoint;
use super::digest::{Digester, FilePieces};
use super::files::{FileWork, ListedFile};
use super::keep::new_tag;
use super::options::SealOptions;
use super::read::{READS_AT_ONCE, next_batch};
use super::sizes::parity_memory;
use crate::api::Fault;
use crate::base::disk::{FileStamp, system};
use crate::base::file_hasher::FileHasher;
use crate::base::threads::blocking;
use crate::drive::read::{empty_cache, has_seal};
use crate::drive::write::{DriveWriter, SealWriter};
use crate::drive::{SEAL_STAGING, slashed};
use crate::run::pipeline::{InputFile, KeepPieces, PathMatcher, Piece, Request};
use crate::run::{Database, Job, Origin, Shape, Traffic};
use crate::seal::parity::{Fingerprint, Geometry, GroupFolder, Half};

const TABLE: &str = "
    CREATE TABLE files (id INTEGER PRIMARY KEY, path TEXT, version BLOB, changed INTEGER, sum BLOB);
    CREATE INDEX by_path ON files (path)";

/// The side files need a group of their own after a head start, which is not worth it for less data.
const LEAST_SECTORS: u64 = (32 << 20) / SECTOR as u64;
/// The manifest, the job's state and the rest of the seal come later, and must find room.
const ROOM_PER_FILE: u64 = 4 << 10;
const ROOM_PER_DRIVE: u64 = 64 << 20;

/// The files that are to be block blobs where they lie.
#[derive(Clone, Copy, Default)]
pub(crate) struct InPlaceTotal {
    files: u64,
    sectors: u64,
}

impl InPlaceTotal {
    pub fn add_file(&mut self, length: u64) {
        self.files += 1;
        self.sectors = self.sectors.saturating_add(length.div_ceil(SECTOR as u64));
    }
}

/// Takes the files that are to be read. The head start ends when all clones are dropped.
#[derive(Clone)]
pub(crate) struct HeadStartQueue(mpsc::UnboundedSender<Order>);

struct Order {
    path: String,
    input: Arc<InputFile>,
    stamp: FileStamp,
    parts: Vec<Vec<Range<u64>>>,
    hashes: mpsc::UnboundedSender<Result<Vec<Extent>, Fault>>,
}

/// One part of a file.
struct Step {
    id: i64,
    order: Arc<Order>,
    index: usize,
}

impl HeadStartQueue {
    /// Has a block blob's file read after those before it, and gives the hashes of each part.
    pub fn read(
        &self,
        path: &DrivePath,
        origin: &Origin,
        shape: &Shape,
    ) -> Option<impl Stream<Item = Result<Vec<Extent>, Fault>> + use<>> {
        let (input, stamp) = origin.file().filter(|_| !shape.is_pages())?.for_seal()?;
        let (hashes, receiver) = mpsc::unbounded();
        let parts = shape.parts().map(<[_]>::to_vec).collect();
        self.0.unbounded_send(Order { path: slashed(path), input, stamp, parts, hashes }).ok()?;
        Some(receiver)
    }
}

pub(crate) struct HeadStart<'a> {
    job: &'a Job,
    writer: SealWriter,
    files: Arc<PathMatcher>,
    table: Database,
    /// `None` once it has given up.
    digester: Option<Digester>,
    /// The blocks so far of the file that is being read.
    blocks: Vec<Extent>,
}

impl<'a> HeadStart<'a> {
    /// `None` if it would gain nothing for so many files and sectors, or might take room that is
    /// needed. The workers must be idle.
    pub async fn new(
        job: &'a Job,
        drive: &DriveWriter,
        options: &SealOptions,
        InPlaceTotal { files: count, sectors }: InPlaceTotal,
    ) -> Result<Option<Self>, Fault> {
        let (Some(writer), Some(files)) = (SealWriter::of(drive), drive.files()) else {
            return Ok(None);
        };
        let parity = options.parity_after(None);
        let geometry = Geometry::plan(parity, sectors, parity_memory(job.options.memory), 0);
        let needed =
            2 * geometry.map_or(0, |it| it.length(0)) + count * ROOM_PER_FILE + ROOM_PER_DRIVE;
        let has_room = system::space(files.tree.root()).is_some_and(|space| space.free > needed);
        // A history needs other hashes too.
        if sectors < LEAST_SECTORS || !has_room || has_seal(&files.tree) || options.handover().mhl {
            return Ok(None);
        }
        writer.clear_staging()?;
        empty_cache(&files.tree).await;
        job.workers.restart(Traffic::Sealing.budget(job.options.memory)).await;
        let digester = Some(Digester::new(&job.reporter, &writer, geometry, 1, new_tag()));
        let table = Database::temporary(TABLE)?;
        Ok(Some(Self { job, writer, files: files.clone(), table, digester, blocks: Vec::new() }))
    }

    /// Runs `list`, and reads the files that it queues.
    pub async fn beside(mut self, list: impl AsyncFnOnce(HeadStartQueue)) {
        let (job, (queue, orders)) = (self.job, mpsc::unbounded());
        futures::join!(list(HeadStartQueue(queue)), self.read(orders));
        if !job.reporter.is_halted()
            && let Err(fault) = self.finish().await
        {
            tracing::info!(?fault, "the seal will read the files again");
        }
    }

    async fn read(&mut self, orders: impl Stream<Item = Order>) {
        let job = self.job;
        let steps = orders.zip(stream::iter(1..)).flat_map(|(order, id)| {
            let (count, order) = (order.parts.len(), Arc::new(order));
            stream::iter((0..count).map(move |index| Step { id, order: order.clone(), index }))
        });
        let read = async |step: Step| {
            let Order { input, parts, hashes, .. } = &*step.order;
            if hashes.is_closed() {
                return (step, Err(Fault::lost_work()));
            }
            let request = Request::new(step.id as u64, parts[step.index].clone());
            let pieces = Origin::File(input.clone()).read(&job.workers, request, KeepPieces).await;
            (step, pieces)
        };
        let mut reads = pin!(steps.map(read).buffered(READS_AT_ONCE).fuse());
        let length_of = |(_, pieces): &(Step, Result<Vec<Piece>, Fault>)| {
            pieces.iter().flatten().map(|piece| piece.length).sum()
        };
        while let Some(batch) = next_batch(job, &mut reads, length_of).await {
            let mut parts = Vec::new();
            for (step, pieces) in batch {
                match self.take(&step, pieces) {
                    Ok(part) => parts.push(part),
                    Err(_) => self.digester = None,
                }
            }
            if self.digest(parts).await.is_err() {
                self.digester = None;
            }
        }
    }

    /// Hands a part's hashes to the listing, and returns what the digester is to get of it.
    fn take(&mut self, step: &Step, read: Result<Vec<Piece>, Fault>) -> Result<FilePieces, Fault> {
        let Order { path, input, stamp, parts, hashes } = &*step.order;
        let hashed = read.as_ref().map(|pieces| Vec::from_iter(pieces.iter().map(Piece::extent)));
        let _ = hashes.unbounded_send(hashed.clone().map_err(Fault::clone));
        let blocks = hashed.map_err(Fault::clone)?;
        if step.index == 0 {
            self.blocks.clear();
        }
        self.blocks.extend_from_slice(&blocks);
        let is_last = step.index + 1 == parts.len();
        if is_last {
            let version = ListedFile::of_blocks(path.clone(), stamp.length, &self.blocks)
                .version(Some(*stamp))?;
            let row = (step.id, path, version, stamp.changed);
            self.table.write("INSERT INTO files VALUES (?, ?, ?, ?, NULL)", row)?;
        }
        let listing = ListedFile::of_blocks(path.clone(), stamp.length, &blocks);
        let file = FileWork {
            id: step.id,
            unprotected: listing.worth_parity(),
            listing,
            // It is known only at the file's end, so the groups get their fingerprints last.
            version: [0; 16],
            // A file without a sum is read back by the seal.
            hasher: input.came_from_disk().then(FileHasher::default),
            is_repeat: false,
        };
        Ok(FilePieces { file: Arc::new(file), pieces: read?, is_last })
    }

    async fn digest(&mut self, parts: Vec<FilePieces>) -> Result<(), Fault> {
        let Some(mut digester) = self.digester.take() else { return Ok(()) };
        let (digested, digester) = blocking(move || (digester.add(&parts), digester)).await;
        for (id, sum) in digested?.sums {
            self.table.write("UPDATE files SET sum = ? WHERE id = ?", (sum.0, id))?;
        }
        self.digester = Some(digester);
        Ok(())
    }

    async fn finish(self) -> Result<(), Fault> {
        if let Some(groups) = self.digester.and_then(|digester| digester.groups) {
            blocking(move || groups.finish_early()).await?;
        }
        let folder = GroupFolder::new(&self.files, SEAL_STAGING, None);
        for group in (1..).map_while(|number| folder.open(number)) {
            let mut fingerprint = Fingerprint::default();
            for member in group.members() {
                let query = "SELECT version FROM files WHERE path = ?";
                let version = self.table.row(query, [&member.path], |row| row.get(0))?;
                fingerprint.add(version.unwrap_or_default(), &member.range);
            }
            let header = GroupHeader { fingerprint: fingerprint.finish(), ..group.header };
            for half in Half::BOTH {
                let name = half.file_name(header.number);
                self.writer.edit(&name, |file| renew_index(file, half, &header))?;
            }
        }
        Checkpoint::save_head_start(&self.writer, &self.table)
    }
}

/// Gives each whole sector of a group's index this header.
fn renew_index(file: &File, half: Half, header: &GroupHeader) -> io::Result<()> {
    let start = half.index_start(header) * SECTOR as u64;
    let mut index = vec![[0; SECTOR]; header.index_sectors() as usize];
    system::read_at(file, start, index.as_flattened_mut())?;
    for sector in &mut index {
        if let Some((_, place)) = GroupHeader::of_sector(sector) {
            *sector = header.index_sector(place as u32, body(sector));
        }
    }
    system::write_at(file, start, index.as_flattened())
}
