//! What a version of a file holds, and which versions it follows.

use std::ops::Range;

use manifest_core::limits::{MAX_EXTENT_LENGTH, MAX_LARGE_BLOCK_LENGTH};
use manifest_core::{Blob, Content, Extent, Md5};
use serde::{Deserialize, Serialize};

use super::ids::VersionId;

/// A version remembers this many of those before it.
pub const MAX_FOLLOWED: usize = 100;
/// The most ranges of one version, and of all that it follows together.
const MAX_RANGES: usize = 1 << 20;

/// Milliseconds since 1970. Within a shipment it only grows, whatever the sender's clock does.
pub type Revision = i64;

/// Enough to tell whether some bytes are those of a version. It follows from the manifest's hashes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub length: u64,
    /// The MD5 of the one range, or else of all the ranges' MD5s.
    pub digest: Md5,
    /// The start and the end of each range, unless they are blocks of 4 MiB.
    pub ranges: Option<Vec<(u64, u64)>>,
    /// Set for a page blob, which has zeros outside its ranges.
    pub is_paged: bool,
}

impl Contents {
    /// `None` if the manifest has no hashes for the blob, or too many.
    pub fn of(blob: &Blob) -> Option<Self> {
        let extents = blob.content.extents();
        if (blob.content == Content::Unlisted && blob.length > 0) || extents.len() > MAX_RANGES {
            return None;
        }
        let is_even = extents.iter().map(Extent::range).eq(even_blocks(blob.length));
        let bounds = |extent: &Extent| (extent.offset, extent.range().end);
        Some(Self {
            length: blob.length,
            digest: Self::digest_of(extents.iter().map(|extent| extent.hash)),
            ranges: if is_even { None } else { Some(extents.iter().map(bounds).collect()) },
            is_paged: matches!(blob.content, Content::Pages(_)),
        })
    }

    /// A link holds its target.
    pub fn of_link(target: &str) -> Self {
        let (length, digest) = (target.len() as u64, Md5::of(target.as_bytes()));
        Self { length, digest, ranges: None, is_paged: false }
    }

    pub fn digest_of(mut hashes: impl ExactSizeIterator<Item = Md5>) -> Md5 {
        if hashes.len() == 1
            && let Some(only) = hashes.next()
        {
            return only;
        }
        Md5::of(&Vec::from_iter(hashes.flat_map(|hash| *hash.as_bytes())))
    }

    /// The ranges that are hashed.
    pub fn cut(&self) -> Vec<Range<u64>> {
        match &self.ranges {
            Some(ranges) => ranges.iter().map(|&(start, end)| start..end).collect(),
            None => even_blocks(self.length).collect(),
        }
    }

    /// Whether its ranges are in order, can be read, and leave out nothing but a page blob's holes.
    pub(super) fn is_sound(&self) -> bool {
        let Some(ranges) = &self.ranges else { return true };
        let mut covered = 0;
        for &(start, end) in ranges {
            let is_next = start == covered || (self.is_paged && start > covered);
            if !is_next || end <= start || end - start > MAX_LARGE_BLOCK_LENGTH {
                return false;
            }
            covered = end;
        }
        covered == self.length || (self.is_paged && covered < self.length)
    }
}

fn even_blocks(length: u64) -> impl Iterator<Item = Range<u64>> {
    let starts = (0..length).step_by(MAX_EXTENT_LENGTH as usize);
    starts.map(move |start| start..length.min(start.saturating_add(MAX_EXTENT_LENGTH)))
}

/// A version that another follows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ancestor {
    pub id: VersionId,
    pub contents: Contents,
}

/// A version's place among the others of its name.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// When the source was last found to have just this version.
    pub listed_at: Revision,
    /// The first version of its file, unless it is that itself.
    pub first: Option<VersionId>,
    /// How many other files had its name before. It is the same for all versions of a file, and
    /// gives it one name in the store whatever the order of the imports.
    pub rank: u32,
    /// The newest first.
    pub follows: Vec<Ancestor>,
    /// Set if the manifest says `overwrite` only for readers that know no catalogue.
    pub implies_overwrite: bool,
}

impl History {
    /// Takes as many of `ancestors` as a version may remember, and each only once.
    pub fn follow(&mut self, ancestors: impl IntoIterator<Item = Ancestor>) {
        let mut ranges = 0;
        for ancestor in ancestors {
            if self.follows.contains(&ancestor) {
                continue;
            }
            ranges += ancestor.contents.ranges.as_ref().map_or(0, Vec::len);
            if self.follows.len() == MAX_FOLLOWED || ranges > MAX_RANGES {
                break;
            }
            self.follows.push(ancestor);
        }
    }

    pub fn has_ancestor(&self, id: VersionId) -> bool {
        self.follows.iter().any(|ancestor| ancestor.id == id)
    }
}
