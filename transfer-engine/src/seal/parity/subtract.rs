//! Takes members out of a group, without reading the others.
//!
//! Parity is a sum, so a member's share can be subtracted again. What is left is the parity of the
//! group with zeros in that member's place. It holds nothing of the member, and still heals any
//! damage that the others have by now.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use manifest_io::companions::parity_index::{
    GroupHeader, Member, MemberSectors, SECTOR, write_index,
};

use super::catalog::Catalog;
use super::columns::{Columns, MAX_BAND};
use super::encoder::Fingerprint;
use super::group::{Half, StoredGroup};
use crate::api::Fault;
use crate::base::disk::system;
use crate::base::ranges;
use crate::seal::parity::erasure::{add_multiple, coefficient};

/// No files have this fingerprint, so the next seal makes such a group anew.
const OUTDATED: [u8; 16] = [0; 16];

/// What is to stay in a group, and what is to leave it.
pub(crate) struct Reduction {
    header: GroupHeader,
    members: MemberSectors,
    /// The sectors that are to be zeros, in order.
    gaps: Vec<Range<u64>>,
    /// Those of them that are not yet.
    leaving: Vec<Range<u64>>,
}

/// A group that is ready to be written.
pub(crate) struct ReducedGroup {
    header: GroupHeader,
    members: MemberSectors,
    sums: Vec<u32>,
    /// The parity, row by row.
    parity: File,
}

impl Reduction {
    /// `stays` says whether a file stays. `version_of` gives the version that it was sealed in, if
    /// that is known.
    pub fn plan(
        group: &StoredGroup,
        stays: impl Fn(&str) -> Result<bool, Fault>,
        version_of: impl Fn(&str) -> Result<Option<[u8; 16]>, Fault>,
    ) -> Result<Self, Fault> {
        let header = group.header;
        let mut plan = Self {
            header,
            members: MemberSectors::default(),
            gaps: Vec::new(),
            leaving: Vec::new(),
        };
        let (mut before, mut after) = (Fingerprint::default(), Fingerprint::default());
        let (mut next_sector, mut old_gaps) = (0, Vec::new());
        for member in group.members() {
            if member.is_gap() {
                old_gaps.push(member.sectors());
                continue;
            }
            let version = version_of(&member.path)?.unwrap_or_default();
            before.add(version, &member.range);
            if member.first_sector >= next_sector && stays(&member.path)? {
                after.add(version, &member.range);
                plan.add_gap(next_sector..member.first_sector);
                next_sector = member.sectors().end;
                plan.members.add(member);
            }
        }
        plan.add_gap(next_sector..header.data_sectors.into());
        plan.leaving = ranges::without(&plan.gaps, &ranges::joined(old_gaps));
        plan.header.member_sectors = plan.members.bodies.len() as u32;
        plan.header.fingerprint =
            if before.finish() == header.fingerprint { after.finish() } else { OUTDATED };
        Ok(plan)
    }

    fn add_gap(&mut self, sectors: Range<u64>) {
        if !sectors.is_empty() {
            self.members.add(Member::gap(&sectors));
            self.gaps.push(sectors);
        }
    }

    pub fn number(&self) -> u32 {
        self.header.number
    }

    pub fn changes_nothing(&self) -> bool {
        self.leaving.is_empty()
    }

    pub fn leaves_nothing(&self) -> bool {
        ranges::total(&self.gaps) == u64::from(self.header.data_sectors)
    }

    pub(super) fn carry_out(
        self,
        mut columns: Columns,
        catalog: &mut Catalog,
    ) -> Result<ReducedGroup, Fault> {
        let Self { header, members, gaps, leaving } = self;
        let sectors = u64::from(header.data_sectors) + header.parity_sectors();
        let mut sums = Vec::from_iter((0..sectors).map(|sector| columns.group.sum(sector)));
        let zeros = crc32fast::hash(&[0; SECTOR]);
        for gap in gaps {
            sums[gap.start as usize..gap.end as usize].fill(Some(zeros));
        }
        let parity = tempfile::tempfile().map_err(Fault::temporary)?;
        for band in ranges::cut(0..header.columns.into(), MAX_BAND) {
            let mut band = Band::read(&columns.group, band, &sums);
            band.subtract(&mut columns, catalog, &leaving)?;
            band.write(&columns.group, &parity, &mut sums).map_err(Fault::temporary)?;
        }
        let mut header = header;
        if sums.contains(&None) {
            header.fingerprint = OUTDATED;
        }
        // A sector that is of no use holds zeros, so this sum marks it as bad.
        let sums = sums.into_iter().map(|sum| sum.unwrap_or(!zeros)).collect();
        Ok(ReducedGroup { header, members, sums, parity })
    }
}

/// The parity of some neighbouring columns.
struct Band {
    columns: Range<u64>,
    rows: Vec<Vec<u8>>,
    /// The row and the column of each sector that is damaged, or that still holds a share of
    /// something that could not be subtracted.
    useless: BTreeSet<(usize, u64)>,
}

impl Band {
    fn read(group: &StoredGroup, columns: Range<u64>, sums: &[Option<u32>]) -> Self {
        let (mut rows, mut useless) = (Vec::new(), BTreeSet::new());
        for row in 0..group.header.parity_rows {
            let sectors = group.read_parity(row, &columns);
            for (index, column) in columns.clone().enumerate() {
                let sum = sums[group.parity_sector(row, column) as usize];
                if sum.is_none() || sectors.get(index).map(crc32fast::hash) != sum {
                    useless.insert((row as usize, column));
                }
            }
            rows.push(sectors.bytes);
        }
        Self { columns, rows, useless }
    }

    fn subtract(
        &mut self,
        source: &mut Columns,
        catalog: &mut Catalog,
        leaving: &[Range<u64>],
    ) -> Result<(), Fault> {
        let GroupHeader { columns, data_sectors, .. } = source.group.header;
        let width = u64::from(columns);
        for data_row in 0..u64::from(data_sectors).div_ceil(width) {
            let start = data_row * width + self.columns.start;
            let end = data_row * width + self.columns.end;
            let first = leaving.partition_point(|range| range.end <= start);
            for range in leaving[first..].iter().take_while(|range| range.start < end) {
                let wanted = range.start.max(start)..range.end.min(end);
                let (bytes, lost) = source.read_as_far_as_possible(catalog, &wanted)?;
                let offset = (wanted.start - start) as usize * SECTOR;
                for (row, parity) in self.rows.iter_mut().enumerate() {
                    let factor = coefficient(row, data_row as usize);
                    // In this field, to add again is to subtract.
                    add_multiple(&mut parity[offset..][..bytes.len()], factor, &bytes);
                    self.useless.extend(lost.iter().map(|sector| (row, sector % width)));
                }
            }
        }
        Ok(())
    }

    fn write(self, group: &StoredGroup, file: &File, sums: &mut [Option<u32>]) -> io::Result<()> {
        for (row, mut bytes) in self.rows.into_iter().enumerate() {
            for (column, sector) in self.columns.clone().zip(bytes.chunks_exact_mut(SECTOR)) {
                let is_useless = self.useless.contains(&(row, column));
                if is_useless {
                    sector.fill(0);
                }
                sums[group.parity_sector(row as u32, column) as usize] =
                    if is_useless { None } else { Some(crc32fast::hash(sector)) };
            }
            let first = row as u64 * u64::from(group.header.columns) + self.columns.start;
            system::write_at(file, first * SECTOR as u64, &bytes)?;
        }
        Ok(())
    }
}

impl ReducedGroup {
    /// Whether the next seal will keep it, and it should pass a check.
    pub fn is_sound(&self) -> bool {
        self.header.fingerprint != OUTDATED
    }

    pub fn write(&self, half: Half, output: &mut impl Write) -> io::Result<()> {
        if half == Half::A {
            write_index(&self.header, &self.members, &self.sums, output)?;
        }
        let rows = half.rows(&self.header);
        let row_length = u64::from(self.header.columns) * SECTOR as u64;
        (&self.parity).seek(SeekFrom::Start(u64::from(rows.start) * row_length))?;
        io::copy(&mut (&self.parity).take(rows.len() as u64 * row_length), output)?;
        if half == Half::B {
            write_index(&self.header, &self.members, &self.sums, output)?;
        }
        Ok(())
    }
}
