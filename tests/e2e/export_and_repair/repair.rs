//! `repair drive` and `repair import`.

use crate::support::*;

on_every_store!(
    one_flipped_byte_costs_one_block,
    a_wiped_drive_is_rebuilt_from_the_store,
    microsofts_logs_are_repaired_from,
    a_renamed_blob_is_found_without_the_log,
    #[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
    the_log_of_an_interrupted_import_lists_the_rest
);

fn one_flipped_byte_costs_one_block(world: World) {
    let length = if world.kind == Kind::Local { 256 * MIB } else { 24 * MIB };
    world.write("src/deep/a.bin", random_bytes(1, length));
    world.write("src/b.txt", "b");
    world.put("deep/a.bin", "old");
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world.flip("drive/BOX/deep/a.bin", length / 2);
    world.run("import drive STORE --log log.xml").exits(1);

    // S3 keeps no parts of an upload that was given up.
    let repair =
        "repair import STORE --manifest drive/DriveManifest.xml --log log.xml --source src";
    assert_eq!(
        world.ok(repair).count("bytes_transferred"),
        if world.kind == Kind::S3 { length } else { 4 * MIB }
    );
    assert_eq!(world.ok(repair).count("repaired"), 0);
    // The import finds the repaired blob, though the drive is still damaged.
    assert_eq!(world.ok("import drive STORE --log log.xml").blobs("already-done").len(), 2);
    assert_eq!(world.names(), ["b.txt", "deep/a (2).bin", "deep/a.bin"]);
    world.ok("verify drive --store STORE --log log.xml");

    assert_eq!(world.ok("repair drive drive --source src").count("bytes_transferred"), 4 * MIB);
    world.ok("import drive STORE --disposition overwrite");
    world.flip("drive/BOX/deep/a.bin", 1);
    assert_eq!(world.ok("repair drive drive --store STORE").count("bytes_transferred"), 4 * MIB);
    world.ok("verify drive");
}

fn a_wiped_drive_is_rebuilt_from_the_store(world: World) {
    world.write("src/a.txt", random_bytes(1, 5 * MIB));
    world.write("src/empty", "");
    world.write_sparse("src/disk.vhd", 1 << 20, &[(4096, b"x")]);
    world.ok("prepare src --drive first --to BOX --preserve-mtime");
    world.ok("import first STORE");
    world.ok("export STORE BOX --drive second");
    for (drive, from) in
        [("first", "--store STORE"), ("first", "--source src"), ("second", "--store STORE")]
    {
        // No store or source can give the catalogue back.
        let catalogue = format!("{drive}/{}", manifest_io::companions::CATALOGUE);
        let kept = world.read(&catalogue);
        for name in ["DriveManifest.files", "BOX/empty", "BOX/disk.vhd"] {
            world.remove(&format!("{drive}/{name}"));
        }
        world.write(&catalogue, kept);
        world.truncate(&format!("{drive}/BOX/a.txt"), 4_200_000);
        assert_eq!(
            world.ok(&format!("repair drive {drive} {from} --dry-run")).count("repaired"),
            3
        );
        assert_eq!(
            world.ok(&format!("repair drive {drive} {from}")).count("bytes_transferred"),
            MIB + 512
        );
        world.ok(&format!("verify {drive}"));
    }
}

fn microsofts_logs_are_repaired_from(world: World) {
    for name in ["a", "b", "c", "d"] {
        world.write(&format!("src/{name}.txt"), name);
    }
    world.write("src/disk.vhd", random_bytes(1, 5 * MIB));
    world.ok("prepare src --drive drive --to BOX --drive-id D");
    world.ok("import drive STORE --include *.vhd");
    world.put("a.txt", "");
    world.copy("drive/DriveManifest.xml", "copy.xml");
    world.remove("drive");

    let entry = |name: &str, rest: &str| {
        format!(
            "<Blob Status='CompletedWithErrors'><BlobPath>BOX/{name}</BlobPath><FilePath>\\BOX\\{name}</FilePath>{rest}</Blob>"
        )
    };
    let created = "<ImportDisposition Status='Created'>rename</ImportDisposition>";
    let pages = format!(
        "{created}<PageRangeList><PageRange Offset='4194304' Length='1048576' Status='Corrupted'/></PageRangeList>"
    );
    let logs = [
        (format!("<DriveLog><DriveId>D</DriveId>{}</DriveLog>", entry("a.txt", created)), 1),
        (format!("<DriveLog Version='2018-10-01'><Summary/>{}<File Status='Failed'/></DriveLog>", entry("b.txt", "")), 1),
        (r"<File Path='BOX\d.txt'/><ErroredEntity Path='BOX\c.txt'><Category>X</Category></ErroredEntity>".to_owned(), 1),
        (format!("<DriveLog Version='2014-11-01'>{}</DriveLog>", entry("disk.vhd", &pages)), if world.kind == Kind::S3 { 5 * MIB } else { MIB }),
    ];
    for (log, cost) in logs {
        world.write("log.xml", log.replace("BOX", &world.container));
        assert_eq!(
            world
                .ok("repair import STORE --manifest copy.xml --log log.xml --source src")
                .count("bytes_transferred"),
            cost
        );
    }
    world.remove("src/d.txt");
    world.assert_store_is("src");
}

fn a_renamed_blob_is_found_without_the_log(world: World) {
    world.write("src/a.jpg", "ours");
    world.put("a.jpg", "else");
    world.ok("prepare src --drive drive --to BOX");
    world.ok("import drive STORE");
    assert_eq!(world.ok("verify drive --store STORE").count("renamed"), 1);
    world.flip("drive/BOX/a.jpg", 0);
    world.ok("repair drive drive --store STORE");
    assert_eq!(world.text("drive/BOX/a.jpg"), "ours");

    world.put("a (2).jpg", "gone");
    world.run_plain("verify drive --store STORE").exits(1).says("it destroys the blob");
}

#[test]
#[ignore = "needs Azurite"]
fn a_write_that_lands_during_the_repair_makes_no_second_copy() {
    let mut world = World::new(Kind::Azure);
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to BOX");
    let is_write = |seen: &Seen| seen.method == "PUT" && seen.target.ends_with("/a");
    let proxy = world.proxy(move |seen| if is_write(seen) { Action::Cut } else { Action::Pass });
    world.run("import drive STORE --log log.xml --retries 0").exits(1);

    let (reached, has_reached) = std::sync::mpsc::channel();
    proxy.set_rule(move |seen| {
        let (go_on, may_go_on) = std::sync::mpsc::channel::<()>();
        match is_write(seen) && reached.send(go_on).is_ok() {
            true => Action::After(Box::new(move || _ = may_go_on.recv())),
            false => Action::Pass,
        }
    });
    let repair = world.start("repair import STORE --manifest drive --log log.xml --source src");
    let go_on = has_reached.recv_timeout(std::time::Duration::from_secs(60)).unwrap();
    world.put("a", "a");
    drop((go_on, has_reached));
    repair.wait().exits(0);
    world.assert_store_is("src");
}

fn the_log_of_an_interrupted_import_lists_the_rest(world: World) {
    for n in 0..20 {
        world.write(&format!("src/{n:02}"), random_bytes(n, MIB));
    }
    world.ok("prepare src --drive drive --to BOX");
    let slow = world.start("import drive STORE --log log.xml --bwlimit 2MB --memory 8MiB");
    wait_until(|| slow.stdout_so_far().contains("written"));
    assert!(slow.signal("INT").exits(130).count("remaining") > 0);
    world.ok("repair import STORE --manifest drive --log log.xml --source src");
    world.assert_store_is("src");
}

#[test]
fn a_log_of_failure_that_names_no_blob_is_refused() {
    let world = World::local();
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to box --drive-id D");
    world.write("log.xml", "<DriveLog><DriveId>D</DriveId><Status>Cancelled</Status></DriveLog>");
    world
        .run("repair import store --manifest drive --log log.xml --source src")
        .exits(2)
        .says("run the import again");
}

#[test]
fn a_file_that_has_grown_is_never_cut() {
    let world = World::local();
    world.write("drive/empty", "");
    world.write("drive/notes", "old");
    world.copy("drive", "originals");
    world.make_folder("nothing");
    world.ok("prepare --in-place --drive drive --to box");
    let added = random_bytes(1, MIB);
    let notes = [b"old", &added[..]].concat();
    world.write("drive/empty", &added);
    world.write("drive/notes", &notes);

    let run = world.run("repair drive drive --source nothing");
    assert!(world.read("drive/empty") == added && world.read("drive/notes") == notes);
    run.exits(1).says("was left as it is");

    assert_eq!(world.ok("repair drive drive --source originals").count("set_aside"), 2);
    assert!(Vec::from_iter(world.set_aside("drive").into_values()) == [added, notes]);
    world.ok("verify drive").says("2 files that were set aside");
}

#[test]
fn the_bytes_that_a_repair_replaces_are_set_aside() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write("src/short", "draft");
    world.ok("prepare src --drive drive --to box");
    world.write("drive/box/short", "final");
    world.flip("drive/box/long", 5 * MIB + 1);
    let page = world.read("drive/box/long")[5 * MIB..][..4096].to_vec();

    let before = world.files("drive");
    world.ok("repair drive drive --source src --dry-run");
    assert!(world.files("drive") == before);

    world.run_plain("repair drive drive --source src").exits(0).says("Set aside 2 files");
    let kept = world.set_aside("drive");
    assert_eq!(Vec::from_iter(kept.keys()), ["1/box/long~at-5242880", "1/box/short"]);
    assert_eq!(Vec::from_iter(kept.into_values()), [page, b"final".to_vec()]);
}

#[test]
fn a_path_map_is_started_for_what_is_not_found() {
    let world = World::local();
    world.write("src/a", "right");
    world.ok("prepare src --drive drive --to box --no-seal");
    world.remove("drive/box/a");
    world.run("import drive store --log log.xml").exits(1);
    world.rename("src/a", "elsewhere");

    let repair = "repair import store --manifest drive/DriveManifest.xml --log log.xml --source src --path-map map.txt";
    world.run(repair).exits(1);
    assert_eq!(world.text("map.txt"), "\\box\\a\t\n");
    world.write("map.txt", "\\box\\a\telsewhere\r\n");
    world.ok(repair);
    assert_eq!(world.text("store/box/a"), "right");
}

#[test]
fn hashes_decide_among_sources_and_wrong_bytes_are_never_written() {
    let world = World::local();
    for name in ["a", "b"] {
        world.write(&format!("src/{name}"), "right");
    }
    world.write("decoy/a", "wrong");
    world.ok("prepare src --drive drive --to box --no-seal");
    world.write("drive/box/a", "rigXt");
    world.run("import drive store --log log.xml").exits(1);
    world.write("drive/box/b", "rigXt");

    world.run("repair drive drive --source decoy --log log.xml").exits(1);
    assert_eq!(world.text("drive/box/a"), "rigXt");
    world.ok("repair drive drive --source decoy src --log log.xml");
    assert_eq!([world.text("drive/box/a"), world.text("drive/box/b")], ["right", "rigXt"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn a_missing_file_is_not_repaired_into_one_that_differs_in_letter_case() {
    let world = World::local();
    world.write("drive/A", "upper");
    world.write("drive/a", "lower");
    world.copy("drive", "originals");
    world.ok("prepare --in-place --drive drive --to box");
    world.remove("drive/a");
    world.run("repair drive drive --source originals").exits(1).says("another blob's file");
    assert_eq!(world.text("drive/A"), "upper");

    world.write("drive/a", "");
    world.ok("repair drive drive --source originals");
    world.ok("verify drive");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn a_file_that_is_listed_in_two_letter_cases_heals() {
    let world = World::local();
    world.write("drive/A", "the same bytes");
    world.ok("prepare --in-place --drive drive --to box");
    std::fs::rename(world.path("drive/A"), world.path("drive/a")).unwrap();
    world.ok("prepare --in-place --drive drive --to box");
    world.write("drive/a", "the sane bytes");

    world.ok("repair drive drive");
    assert_eq!(world.text("drive/a"), "the same bytes");
    world.ok("verify drive");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn a_grown_file_is_not_repaired_into_one_that_differs_in_letter_case() {
    let world = World::local();
    world.write("drive/A", "upper");
    world.write("drive/a", "lower");
    world.copy("drive", "originals");
    world.ok("prepare --in-place --drive drive --to box --no-seal");
    world.write("drive/a", "lower and longer");

    world.ok("repair drive drive --source originals");
    assert_eq!([world.text("drive/A"), world.text("drive/a")], ["upper", "lower"]);
}
