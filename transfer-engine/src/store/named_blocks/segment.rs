//! Where the bytes of a new object come from.

use std::ops::Range;
use std::sync::Arc;

use crate::store::backend::{BlobInfo, Spool};

/// A stretch of the new object.
#[derive(Clone)]
pub(super) struct Segment {
    pub source: Source,
    /// Within the source.
    pub range: Range<u64>,
}

#[derive(Clone)]
pub(super) enum Source {
    Object(Arc<BlobInfo>),
    Spooled(Spool),
}

impl Segment {
    pub fn of_object(object: &Arc<BlobInfo>, range: Range<u64>) -> Self {
        Self { source: Source::Object(object.clone()), range }
    }

    pub fn of_spool(spool: &Spool) -> Self {
        Self { source: Source::Spooled(spool.clone()), range: 0..spool.length }
    }

    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn is_followed_by(&self, next: &Self) -> bool {
        match (&self.source, &next.source) {
            (Source::Object(this), Source::Object(other)) => {
                Arc::ptr_eq(this, other) && self.range.end == next.range.start
            }
            _ => false,
        }
    }
}
