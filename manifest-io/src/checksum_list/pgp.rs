//! The wrapping of a text that is signed in the clear, by section 7 of RFC 9580.

use manifest_core::{Code, Problem};

#[derive(Default, PartialEq)]
pub(super) enum Armour {
    #[default]
    Absent,
    Headers,
    Text,
    /// The signature has begun. What follows it is not signed, so it does not count.
    Closed,
}

impl Armour {
    /// The text of a line, unless it belongs to the wrapping.
    pub fn open<'a>(&mut self, line: &'a str) -> Option<&'a str> {
        let is_header = || ["Hash:", "Charset:", "Comment:"].iter().any(|it| line.starts_with(it));
        match (&*self, line.trim_end()) {
            (Self::Absent, "-----BEGIN PGP SIGNED MESSAGE-----") => *self = Self::Headers,
            (Self::Absent, _) => return Some(line),
            (Self::Closed, _) | (_, "-----BEGIN PGP SIGNATURE-----") => *self = Self::Closed,
            (Self::Headers, _) if is_header() => {}
            _ => {
                *self = Self::Text;
                return Some(line.strip_prefix("- ").unwrap_or(line));
            }
        }
        None
    }

    pub fn is_signed(&self) -> bool {
        *self != Self::Absent
    }

    pub fn end(&mut self) -> Result<(), Problem> {
        if matches!(self, Self::Absent | Self::Closed) {
            return Ok(());
        }
        *self = Self::Closed;
        Err(Problem::new(Code::Truncated, "the list ends before its signature; it was cut short"))
    }
}
