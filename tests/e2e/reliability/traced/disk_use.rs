//! The order of reads and writes, and the number of syncs, which decide a spinning disk's speed.

use std::os::unix::fs::MetadataExt;

use super::trace::Trace;
use crate::support::*;

/// The file's name, the offset and the length of each such call on a file in `folder`.
fn calls_in(world: &World, call: &str, folder: &str, line: &str) -> Vec<(String, usize, usize)> {
    // Making every look into the page cache miss is surer than emptying it.
    let options = format!("-y -s 0 --trace={call},preadv2 --inject=preadv2:error=EAGAIN");
    world.run_traced(&world.words(&options), line).exits(0);
    let start = format!("<{}/", world.traced_path(folder));
    let mut calls = Vec::new();
    for row in world.text("trace").lines().filter(|row| row.contains(&format!(" {call}("))) {
        let Some((_, rest)) = row.split_once(&start) else { continue };
        let (name, rest) = rest.split_once('>').unwrap();
        // A read that another thread's call interrupts in the trace shows its numbers later.
        let mut numbers = rest.split([' ', ',', ')']).filter_map(|word| word.parse().ok());
        let (length, offset) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        if name.ends_with(".bin") {
            calls.push((name.to_owned(), offset, length));
        }
    }
    calls
}

/// Where `filefrag` says that a file begins, or else its inode.
fn place_of(world: &World, file: &str) -> u64 {
    let table = world.shell(&format!("PATH=$PATH:/usr/sbin; filefrag -e {file} || true"));
    let first_row = table.lines().find(|row| row.trim_start().starts_with("0:"));
    match first_row {
        Some(row) => row.split([':', '.']).nth(4).unwrap().trim().parse().unwrap(),
        None => world.path(file).metadata().unwrap().ino(),
    }
}

#[test]
#[ignore = "needs strace"]
fn a_spinning_disk_is_read_in_its_own_order_whatever_the_names_and_the_manifest_say() {
    let world = World::local();
    let mut random = fastrand::Rng::with_seed(1);
    let mut names = Vec::from_iter((0..600).map(|n| format!("{}/{n:03}.bin", n % 3)));
    random.shuffle(&mut names);
    for name in &names {
        world.write(&format!("drive/{name}"), random_bytes(1, 5000));
    }
    world.shell("sync -f drive");
    names.sort_by_cached_key(|name| place_of(&world, &format!("drive/{name}")));
    assert!(!names.is_sorted());

    let check = |job: &str| {
        let reads = calls_in(&world, "pread64", "drive", &format!("{job} --disk-type spinning"));
        assert_eq!(Vec::from_iter(reads.into_iter().map(|(name, ..)| name)), names, "{job}");
    };
    check("prepare drive --drive copy --to box --no-seal");
    check("prepare --in-place --drive drive --to box --no-seal");
    world.shell("rm -r drive/DriveManifest.* drive/.drivelift");
    world.ok("prepare --in-place --drive drive --to box --disk-type solid --no-seal");
    assert!(world.listed("drive").is_sorted());
    check("verify drive");
    check("import drive store");
    check("repair drive drive --source copy");
}

fn ten_blocks_of(name: &str) -> Vec<(String, usize, usize)> {
    Vec::from_iter((0..10).map(|n| (name.to_owned(), n * 4 * MIB, 4 * MIB)))
}

#[test]
#[ignore = "needs strace"]
fn a_cold_file_is_read_in_order_in_long_reads() {
    let world = World::local();
    world.write("drive/long.bin", random_bytes(1, 40 * MIB));
    world.ok("prepare --in-place --drive drive --to box");
    for line in ["verify drive", "verify drive --allow-cache"] {
        assert_eq!(calls_in(&world, "pread64", "drive", line), ten_blocks_of("long.bin"));
    }
}

/// NTFS and exFAT fill the gap before a write with zeros, and so would write the file twice.
#[test]
#[ignore = "needs strace"]
fn a_file_is_written_from_front_to_back() {
    let world = World::local();
    world.write("src/long.bin", random_bytes(1, 40 * MIB));
    // With little memory, each worker has a block of the file at a time.
    let prepare = "prepare src --drive drive --to box --memory 32MiB";
    assert_eq!(calls_in(&world, "pwrite64", "drive/box", prepare), ten_blocks_of("long.bin"));
    world.ok("import drive store");
    let export = "export store --drive back --memory 32MiB";
    assert_eq!(calls_in(&world, "pwrite64", "back/box", export), ten_blocks_of("long.bin"));
}

/// Checks that 200 files with their side files take no more syncs than a job's few checkpoints.
pub fn check_sync_count(world: &World, folder: &str) {
    for n in 0..200 {
        world.write(&format!("src/{}/{n}", n % 10), "x");
    }
    for line in [
        format!("prepare src --drive {folder}/drive --to box --preserve-mtime"),
        format!("import {folder}/drive {folder}/store"),
        format!("export {folder}/store --drive {folder}/back"),
    ] {
        let syncs = Trace::of(world, &line).sync_count();
        assert!((1..=40).contains(&syncs), "{syncs} syncs for {line}");
    }
}

#[test]
#[ignore = "needs strace"]
fn syncs_come_by_checkpoint() {
    check_sync_count(&World::local(), ".");
}
