//! Where a blob's file is: under its own name, or else under a reversible escape of it.
//!
//! Escaped blobs lie in `CONTAINER/.drivelift-escaped/`. The whole name is percent-encoded, slashes
//! and capitals too, and cut into pieces that any file system holds. A piece with more to follow
//! is a folder `+PIECE+`, and the last is the file `=PIECE=`.

use std::path::PathBuf;

use manifest_core::{BlobPath, DrivePath};

pub(crate) const ESCAPED_FOLDER: &str = ".drivelift-escaped";
/// A piece ends with the first character that takes it this far. So no piece is the start of
/// another, and a walk in order of pieces is in order of names.
const PIECE_LENGTH: usize = 220;

/// What a file system does with names.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Naming {
    Exact,
    /// It ignores letter case, and may have Windows's other rules too.
    Folding,
}

/// The path of the blob under its own name, if that can be one.
pub(crate) fn natural(path: &BlobPath, naming: Naming) -> Option<PathBuf> {
    let is_plain = |segment: &str| match naming {
        Naming::Exact if !cfg!(windows) => {
            !matches!(segment, "" | "." | "..") && segment.len() <= 255
        }
        _ => DrivePath::safe_segment(segment) == segment,
    };
    let mut segments = path.name().split('/').peekable();
    let is_reserved =
        segments.peek().is_some_and(|first| first.eq_ignore_ascii_case(ESCAPED_FOLDER));
    if !is_reserved && segments.all(is_plain) { Some(path.as_str().into()) } else { None }
}

pub(crate) fn escaped(path: &BlobPath) -> PathBuf {
    let mut place: PathBuf = [path.container_str(), ESCAPED_FOLDER].iter().collect();
    let mut piece = String::new();
    for c in path.name().chars() {
        if piece.len() >= PIECE_LENGTH {
            place.push(format!("+{}+", std::mem::take(&mut piece)));
        }
        match c {
            'a'..='z' | '0'..='9' | '-' | '_' | '.' | ' ' => piece.push(c),
            _ => {
                for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                    piece.push_str(&format!("%{byte:02X}"));
                }
            }
        }
    }
    place.join(format!("={piece}="))
}

/// The part of a name that an entry of the escaped tree stands for.
pub(crate) fn piece_of(entry: &str, is_folder: bool) -> Option<String> {
    let mark = if is_folder { '+' } else { '=' };
    let piece = entry.strip_prefix(mark)?.strip_suffix(mark).filter(|piece| !piece.is_empty())?;
    Some(percent_encoding::percent_decode_str(piece).decode_utf8().ok()?.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_escape_is_short_in_every_piece_and_reversible() {
        for name in ["a/", "../..", "%41+=", &"x".repeat(220), &"x".repeat(221), &"😀".repeat(512)]
        {
            let place = escaped(&format!("box/{name}").parse().unwrap());
            let pieces: Vec<_> =
                place.iter().skip(2).map(|piece| piece.to_str().unwrap()).collect();
            assert!(pieces.iter().all(|piece| DrivePath::safe_segment(piece) == *piece));
            let decode = |piece: &&str| piece_of(piece, piece.starts_with('+')).unwrap();
            assert_eq!(pieces.iter().map(decode).collect::<String>(), name);
        }
    }
}
