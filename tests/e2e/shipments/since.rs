//! The second shipment: `--since`, a second import, several drives, and `list`.

use std::collections::BTreeMap;

use manifest_core::Disposition;

use super::*;

on_every_store!(
    #[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
    two_shipments_give_the_present_files,
    an_export_downloads_only_what_has_changed,
    a_second_import_skips_or_says_so,
    a_page_blob_that_was_written_to_is_not_identical,
    a_store_is_listed,
);

fn two_shipments_give_the_present_files(world: World) {
    for name in ["same", "touched", "edited", "gone"] {
        world.write(&format!("src/{name}"), name);
    }
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write_sparse("src/disk.vhd", 1 << 20, &[(512, b"x")]);
    world.ok("prepare src --drive one --to BOX");
    world.ok("import one STORE");

    world.shell(
        "cp one/DriveManifest.xml one.xml; rm -r one; touch src/touched; mv src/gone src/new",
    );
    world.flip("src/edited", 0);
    world.flip("src/long", 9 * MIB - 1);
    world.flip("src/disk.vhd", 500_000);
    let prepare = "prepare src --drive two --to BOX --since one.xml";
    assert_eq!(world.ok(&format!("{prepare} --dry-run")).count("blobs"), 4);
    let run = world.ok(prepare);
    assert_eq!(names(&run, "written"), ["disk.vhd", "edited", "long", "new"]);
    assert_eq!(names(&run, "unchanged"), ["same", "touched"]);
    assert_eq!(names(&run, "gone"), ["gone"]);
    for blob in world.manifest("two") {
        assert_eq!(blob.disposition.is_none(), blob.path.name() == "new");
    }
    assert_eq!(world.ok(prepare).count("bytes_transferred"), 0);

    world.ok("import two STORE");
    world.write("src/gone", "gone");
    world.assert_store_is("src");
}

#[test]
fn any_chain_of_shipments_gives_the_present_files() {
    for seed in 0..4 {
        let (world, mut random) = (World::local(), fastrand::Rng::with_seed(seed));
        let mut expected = BTreeMap::new();
        let mut since = String::new();
        world.write("src/anchor", "a");
        for shipment in 0..6 {
            // The source changes between the sittings of one shipment too, and often changes back.
            for _ in 0..2 {
                for _ in 0..3 {
                    let name = format!("src/{}", random.u8(..4));
                    world.write(&name, random.u8(..3).to_string());
                    if random.u8(..4) == 0 {
                        world.remove(&name);
                    }
                }
                world.ok(&format!(
                    "prepare src --drive d{shipment} --to BOX --prune --delete {since}"
                ));
            }
            world.ok(&format!("import d{shipment} STORE"));
            expected.extend(world.files("src"));
            assert_eq!(world.contents(), expected, "seed {seed}, shipment {shipment}");
            since = format!("--since {} d{shipment}", since.trim_start_matches("--since"));
        }
    }
}

#[test]
fn a_shipment_of_nothing_is_still_a_drive() {
    let world = World::local();
    world.write("src/a", "a");
    world.ok("prepare src --drive one --to BOX");
    world.run_plain("prepare --to BOX --drive two --since one src").exits(0).says("1 unchanged");
    world.ok("prepare src --drive two --to BOX --since one --seal");
    world.ok("verify one two");
    world.ok("import one two STORE");
    world.assert_store_is("src");
    world.run("prepare src --drive one --to BOX --since one").exits(2).says("cannot be both");
}

#[test]
fn doubt_about_a_name_never_loses_a_version() {
    let world = World::local();
    world.write("a/x", "first");
    world.ok("prepare a --drive one --to BOX");
    world.write("a/x", "again");
    world.ok("prepare a --drive two --to BOX --since one");
    world.write("a/x", "first");
    for (drive, order) in [("right", "one two"), ("wrong", "two one")] {
        let run = world.ok(&format!("prepare a --drive {drive} --to BOX --since {order}"));
        assert_eq!(names(&run, "written"), ["x"]);
    }

    // Another source's file of that name is no newer version of the first one's.
    world.write("b/x", "other");
    for (store, sources) in [("ab", "a b"), ("ba", "b a")] {
        world.ok(&format!("prepare {sources} --drive to-{store} --to BOX --since one"));
        world.ok(&format!("import one {store}"));
        world.ok(&format!("import to-{store} {store}"));
        let mut stored = Vec::from_iter(world.files(&format!("{store}/BOX")).into_values());
        stored.sort();
        assert_eq!(stored, [b"first", b"other"], "{sources}");
    }

    world.ok("prepare b --drive kept --to BOX --since one --disposition no-overwrite");
    assert_eq!(world.manifest("kept")[0].disposition, Some(Disposition::NoOverwrite));
}

#[test]
fn only_what_the_job_covers_can_be_gone() {
    let world = World::local();
    for name in ["src/a.jpg", "src/b.jpg", "src/c.txt", "other/d.jpg"] {
        world.write(name, name);
    }
    world.ok("prepare src --drive one --to BOX/in");
    world.ok("prepare other --drive one --to BOX/out");
    world.remove("src/b.jpg");
    world.remove("src/c.txt");
    let run = world.ok("prepare src --drive two --to BOX/in --since one --include *.jpg");
    assert_eq!(names(&run, "gone"), ["in/b.jpg"]);
}

fn an_export_downloads_only_what_has_changed(world: World) {
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write_sparse("src/disk.vhd", 1 << 20, &[(512, b"x")]);
    world.ok("prepare src --drive first --to BOX");
    world.ok("import first STORE");
    for name in ["same", "rewritten", "edited", "gone"] {
        world.put(name, name);
    }
    world.ok("export STORE BOX --drive one");
    world.put("rewritten", "rewritten");
    world.put("edited", "EDITED");
    world.put("new", "new");
    let (store, gone) = (world.backend(), world.blob_path("gone"));
    world.block_on(store.delete(&gone, &Default::default())).unwrap();

    world.copy("one/DriveManifest.xml", "one.xml");
    for (drive, old) in [("two", "one"), ("too", "one.xml")] {
        let run = world.ok(&format!("export --drive {drive} --since {old} STORE BOX"));
        assert_eq!(names(&run, "written"), ["edited", "new"]);
        assert_eq!(names(&run, "gone"), ["gone"]);
        assert_eq!(run.count("unchanged"), 4);
        assert!(world.kind == Kind::Local || run.count("bytes_transferred") == 9);
    }
    let run = world.ok("export STORE BOX/s --drive part --since one");
    assert_eq!((run.count("unchanged"), run.count("gone")), (1, 0));

    world.ok("import one two copy");
    let mut expected = world.contents();
    expected.insert("gone".into(), "gone".into());
    assert!(world.files("copy/BOX") == expected);
}

fn a_second_import_skips_or_says_so(world: World) {
    world.write("src/short", "ours");
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write("src/taken.txt", "ours");
    world.ok("prepare src --drive drive --to BOX");
    world.put("taken.txt", "else");
    assert_eq!(world.ok("import drive STORE").count("duplicates"), 0);

    let before = world.blobs();
    let run = world.ok("import drive STORE --skip-identical --log log.xml");
    // Only a cloud has checked its hashes, which spares reading the blobs.
    let read = if world.kind == Kind::Local { 9 * MIB + 8 } else { 0 };
    assert_eq!((run.count("identical"), run.count("bytes_transferred")), (3, read));
    assert!(world.blobs() == before);
    assert_eq!(world.ok("verify drive --store STORE --log log.xml").count("blobs"), 3);

    // A rename's copy is found beyond a gap, and only `rename` is content with one.
    let (store, taken) = (world.backend(), world.blob_path("taken.txt"));
    world.block_on(store.delete(&taken, &Default::default())).unwrap();
    assert_eq!(world.ok("import drive STORE").count("identical"), 3);
    world.put("taken.txt", "else");
    let run = world.ok("import drive STORE --disposition overwrite");
    assert_eq!(names(&run, "overwritten"), ["taken.txt"]);

    let run = world.ok("import drive STORE --no-skip-identical").says("makes a second copy");
    assert_eq!((run.count("duplicates"), world.names().len()), (3, 7));
}

fn a_page_blob_that_was_written_to_is_not_identical(world: World) {
    world.write_sparse("src/disk.vhd", 1 << 20, &[(512, b"x")]);
    world.ok("prepare src --drive drive --to BOX");
    world.ok("import drive STORE");
    assert_eq!(world.ok("import drive STORE").count("identical"), 1);
    match world.kind {
        Kind::Azure => {
            world.python("container().get_blob_client('disk.vhd').upload_page(b'y' * 512, 0, 512)");
        }
        _ => world.put("disk.vhd", vec![b'y'; 1 << 20]),
    }
    assert_eq!(world.ok("import drive STORE").count("renamed"), 1);
    assert!(world.contents()["disk (2).vhd"] == world.read("src/disk.vhd"));
}

fn a_store_is_listed(world: World) {
    for number in 0..15 {
        world.put(&format!("in/{number:02}"), vec![0; number]);
    }
    world.put("out", "out");
    let run = world.run_plain("list STORE BOX/in/").exits(0).says("Listed 15 blobs (105 B)");
    assert_eq!(run.stdout.lines().count(), 16);
    let events = world.ok("list STORE BOX --exclude in").events();
    assert_eq!((events.len(), &events[0]["length"]), (2, &3.into()));
    assert_eq!(events[0]["etag"], world.stat("out").unwrap().version.etag.as_str());
    world.run("list STORE BOX/none").exits(1).says("selects no blob");
}

#[test]
fn several_drives_are_verified_in_one_run() {
    let world = World::local();
    for drive in ["one", "two", "three"] {
        world.write("src/a", drive);
        world.ok(&format!("prepare src --drive {drive} --to BOX --drive-id {drive} --no-seal"));
    }
    world.ok("import one two three STORE --log log.xml");
    assert_eq!(world.ok("verify one two three --store STORE --log log.xml").count("renamed"), 2);
    world.run("verify one ./one").exits(2).says("given twice");

    world.rot("two/BOX/a", 0);
    let run = world.run("verify one two three --report receipt.html").exits(1);
    assert_eq!((run.count("blobs"), &run.blobs("failed")[0]["drive"]), (2, &2.into()));
    assert!(world.text("receipt.html").contains("three"));
    let run = world.run_plain("verify one two three").says("repair drive two --source");
    assert!(!run.mentions("repair drive one"));
}
