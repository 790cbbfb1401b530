//! Paths of files on a drive, and how names are made safe for NTFS.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

use super::digest::Md5;
use super::problem::{Code, InvalidValue};
use crate::text::{checked_text, has_unusual_bytes, is_outside_xml};

const MAX_SEGMENT_LENGTH: usize = 255;

/// The path of a file within a drive. It cannot leave the drive: no `..`, drive letter or share.
///
/// Either separator is read, with or without a leading one. The text form is `\a\b`.
///
/// ```
/// use manifest_core::DrivePath;
/// assert_eq!(DrivePath::new("a/b..c").unwrap().as_str(), r"\a\b..c");
/// assert!(DrivePath::new(r"\a\..\..\b").is_err());
/// assert!(DrivePath::new(r"C:\a").is_err());
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DrivePath(String);

checked_text!(DrivePath);

impl DrivePath {
    /// Checks a path.
    pub fn new(text: impl AsRef<str>) -> Result<Self, InvalidValue> {
        let text = text.as_ref();
        let refuse = |why| Err(InvalidValue::new(Code::FilePath, format!("the path {text} {why}")));
        match text.as_bytes() {
            [b'\\' | b'/', b'\\' | b'/', ..] => return refuse("names a network share"),
            [letter, b':', ..] | [b'\\' | b'/', letter, b':', b'\\' | b'/', ..]
                if letter.is_ascii_alphabetic() =>
            {
                return refuse("has a drive letter; it must be relative to the drive");
            }
            [] | [.., b'\\' | b'/'] => return refuse("names no file"),
            _ => {}
        }
        if has_unusual_bytes(text) && text.contains(is_outside_xml) {
            return refuse("holds a control character");
        }
        let is_odd_pair = |odd, pair: &[u8]| {
            odd | (pair[0] == b'\\' && matches!(pair[1], b'\\' | b'.')) | (pair[1] == b'/')
        };
        if text.starts_with('\\') && !text.as_bytes().windows(2).fold(false, is_odd_pair) {
            return Ok(Self(text.to_owned()));
        }
        let mut path = String::with_capacity(text.len() + 1);
        for segment in text.split(['\\', '/']) {
            match segment {
                ".." => return refuse("holds '..', which could lead off the drive"),
                "" | "." => {}
                _ => path.extend(["\\", segment]),
            }
        }
        if path.is_empty() { refuse("names no file") } else { Ok(Self(path)) }
    }

    /// The path as a manifest writes it.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The folders and then the file name.
    pub fn segments(&self) -> impl DoubleEndedIterator<Item = &str> + Clone {
        self.0[1..].split('\\')
    }

    /// Returns `name` if NTFS and Unix file systems can all hold it as one segment, or else a
    /// similar name that they can. Distinct names may give one result.
    ///
    /// ```
    /// use manifest_core::DrivePath;
    /// assert_eq!(DrivePath::safe_segment("a:b"), "a_b");
    /// assert_eq!(DrivePath::safe_segment("con.txt"), "_con.txt");
    /// ```
    pub fn safe_segment(name: &str) -> Cow<'_, str> {
        let illegal = |c: char| {
            c < ' '
                || matches!(c, '<' | '>' | ':' | '"' | '/' | '\\' | '|' | '?' | '*')
                || is_outside_xml(c)
        };
        let mut safe = Cow::Borrowed(name);
        if name.contains(illegal) {
            safe = name.replace(illegal, "_").into();
        }
        if safe.is_empty() || safe.ends_with(['.', ' ']) {
            safe.to_mut().push('_');
        }
        if is_reserved(&safe) {
            safe.to_mut().insert(0, '_');
        }
        if safe.len() > MAX_SEGMENT_LENGTH {
            safe = Self::marked_segment(&safe, &Md5::of(name.as_bytes()).to_string()[..8]).into();
        }
        safe
    }

    /// Sets a safe segment apart from its like: `a.txt` becomes `a~MARK.txt`, shortened to fit.
    pub fn marked_segment(safe: &str, mark: &str) -> String {
        let dot = safe.rfind('.').filter(|&dot| dot > 0 && safe.len() - dot <= 16);
        let (stem, extension) = safe.split_at(dot.unwrap_or(safe.len()));
        let room = MAX_SEGMENT_LENGTH.saturating_sub(extension.len() + mark.len() + 1);
        format!("{}~{mark}{extension}", &stem[..stem.floor_char_boundary(room)])
    }

    /// A form in which two names are equal if a file system that ignores letter case or Unicode
    /// normalisation could take them for one.
    pub fn fold(name: &str) -> String {
        if name.is_ascii() {
            return name.to_ascii_lowercase();
        }
        name.nfd().flat_map(char::to_uppercase).flat_map(char::to_lowercase).collect()
    }
}

/// Windows opens a device for these names whatever their extension; NTFS keeps `$Mft` and its kin.
fn is_reserved(name: &str) -> bool {
    const NAMES: &[&str] = &[
        "CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$", "$Mft", "$MftMirr", "$LogFile", "$Volume",
        "$AttrDef", "$Bitmap", "$Boot", "$BadClus", "$Secure", "$UpCase", "$Extend",
    ];
    let stem = name.split('.').next().unwrap_or(name).trim_end_matches(' ');
    let is_port = stem.split_at_checked(3).is_some_and(|(kind, number)| {
        (kind.eq_ignore_ascii_case("COM") || kind.eq_ignore_ascii_case("LPT"))
            && (matches!(number.as_bytes(), [b'0'..=b'9']) || matches!(number, "¹" | "²" | "³"))
    });
    is_port || NAMES.iter().any(|reserved| stem.eq_ignore_ascii_case(reserved))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_one_path() {
        for text in [r"\a\b", r"a\b", "/a/b", "a/b", r".\a\\b", r"\a/b"] {
            assert_eq!(DrivePath::new(text).unwrap().as_str(), r"\a\b");
        }
        assert_eq!(DrivePath::new(r"\ a\b ").unwrap().as_str(), r"\ a\b ");
    }

    #[test]
    fn paths_cannot_leave_the_drive() {
        for bad in ["", "\\", ".", "..", "a/../b", r"C:a", r"\C:\a", r"\\host\a", "a/", "a\0"] {
            assert_eq!(DrivePath::new(bad).unwrap_err().code(), Code::FilePath, "{bad}");
        }
    }

    #[test]
    fn unsafe_segments_are_changed_and_safe_ones_kept() {
        for (name, safe) in [
            ("a.", "a._"),
            ("a ", "a _"),
            ("..", ".._"),
            ("", "_"),
            (r"a\b", "a_b"),
            ("NUL", "_NUL"),
            ("lpt1.x", "_lpt1.x"),
            ("COM10", "COM10"),
            ("$root", "$root"),
            ("é日本 100%", "é日本 100%"),
        ] {
            assert_eq!(DrivePath::safe_segment(name), safe);
        }
        assert_eq!(DrivePath::safe_segment(&"a".repeat(255)).len(), 255);
        let long = "日".repeat(200) + ".jpg";
        let short = DrivePath::safe_segment(&long);
        assert!(short.len() <= 255 && short.ends_with(".jpg"));
    }

    #[test]
    fn folding_joins_case_and_normalisation() {
        assert_eq!(DrivePath::fold("É"), DrivePath::fold("e\u{301}"));
        assert_eq!(DrivePath::fold("\u{212a}"), DrivePath::fold("K"));
        assert_ne!(DrivePath::fold("é"), DrivePath::fold("e"));
    }
}
