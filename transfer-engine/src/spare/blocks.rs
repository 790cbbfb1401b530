//! Reads the blocks of a stream from a drive that is at hand.
//!
//! A block is looked for in its own file, then in the seal, and last in other files with its hash
//! and in what was set aside. It counts only if it has its hash.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;

use bytes::Bytes;
use futures::{StreamExt, stream};
use manifest_core::{DrivePath, Extent};
use manifest_io::companions::spare::{Block, name_of};

use super::pieces::SparePiece;
use crate::api::Fault;
use crate::drive::read::each_set_aside;
use crate::drive::write::without_marks;
use crate::drive::{local_path, slashed};
use crate::run::pipeline::{InputFile, KeepPieces, Request};
use crate::run::{Database, Job, Origin};
use crate::seal::read::OpenDrive;

const TABLES: &str = "
    CREATE TABLE listed (hash, name, offset, path TEXT, PRIMARY KEY (hash, name, offset)) WITHOUT ROWID;
    CREATE TABLE set_aside (name, path TEXT, PRIMARY KEY (name, path)) WITHOUT ROWID";
const READS_AT_ONCE: usize = 1024;
/// Files with the same bytes may be many, and are not all damaged.
const MAX_STAND_INS: usize = 4;

pub(crate) struct DriveBlocks {
    pub open: OpenDrive,
    table: Database,
    knows_set_aside: Cell<bool>,
    /// The block that reached beyond the last piece, by its position.
    last: RefCell<Option<(u64, Bytes)>>,
    /// How many blocks the seal has healed.
    pub healed: Cell<u64>,
}

impl DriveBlocks {
    pub fn of(job: &Job, open: OpenDrive) -> Result<Self, Fault> {
        let table = Database::temporary(TABLES)?;
        let add = |file: &DrivePath, offset: u64, hash: &[u8; 16]| {
            let row = (hash, name_of(&slashed(file)), offset, file.as_str());
            table.write("INSERT OR IGNORE INTO listed VALUES (?, ?, ?, ?)", row)
        };
        for entry in open.drive.listed()?.take_while(|_| !job.reporter.is_halted()) {
            let entry = entry?;
            for extent in entry.blob.content.extents() {
                add(&entry.blob.file, extent.offset, extent.hash.as_bytes())?;
            }
            for file in entry.list.side_files.iter().chain(entry.blob.side_files.iter()) {
                add(&file.path, 0, file.hash.as_bytes())?;
            }
        }
        let (knows_set_aside, last, healed) = Default::default();
        Ok(Self { open, table, knows_set_aside, last, healed })
    }

    /// XORs blocks into a piece. Returns those that the drive no longer has.
    pub async fn toggle(
        &self,
        job: &Job,
        piece: &RefCell<SparePiece>,
        blocks: Vec<Block>,
    ) -> Result<Vec<Block>, Fault> {
        let (last, end) = (self.last.take(), piece.borrow().range.end);
        let toggle = async |block: Block| {
            let bytes = match &last {
                Some((position, bytes)) if *position == block.position => bytes.clone(),
                _ => match self.read(job, &block).await? {
                    Some(bytes) => bytes,
                    None => return Ok(Some(block)),
                },
            };
            piece.borrow_mut().toggle(block.position, &bytes);
            if block.range().end > end {
                // The workers' buffer must be free for the next reads.
                self.last.replace(Some((block.position, Bytes::copy_from_slice(&bytes))));
            }
            Ok::<_, Fault>(None)
        };
        let mut results = stream::iter(blocks)
            .map(|block| Box::pin(toggle(block)))
            .buffer_unordered(READS_AT_ONCE);
        let mut missing = Vec::new();
        while let Some(result) =
            job.reporter.unless_halted(results.next()).await.ok_or_else(Fault::interrupted)?
        {
            missing.extend(result?);
        }
        Ok(missing)
    }

    /// The path of the file that the drive lists a block in.
    pub fn file_of(&self, block: &Block) -> Result<Option<DrivePath>, Fault> {
        let query = "SELECT path FROM listed WHERE (hash, name, offset) = (?, ?, ?)";
        let key = (block.hash.as_bytes(), block.name, block.offset);
        let path: Option<String> = self.table.row(query, key, |row| row.get(0))?;
        Ok(path.map(DrivePath::new).transpose()?)
    }

    async fn read(&self, job: &Job, block: &Block) -> Result<Option<Bytes>, Fault> {
        let own = self.file_of(block)?;
        if let Some(file) = &own
            && let Some(bytes) = self.read_at(job, block, local_path(file), block.offset).await?
        {
            return Ok(Some(bytes));
        }
        Box::pin(self.look_further(job, block, own)).await
    }

    async fn look_further(
        &self,
        job: &Job,
        block: &Block,
        own: Option<DrivePath>,
    ) -> Result<Option<Bytes>, Fault> {
        let query = "SELECT path, offset FROM listed WHERE hash = ? AND name != ? LIMIT ?";
        let key = (block.hash.as_bytes(), block.name, MAX_STAND_INS);
        let mut places = Vec::from_iter(own.clone().map(|file| (file, block.offset)));
        for (path, offset) in self.table.rows(query, key, |row| <(String, u64)>::try_from(row))? {
            places.push((DrivePath::new(path)?, offset));
        }
        for (file, offset) in places {
            if Some(&file) != own.as_ref()
                && let Some(bytes) = self.read_at(job, block, local_path(&file), offset).await?
            {
                return Ok(Some(bytes));
            }
            let extent = Extent::new(offset, block.length.into(), block.hash);
            if let Some(healer) = self.open.healer()
                && let Some(piece) = healer.pieces(&file, &[extent]).await?.pop()
            {
                self.healed.update(|count| count + 1);
                return Ok(Some(piece.data));
            }
        }
        for path in self.set_aside_as(job, block.name)? {
            if let Some(bytes) = self.read_at(job, block, path.into(), block.offset).await? {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    async fn read_at(
        &self,
        job: &Job,
        block: &Block,
        path: PathBuf,
        offset: u64,
    ) -> Result<Option<Bytes>, Fault> {
        let file = Origin::File(InputFile::growing(&self.open.drive.files, path));
        let extent = Extent::new(offset, block.length.into(), block.hash);
        let read =
            file.read(&job.workers, Request::of_extents(block.position, &[extent]), KeepPieces);
        match read.await.map_err(|fault| job.reporter.escalate(fault)) {
            Ok(mut pieces) => Ok(pieces.pop().filter(|it| it.hash == block.hash).map(|it| it.data)),
            Err(Fault::Blob(_)) => Ok(None),
            Err(fault) => Err(fault),
        }
    }

    /// The files that were set aside from the path with this name.
    fn set_aside_as(&self, job: &Job, name: i64) -> Result<Vec<String>, Fault> {
        if !self.knows_set_aside.replace(true) {
            each_set_aside(&self.open.drive.files.tree, &job.reporter, |file, old_path| {
                for old_path in [old_path, &without_marks(old_path)] {
                    let add = "INSERT OR IGNORE INTO set_aside VALUES (?, ?)";
                    self.table.write(add, (name_of(old_path), slashed(file)))?;
                }
                Ok(())
            })?;
        }
        self.table.rows("SELECT path FROM set_aside WHERE name = ?", [name], |row| row.get(0))
    }
}
