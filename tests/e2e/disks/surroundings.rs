//! Jobs under the system's limits, and on disks that are not what the user thinks.

use crate::support::*;

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn every_job_keeps_within_the_limit_on_open_files() {
    let mut world = World::local();
    for n in 0..200 {
        world.write_sparse(&format!("src/{n}"), 4_300_000, &[(n, b"x")]);
    }
    world.launcher = world.words("prlimit --nofile=256");
    for line in [
        "prepare src --drive drive --to box",
        "verify drive",
        "import drive store",
        "verify drive --store store",
        "export store --drive back",
    ] {
        assert_eq!(world.ok(line).count("blobs"), 200, "{line}");
    }
    world.remove("back/box");
    world.remove("drive/box");
    world.ok("repair drive back --store store");
    world.ok("repair drive drive --source src");
    world.assert_same_files("src", "back/box");
    world.assert_same_files("src", "drive/box");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_file_beyond_the_limit_on_length_is_never_begun() {
    let mut world = World::local();
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write("src/short", "x");
    world.ok("prepare src --drive first --to box");
    world.ok("import first store");

    world.launcher = world.words("prlimit --fsize=8000000");
    world.run("prepare src --drive drive --to box").exits(2).says("ulimit -f");
    for flags in ["--dry-run", ""] {
        world.run(&format!("export store --drive back {flags}")).exits(1).says("ulimit -f");
    }
    assert_eq!(Vec::from_iter(world.files("back/box").into_keys()), ["short"]);
}

#[test]
fn what_desktops_keep_on_a_disk_is_skipped_and_counted() {
    let world = World::local();
    let theirs = [
        ".Trashes/501/deleted.jpg",
        ".Spotlight-V100/Store-V2/index",
        ".fseventsd/log",
        ".DS_Store",
        "._.Trashes",
        ".Trash-1000/files/deleted.jpg",
        "$RECYCLE.BIN/deleted.jpg",
        "System Volume Information/IndexerVolumeGuid",
    ];
    for name in theirs.iter().chain(&[".hidden", ".Trash-talk", "a.jpg"]) {
        world.write(&format!("drive/{name}"), "x");
    }
    let run = world.ok("prepare --in-place --drive drive --to box");
    assert_eq!((run.count("blobs"), run.count("skipped")), (3, theirs.len()));
    assert!(!world.ok("verify drive").mentions("does not list"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_person_is_told_of_a_drive_that_is_a_new_folder_and_a_script_is_not() {
    let world = World::local();
    world.write("src/a", "a");
    let on_terminal = world
        .shell("script -qec '\"$DRIVELIFT\" prepare src --drive no/such/disk --to box' /dev/null");
    let (before, summary) = on_terminal.split_once("Drive 1").unwrap();
    assert!(before.contains("no/such/disk is a new folder"), "{on_terminal}");
    assert!(summary.contains("/no/such/disk, id ") && summary.contains(" free"), "{on_terminal}");

    let in_script = world.ok("prepare src --drive other --to box --drive-id D7");
    assert!(!in_script.mentions("new folder"));
    let drive = &in_script.summary()["drives"][0];
    assert!(drive["id"] == "D7" && drive["free"].as_u64() > Some(0), "{drive}");
}
