//! The lines of `md5sum` and its kin, of BSD's tools, of `xxhsum` and of TeraCopy, in any mixture.

use manifest_core::Problem;

use super::fields::{Fields, expected, is_hex};

pub(super) fn read(line: u64, text: &str) -> Result<Fields, Problem> {
    let text = text.trim_start();
    let escaped = text.strip_prefix('\\');
    let text = escaped.unwrap_or(text);
    let Some(mut fields) = hash_first(line, text).or_else(|| label_first(line, text)) else {
        return Err(expected(
            "`HASH  PATH`, as md5sum and sha256sum write it, or `SHA256 (PATH) = HASH`; a \
             comment starts with #",
        ));
    };
    // These stand for the standard input.
    fields.path.take_if(|path| path.trim().is_empty() || path == "-");
    if escaped.is_some() {
        fields.path = fields.path.as_deref().map(unescape);
    }
    Ok(fields)
}

/// Whether it has what only these tools put between a hash and a path.
pub(super) fn is_marked(text: &str) -> bool {
    let is_after_hash = |(hash, rest): (&str, &str)| is_hex(hash) && rest.starts_with([' ', '*']);
    text.split_once(' ').is_some_and(is_after_hash) || label_first(0, text).is_some()
}

/// The function that TeraCopy's first comment names.
pub(super) fn teracopy_label(comment: &str) -> Option<String> {
    let label = comment.trim().strip_suffix("checksums created by TeraCopy")?;
    Some(label.trim_start_matches(';').trim().to_owned())
}

fn hash_first(line: u64, text: &str) -> Option<Fields> {
    let (hash, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    let (label, hash) = hash.strip_prefix("XXH3_").map_or((None, hash), |it| (Some("XXH3"), it));
    let (label, path) = match rest.strip_prefix('?').and_then(|rest| rest.split_once('*')) {
        // So TeraCopy marks a function that md5sum's form does not imply.
        Some((label, path)) => (Some(label), path),
        // After one space comes a second, or a star for binary mode. Any further one is the name's.
        None => (label, rest.strip_prefix([' ', '*']).unwrap_or(rest)),
    };
    is_hex(hash).then(|| Fields::new(line, label, hash, path))
}

fn label_first(line: u64, text: &str) -> Option<Fields> {
    let (label, rest) = text.split_once('(')?;
    let (path, hash) = rest.rsplit_once('=')?;
    let (path, hash) = (path.trim_end().strip_suffix(')')?, hash.trim());
    is_hex(hash).then(|| Fields::new(line, Some(label.trim()), hash, path))
}

fn unescape(path: &str) -> String {
    let parts = path.split(r"\\").map(|part| part.replace(r"\n", "\n").replace(r"\r", "\r"));
    Vec::from_iter(parts).join("\\")
}
