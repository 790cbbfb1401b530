//! Groups of random files against random damage, and against forged parity files.

use std::fs;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fastrand::Rng;
use manifest_io::companions::DriveTag;
use manifest_io::companions::parity_index::{SECTOR, sectors_of};

use super::decoder::Decoder;
use super::encoder::Encoder;
use super::geometry::Geometry;
use super::group::{GroupFolder, Half};
use super::subtract::Reduction;
use crate::base::disk::Tree;
use crate::run::pipeline::PathMatcher;

const FOLDER: &str = "parity";

struct Sample {
    folder: tempfile::TempDir,
    files: Vec<SampleFile>,
    geometry: Geometry,
}

struct SampleFile {
    path: String,
    bytes: Vec<u8>,
    /// The part that the parity covers.
    range: Range<u64>,
}

impl Sample {
    /// Files of odd lengths, added in pieces of odd lengths.
    fn new(random: &mut Rng, parity: &str, count: usize, memory: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut files = Vec::new();
        for number in 0..count {
            let longest = if random.u8(..8) == 0 { 200_000 } else { 12_000 };
            let mut bytes = vec![0; random.usize(1..longest)];
            random.fill(&mut bytes);
            let start = if random.bool() { 0 } else { random.usize(..bytes.len()) };
            let (path, range) = (format!("fïle{number}"), start as u64..bytes.len() as u64);
            fs::write(folder.path().join(&path), &bytes).unwrap();
            files.push(SampleFile { path, bytes, range });
        }
        let sectors = files.iter().map(|file| sectors_of(&file.range)).sum();
        let geometry = Geometry::plan(parity.parse().unwrap(), sectors, memory, 0).unwrap();
        let sample = Self { folder, files, geometry };
        fs::create_dir(sample.path(FOLDER)).unwrap();
        sample.encode(random);
        sample
    }

    fn encode(&self, random: &mut Rng) {
        let mut number = 0;
        let mut write = |encoder: Encoder| {
            number += 1;
            let group = encoder.finish(number, DriveTag(NonZeroU64::MIN));
            for half in Half::BOTH {
                let mut file = fs::File::create(self.half(half, number)).unwrap();
                group.write(half, &mut file).unwrap();
            }
        };
        let mut encoder = Encoder::new(self.geometry).unwrap();
        for file in &self.files {
            let mut offset = file.range.start as usize;
            while offset < file.bytes.len() {
                let end = file.bytes.len().min(offset + random.usize(1..30_000));
                let mut data = Bytes::copy_from_slice(&file.bytes[offset..end]);
                encoder.add(&file.path, [0; 16], offset as u64, &mut data);
                offset = end - data.len();
                if !data.is_empty() {
                    write(std::mem::replace(&mut encoder, Encoder::new(self.geometry).unwrap()));
                }
                if random.u8(..10) == 0 {
                    encoder.flush();
                }
            }
        }
        write(encoder);
        assert_eq!(u64::from(number), self.geometry.groups);
    }

    fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    fn half(&self, half: Half, number: u32) -> PathBuf {
        self.path(FOLDER).join(half.file_name(number))
    }

    fn matcher(&self) -> Arc<PathMatcher> {
        PathMatcher::new(Arc::new(Tree::open(self.folder.path()).unwrap()))
    }

    /// Each sector of data in the groups' order, as a file and an offset.
    fn sectors(&self) -> Vec<(PathBuf, u64)> {
        let mut sectors = Vec::new();
        for file in &self.files {
            let parts = crate::base::ranges::cut(file.range.clone(), SECTOR as u64);
            sectors.extend(parts.map(|part| (self.path(&file.path), part.start)));
        }
        sectors
    }

    /// How many files are beyond reach. All others must come out right.
    fn lost_files(&self, spins: bool) -> usize {
        let mut decoder = Decoder::new(GroupFolder::new(&self.matcher(), FOLDER, None), spins);
        let mut lost = 0;
        for SampleFile { path, bytes, range } in &self.files {
            match decoder.read(path, range).unwrap() {
                Some(healed) => assert!(healed == bytes[range.start as usize..], "{path} is wrong"),
                None => lost += 1,
            }
        }
        lost
    }
}

fn flip(path: &PathBuf, offset: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    crate::base::disk::system::read_at(&file, offset, &mut byte).unwrap();
    crate::base::disk::system::write_at(&file, offset, &[!byte[0]]).unwrap();
}

#[test]
fn subtracting_files_leaves_the_parity_of_zeros_in_their_places() {
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let mut sample = Sample::new(&mut random, "20", 60, 1 << 30);
        let leaves = |path: &str| path.ends_with(['3', '4']);
        // Damage in a file that leaves must be healed first, and in one that stays must not matter.
        for index in [3, 5] {
            flip(&sample.path(&sample.files[index].path), sample.files[index].range.start);
        }
        let group = GroupFolder::new(&sample.matcher(), FOLDER, None).open(1).unwrap();
        let plan =
            Reduction::plan(&group, |path| Ok(!leaves(path)), |_| Ok(Some([0; 16]))).unwrap();
        let mut decoder = Decoder::new(GroupFolder::new(&sample.matcher(), FOLDER, None), false);
        let reduced = decoder.subtract(plan).unwrap().unwrap();
        assert!(reduced.is_sound());
        let written = Half::BOTH.map(|half| {
            let mut bytes = Vec::new();
            reduced.write(half, &mut bytes).unwrap();
            bytes
        });

        for file in sample.files.iter_mut().filter(|file| leaves(&file.path)) {
            file.bytes.fill(0);
        }
        sample.encode(&mut random);
        let read_parity = || {
            let group = GroupFolder::new(&sample.matcher(), FOLDER, None).open(1).unwrap();
            let columns = 0..u64::from(group.header.columns);
            Vec::from_iter(
                (0..group.header.parity_rows).map(|row| group.read_parity(row, &columns).bytes),
            )
        };
        let of_zeros = read_parity();
        for (half, bytes) in Half::BOTH.into_iter().zip(written) {
            fs::write(sample.half(half, 1), bytes).unwrap();
        }
        assert!(read_parity() == of_zeros, "seed {seed}");

        for file in sample.files.extract_if(.., |file| leaves(&file.path)) {
            fs::remove_file(sample.folder.path().join(file.path)).unwrap();
        }
        assert_eq!(sample.lost_files(false), 0, "seed {seed}");
    }
}

#[test]
fn a_run_heals_up_to_the_reach_and_no_further() {
    for seed in 0..24 {
        let mut random = Rng::with_seed(seed);
        let parity = ["3", "10", "0.5", "40"][seed as usize % 4];
        let sample =
            Sample::new(&mut random, parity, 200, if seed < 12 { 1 << 30 } else { 1 << 17 });
        let (sectors, reach) = (sample.sectors(), sample.geometry.reach() as usize / SECTOR);
        let start = random.usize(..sectors.len() - reach);
        for (path, offset) in &sectors[start..start + reach] {
            flip(path, *offset);
        }
        assert_eq!(sample.lost_files(seed % 3 == 0), 0, "seed {seed}");
        if sample.geometry.groups == 1 {
            let (path, offset) = &sectors[start + reach];
            flip(path, *offset);
            assert!((1..=reach + 1).contains(&sample.lost_files(false)), "seed {seed}");
        }
    }
}

/// The model says which columns have more bad sectors than parity rows.
#[test]
fn scattered_damage_heals_exactly_where_a_column_has_parity_enough() {
    let mut outcomes = [0; 2];
    for seed in 0..24 {
        let mut random = Rng::with_seed(seed);
        let sample = Sample::new(&mut random, "3", 300, 1 << 30);
        let (rows, columns) = (sample.geometry.parity_rows, sample.geometry.columns);
        let mut bad = vec![0; columns as usize];
        let mut has_bad_data = vec![false; columns as usize];
        let one_in = random.u32(30..200);
        for (index, (path, offset)) in sample.sectors().iter().enumerate() {
            if random.u32(..one_in) == 0 {
                flip(path, *offset);
                bad[index % columns as usize] += 1;
                has_bad_data[index % columns as usize] = true;
            }
        }
        // The second file starts with its rows.
        for sector in 0..rows / 2 * columns {
            if random.u32(..10) == 0 {
                flip(&sample.half(Half::B, 1), sector * SECTOR as u64);
                bad[(sector % columns) as usize] += 1;
            }
        }
        flip(&sample.half(Half::A, 1), random.u64(..3 * SECTOR as u64));
        let heals = bad.iter().zip(has_bad_data).all(|(&bad, has_data)| bad <= rows || !has_data);
        assert_eq!(sample.lost_files(seed % 2 == 0) == 0, heals, "seed {seed}");
        outcomes[usize::from(heals)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 2), "{outcomes:?}");
}

#[test]
fn either_file_alone_heals_and_the_check_names_the_other() {
    for half in Half::BOTH {
        let sample = Sample::new(&mut Rng::with_seed(1), "10", 300, 1 << 30);
        assert!(GroupFolder::new(&sample.matcher(), FOLDER, None).check(1).is_empty());
        fs::remove_file(sample.half(half, 1)).unwrap();
        fs::remove_file(sample.path(&sample.files[7].path)).unwrap();
        assert_eq!(sample.lost_files(false), 0);
        let failures = GroupFolder::new(&sample.matcher(), FOLDER, None).check(1);
        let paths: Vec<_> = failures.iter().map(|(path, _)| sample.path(path)).collect();
        assert_eq!(paths, [sample.half(half, 1)]);
    }
}

#[test]
fn a_page_of_sums_that_is_lost_twice_hides_no_damage_in_a_wide_group() {
    let mut sample = Sample::new(&mut Rng::with_seed(1), "3", 400, 1 << 30);
    sample.geometry.columns = 600;
    sample.encode(&mut Rng::with_seed(2));
    let header = GroupFolder::new(&sample.matcher(), FOLDER, None).open(1).unwrap().header;
    let first_sums = u64::from(header.member_sectors);
    flip(&sample.half(Half::A, 1), first_sums * SECTOR as u64);
    flip(&sample.half(Half::B, 1), (3 * 600 + first_sums) * SECTOR as u64);
    let (path, offset) = &sample.sectors()[5];
    flip(path, *offset);
    assert_eq!(sample.lost_files(false), 0);
}

/// Changed index sectors get a right CRC, so that the parser behind that sees them.
#[test]
fn fuzz_parity_files() {
    let seconds = std::env::var("DRIVELIFT_FUZZ_SECONDS").map_or(0, |text| text.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(seconds);
    let sample = Sample::new(&mut Rng::with_seed(1), "10", 12, 1 << 30);
    let originals = Half::BOTH.map(|half| fs::read(sample.half(half, 1)).unwrap());
    fs::remove_file(sample.path(&sample.files[3].path)).unwrap();
    let (mut seed, mut healed) = (0, 0);
    while seed < 600 || Instant::now() < end {
        let mut random = Rng::with_seed(seed);
        let edits: Vec<_> = (0..random.usize(1..4)).map(|_| random_edit(&mut random)).collect();
        for (half, original) in Half::BOTH.into_iter().zip(&originals) {
            let mut bytes = original.clone();
            for page in bytes.chunks_mut(SECTOR).filter(|page| page.starts_with(b"DLPARITY")) {
                for (offset, new) in edits.iter().filter(|_| random.u8(..8) > 0) {
                    page[*offset..][..new.len()].copy_from_slice(new);
                }
                let sum = crc32fast::hash(&page[..SECTOR - 4]);
                page[SECTOR - 4..].copy_from_slice(&sum.to_le_bytes());
            }
            if random.u8(..8) == 0 {
                bytes.truncate(random.usize(..bytes.len()));
            }
            fs::write(sample.half(half, 1), bytes).unwrap();
        }
        GroupFolder::new(&sample.matcher(), FOLDER, None).check(1);
        let mut decoder =
            Decoder::new(GroupFolder::new(&sample.matcher(), FOLDER, None), random.bool());
        for (index, SampleFile { path, bytes, range }) in sample.files.iter().enumerate() {
            decoder.length_of(path).unwrap();
            let Some(read) = decoder.read(path, range).unwrap() else { continue };
            assert_eq!(read.len() as u64, range.end - range.start, "seed {seed}");
            healed += u32::from(index == 3 && read == bytes[range.start as usize..]);
        }
        seed += 1;
    }
    println!("{seed} forged groups, of which {healed} still healed");
    assert!(healed > 0 && u64::from(healed) < seed);
}

fn random_edit(random: &mut Rng) -> (usize, Vec<u8>) {
    match random.u8(..4) {
        0 => {
            let number = [0, 1, 2, 16, 255, 1 << 31, u32::MAX][random.usize(..7)];
            (4 * random.usize(3..10), number.to_le_bytes().to_vec())
        }
        1 => (random.usize(64..200), vec![0xFF; random.usize(1..10)]),
        _ => (random.usize(8..200), vec![random.u8(..)]),
    }
}
