//! What drivelift writes into a manifest's `ClientCreator`.

use std::fmt;

use manifest_core::Header;

use super::history::Revision;
use super::ids::DriveKey;
use super::sha256::Sha256;

const START: &str = "drivelift, ";
const BEFORE_CATALOGUE: &str = "with the catalogue ";

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Creator {
    /// The drive and its revision, by which a manifest that is kept alone finds its place.
    pub drive: Option<(DriveKey, Revision)>,
    pub catalogue: Sha256,
}

impl Creator {
    /// `None` for a manifest without a catalogue.
    pub fn of(header: &Header) -> Option<Self> {
        let text = header.creator.as_deref()?.trim().strip_prefix(START)?;
        let (drive, catalogue) = text.split_once(BEFORE_CATALOGUE)?;
        Some(Self { drive: parse_drive(drive), catalogue: Sha256::parse(catalogue).ok()? })
    }
}

fn parse_drive(text: &str) -> Option<(DriveKey, Revision)> {
    let (key, revision) = text.strip_prefix("drive ")?.strip_suffix(", ")?.split_once(" at ")?;
    Some((key.parse().ok()?, revision.parse().ok()?))
}

impl fmt::Display for Creator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(START)?;
        if let Some((key, revision)) = self.drive {
            write!(f, "drive {key} at {revision}, ")?;
        }
        write!(f, "{BEFORE_CATALOGUE}{}", self.catalogue)
    }
}
