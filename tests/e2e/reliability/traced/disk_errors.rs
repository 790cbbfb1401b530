//! Errors that pass, and disks that lack something.

use crate::support::*;

#[test]
#[ignore = "needs strace"]
fn one_failed_read_costs_no_progress() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 128 * MIB));
    for (job, input) in [
        ("prepare src --drive drive --to box --no-seal", "src/long"),
        ("import drive store", "drive/box/long"),
        ("export store --drive back --retries 0 --no-seal", "store/box/long"),
    ] {
        let line = format!("{job} --memory 8MiB");
        let path = world.traced_path(input);
        world.run_injected("pread64", "error=EIO:when=6", Some(&path), &line).exits(1);
        assert!(world.ok(&line).count("bytes_transferred") < 128 * MIB, "{job}");
    }
    assert!(world.files("back/box") == world.files("src"));
}

#[test]
#[ignore = "needs strace"]
fn a_refused_sync_is_tried_as_a_plain_one() {
    let world = World::local();
    world.write("src/a", "a");
    let manifest = world.traced_path("drive/DriveManifest.xml.partial");
    let line = "prepare src --drive drive --to box";
    world.run_injected("fsync", "error=EOPNOTSUPP:when=1", Some(&manifest), line).exits(0);
    assert!(world.text("trace").lines().last().unwrap().ends_with("= 0"));
}

#[test]
#[ignore = "needs strace"]
fn a_file_too_long_for_fat32_is_refused_before_anything_is_written() {
    let world = World::local();
    world.write("src/short", "x");
    world.write_sparse("src/long", 4 << 30, &[]);
    world.shell("mkdir drive");
    // The type comes first in what `statfs` fills in, and FAT's is 0x4D44.
    let as_fat = "poke_exit=@arg2=444d000000000000";
    let on_fat = |line: &str| world.run_injected("statfs", as_fat, None, line);
    for flags in ["--dry-run", ""] {
        let refused = on_fat(&format!("prepare src --drive drive --to box {flags}")).exits(2);
        refused.says("src/long").says("exFAT or NTFS");
        assert!(!world.path("drive/box").exists());
    }
    world.write_sparse("src/long", (4 << 30) - 1, &[]);
    on_fat("prepare src --drive drive --to box --dry-run").exits(0);
}

#[test]
#[ignore = "needs strace"]
fn a_copy_that_does_not_read_back_fails_the_shortest_command() {
    for (call, effect) in [("pwrite64", "retval=4096:when=1"), ("pread64,preadv2", "error=EIO")] {
        let world = World::local();
        world.write("src/a", random_bytes(1, 9000));
        world.write("src/b", "b");
        let copy = world.traced_path("drive/box/a");
        let run =
            world.run_injected(call, effect, Some(&copy), "prepare src --drive drive --to box");
        assert_eq!(run.exits(1).blobs("failed")[0]["name"], "box/a", "{call}");
    }
}
