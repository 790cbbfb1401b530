//! The formats of other tools that a drive is kept in, beside its own.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Handover {
    /// Whether it is a bag, whose files lie under `data/`.
    pub bagit: bool,
    /// Whether it has an ASC MHL history at its top.
    pub mhl: bool,
}

impl Handover {
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }

    /// The formats that either has.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self { bagit: self.bagit || other.bagit, mhl: self.mhl || other.mhl }
    }
}
