//! An import, and the check that comes before a drive is wiped.

use crate::support::*;

on_every_store!(importing_twice_adds_nothing, a_name_that_was_taken_is_not_renamed_twice);

fn importing_twice_adds_nothing(world: World) {
    world.write("src/long", random_bytes(3, 5 * MIB));
    let world = with_two_files(world);
    world.ok("import drive STORE");
    let run = world.ok("import drive STORE");
    assert_eq!((run.count("identical"), run.count("renamed")), (3, 0));
    world.assert_store_is("src");
    assert_eq!(world.ok("import drive STORE --no-skip-identical").count("duplicates"), 3);
}

fn a_name_that_was_taken_is_not_renamed_twice(world: World) {
    let world = with_two_files(world);
    world.put("a", "theirs");
    for _ in 0..2 {
        world.ok("import drive STORE");
        assert_eq!(world.names(), ["a", "a (2)", "b"]);
    }
    world.ok("verify drive --store STORE");
}

#[test]
#[ignore = "needs Azurite and moto"]
fn a_first_import_costs_one_request_for_each_small_blob() {
    for kind in [Kind::Azure, Kind::S3] {
        let mut world = World::new(kind);
        for n in 0..40 {
            world.write(&format!("src/small-{n}"), n.to_string());
        }
        world.ok(PREPARE);
        let proxy = world.proxy(|_| Action::Pass);
        world.ok("import drive STORE");
        let requests = proxy.passed();
        assert_eq!(requests.iter().filter(|seen| seen.target.contains("small-")).count(), 40);
        assert!(requests.len() < 55, "{} requests", requests.len());
    }
}

#[test]
fn a_blob_that_has_rotted_in_a_local_store_is_not_taken_on_its_record() {
    let world = with_two_files(World::local());
    world.ok("import drive STORE");
    world.ok("export STORE --drive first");
    world.rot("store/BOX/a", 0);
    let exported = world.run("export STORE --drive second --since first").exits(1);
    assert_eq!(exported.count("unchanged"), 1);
    assert_eq!(world.ok("import drive STORE --skip-identical").count("identical"), 1);
    assert!(world.read("store/BOX/a (2)") == world.read("src/a"));
}

#[test]
fn a_blob_that_was_exported_rotten_is_not_imported() {
    let world = with_two_files(World::local());
    world.ok("import drive STORE");
    world.rot("store/BOX/a", 0);
    world.run("export STORE --drive back").exits(1);
    let run = world.run("import back other").exits(1);
    assert_eq!((run.count("failed"), run.count("blobs")), (1, 1));
    assert!(!world.path("other/BOX/a").exists());
}

#[test]
fn a_blob_that_the_import_skipped_is_compared_too() {
    let world = with_two_files(World::local());
    world.put("a", "theirs");
    world.ok("import drive STORE --disposition no-overwrite --log log.xml");
    let run = world.run("verify drive --store STORE --log log.xml --report receipt.html").exits(1);
    assert!(run.says("the import skipped this blob").verdict("next").contains("keep the drive"));
}

#[test]
fn a_store_on_the_drive_is_refused() {
    let world = with_two_files(World::local());
    for line in
        ["verify drive --store drive", "import drive drive/store", "import drive drive/BOX/x"]
    {
        world.run(line).exits(2);
    }
    assert!(!world.path("drive/store").exists() && !world.path("drive/BOX/x").exists());
}

#[test]
fn what_wiping_the_drive_would_lose_is_counted() {
    let world = with_two_files(World::local());
    world.write("src/a", "newer");
    world.ok(PREPARE);
    world.write("drive/notes/1", "");
    world.write("drive/notes/2", "");
    world.ok("import drive STORE");
    let run = world.ok("verify drive --store STORE --report receipt.html");
    assert_eq!((run.count("unlisted_files"), run.count("set_aside_files")), (2, 1));
    assert!(run.verdict("next").contains("wiping the drive would lose"));
    assert!(world.text("receipt.html").contains("Unlisted files"));
}

#[test]
fn overwritten_blobs_are_in_the_summary_the_log_and_the_receipt() {
    let world = with_two_files(World::local());
    world.put("a", "theirs");
    let import = "import drive STORE --disposition overwrite --log log.xml --report receipt.html";
    world.run_plain(import).exits(0).says("1 overwritten");
    assert_eq!(world.text("log.xml").matches("Overwritten").count(), 1);
    assert!(world.text("receipt.html").to_lowercase().contains("overwritten"));
}

#[test]
fn a_blob_that_cannot_lie_under_its_name_is_said_to_be_elsewhere() {
    let world = World::local();
    world.put("x", "a file");
    world.write("src/x/y", "under it");
    world.ok(PREPARE);
    let run = world.ok("import drive STORE --report receipt.html");
    let place = run.blobs("written")[0]["stored_at"].as_str().unwrap().to_owned();
    assert_eq!(std::fs::read(&place).unwrap(), b"under it");
    assert!(world.text("receipt.html").contains(".drivelift-escaped"));
}

#[test]
fn a_desktops_litter_at_the_top_of_a_store_is_passed_over() {
    let world = World::local();
    world.put("a", "a");
    for name in [".DS_Store", "._a", "desktop.ini", ".Trashes/501/x", "System Volume Information/x"]
    {
        world.write(&format!("store/{name}"), "litter");
    }
    for line in ["list STORE", "export STORE --drive drive"] {
        assert_eq!(world.ok(line).count("blobs"), 1);
    }
    world.write("store/thesis.doc", "not litter");
    world.run("export STORE --drive drive").exits(1);
}

#[test]
fn the_hint_for_a_manifest_alone_asks_for_its_drive() {
    let world = with_two_files(World::local());
    world.put("other", "");
    world.copy("drive/DriveManifest.xml", "m1.xml");
    let run = world.run_plain("verify m1.xml --store STORE").exits(1);
    let hint = run.stderr.split('`').nth(1).unwrap().replace(['\'', '"'], "");
    world.ok(&hint.replace("drivelift import DRIVE", "import drive"));
    world.ok("verify m1.xml --store STORE");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn controls_in_a_name_are_escaped_in_the_log() {
    let world = World::local();
    world.write("src/a\u{9b}b\u{202e}c", "a");
    world.ok(PREPARE);
    world.ok("import drive STORE --log log.xml --verbose-log");
    let log = world.text("log.xml");
    assert!(log.contains("&#155;") && !log.contains(['\u{9b}', '\u{202e}']), "{log}");
    world.ok("verify drive --store STORE --log log.xml");
}
