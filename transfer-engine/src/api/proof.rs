//! The hashes that came with a job's sources.

use serde::Serialize;

/// A list, a history or a bag that the files were held to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Proof {
    /// Its file or folder.
    pub path: String,
    /// What it is.
    pub kind: ProofKind,
    /// The files of the sources that it has a hash for.
    pub files: u64,
    /// Whether it has a PGP signature, which the job does not check.
    pub unchecked_signature: bool,
}

/// The formats of proofs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ProofKind {
    /// One file of hashes.
    List,
    /// An ASC MHL history.
    History,
    /// A BagIt bag.
    Bag,
}
