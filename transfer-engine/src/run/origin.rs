//! Where a blob's bytes are read from, and how they are checked against a manifest.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use manifest_core::limits::PAGE_LENGTH;
use manifest_core::{Content, Extent};

use super::runner::Job;
use super::store::Store;
use crate::backend::{BlobInfo, Layout};
use crate::disk::{Cursor, system};
use crate::job::{Failure, FailureKind, Fault};
use crate::pipeline::{Input, InputFile, Piece, Request, SLAB_LENGTH, Wants};
use crate::ranges;

#[derive(Clone)]
pub(crate) enum Origin {
    File(Arc<InputFile>),
    /// One version of a stored blob.
    Blob(Rc<Store>, Rc<BlobInfo>),
}

/// Splits items, of which `length` gives the bytes, into neighbours worth one request each.
/// Even no items make one group, since an empty file too must be opened or created.
pub(crate) fn groups<T>(items: &[T], length: impl Fn(&T) -> u64) -> impl Iterator<Item = &[T]> {
    let mut rest = Some(items);
    std::iter::from_fn(move || {
        let (items, mut sum) = (rest.take()?, 0);
        let fitting = items.iter().take_while(|item| {
            sum += length(item);
            sum <= SLAB_LENGTH
        });
        let (group, others) = items.split_at(fitting.count().max(1).min(items.len()));
        rest = (!others.is_empty()).then_some(others);
        Some(group)
    })
}

impl Origin {
    /// Reads and hashes the request's bytes, and runs `follow_up` on the worker that did.
    pub async fn read<T: Send + 'static>(
        &self,
        job: &Job,
        request: Request,
        follow_up: impl FnOnce(Vec<Piece>, &mut Cursor) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let input = match self {
            Self::File(file) => Input::File(file.clone()),
            Self::Blob(store, blob) => {
                Input::Fetched(Box::pin(store.fetch(blob, request.runs())).await?)
            }
        };
        job.workers.run(request, input, follow_up).await
    }

    /// The extents whose bytes here do not match their hash, in order.
    /// `checked` hears of each stretch as it is done.
    pub async fn damaged(
        &self,
        job: &Job,
        priority: u64,
        extents: &[Extent],
        checked: impl Fn(u64),
    ) -> Result<Vec<Extent>, Fault> {
        let damaged = RefCell::new(Vec::new());
        let check = async |group: &[Extent]| -> Result<(), Fault> {
            let request = Request {
                priority,
                ranges: group.iter().map(Extent::range).collect(),
                wants: Wants::Hashes,
            };
            let hashes = |pieces: Vec<Piece>, _: &mut Cursor| {
                Ok(pieces.iter().map(|piece| piece.hash).collect::<Vec<_>>())
            };
            let hashes = self.read(job, request, hashes).await?;
            let wrong = group.iter().zip(hashes).filter(|(extent, hash)| extent.hash != *hash);
            damaged.borrow_mut().extend(wrong.map(|(extent, _)| extent.clone()));
            checked(group.iter().map(|extent| extent.length).sum());
            Ok(())
        };
        job.each_part(groups(extents, |extent| extent.length), check).await?;
        let mut damaged = damaged.into_inner();
        damaged.sort_by_key(|extent| extent.offset);
        Ok(damaged)
    }

    /// Checks every byte against `content`, the zeros outside a page blob's ranges included.
    pub async fn check_all(
        &self,
        job: &Job,
        priority: u64,
        length: u64,
        content: &Content,
        checked: impl Fn(u64),
    ) -> Result<(), Fault> {
        let damaged = self.damaged(job, priority, content.extents(), checked).await?;
        self.require_intact(&damaged)?;
        let Content::Pages(pages) = content else { return Ok(()) };

        let listed: Vec<_> = pages.iter().map(Extent::range).collect();
        let unlisted = ranges::without(&self.occupied(length).await?, &listed);
        let parts = unlisted.into_iter().flat_map(|range| ranges::cut(range, SLAB_LENGTH));
        let check_zeros = async |part| {
            let request = Request {
                priority,
                ranges: vec![part],
                wants: Wants::Pages { zero_gap: SLAB_LENGTH },
            };
            let first = |pieces: Vec<Piece>, _: &mut Cursor| Ok(pieces.first().map(|p| p.offset));
            match self.read(job, request, first).await? {
                None => Ok(()),
                Some(offset) => {
                    let message =
                        format!("{} has data where the manifest has a hole", self.shown());
                    Err(Failure::new(FailureKind::Damaged, message).at(offset).into())
                }
            }
        };
        job.each_part(parts, check_zeros).await
    }

    /// Whether the bytes here are those of `content`.
    pub async fn has_content(
        &self,
        job: &Job,
        priority: u64,
        length: u64,
        content: &Content,
    ) -> Result<bool, Fault> {
        if *content == Content::Unlisted && length > 0 {
            return Ok(false);
        }
        match Box::pin(self.check_all(job, priority, length, content, |_| {})).await {
            Err(Fault::Blob(failure)) if failure.kind == FailureKind::Damaged => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// The pages that may hold data.
    pub async fn occupied(&self, length: u64) -> Result<Vec<Range<u64>>, Fault> {
        let found = match self {
            Self::File(file) => {
                system::data_ranges(&file.open(&mut Cursor::default())?.file, length)
            }
            Self::Blob(store, blob) => match store.layout(blob).await? {
                Layout::Pages(ranges) => ranges,
                _ => std::iter::once(0..length).collect(),
            },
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

    fn shown(&self) -> String {
        match self {
            Self::File(file) => file.shown().display().to_string(),
            Self::Blob(..) => "the store's copy".to_owned(),
        }
    }
}
