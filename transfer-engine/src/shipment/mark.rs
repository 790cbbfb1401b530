//! What a blob or a link in a store says of the versions that it follows.
//!
//! An earlier drive cannot know of a later one, so the later one leaves word. A first version under
//! its own name needs no mark.

use std::fmt;

use manifest_io::companions::{History, Revision, VersionId};

use crate::run::client::Store;
use crate::store::backend::{BlobInfo, Target, VERSION_METADATA};

#[derive(Debug, Default, PartialEq)]
pub(crate) struct VersionMark {
    pub listed_at: Revision,
    pub rank: u32,
    follows: Vec<VersionId>,
}

impl VersionMark {
    pub fn of(history: &History) -> Option<Self> {
        let History { listed_at, rank, .. } = *history;
        let follows = Vec::from_iter(history.follows.iter().map(|ancestor| ancestor.id));
        if rank == 0 && follows.is_empty() { None } else { Some(Self { listed_at, rank, follows }) }
    }

    pub fn on(stored: &BlobInfo) -> Option<Self> {
        Self::parse(stored.attributes.metadata.get(VERSION_METADATA)?)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(' ');
        let (listed_at, rank) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        Some(Self {
            listed_at,
            rank,
            follows: parts.map(|id| id.parse().ok()).collect::<Option<_>>()?,
        })
    }

    /// Whether what has this mark has taken the place of that version.
    pub fn supersedes(&self, id: VersionId, history: &History) -> bool {
        // A file can go back to bytes that it had, and then has their id again.
        self.listed_at > history.listed_at && self.follows.contains(&id)
    }

    /// Whether what has this mark, or none, may be an earlier version than that of `history`.
    pub fn may_precede(mark: Option<&Self>, history: &History) -> bool {
        match mark {
            Some(mark) => mark.rank == history.rank && mark.listed_at < history.listed_at,
            None => history.rank == 0,
        }
    }

    /// The user's metadata comes first, so the oldest versions are left out if it leaves no room.
    pub fn add_to(mut self, store: &Store, target: &mut Target) {
        loop {
            let mut marked = target.attributes.clone();
            if marked.metadata.set(VERSION_METADATA, &self.to_string()).is_ok()
                && store.backend.check(&target.path, &marked).is_ok()
            {
                target.attributes = marked;
                return;
            }
            if self.follows.pop().is_none() {
                return;
            }
        }
    }
}

impl fmt::Display for VersionMark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.listed_at, self.rank)?;
        self.follows.iter().try_for_each(|id| write!(f, " {id}"))
    }
}
