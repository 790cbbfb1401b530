//! Lists of whole-file hashes, as `md5sum`, `sha256sum`, BSD's tools and BagIt write them.

use std::fmt;
use std::io::Read;

use manifest_core::{Code, Problem};

use crate::lines::{Line, read_lines};

/// A hash function that a list may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum HashKind {
    /// MD5.
    Md5,
    /// SHA-1.
    Sha1,
    /// SHA-224.
    Sha224,
    /// SHA-256.
    Sha256,
    /// SHA-384.
    Sha384,
    /// SHA-512.
    Sha512,
}

impl HashKind {
    /// The function whose hashes have this many bytes.
    pub fn of_length(bytes: usize) -> Option<Self> {
        match bytes {
            16 => Some(Self::Md5),
            20 => Some(Self::Sha1),
            28 => Some(Self::Sha224),
            32 => Some(Self::Sha256),
            48 => Some(Self::Sha384),
            64 => Some(Self::Sha512),
            _ => None,
        }
    }

    /// Whether a BSD-style line calls it by this label. OpenSSL 3 writes `SHA2-256`.
    fn has_label(self, label: &str) -> bool {
        let plain = |text: &str| text.to_ascii_uppercase().replace("SHA2-", "SHA").replace('-', "");
        plain(label) == plain(&self.to_string())
    }
}

impl fmt::Display for HashKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Md5 => "MD5",
            Self::Sha1 => "SHA-1",
            Self::Sha224 => "SHA-224",
            Self::Sha256 => "SHA-256",
            Self::Sha384 => "SHA-384",
            Self::Sha512 => "SHA-512",
        })
    }
}

/// One file of a list.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedChecksum {
    /// Its line, counted from 1.
    pub line: u64,
    /// Its path, without the escapes of `md5sum`. Those of BagIt are left in.
    pub path: String,
    /// The hash function.
    pub kind: HashKind,
    /// The file's hash.
    pub hash: Vec<u8>,
}

/// Reads lines of `HASH  PATH`, `HASH *PATH` or `KIND (PATH) = HASH`, in any mixture. Blank lines
/// and comments, which start with `#` or `;`, are passed over.
///
/// ```
/// let list = "MD5 (a.txt) = d41d8cd98f00b204e9800998ecf8427e\n";
/// let first = manifest_io::read_checksum_list(list.as_bytes())?.next().unwrap()?;
/// assert_eq!((first.path.as_str(), first.kind), ("a.txt", manifest_io::HashKind::Md5));
/// # Ok::<(), manifest_core::Problem>(())
/// ```
pub fn read_checksum_list(
    input: impl Read,
) -> Result<impl Iterator<Item = Result<ListedChecksum, Problem>>, Problem> {
    let read = |line: Result<Line, Problem>| match line {
        Ok(line) if line.text.trim_start().starts_with(['#', ';']) => None,
        Ok(line) => Some(read_line(&line).map_err(|problem| problem.at(line.number))),
        Err(problem) => Some(Err(problem)),
    };
    Ok(read_lines(input)?.filter_map(read))
}

fn read_line(line: &Line) -> Result<ListedChecksum, Problem> {
    let text = line.text.trim_start();
    let escaped = text.strip_prefix('\\');
    let text = escaped.unwrap_or(text);
    let Some(Fields { label, hash, path }) = hash_first(text).or_else(|| label_first(text)) else {
        let message = "expected `HASH  PATH`, as md5sum and sha256sum write it, or \
                       `SHA256 (PATH) = HASH`; a comment starts with #";
        return Err(Problem::new(Code::Syntax, message));
    };
    let bytes = hex::decode(hash).unwrap_or_default();
    let Some(kind) = HashKind::of_length(bytes.len()) else {
        let message = format!("a hash of {} digits is not an MD5, SHA-1 or SHA-2", hash.len());
        return Err(Problem::new(Code::Hash, message));
    };
    if let Some(label) = label
        && !kind.has_label(label)
    {
        let message = format!("only MD5, SHA-1 and SHA-2 can be checked, and not this {label}");
        return Err(Problem::new(Code::Hash, message));
    }
    let path = if escaped.is_some() { unescape(path) } else { path.to_owned() };
    Ok(ListedChecksum { line: line.number, path, kind, hash: bytes })
}

struct Fields<'a> {
    label: Option<&'a str>,
    hash: &'a str,
    path: &'a str,
}

fn hash_first(text: &str) -> Option<Fields<'_>> {
    let (hash, rest) = text.split_once([' ', '\t'])?;
    // After one space comes a second, or a star for binary mode. Any further one is the name's.
    let path = rest.strip_prefix([' ', '*']).unwrap_or(rest);
    if is_hex(hash) && !path.is_empty() { Some(Fields { label: None, hash, path }) } else { None }
}

fn label_first(text: &str) -> Option<Fields<'_>> {
    let (label, rest) = text.split_once('(')?;
    let (path, hash) = rest.rsplit_once('=')?;
    let (path, hash) = (path.trim_end().strip_suffix(')')?, hash.trim());
    if is_hex(hash) { Some(Fields { label: Some(label.trim()), hash, path }) } else { None }
}

fn is_hex(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn unescape(path: &str) -> String {
    let parts = path.split(r"\\").map(|part| part.replace(r"\n", "\n").replace(r"\r", "\r"));
    Vec::from_iter(parts).join("\\")
}

/// A path from a bag's list, in which line ends and `%` are escaped, and nothing else.
pub fn without_bag_escapes(path: &str) -> String {
    let mut path = path.to_owned();
    for (escape, character) in
        [("%0A", "\n"), ("%0a", "\n"), ("%0D", "\r"), ("%0d", "\r"), ("%25", "%")]
    {
        path = path.replace(escape, character);
    }
    path
}
