//! What a media hash list says, and how it spells hashes.

use crate::file_hash::{FileHash, HashKind};

/// The functions of ASC MHL by their elements, in the order that its schema demands.
const ELEMENTS: [(&str, HashKind); 6] = [
    ("c4", HashKind::Sha512),
    ("md5", HashKind::Md5),
    ("sha1", HashKind::Sha1),
    ("xxh128", HashKind::Xxh128),
    ("xxh3", HashKind::Xxh3),
    ("xxh64", HashKind::Xxh64),
];
const C4_DIGITS: usize = 88;

/// What comes before the records.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Head {
    /// When the list was made, as XML writes times.
    pub created: String,
    /// The machine that made it.
    pub host: String,
    /// The program.
    pub tool: String,
    /// That program's version.
    pub version: String,
    /// What was done with the files.
    pub process: Process,
    /// The hashes of the whole folder.
    pub root: Vec<FolderHash>,
    /// What the history leaves out, as patterns of git's kind.
    pub ignore: Vec<String>,
}

/// What was done with the files of a generation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Process {
    /// They were hashed where they lay.
    #[default]
    InPlace,
    /// They were copied.
    Transfer,
}

/// One entry of a list. Its path is relative, with `/` between the segments.
#[derive(Debug, Clone, PartialEq)]
#[allow(missing_docs, reason = "the variants say what their fields are")]
pub enum Record {
    /// A file.
    File(FileRecord),
    /// A folder, and its hashes.
    Folder { path: String, hashes: Vec<FolderHash> },
    /// A generation of a history within this one, and its C4 ID.
    Reference { line: u64, path: String, c4: FileHash },
}

/// What a list says of a file.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct FileRecord {
    /// The line on which it starts. A writer ignores it.
    pub line: u64,
    /// Its path.
    pub path: String,
    /// Its length.
    pub size: Option<u64>,
    /// Of several with one function, the file need have only one.
    pub hashes: Vec<(FileHash, Action)>,
    /// Its path before it was renamed.
    pub previous_path: Option<String>,
}

/// How a hash stands to the earlier generations.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// They lack the file.
    Original,
    /// They agree.
    Verified,
    /// They differ, so nothing may be compared with this hash.
    Failed,
}

/// The two hashes of a folder, by one function.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct FolderHash {
    /// It stands for the bytes of all files under it.
    pub content: FileHash,
    /// It stands for their names too.
    pub structure: FileHash,
}

impl Action {
    pub(super) fn as_str(self) -> &'static str {
        match self {
            Self::Original => "original",
            Self::Verified => "verified",
            Self::Failed => "failed",
        }
    }
}

pub(super) fn elements() -> impl Iterator<Item = (&'static str, HashKind)> {
    ELEMENTS.into_iter()
}

pub(super) fn kind_of(element: &str) -> Option<HashKind> {
    elements().find(|(name, _)| *name == element).map(|(_, kind)| kind)
}

pub(super) fn hash_text(hash: &FileHash) -> String {
    match hash.kind {
        HashKind::Sha512 => format!("c4{:1>C4_DIGITS$}", bs58::encode(&hash.bytes).into_string()),
        _ => hash.to_string(),
    }
}

pub(super) fn parse_hash(kind: HashKind, text: &str) -> Option<FileHash> {
    if kind != HashKind::Sha512 {
        return FileHash::from_hex(kind, text.trim());
    }
    let digits = text.trim().strip_prefix("c4").filter(|digits| digits.len() == C4_DIGITS)?;
    let number = bs58::decode(digits.trim_start_matches('1')).into_vec().ok()?;
    let padding = vec![0; kind.length().checked_sub(number.len())?];
    Some(FileHash { kind, bytes: [padding, number].concat() })
}
