//! Moves and hashes one blob's bytes, taking up what an earlier run wrote.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use manifest_core::{Content, Extent, Md5};
use md5::Digest;

use super::Item;
use super::ledger::{Entry, Part, Slot};
use super::volume::Volume;
use crate::disk::{Cursor, is_zero};
use crate::drive::{OutputFile, local_path};
use crate::job::Fault;
use crate::pipeline::{InputFile, Piece, Request, Wants};
use crate::ranges;
use crate::run::{Job, Origin, Progress, extents_of, parts, within};

/// One item on its way into one slot.
pub(super) struct FileCopy<'a> {
    pub job: &'a Job,
    pub priority: u64,
    pub item: &'a Item,
    pub volume: &'a Volume,
    pub slot: &'a Slot,
    /// `None` if the file is on the drive already.
    pub output: Option<Arc<OutputFile>>,
    /// What an earlier run left in the slot, of this very version of the item.
    pub earlier: Option<&'a Entry>,
    pub progress: &'a Progress<'a>,
}

impl FileCopy<'_> {
    pub async fn run(&self) -> Result<Content, Fault> {
        let Self { job, item, volume, slot, .. } = *self;
        let has_many_parts = parts(&item.shape).nth(1).is_some();
        let extents = RefCell::new(Vec::new());
        let copy_part = async |part: &[Range<u64>]| {
            let span = part.first().map_or(0, |r| r.start)..part.last().map_or(0, |r| r.end);
            let kept = match self.earlier {
                Some(earlier) => Box::pin(self.kept(earlier, &span)).await?,
                None => None,
            };
            let hashed = match kept {
                Some(hashed) => hashed,
                None => self.transfer(part).await?,
            };
            if has_many_parts {
                volume.ledger.add_part(slot.id, &span, &hashed)?;
                volume.ledger.journal.committed().await?;
            }
            extents.borrow_mut().extend(hashed);
            self.progress.advance(ranges::total(part));
            Ok::<_, Fault>(())
        };
        job.each_part(parts(&item.shape), copy_part).await?;

        let (length, modified) = (item.length, item.modified);
        let may_end_in_a_hole = has_many_parts || item.shape.is_pages() || self.earlier.is_some();
        match self.output.clone() {
            Some(output) if may_end_in_a_hole || modified.is_some() => {
                Box::pin(
                    job.workers
                        .call(self.priority, move |cursor| output.finish(cursor, length, modified)),
                )
                .await?;
            }
            None => self.sync_in_place().await?,
            Some(_) => {}
        }
        Ok(item.shape.content(extents.into_inner())?)
    }

    async fn transfer(&self, part: &[Range<u64>]) -> Result<Vec<Extent>, Fault> {
        let shape = &self.item.shape;
        let wants = shape.wants(if self.output.is_some() { Wants::Bytes } else { Wants::Hashes });
        let request = Request { priority: self.priority, ranges: part.to_vec(), wants };
        let output = self.output.clone();
        // In a new file, a block that is not written reads as zeros.
        let leaves_holes =
            self.earlier.is_none() && self.volume.has_holes && part.len() < shape.ranges.len();
        let write = move |pieces: Vec<Piece>, cursor: &mut Cursor| {
            if let Some(output) = output {
                output.write(
                    cursor,
                    pieces.iter().filter(|piece| !(leaves_holes && is_zero(&piece.data))),
                )?;
            }
            Ok(extents_of(&pieces))
        };
        let hashed = self.item.origin.read(self.job, request, write).await?;
        if self.output.is_some() && matches!(self.item.origin, Origin::File(_)) {
            self.job.transferred(hashed.iter().map(|extent| extent.length).sum());
        }
        Ok(hashed)
    }

    /// The extents of a part that an earlier run wrote, if the drive really has them.
    async fn kept(&self, earlier: &Entry, span: &Range<u64>) -> Result<Option<Vec<Extent>>, Fault> {
        let part = match &earlier.record {
            Some(blob) => Some(Part {
                extents: within(blob.content.extents(), span).to_vec(),
                is_durable: false,
            }),
            None => self.volume.ledger.part(self.slot.id, span)?,
        };
        let (Some(part), Some(file)) = (part, self.volume.find(&self.slot.file)) else {
            return Ok(None);
        };
        let is_intact = match &self.volume.files {
            _ if part.extents.last().is_some_and(|last| last.range().end > file.len()) => false,
            Some(files) if !part.is_durable => {
                let written = Origin::File(InputFile::growing(files, local_path(&self.slot.file)));
                let damaged = written.damaged(self.job, self.priority, &part.extents, |_| {}).await;
                damaged.is_ok_and(|damaged| damaged.is_empty())
            }
            _ => true,
        };
        Ok(is_intact.then_some(part.extents))
    }

    /// A manifest must not name data that somebody else wrote and left unsynced.
    async fn sync_in_place(&self) -> Result<(), Fault> {
        let needs_it = self.volume.tree().is_some_and(|tree| !tree.syncs_as_a_whole());
        let (Origin::File(file), true) = (&self.item.origin, needs_it && cfg!(unix)) else {
            return Ok(());
        };
        let file = file.clone();
        let sync = move |cursor: &mut Cursor| {
            file.open(cursor)?
                .file
                .sync_all()
                .map_err(|error| Fault::writing(&file.shown(), &error))
        };
        Box::pin(self.job.workers.call(self.priority, sync)).await
    }

    /// The MD5 of the whole file on the drive. It is serial, so it takes a pass of its own.
    pub async fn whole_md5(&self, blocks: &[Extent]) -> Result<Md5, Fault> {
        let Some(files) = &self.volume.files else { return Ok(Md5::of(b"")) };
        let file =
            Origin::File(InputFile::listed(files, local_path(&self.slot.file), self.item.length));
        let mut hasher = md5::Md5::new();
        for block in blocks {
            let request = Request::new(self.priority, vec![block.range()]);
            let feed = move |pieces: Vec<Piece>, _: &mut Cursor| {
                let fed = pieces.iter().fold(hasher, |all, piece| all.chain_update(&piece.data));
                Ok((fed, pieces.first().map(|piece| piece.hash)))
            };
            let hash;
            (hasher, hash) = file.read(self.job, request, feed).await?;
            if hash != Some(block.hash) {
                file.require_intact(std::slice::from_ref(block))?;
            }
        }
        Ok(Md5::from_bytes(hasher.finalize().into()))
    }
}
