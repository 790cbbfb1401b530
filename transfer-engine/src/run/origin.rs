//! Where a blob's bytes are read from, and how they are checked against a manifest.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use manifest_core::limits::PAGE_LENGTH;
use manifest_core::{Blob, BlobKind, Content, Extent};

use super::dead_ranges::DeadRanges;
use super::job::Job;
use crate::api::{Failure, FailureKind, Fault, Warning};
use crate::base::disk::{Cursor, system};
use crate::base::ranges;
use crate::run::client::Store;
use crate::run::pipeline::{
    Cut, Input, InputFile, KeepHashes, Request, SLAB_LENGTH, Sink, Turn, Workers,
};
use crate::store::backend::{BlobInfo, Layout};

#[derive(Clone)]
pub(crate) enum Origin {
    File(Arc<InputFile>),
    /// One version of a stored blob.
    Blob(Rc<Store>, Rc<BlobInfo>),
    /// The bytes of a stored blob from this offset on, which are in memory already.
    Fetched(u64, Bytes),
}

/// Splits items, of which `length` gives the bytes, into neighbours worth one request each.
/// Even no items make one group, since an empty file too must be opened or created.
pub(crate) fn groups<T>(items: &[T], length: impl Fn(&T) -> u64) -> impl Iterator<Item = &[T]> {
    let mut rest = Some(items);
    std::iter::from_fn(move || {
        let items = rest.take()?;
        let mut count = 0;
        let mut sum = 0;
        for item in items {
            sum += length(item);
            if sum > SLAB_LENGTH && count > 0 {
                break;
            }
            count += 1;
        }
        let (group, others) = items.split_at(count);
        if !others.is_empty() {
            rest = Some(others);
        }
        Some(group)
    })
}

/// The extents whose hash is not that of the one that was found in their place.
pub(crate) fn mismatched(extents: &[Extent], found: &[Extent]) -> Vec<Extent> {
    let pairs = extents.iter().zip(found);
    pairs
        .filter(|(extent, found)| extent.hash != found.hash)
        .map(|(extent, _)| extent.clone())
        .collect()
}

impl Origin {
    /// Reads and hashes the request's bytes, and hands them to `sink`.
    pub async fn read<S: Sink>(
        &self,
        workers: &Workers,
        request: Request,
        sink: S,
    ) -> Result<S::Output, Fault> {
        let input = self.input(&request).await?;
        workers.run(request, input, sink).await
    }

    /// Like [`Origin::read`], but reaches the workers only in its turn, whenever a store answers.
    /// Requests must start in the order of their turns, or later ones could take all the memory.
    pub async fn read_in_turn<S: Sink>(
        &self,
        workers: &Workers,
        mut turn: Turn,
        request: Request,
        sink: S,
    ) -> Result<S::Output, Fault> {
        let input = self.input(&request).await?;
        turn.wait().await;
        let output = workers.run(request, input, sink);
        drop(turn);
        output.await
    }

    /// How many bytes are best read in one go.
    pub fn range_length(&self) -> u64 {
        if let Self::Blob(store, _) = self { store.range_length } else { SLAB_LENGTH }
    }

    /// An origin for reads within `range`, which takes only one call to a store for all of them.
    pub async fn narrowed(&self, range: Range<u64>) -> Result<Self, Fault> {
        let Self::Blob(store, blob) = self else { return Ok(self.clone()) };
        let data = store.fetch(blob, vec![range.clone()]).await?.pop();
        Ok(Self::Fetched(range.start, data.ok_or_else(Fault::lost_work)?))
    }

    async fn input(&self, request: &Request) -> Result<Input, Fault> {
        Ok(match self {
            Self::File(file) => Input::File(file.clone()),
            Self::Blob(store, blob) => {
                Input::Fetched(Box::pin(store.fetch(blob, request.runs())).await?)
            }
            Self::Fetched(offset, data) => {
                let cut = |run: Range<u64>| {
                    data.slice((run.start - offset) as usize..(run.end - offset) as usize)
                };
                Input::Fetched(request.runs().into_iter().map(cut).collect())
            }
        })
    }

    /// The extents whose bytes here do not match their hash, in order. Dead sectors are an error,
    /// once all of them are found. `checked` hears of each stretch as it is done.
    pub async fn damaged(
        &self,
        workers: &Workers,
        priority: u64,
        extents: &[Extent],
        checked: impl Fn(u64),
    ) -> Result<Vec<Extent>, Fault> {
        let check = async |group: &[Extent]| {
            let found =
                self.read(workers, Request::of_extents(priority, group), KeepHashes).await?;
            Ok(mismatched(group, &found))
        };
        self.damaged_by(workers, extents, check, checked).await
    }

    /// Like [`Origin::damaged`], where `check` reads some neighbouring extents, and returns the
    /// damaged ones.
    pub async fn damaged_by(
        &self,
        workers: &Workers,
        extents: &[Extent],
        check: impl AsyncFn(&[Extent]) -> Result<Vec<Extent>, Fault>,
        checked: impl Fn(u64),
    ) -> Result<Vec<Extent>, Fault> {
        let damaged = RefCell::new(Vec::new());
        let dead = DeadRanges::default();
        let check_group = async |group: &[Extent]| -> Result<(), Fault> {
            if let Some(found) = dead.note(check(group).await)? {
                damaged.borrow_mut().extend(found);
            }
            checked(group.iter().map(|extent| extent.length).sum());
            Ok(())
        };
        workers.each_part(groups(extents, |extent| extent.length), check_group).await?;
        dead.require_none(self.file())?;
        let mut damaged = damaged.into_inner();
        damaged.sort_by_key(|extent| extent.offset);
        Ok(damaged)
    }

    /// Fails with [`FailureKind::Damaged`] if a page blob has data outside its ranges.
    pub async fn check_holes(
        &self,
        workers: &Workers,
        priority: u64,
        blob: &Blob,
    ) -> Result<(), Fault> {
        let Content::Pages(pages) = &blob.content else { return Ok(()) };
        let check_zeros = async |part| {
            let found = self.data_in(workers, priority, part).await?;
            let Some(first) = found.first() else { return Ok(()) };
            Err(self.data_in_hole(first.offset).into())
        };
        workers.each_part(self.holes(blob.length, pages).await?, check_zeros).await
    }

    /// The bytes outside a page blob's ranges that are not zero, or that cannot be read.
    pub async fn stray_ranges(
        &self,
        workers: &Workers,
        priority: u64,
        length: u64,
        pages: &[Extent],
    ) -> Result<Vec<Range<u64>>, Fault> {
        let stray = RefCell::new(Vec::new());
        let look = async |part| {
            let found = match self.data_in(workers, priority, part).await {
                Err(Fault::Blob(failure)) if !failure.unreadable.is_empty() => failure.unreadable,
                found => found?.iter().map(Extent::range).collect(),
            };
            stray.borrow_mut().extend(found);
            Ok::<_, Fault>(())
        };
        workers.each_part(self.holes(length, pages).await?, look).await?;
        Ok(ranges::joined(stray.into_inner()))
    }

    /// The parts outside `pages` that may hold data.
    async fn holes(
        &self,
        length: u64,
        pages: &[Extent],
    ) -> Result<impl Iterator<Item = Range<u64>> + use<>, Fault> {
        let listed: Vec<_> = pages.iter().map(Extent::range).collect();
        let unlisted = ranges::without(&self.occupied(length).await?, &listed);
        Ok(unlisted.into_iter().flat_map(|range| ranges::cut(range, SLAB_LENGTH)))
    }

    async fn data_in(
        &self,
        workers: &Workers,
        priority: u64,
        part: Range<u64>,
    ) -> Result<Vec<Extent>, Fault> {
        let cut = Cut::Pages { zero_gap: SLAB_LENGTH };
        self.read(workers, Request { priority, ranges: vec![part], cut }, KeepHashes).await
    }

    pub fn data_in_hole(&self, offset: u64) -> Failure {
        let message = format!("{} has data where the manifest has a hole", self.shown());
        Failure::new(FailureKind::Damaged, message).at(offset)
    }

    /// The format has an import take a page blob's holes for zeros, whatever the file has there.
    pub async fn warn_of_data_in_holes(
        &self,
        job: &Job,
        priority: u64,
        blob: &Blob,
    ) -> Result<(), Fault> {
        if blob.content.kind() != BlobKind::Page {
            return Ok(());
        }
        match Box::pin(self.check_holes(&job.workers, priority, blob)).await {
            Err(Fault::Blob(failure)) if failure.kind == FailureKind::Damaged => {
                job.reporter
                    .warn(Warning::DataInHole { place: format!("{}: {failure}", blob.path) });
                Ok(())
            }
            result => result,
        }
    }

    /// Whether the bytes here are those that `blob` lists. It stops at the first difference.
    pub async fn has_content(
        &self,
        workers: &Workers,
        priority: u64,
        blob: &Blob,
    ) -> Result<bool, Fault> {
        if blob.content == Content::Unlisted && blob.length > 0 {
            return Ok(false);
        }
        let check_group = async |group: &[Extent]| -> Result<(), Fault> {
            let found =
                self.read(workers, Request::of_extents(priority, group), KeepHashes).await?;
            Ok(self.require_intact(&mismatched(group, &found))?)
        };
        let check_all = async {
            let groups = groups(blob.content.extents(), |extent| extent.length);
            workers.each_part(groups, check_group).await?;
            self.check_holes(workers, priority, blob).await
        };
        match Box::pin(check_all).await {
            Ok(()) => Ok(true),
            Err(fault) if fault.is(FailureKind::Damaged) => Ok(false),
            Err(fault) => Err(fault),
        }
    }

    /// The pages that may hold data.
    pub async fn occupied(&self, length: u64) -> Result<Vec<Range<u64>>, Fault> {
        let found = match self {
            Self::File(file) => system::data_ranges(&*file.open(&mut Cursor::default())?, length),
            Self::Blob(store, blob) => match store.layout(blob).await? {
                Layout::Pages(ranges) => ranges,
                _ => std::iter::once(0..length).collect(),
            },
            Self::Fetched(..) => std::iter::once(0..length).collect(),
        };
        let to_pages = |range: Range<u64>| {
            range.start / PAGE_LENGTH * PAGE_LENGTH
                ..range.end.next_multiple_of(PAGE_LENGTH).min(length)
        };
        Ok(ranges::joined(found.into_iter().map(to_pages)))
    }

    /// Fails at the first of the damaged extents, if there are any.
    pub fn require_intact(&self, damaged: &[Extent]) -> Result<(), Failure> {
        let Some(first) = damaged.first() else { return Ok(()) };
        let message = match damaged.len() {
            1 => {
                format!("a {}-byte range of {} does not match its MD5", first.length, self.shown())
            }
            count => {
                format!("{count} ranges of {}, from here on, do not match their MD5", self.shown())
            }
        };
        Err(Failure::new(FailureKind::Damaged, message).at(first.offset))
    }

    pub fn file(&self) -> Option<&InputFile> {
        if let Self::File(file) = self { Some(file) } else { None }
    }

    pub fn shown(&self) -> String {
        match self {
            Self::File(file) => file.shown().display().to_string(),
            Self::Blob(..) | Self::Fetched(..) => "the store's copy".to_owned(),
        }
    }
}
