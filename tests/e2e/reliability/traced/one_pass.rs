//! Files that are listed in place are read from their disk once, for the manifest and the seal.

use crate::support::*;

/// Little memory and much parity make several groups, of which the long file spans three.
const PREPARE: &str = "prepare --in-place --drive drive --to box --memory 8MiB --parity 30";
const NOT_CACHED: &str = "--inject=mincore:error=EAGAIN";

fn files() -> (World, usize) {
    let world = World::local();
    let mut long = random_bytes(1, 41 * MIB + 7);
    long[8 * MIB..16 * MIB].fill(0);
    world.write("drive/long.bin", long);
    world.write("drive/empty.bin", "");
    for number in 0..40 {
        world.write(
            &format!("drive/small/{number}.bin"),
            random_bytes(number, 3000 * number as usize),
        );
    }
    world.write("drive/disk.vhd", random_bytes(2, 5120));
    let files = world.files("drive");
    let length =
        files.iter().filter(|(name, _)| name.ends_with(".bin")).map(|(_, it)| it.len()).sum();
    (world, length)
}

/// Runs a command, and returns it with the bytes that it has read of the files `*.bin`.
fn counting_reads(world: &World, effect: &str, line: &str) -> (Output, usize) {
    world.shell("rm -f trace.*");
    let options = world.words(&format!("-ff -y -s 0 --trace=pread64,mincore {effect}"));
    let output = world.run_traced(&options, line).exits(0);
    let reads = world.shell("cat trace.* | grep '^pread64.*[.]bin>' | sed 's/.*= //'");
    (output, reads.lines().map(|length| length.parse::<usize>().unwrap()).sum())
}

fn assert_sealed(world: &World) {
    world.shell("cd drive; sha256sum --quiet -c SHA256SUMS");
    world.ok("verify drive");
    let before = [world.read("drive/long.bin"), world.read("drive/small/9.bin")];
    for offset in [0, 9 * MIB, 25 * MIB, 41 * MIB] {
        world.rot("drive/long.bin", offset);
    }
    world.remove("drive/small/9.bin");
    world.ok("repair drive drive");
    assert!([world.read("drive/long.bin"), world.read("drive/small/9.bin")] == before);
}

#[test]
#[ignore = "needs strace"]
fn one_read_gives_a_seal_that_proves_heals_and_stays() {
    let (world, length) = files();
    let (first, read) = counting_reads(&world, NOT_CACHED, PREPARE);
    assert_eq!(read, length);
    assert_eq!(first.summary()["drives"][0]["seal"]["read_back"], length + 5120);
    assert!(!first.mentions("interrupted") && !world.path("drive/.drivelift/seal").exists());

    world.write("drive/new.bin", "new");
    assert_eq!(counting_reads(&world, NOT_CACHED, PREPARE).1, 2 * 3);
    assert_sealed(&world);
}

/// The cache may hold what was just written, which a disk with less room than it claims has lost.
#[test]
#[ignore = "needs strace"]
fn a_file_that_came_from_the_cache_is_still_read_back() {
    let (world, length) = files();
    let cached = "--inject=mincore:poke_exit=@arg3=01";
    assert_eq!(counting_reads(&world, cached, PREPARE).1, 2 * length);
    assert_sealed(&world);
}

#[test]
#[ignore = "needs strace"]
fn a_kill_or_a_change_during_that_read_leaves_the_seal_right() {
    let (world, _) = files();
    let long = world.traced_path("drive/long.bin");
    world.run_injected("pread64", "signal=KILL:when=2", Some(&long), PREPARE);
    world.ok(PREPARE);
    assert_sealed(&world);

    let (world, _) = files();
    let small = world.traced_path("drive/small/9.bin");
    let paused = world.start_paused("pread64", 1, Some(&small), PREPARE);
    world.write("drive/small/9.bin", "changed");
    paused.resume().exits(0);
    assert_sealed(&world);
}
