//! The checksum file, which tells whether a manifest is still the one that drivelift wrote.
//!
//! It is in the form that `md5sum -c` reads, with a line for the manifest and one for its copy.
//! On a drive without a catalogue, comment lines give the source of each `BlobList`, and the
//! volumes that were mounted in those.

use std::collections::BTreeSet;
use std::fmt;

use manifest_core::Md5;

pub const MANIFEST: &str = "DriveManifest.xml";
/// Holds all else that belongs to the manifest. No container can have this name.
pub const SIDE_FOLDER: &str = "DriveManifest.files";
pub const CATALOGUE: &str = "DriveManifest.files/catalogue.jsonl.gz";
pub const MANIFEST_COPY: &str = "DriveManifest.files/manifest.xml";
pub const CHECKSUMS: &str = "DriveManifest.files/manifest.md5";
const SOURCE_MARK: &str = "# source ";
const MOUNT_MARK: &str = "# mount ";

/// Where blobs came from, as hashes, which keep paths and addresses off the drive.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct SourceId {
    /// The folder or store, with the destination.
    pub place: i64,
    /// The file system that the folder was on, where the system tells.
    pub volume: Option<i64>,
}

impl SourceId {
    /// The source of an entry that another tool wrote.
    pub const UNKNOWN: Self = Self { place: 0, volume: None };
    /// The source of an entry that several sources have had, with the same name and bytes.
    pub const SHARED: Self = Self { place: 1, volume: None };

    /// Two memory cards that take turns at one mount point are two sources.
    pub fn is_same_as(self, other: Self) -> bool {
        let is_same_volume = match (self.volume, other.volume) {
            (Some(a), Some(b)) => a == b,
            _ => true,
        };
        self.place == other.place && is_same_volume
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let number = |digits| u64::from_str_radix(digits, 16).ok().map(u64::cast_signed);
        match text.split_once(' ') {
            Some((place, volume)) => {
                Some(Self { place: number(place)?, volume: Some(number(volume)?) })
            }
            None => Some(Self { place: number(text)?, volume: None }),
        }
    }
}

impl fmt::Display for SourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.place)?;
        self.volume.map_or(Ok(()), |volume| write!(f, " {volume:016x}"))
    }
}

#[derive(Debug)]
pub struct Checksums {
    pub manifest: Md5,
    pub copy: Md5,
    pub sources: Sources,
}

/// Where the blobs of a manifest without a catalogue came from.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Sources {
    /// The source of each list, in order.
    pub of_lists: Vec<SourceId>,
    /// The folders of sources at which a volume was mounted, each with that volume.
    pub mounts: BTreeSet<SourceId>,
}

impl Checksums {
    pub fn parse(text: &str) -> Option<Self> {
        let mut lines = text.trim_start_matches('\u{feff}').trim_end().lines().map(str::trim_end);
        let mut hash_of = |path| lines.next()?.strip_suffix(path)?.trim().parse().ok();
        let manifest = hash_of(MANIFEST)?;
        let copy = hash_of(MANIFEST_COPY)?;
        let mut sources = Sources::default();
        for line in lines {
            match line.strip_prefix(MOUNT_MARK) {
                Some(mount) => _ = sources.mounts.insert(SourceId::parse(mount)?),
                None => sources.of_lists.push(SourceId::parse(line.strip_prefix(SOURCE_MARK)?)?),
            }
        }
        Some(Self { manifest, copy, sources })
    }

    pub fn to_text(&self) -> String {
        let line = |hash: Md5, path| format!("{}  {path}\n", hash.to_string().to_lowercase());
        let mut text = line(self.manifest, MANIFEST) + &line(self.copy, MANIFEST_COPY);
        let of_lists = self.sources.of_lists.iter().map(|id| (SOURCE_MARK, id));
        let mounts = self.sources.mounts.iter().map(|id| (MOUNT_MARK, id));
        for (mark, id) in of_lists.chain(mounts) {
            text += &format!("{mark}{id}\n");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_form_reads_back_even_with_windows_line_ends() {
        let of_lists = vec![SourceId { place: -1, volume: Some(i64::MIN) }, SourceId::UNKNOWN];
        let sources = Sources { of_lists, mounts: [SourceId { place: 2, volume: None }].into() };
        let written = Checksums { manifest: Md5::of(b"a"), copy: Md5::of(b"b"), sources };
        for text in [written.to_text(), written.to_text().replace('\n', "\r\n")] {
            let read = Checksums::parse(&text).unwrap();
            assert_eq!((read.manifest, read.copy), (written.manifest, written.copy));
            assert_eq!(read.sources, written.sources);
        }
        assert!(Checksums::parse(&written.to_text().replace("source", "sauce")).is_none());
    }
}
