//! Moves and hashes one blob's bytes, taking up what an earlier run wrote.
//!
//! A long file goes in parts, and each is entered in the ledger once it is written. A later run
//! keeps a part that was synced, and one that still has its hashes when it is read back.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use futures::StreamExt;
use futures::future::try_join_all;
use manifest_core::{Content, Extent};

use super::copies::Twins;
use super::entry::Entry;
use super::expected::{Check, read_and_check};
use super::item::Item;
use super::target::TargetDrive;
use crate::api::Fault;
use crate::base::ranges;
use crate::drive::write::{OutputFile, WritePieces};
use crate::run::pipeline::{KeepHashes, Turn, Turns};
use crate::run::{Job, Origin, Progress, within};

/// Neighbouring blocks or page ranges that are hashed and written together.
type Part<'a> = &'a [Range<u64>];

/// One item on its way into the file of one entry.
pub(super) struct FileCopy<'a> {
    pub job: &'a Job,
    pub priority: u64,
    pub item: &'a Item,
    pub target: &'a TargetDrive,
    pub entry: &'a Entry,
    /// `None` if the file is on the drive already.
    pub output: Option<Arc<OutputFile>>,
    pub twins: &'a Twins<'a>,
    /// The entry as an earlier run left it, of this very version of the item.
    pub earlier: Option<&'a Entry>,
    pub progress: &'a Progress<'a>,
}

/// Which of an earlier run's parts are kept without being read back.
#[derive(Clone, Copy, PartialEq)]
enum Trust {
    Durable,
    None,
}

impl FileCopy<'_> {
    pub async fn run(&self) -> Result<Content, Fault> {
        let Self { job, item, target, entry, .. } = *self;
        let has_many_parts = item.shape.parts().nth(1).is_some();
        let extents = RefCell::new(Vec::new());
        let record = async |part: &[Range<u64>], hashed: Vec<Extent>| {
            if has_many_parts {
                target.ledger.add_part(entry.id, span_of(part), hashed.clone())?;
                target.ledger.db.committed().await?;
            }
            extents.borrow_mut().extend(hashed);
            self.progress.advance(ranges::total(part));
            Ok::<_, Fault>(())
        };
        let missing = match self.earlier {
            Some(_) => Box::pin(self.take_up(&record)).await?,
            None => item.shape.parts().collect(),
        };
        // The hashes of a whole file need all of its bytes, which a resumed copy does not see.
        let check = if self.earlier.is_none() { Check::of(&job.reporter, item) } else { None };
        let own_turns = Turns::default();
        let turns = target.write_turns.as_ref().unwrap_or(&own_turns);
        let copy_part = async |origin: &Origin, part: Part<'_>, turn| {
            record(part, self.transfer(origin, part, turn, check.as_ref()).await?).await
        };
        let copy_stretch = async |parts: &[Part<'_>]| {
            let origin = item.fetched.as_ref().unwrap_or(&item.origin);
            if let [part] = parts {
                return copy_part(origin, part, turns.take()).await;
            }
            // The turns are taken before the memory, or a later one could keep it from an earlier.
            let queued = Vec::from_iter(parts.iter().map(|&part| (part, turns.take())));
            let origin = Box::pin(origin.narrowed(span_of(&parts.concat()))).await?;
            let copies = queued.into_iter().map(|(part, turn)| copy_part(&origin, part, turn));
            try_join_all(copies).await.map(drop)
        };
        let stretches = stretches(&missing, item.origin.range_length());
        let head_start =
            item.head_start.as_ref().filter(|_| self.earlier.is_none() && check.is_none());
        match head_start.and_then(|it| it.read(&entry.blob.file, &item.origin, &item.shape)) {
            Some(mut hashes) => {
                for part in &missing {
                    record(part, hashes.next().await.ok_or_else(Fault::interrupted)??).await?;
                }
            }
            None => job.workers.each_part(stretches, copy_stretch).await?,
        }
        match check {
            Some(check) => Box::pin(check.finish(item)).await?,
            None if item.expected.is_empty() => {}
            None => Box::pin(read_and_check(job, self.priority, item)).await?,
        }

        match &self.output {
            Some(output) if self.is_one_write() => output.warn_of_attributes(&job.reporter),
            Some(output) => output.finish(job, self.priority, item.length).await?,
            // A manifest must not name data that somebody else wrote and left unsynced.
            None => target.writer.adopt(&entry.blob.file)?,
        }
        let content = item.shape.content(extents.into_inner());
        self.twins.finish(job, self.priority, &content, self.is_one_write()).await;
        Ok(content)
    }

    /// Whether one write makes the whole file, with no hole at its end.
    fn is_one_write(&self) -> bool {
        let shape = &self.item.shape;
        shape.parts().nth(1).is_none() && !shape.is_pages() && self.earlier.is_none()
    }

    /// Passes the parts that an earlier run wrote to `record`, and returns the others in order.
    async fn take_up(
        &self,
        record: &impl AsyncFn(&[Range<u64>], Vec<Extent>) -> Result<(), Fault>,
    ) -> Result<Vec<&[Range<u64>]>, Fault> {
        let shape = &self.item.shape;
        // A first part that has changed shows that the file is not as the earlier run left it.
        let mut trust = Trust::None;
        if let (Some(first), Some(_)) = (shape.parts().next(), shape.parts().nth(1))
            && self.kept(&span_of(first), Trust::None).await?.is_some()
        {
            trust = Trust::Durable;
        }
        let missing = RefCell::new(Vec::new());
        let check_part = async |part| {
            match self.kept(&span_of(part), trust).await? {
                Some(hashed) => record(part, hashed).await?,
                None => missing.borrow_mut().push(part),
            }
            Ok::<_, Fault>(())
        };
        self.job.workers.each_part(shape.parts(), check_part).await?;
        let mut missing = missing.into_inner();
        missing.sort_by_key(|part| span_of(part).start);
        Ok(missing)
    }

    async fn transfer(
        &self,
        origin: &Origin,
        part: &[Range<u64>],
        turn: Turn,
        check: Option<&Check>,
    ) -> Result<Vec<Extent>, Fault> {
        let Self { job, item, target, .. } = *self;
        let request = item.shape.request(self.priority, part);
        let Some(output) = self.output.clone() else {
            return match check {
                Some(check) => {
                    let sink = check.before(KeepHashes);
                    Box::pin(origin.read_in_turn(&job.workers, turn, request, sink)).await
                }
                None => origin.read(&job.workers, request, KeepHashes).await,
            };
        };
        let has_many_parts = part.len() < item.shape.ranges.len();
        let sink = WritePieces {
            output,
            leaves_holes: self.earlier.is_none() && target.room.has_holes && has_many_parts,
            // NTFS and exFAT fill the gap before a write with zeros, on any disk.
            is_in_order: has_many_parts || target.write_turns.is_some() || self.twins.any_spins(),
            twins: self.twins.outputs(),
            is_whole_file: self.is_one_write(),
        };
        let hashed = match check {
            Some(check) => {
                Box::pin(origin.read_in_turn(&job.workers, turn, request, check.before(sink)))
                    .await?
            }
            None => origin.read_in_turn(&job.workers, turn, request, sink).await?,
        };
        if !item.is_download() {
            job.reporter.transferred(hashed.iter().map(|extent| extent.length).sum());
        }
        Ok(hashed)
    }

    /// The extents of a part that an earlier run wrote, if the drive really has them.
    async fn kept(&self, span: &Range<u64>, trust: Trust) -> Result<Option<Vec<Extent>>, Fault> {
        let Self { target, entry, .. } = *self;
        let (extents, is_durable) = match self.earlier {
            Some(earlier) if earlier.has_hashes() => {
                (within(earlier.blob.content.extents(), span).to_vec(), false)
            }
            _ => match target.ledger.part(entry.id, span)? {
                Some(part) => (part.extents, target.ledger.is_durable(part.epoch)?),
                None => return Ok(None),
            },
        };
        let Some(file) = target.writer.find(&entry.blob.file)? else { return Ok(None) };
        if extents.last().is_some_and(|last| last.range().end > file.length) {
            return Ok(None);
        }
        let is_kept = (is_durable && trust == Trust::Durable)
            || target
                .has_extents(&self.job.workers, self.priority, &entry.blob.file, &extents)
                .await?;
        Ok(is_kept.then_some(extents))
    }
}

/// Splits parts into those that follow each other without a gap, and are read in one go.
fn stretches<'a>(mut parts: &'a [Part<'a>], longest: u64) -> impl Iterator<Item = &'a [Part<'a>]> {
    std::iter::from_fn(move || {
        let start = span_of(parts.first()?).start;
        let (mut count, mut length) = (0, 0);
        for part in parts {
            length += ranges::total(part);
            if length > longest || span_of(part).end != start + length {
                break;
            }
            count += 1;
        }
        parts.split_off(..count.max(1))
    })
}

fn span_of(part: &[Range<u64>]) -> Range<u64> {
    match (part.first(), part.last()) {
        (Some(first), Some(last)) => first.start..last.end,
        _ => 0..0,
    }
}
