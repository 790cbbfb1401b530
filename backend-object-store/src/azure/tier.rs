//! Access tiers.

use std::str::FromStr;

use transfer_engine::backend::{BackendError, Result};

use crate::transport::misconfigured;

/// The access tier of the block blobs that are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tier {
    /// For frequent use.
    Hot,
    /// For rare use.
    Cool,
    /// For very rare use.
    Cold,
    /// Offline. Such a blob cannot be read, or verified, until it is rehydrated.
    Archive,
}

impl Tier {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Hot => "Hot",
            Self::Cool => "Cool",
            Self::Cold => "Cold",
            Self::Archive => "Archive",
        }
    }
}

impl FromStr for Tier {
    type Err = BackendError;

    fn from_str(text: &str) -> Result<Self> {
        let mut all = [Self::Hot, Self::Cool, Self::Cold, Self::Archive].into_iter();
        all.find(|tier| text.eq_ignore_ascii_case(tier.as_str())).ok_or_else(|| {
            misconfigured(format!("{text:?} is not an Azure tier: use hot, cool, cold or archive"))
        })
    }
}
