//! `--copy`, on one disk. `disks/mounts` has the tests that need several.

use super::*;
use crate::seal::write_sources;

const BOTH: &str = "prepare src --drive drive --copy copy --to BOX";

/// Whether each is good, the leader first.
fn good(run: &Output) -> Vec<bool> {
    run.summary()["copies"].as_array().unwrap().iter().map(|copy| copy["good"] == true).collect()
}

#[track_caller]
fn assert_whole(world: &World, copy: &str) {
    assert_eq!(world.ok(&format!("verify {copy}")).count("warnings"), 0);
    world.check_sums(copy);
    world.remove_if_there("fresh");
    world.ok(&format!("import {copy} fresh"));
    world.assert_same_files("fresh/BOX", "src");
    world.assert_same_files(&format!("{copy}/BOX"), "src");
}

#[test]
fn each_copy_is_a_whole_drive_and_the_second_run_changes_none() {
    let world = World::local();
    write_sources(&world);
    world.make_folder("src/nothing");
    let line = format!(
        "{BOTH} --copy third --drive-id A --drive-id B --drive-id C --from Ada --content-md5"
    );
    let run = world.ok(&line);
    assert_eq!(good(&run), [true; 3]);
    assert_eq!(run.summary()["copies"][2]["id"], "C");
    assert_eq!(
        run.count("bytes_transferred"),
        world.ok("prepare src --drive alone --to BOX").count("bytes_transferred")
    );
    for copy in ["drive", "copy", "third"] {
        assert_whole(&world, copy);
        assert!(world.path(&format!("{copy}/BOX/nothing")).is_dir());
        assert!(world.text(&format!("{copy}/DriveReport.html")).contains("Files from Ada"));
        assert_eq!(world.modified(&format!("{copy}/BOX/long.bin")), world.modified("src/long.bin"));
    }
    let before = ["drive", "copy"].map(|copy| world.shipped(copy));
    assert_eq!(world.ok(&line).count("bytes_transferred"), 0);
    assert!(before == ["drive", "copy"].map(|copy| world.shipped(copy)));
    assert_eq!(world.ok("import drive copy third STORE").count("renamed"), 0);
    world.assert_store_is("src");
}

#[test]
fn later_sittings_replace_and_prune_on_every_copy() {
    let world = World::local();
    for name in ["changed", "gone", "secret", "stays"] {
        world.write(&format!("src/{name}"), format!("first {name}"));
    }
    world.ok(BOTH);
    world.write("src/changed", "second");
    world.write("src/new", "new");
    world.remove("src/gone");
    world.ok(&format!("{BOTH} --prune --set-aside"));
    world.remove("src/secret");
    assert_eq!(world.ok(&format!("{BOTH} --prune --delete")).count("removed"), 1);
    for copy in ["drive", "copy"] {
        world.assert_same_files(&format!("{copy}/BOX"), "src");
        world.ok(&format!("verify {copy}"));
        let aside = Vec::from_iter(world.set_aside(copy).into_values());
        assert_eq!(aside, [&b"first changed"[..], b"first gone"]);
        let has_secret = |bytes: &Vec<u8>| bytes.windows(6).any(|it| it == b"secret");
        assert!(!world.files(copy).values().any(has_secret));
    }
}

#[test]
fn a_copy_that_comes_later_or_has_lagged_is_filled_from_the_drive() {
    let world = World::local();
    write_sources(&world);
    world.ok(PREPARE);
    assert_eq!(good(&world.ok(BOTH)), [true, true]);
    world.write("src/photo.jpg", "another");
    world.write("src/new", "new");
    world.ok(PREPARE);
    world.remove("copy/BOX/small/007.txt");
    // The one that has lagged must not lead, whichever is called the drive.
    world.ok("prepare src --drive copy --copy drive --to BOX");
    world.assert_same_files("copy/BOX", "src");
    world.ok("verify copy");
    assert_eq!(world.listed("copy"), world.listed("drive"));
}

#[test]
fn a_copy_that_fails_leaves_the_others_good_and_is_completed_later() {
    let world = World::local();
    write_sources(&world);
    world.write("copy/DriveManifest.files", "in the way");
    let line = format!("{BOTH} --copy third --shipment record");
    let run = world.run(&line).exits(1).says("copy is not");
    assert_eq!(good(&run), [true, false, true]);
    assert_whole(&world, "third");
    world.ok("status record --source src");
    world.remove("copy/DriveManifest.files");
    assert_eq!(good(&world.ok(&line)), [true; 3]);
    assert_whole(&world, "copy");
}

#[test]
fn two_copies_on_one_disk_count_as_one() {
    let world = with_two_files(World::local());
    world.run_plain(&format!("{BOTH} --shipment record")).exits(0).says("so the two count as one");
    world
        .run_plain(&format!("{BOTH} --shipment record -q"))
        .exits(0)
        .says("so the two count as one");
    for paths in ["record", "drive copy"] {
        assert_eq!(world.ok(&format!("status {paths} --source src")).count("least_copies"), 1);
        world
            .run(&format!("status {paths} --source src --min-copies 2"))
            .exits(1)
            .says("only 1 of the 2");
        world.run_plain(&format!("status {paths}")).exits(0).says("cannot lose a drive");
    }
    world.ok("import copy STORE");
    world.ok("status record --source src --store STORE --min-copies 2");
}

#[test]
fn what_would_lose_a_blob_is_refused() {
    let world = with_two_files(World::local());
    world.ok(BOTH);
    world.ok("prepare src --drive other --to BOX");
    let before = world.shipped("other");
    world
        .run("prepare src --drive drive --copy other --to BOX")
        .exits(2)
        .says("holds another drive");
    assert!(world.shipped("other") == before);
    world.run("prepare src --drive drive --copy drive/inside --to BOX").exits(2).says("overlap");
    world
        .run("prepare src --drive a --drive b --copy c --to BOX")
        .exits(2)
        .says("one drive at a time");

    for (source, disk) in [("first", "copy"), ("second", "drive")] {
        world.write(&format!("{source}/{source}"), source);
        world.ok(&format!("prepare {source} --drive {disk} --to BOX"));
    }
    let before = world.shipped("copy");
    world.run(BOTH).exits(1).says("/first, which");
    assert!(world.shipped("copy") == before);
    world.ok("prepare first --drive drive --copy copy --to BOX");
    assert_eq!(world.listed("copy"), world.listed("drive"));
}

#[test]
fn the_copies_of_a_shipment_import_in_any_mix() {
    let world = World::local();
    for number in 0..5 {
        world.write(&format!("src/{number}"), random_bytes(number, 300_000));
    }
    let ship = |number| {
        let disks = format!("--drive d{number} --copy c{number} --drive-size 1500KB");
        world.run(&format!("prepare src --to BOX --shipment record {disks}"))
    };
    assert_eq!(good(&ship(1).exits(1).says("the drives are full")), [true, true]);
    ship(2).exits(0);
    world.write("src/0", "changed");
    ship(3).exits(0);
    for disk in ["c3", "d1", "c2", "c1", "d3"] {
        world.ok(&format!("import {disk} STORE"));
    }
    world.assert_store_is("src");
    world.ok("status c3 --store STORE");
    world.ok("export STORE --drive out --copy out2");
    world.assert_same_files("out2/BOX", "src");
    world.ok("verify out out2");
}

#[test]
fn two_damaged_copies_heal_each_other_even_within_one_block() {
    for parity in ["0", "3"] {
        let world = World::local();
        world.write("src/long", random_bytes(1, 9 * MIB));
        world.write("src/short", random_bytes(2, 300_000));
        world.ok(&format!("{BOTH} --parity {parity}"));
        // Each has more damage in one block than its seal heals.
        let stretches = if parity == "0" { 2 } else { 12 };
        for stretch in 0..stretches {
            world.spoil("drive/BOX/long", stretch * 320 * 1024, 100 * 1024);
            world.spoil("copy/BOX/long", (stretch * 320 + 160) * 1024, 100 * 1024);
        }
        world.truncate("copy/BOX/long", 8 * MIB as u64);
        world.remove("drive/BOX/short");
        world.remove("drive/DriveManifest.files/catalogue.jsonl.gz");
        world.run("repair drive drive").exits(1);
        world.ok("repair drive drive --source copy");
        world.ok("repair drive copy --source drive");
        for copy in ["drive", "copy"] {
            world.ok(&format!("verify {copy}"));
            world.assert_same_files(&format!("{copy}/BOX"), "src");
        }
    }
}
