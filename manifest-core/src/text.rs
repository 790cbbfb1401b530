//! Helpers for values that are text.

use std::borrow::Cow;

/// Escapes control and text-direction characters, so that a name cannot steer a terminal.
///
/// ```
/// assert_eq!(manifest_core::printable("a\u{1b}[2Jb"), r"a\u{1b}[2Jb");
/// ```
pub fn printable(text: &str) -> Cow<'_, str> {
    if !has_unusual_bytes(text) || !text.contains(steers_terminal) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if steers_terminal(c) { escaped.extend(c.escape_default()) } else { escaped.push(c) }
    }
    Cow::Owned(escaped)
}

/// Whether a character is a control, or sets the direction of text.
pub fn steers_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Cuts the middle out of a text that quotes far more of its input than anybody would read.
pub(crate) fn shortened(text: String) -> String {
    const MAX_LENGTH: usize = 1500;
    const KEPT_AT_EACH_END: usize = 200;
    if text.len() <= MAX_LENGTH {
        return text;
    }
    let head = &text[..text.floor_char_boundary(KEPT_AT_EACH_END)];
    let tail = &text[text.ceil_char_boundary(text.len() - KEPT_AT_EACH_END)..];
    format!("{head}[{} more bytes]{tail}", text.len() - head.len() - tail.len())
}

/// Whether there is anything but printable ASCII. It has no early exit, so it is vectorised.
pub(crate) fn has_unusual_bytes(text: &str) -> bool {
    text.bytes().fold(false, |found, byte| found | !(b' '..=b'~').contains(&byte))
}

/// Whether XML 1.0 has no way to write the character.
pub(crate) fn is_outside_xml(c: char) -> bool {
    (c < ' ' && !matches!(c, '\t' | '\n' | '\r')) || matches!(c, '\u{fffe}' | '\u{ffff}')
}

/// Gives a checked type with `as_str` and `new(String)` its text and serde conversions.
macro_rules! checked_text {
    ($type:ty) => {
        impl std::str::FromStr for $type {
            type Err = $crate::InvalidValue;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                Self::new(text)
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Debug::fmt(self.as_str(), f)
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                Self::new(String::deserialize(from)?).map_err(serde::de::Error::custom)
            }
        }
    };
}

pub(crate) use checked_text;
