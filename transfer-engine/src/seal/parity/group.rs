//! The two files of a group, as they are on a drive.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use manifest_io::companions::parity_index::{
    GroupHeader, IndexSector, Member, SECTOR, SUMS_PER_SECTOR, body, members_of,
};

use manifest_io::companions::{DriveTag, Sha256};
use sha2::Digest;

use super::sectors::Sectors;
use crate::api::{Failure, FailureKind};
use crate::base::disk::{Cursor, Tree, if_found, system};
use crate::run::pipeline::PathMatcher;

/// One of a group's files. The index opens the first and ends the second, so that no one run of
/// damage takes both copies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Half {
    A,
    B,
}

impl Half {
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    pub fn file_name(self, number: u32) -> String {
        format!("{number:06}.{}", if self == Self::A { 'a' } else { 'b' })
    }

    pub(super) fn rows(self, header: &GroupHeader) -> Range<u32> {
        let middle = header.parity_rows.div_ceil(2);
        if self == Self::A { 0..middle } else { middle..header.parity_rows }
    }

    fn row_sectors(self, header: &GroupHeader) -> u64 {
        self.rows(header).len() as u64 * u64::from(header.columns)
    }

    /// The sector of the file at which the index starts.
    pub fn index_start(self, header: &GroupHeader) -> u64 {
        if self == Self::A { 0 } else { self.row_sectors(header) }
    }

    fn row_start(self, header: &GroupHeader, row: u32) -> u64 {
        let before = u64::from(row - self.rows(header).start) * u64::from(header.columns);
        if self == Self::A { header.index_sectors() + before } else { before }
    }
}

pub(crate) struct StoredGroup {
    pub header: GroupHeader,
    files: Arc<PathMatcher>,
    halves: [Option<OpenHalf>; 2],
    /// The index sectors of sums that have been asked for.
    sum_sectors: HashMap<u64, Option<Box<IndexSector>>>,
}

struct OpenHalf {
    file: File,
    sectors: u64,
}

/// What a group is made of, without its parity.
pub(crate) struct Outline {
    /// The sectors of its index that list its members.
    pub pages: Vec<u8>,
    /// The hash of its whole index, which has the CRCs of all its data and parity.
    pub sha256: Sha256,
}

/// A folder of groups.
#[derive(Clone)]
pub(crate) struct GroupFolder {
    pub files: Arc<PathMatcher>,
    pub path: String,
    /// If it is set, a group with another tag is not this drive's, and is not used.
    pub drive: Option<DriveTag>,
}

impl GroupFolder {
    pub fn new(files: &Arc<PathMatcher>, path: &str, drive: Option<DriveTag>) -> Self {
        Self { files: files.clone(), path: path.to_owned(), drive }
    }

    /// The numbers of the groups that have a file here.
    pub fn numbers(&self) -> io::Result<BTreeSet<u32>> {
        let mut numbers = BTreeSet::new();
        let Some(folder) = if_found(self.files.tree.folder(Path::new(&self.path)))? else {
            return Ok(numbers);
        };
        for entry in folder.entries()? {
            let name = entry?.file_name().to_string_lossy().to_ascii_lowercase();
            if let Some((digits, "a" | "b")) = name.split_once('.')
                && (6..=9).contains(&digits.len())
            {
                numbers.extend(digits.parse::<u32>());
            }
        }
        Ok(numbers)
    }

    /// `None` if neither file has a index sector that says what the group is like.
    pub fn open(&self, number: u32) -> Option<StoredGroup> {
        let Self { files, path: folder, drive } = self;
        let halves = Half::BOTH.map(|half| {
            let path = Path::new(folder).join(half.file_name(number));
            let (file, stamp) = files.open(&mut Cursor::default(), &path).ok()?;
            Some(OpenHalf { file, sectors: stamp.length / SECTOR as u64 })
        });
        let header = find_header(&files.tree, &halves, number, *drive)?;
        Some(StoredGroup { header, files: files.clone(), halves, sum_sectors: HashMap::new() })
    }

    /// Reads both files through, and returns the paths of those that are not as they were written.
    pub fn check(&self, number: u32) -> Vec<(String, Failure)> {
        let Self { files, path: folder, .. } = self;
        let mut group = self.open(number);
        let mut failures = Vec::new();
        for half in Half::BOTH {
            let path = format!("{folder}/{}", half.file_name(number));
            let shown = files.tree.path_of(&path);
            let opened = files.open(&mut Cursor::default(), Path::new(&path));
            let first_damage = opened.and_then(|(file, stamp)| match &mut group {
                Some(group) => group.first_damage(half, file, stamp.length),
                None => Ok(Some(0)),
            });
            let failure = match first_damage {
                Ok(None) => continue,
                Ok(Some(offset)) => {
                    let message = format!("{} is damaged", shown.display());
                    Failure::new(FailureKind::Damaged, message).at(offset)
                }
                Err(error) => Failure::io(&shown, &error),
            };
            failures.push((path, failure));
        }
        failures
    }
}

impl StoredGroup {
    fn first_damage(&mut self, half: Half, file: File, length: u64) -> io::Result<Option<u64>> {
        let header = self.header;
        let sectors = header.index_sectors() + half.row_sectors(&header);
        if length != sectors * SECTOR as u64 {
            return Ok(Some(length.min(sectors * SECTOR as u64)));
        }
        // The sums are fetched first, or each index sector of them would cost two seeks.
        let first_row = half.rows(&header).start;
        let first_sum = self.parity_sector(first_row, 0);
        let sums: Vec<_> =
            (0..half.row_sectors(&header)).map(|n| self.sum(first_sum + n)).collect();
        let index = half.index_start(&header)..half.index_start(&header) + header.index_sectors();
        let mut input = BufReader::with_capacity(1 << 20, file);
        let mut bytes = [0; SECTOR];
        for sector in 0..sectors {
            input.read_exact(&mut bytes)?;
            let is_whole = if index.contains(&sector) {
                GroupHeader::of_sector(&bytes) == Some((header, sector - index.start))
            } else {
                let place = sector - half.row_start(&header, first_row);
                sums[place as usize] == Some(crc32fast::hash(&bytes))
            };
            if !is_whole {
                return Ok(Some(sector * SECTOR as u64));
            }
        }
        Ok(None)
    }

    /// Whether both files have their length, and are of one group. It reads two sectors.
    pub fn is_complete(&self) -> bool {
        Half::BOTH.into_iter().all(|half| {
            let Some(open) = &self.halves[half as usize] else { return false };
            let page = read_index_sector(&self.files.tree, open, half.index_start(&self.header));
            open.sectors == self.header.index_sectors() + half.row_sectors(&self.header)
                && page.is_some_and(|page| GroupHeader::of_sector(&page) == Some((self.header, 0)))
        })
    }

    /// The length of the longest run of damage that is sure to heal. `None` if the parity can
    /// stand in for all of the group's data.
    pub fn reach(&self) -> Option<u64> {
        let parity = self.header.parity_sectors();
        if parity < self.header.data_sectors.into() { Some(parity * SECTOR as u64) } else { None }
    }

    /// The members, less those of index sectors that are lost in both files.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        let longest = self.halves.iter().flatten().map(|half| half.sectors).max().unwrap_or(0);
        let pages = 0..longest.min(self.header.member_sectors.into());
        pages.filter_map(|number| members_of(&self.header, &*self.index_sector(number)?)).flatten()
    }

    /// All that [`remake`](super::remake) needs to know. `None` if a part of the index is lost.
    pub fn outline(&self) -> Option<Outline> {
        let (mut hasher, mut pages) = (sha2::Sha256::new(), Vec::new());
        for number in 0..self.header.index_sectors() {
            let page = self.index_sector(number)?;
            hasher.update(&page[..]);
            if number < self.header.member_sectors.max(1).into() {
                pages.extend(&page[..]);
            }
        }
        Some(Outline { pages, sha256: Sha256(hasher.finalize().into()) })
    }

    /// The CRC of a sector. Those of the parity follow those of the data.
    pub(super) fn sum(&mut self, sector: u64) -> Option<u32> {
        let number = u64::from(self.header.member_sectors) + sector / SUMS_PER_SECTOR;
        if !self.sum_sectors.contains_key(&number) {
            self.sum_sectors.insert(number, self.index_sector(number));
        }
        let (sums, _) = body(self.sum_sectors[&number].as_ref()?).as_chunks();
        Some(u32::from_le_bytes(sums[(sector % SUMS_PER_SECTOR) as usize]))
    }

    /// The number by which [`StoredGroup::sum`] knows a sector of parity.
    pub(super) fn parity_sector(&self, row: u32, column: u64) -> u64 {
        let GroupHeader { data_sectors, columns, .. } = self.header;
        u64::from(data_sectors) + u64::from(row) * u64::from(columns) + column
    }

    pub(super) fn read_parity(&self, row: u32, columns: &Range<u64>) -> Sectors {
        let half = if Half::A.rows(&self.header).contains(&row) { Half::A } else { Half::B };
        let mut sectors = Sectors::unread(columns.end - columns.start);
        if let Some(open) = &self.halves[half as usize] {
            let start = (half.row_start(&self.header, row) + columns.start) * SECTOR as u64;
            let length = sectors.length();
            sectors.read(&self.files.tree, &open.file, start..start + length, 0);
        }
        sectors
    }

    fn index_sector(&self, number: u64) -> Option<Box<IndexSector>> {
        Half::BOTH.into_iter().find_map(|half| {
            let sector = half.index_start(&self.header) + number;
            let page =
                read_index_sector(&self.files.tree, self.halves[half as usize].as_ref()?, sector)?;
            if GroupHeader::of_sector(&page) == Some((self.header, number)) {
                Some(page)
            } else {
                None
            }
        })
    }
}

/// Looks at the outer ends of both files, and then ever further in, since damage comes in runs.
fn find_header(
    tree: &Tree,
    halves: &[Option<OpenHalf>; 2],
    number: u32,
    drive: Option<DriveTag>,
) -> Option<GroupHeader> {
    for depth in (0..4).chain((2..32).map(|power| 1 << power)) {
        for (half, open) in Half::BOTH.into_iter().zip(halves) {
            let Some(open) = open.as_ref().filter(|open| depth < open.sectors) else { continue };
            let sector = if half == Half::A { depth } else { open.sectors - 1 - depth };
            if let Some(page) = read_index_sector(tree, open, sector)
                && let Some((header, place)) = GroupHeader::of_sector(&page)
                && (header.number, half.index_start(&header) + place) == (number, sector)
                && header.drive.zip(drive).is_none_or(|(found, wanted)| found == wanted)
            {
                return Some(header);
            }
        }
    }
    None
}

fn read_index_sector(tree: &Tree, half: &OpenHalf, sector: u64) -> Option<Box<IndexSector>> {
    let mut page = Box::new([0; SECTOR]);
    let offset = sector * SECTOR as u64;
    if system::read_at(&half.file, offset, &mut page[..]).is_ok() {
        return Some(page);
    }
    // The error may have been a neighbour's.
    let mut sectors = Sectors::unread(1);
    sectors.read(tree, &half.file, offset..offset + SECTOR as u64, 0);
    page.copy_from_slice(sectors.get(0)?);
    Some(page)
}
