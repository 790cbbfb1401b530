//! Snapshot identifiers.

use super::problem::{Code, InvalidValue};
use crate::text::checked_text;

/// The date and time that names a snapshot, kept as it was written.
///
/// ```
/// use manifest_core::Snapshot;
/// assert!(Snapshot::new("2024-01-02T03:04:05.1234567Z").is_ok());
/// assert!(Snapshot::new("yesterday").is_err());
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Snapshot(String);

checked_text!(Snapshot);

impl Snapshot {
    /// Checks an ISO 8601 date and time.
    pub fn new(text: impl Into<String>) -> Result<Self, InvalidValue> {
        let text = text.into();
        let plain = text.bytes().all(|b| b.is_ascii_digit() || b"-:.+TZ ".contains(&b));
        if plain && instant(&text).is_some() {
            return Ok(Self(text));
        }
        let message = format!("the snapshot {text:?} is not a time like 2024-01-02T03:04:05Z");
        Err(InvalidValue::new(Code::Snapshot, message))
    }

    /// The identifier as written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether both name one instant, however many decimals each is written with.
    pub fn is_same_time(&self, other: &Self) -> bool {
        instant(&self.0) == instant(&other.0)
    }
}

fn instant(text: &str) -> Option<jiff::Timestamp> {
    text.parse().or_else(|_| format!("{text}Z").parse()).ok()
}
