//! A drive's stream: where each of its blocks lies, and in which generations.
//!
//! A block never moves. New ones go to the end, and one that leaves is marked until no piece holds it.

use std::ops::Range;

use manifest_core::{Extent, Md5};
use manifest_io::companions::spare::{Block, FoldedDrive, Generation};
use rusqlite::Row;

use super::disk::Spare;
use super::writer::BundleOutput;
use crate::api::{Fault, Warning};
use crate::base::ranges;
use crate::run::{Database, Reporter};

/// Blocks do not overlap, so their ends are in the order of their positions.
const TABLE: &str = "
    CREATE TABLE blocks (end INTEGER PRIMARY KEY, name, offset, length, added, removed, hash, is_listed);
    CREATE INDEX by_name ON blocks (name, offset)";
const SELECT: &str = "SELECT end - length, name, offset, length, added, removed, hash FROM blocks";

pub(crate) struct Stream {
    table: Database,
    length: u64,
    /// Whether its index on the spare had to be healed.
    pub(super) is_healed: bool,
}

impl Stream {
    pub(super) fn new() -> Result<Self, Fault> {
        Ok(Self { table: Database::temporary(TABLE)?, length: 0, is_healed: false })
    }

    /// Reads a drive's index. If that is damaged, the fault is no job's.
    pub fn load(reporter: &Reporter, spare: &Spare, drive: &FoldedDrive) -> Result<Self, Fault> {
        let (mut stream, bundle) = (Self::new()?, spare.open_bundle(&drive.index)?);
        for file in &bundle.healed {
            stream.is_healed = true;
            reporter.warn(Warning::SpareHealed { file: file.clone() });
        }
        let mut input = bundle.unpacked();
        while let Some(block) = Block::read(&mut input).map_err(|error| spare.invalid(error))? {
            if block.position < stream.length || block.range().end > drive.length {
                return Err(spare.invalid(std::io::Error::other("an index is out of order")));
            }
            if reporter.is_halted() {
                return Err(Fault::interrupted());
            }
            stream.push(&block, false)?;
        }
        Ok(stream)
    }

    pub(super) fn write(&self, output: &mut BundleOutput) -> Result<(), Fault> {
        self.each("TRUE", |block| block.write(output).map_err(Fault::temporary))
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    fn push(&mut self, block: &Block, is_listed: bool) -> Result<(), Fault> {
        let Block { name, offset, length, added, removed, hash, .. } = *block;
        self.length = block.range().end;
        let row = (self.length, name, offset, length, added, removed, hash.as_bytes(), is_listed);
        self.table.write("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
    }

    /// Notes that the drive has a block now, which is added in this generation if it is new.
    pub(super) fn list(
        &mut self,
        name: i64,
        extent: &Extent,
        added: Generation,
    ) -> Result<(), Fault> {
        let Extent { offset, length, hash, .. } = *extent;
        let known = if added > 1 { self.find(name, offset, hash)? } else { None };
        match known.filter(|block| block.removed == 0) {
            Some(block) => self
                .table
                .write("UPDATE blocks SET is_listed = TRUE WHERE end = ?", [block.range().end]),
            None => {
                let (position, length) = (self.length, length as u32);
                self.push(&Block { position, name, offset, length, added, removed: 0, hash }, true)
            }
        }
    }

    /// Removes the blocks that were not listed. Returns the pieces that this generation changes.
    pub(super) fn end_listing(
        &self,
        generation: Generation,
        piece_length: u64,
    ) -> Result<Vec<Range<u64>>, Fault> {
        let remove = "UPDATE blocks SET removed = ? WHERE removed = 0 AND NOT is_listed";
        self.table.write(remove, [generation])?;
        let mut changed: Vec<Range<u64>> = Vec::new();
        self.each(&format!("{generation} IN (added, removed)"), |block| {
            let pieces = block.position / piece_length..block.range().end.div_ceil(piece_length);
            match changed.last_mut() {
                Some(last) if last.end >= pieces.start => last.end = pieces.end,
                _ => changed.push(pieces),
            }
            Ok(())
        })?;
        Ok(ranges::joined(changed))
    }

    /// Forgets the blocks that have left, once no piece holds them. Returns whether there were any.
    pub(super) fn forget_removed(&mut self) -> Result<bool, Fault> {
        let has_any = self.table.any("SELECT 1 FROM blocks WHERE removed > 0", [])?;
        self.table.write("DELETE FROM blocks WHERE removed > 0", [])?;
        let end = self.table.row("SELECT max(end) FROM blocks", [], |row| row.get(0))?;
        self.length = end.flatten().unwrap_or(0);
        Ok(has_any)
    }

    /// The block that last had this place in its file, and this hash.
    pub fn find(&self, name: i64, offset: u64, hash: Md5) -> Result<Option<Block>, Fault> {
        let query = format!("{SELECT} WHERE (name, offset, hash) = (?, ?, ?) ORDER BY end DESC");
        self.table.row(&query, (name, offset, hash.as_bytes()), read)
    }

    /// The blocks that reach into a range, and that only one of two generations has. They are in order.
    pub fn differences(
        &self,
        range: &Range<u64>,
        [one, other]: [Generation; 2],
    ) -> Result<Vec<Block>, Fault> {
        let query = format!(
            "{SELECT} WHERE end > ?1
            AND end <= coalesce((SELECT min(end) FROM blocks WHERE end >= ?2), ?2) ORDER BY end"
        );
        let mut blocks = self.table.rows(&query, (range.start, range.end), read)?;
        blocks.retain(|block| block.position < range.end && block.is_in(one) != block.is_in(other));
        Ok(blocks)
    }

    fn each(
        &self,
        condition: &str,
        mut visit: impl FnMut(Block) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query = format!("{SELECT} WHERE {condition} ORDER BY end");
        self.table.for_each(&query, [], |row| visit(read(row)?))
    }
}

fn read(row: &Row<'_>) -> rusqlite::Result<Block> {
    let (position, name, offset, length, added, removed, hash) = row.try_into()?;
    Ok(Block { position, name, offset, length, added, removed, hash: Md5::from_bytes(hash) })
}
