//! What some stores keep of a blob, and no manifest can say.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Keys and values by which a store's rules and searches find a blob.
pub type Tags = BTreeMap<String, String>;

/// The attributes that a drive carries in its catalogue.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Extensions {
    /// The real names of the metadata that a manifest cannot name, such as `file-owner`, each under
    /// the name that stands for it, such as `file_owner`.
    pub names: BTreeMap<String, String>,
    /// Its tags.
    pub tags: Tags,
    /// The further headers that it is served with, such as `expires`, by their names in lower case.
    pub headers: BTreeMap<String, String>,
}

impl Extensions {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.tags.is_empty() && self.headers.is_empty()
    }

    /// The real name of some metadata.
    pub fn name_of<'a>(&'a self, name: &'a str) -> &'a str {
        self.names.get(name).map_or(name, String::as_str)
    }
}
