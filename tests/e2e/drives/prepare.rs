//! `prepare`, `verify`, `validate` and `inspect`.

use manifest_core::{Content, Md5};

use crate::support::*;

#[test]
fn thousands_of_files_reach_the_store_as_plain_files() {
    let world = World::local();
    for n in 0..3000 {
        world.write(&format!("src/{}/{n}.jpg", n % 37), random_bytes(n, n as usize * 7 % 9000));
    }
    assert_eq!(world.ok("prepare src --drive drive --to photos/2024").count("blobs"), 3000);
    assert_eq!(world.ok("verify drive").count("blobs"), 3000);
    assert_eq!(world.ok("import drive store").count("blobs"), 3000);
    world.assert_same_files("src", "drive/photos/2024");
    world.assert_same_files("src", "store/photos/2024");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn hashes_agree_with_md5sum_whether_or_not_the_file_is_cached() {
    let world = World::local();
    world.write("drive/a", random_bytes(1, 17 * MIB + 5));
    let expected =
        world.shell("split -b 4M --filter=md5sum drive/a").to_uppercase().replace("  -", "");
    for before in [
        "true",
        "sync drive/a; dd if=drive/a iflag=nocache count=0; cd drive; rm -r DriveM* .drivelift",
    ] {
        world.shell(before);
        world.ok("prepare --in-place --drive drive --to box --no-seal");
        let blobs = world.manifest("drive");
        let hashes: String =
            blobs[0].content.extents().iter().map(|block| format!("{}\n", block.hash)).collect();
        assert_eq!((blobs.len(), hashes), (1, expected.clone()));
    }
    let facts = world.ok("inspect drive").summary();
    assert_eq!(
        facts["manifest_md5"],
        world.shell("md5sum drive/DriveManifest.xml")[..32].to_uppercase()
    );
    assert_eq!(facts["manifest_path"], r"\DriveManifest.xml");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn all_that_cannot_be_a_blob_is_reported_by_name() {
    let world = World::local();
    world.write("src/good", "a");
    world.write("src/bell\x07", "a");
    world.shell(
        "cd src; ln -s . loop; mkfifo pipe; ln -s \"$(printf 'to\\377')\" link; echo a > \"$(printf 'raw\\377')\"",
    );
    let run = world.run("prepare src --drive drive --to box").exits(1);
    let names = |outcome| {
        Vec::from_iter(
            run.blobs(outcome)
                .iter()
                .map(|blob| blob["name"].as_str().unwrap().rsplit('/').next().unwrap().to_owned()),
        )
    };
    assert_eq!(names("skipped"), ["pipe"]);
    assert_eq!(names("failed"), ["bell\x07", "link", "raw\u{fffd}"]);
    assert_eq!(world.ok("verify drive").count("blobs"), 1);
}

#[test]
fn a_file_that_keeps_changing_fails_alone() {
    let world = World::local();
    world.write("src/live", random_bytes(1, 64 * MIB));
    world.write("src/still", "a");
    let mut run = world.start("prepare src --drive drive --to box --memory 8MiB");
    let live = std::fs::File::options().append(true).open(world.path("src/live")).unwrap();
    while !run.has_ended() {
        std::io::Write::write_all(&mut &live, b"x").unwrap();
    }
    assert_eq!(run.wait().exits(1).blobs("failed")[0]["kind"], "changed");
    assert_eq!(Vec::from_iter(world.files("drive/box").into_keys()), ["still"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn names_that_ntfs_cannot_hold_get_safe_files() {
    let world = World::local();
    for name in ["a:b", "a_b", "CON", "dot.", "A", "a/x", "back\\slash", "é", "e\u{301}"] {
        world.write(&format!("src/{name}"), name);
    }
    world.ok("prepare src --drive drive --to BOX");
    crate::export_and_repair::export::assert_ntfs_safe(&world.manifest("drive"));
    world.ok("import drive STORE");
    world.assert_store_is("src");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_disk_image_keeps_only_its_data_and_stays_sparse() {
    let world = World::local();
    let parts: [(u64, &[u8]); 3] = [(513, b"a"), (1 << 20, &[0; MIB]), ((1 << 36) - 1, b"z")];
    world.write_sparse("src/disk.VHD", 1 << 36, &parts);
    // A seal has the SHA-256 of the whole file, zeros and all.
    world.ok("prepare src --drive drive --to box --no-seal");
    let Content::Pages(ranges) = &world.manifest("drive")[0].content else {
        panic!("not a page blob")
    };
    assert_eq!(
        Vec::from_iter(ranges.iter().map(|range| range.range())),
        [512..1024, (1 << 36) - 512..1 << 36]
    );

    world.flip("drive/box/disk.VHD", 5000);
    assert_eq!(world.ok("import drive store").count("bytes_transferred"), 1024);
    let stored = world.path("store/box/disk.VHD").metadata().unwrap();
    assert!(stored.len() == 1 << 36 && world.allocated("store/box/disk.VHD") < 100 * 512);
    world.shell("cmp -n 2000000 src/disk.VHD store/box/disk.VHD");
}

#[test]
fn filters_and_dry_runs() {
    let world = World::local();
    ["a.jpg", "b.txt", "thumbs/c.jpg", "d/e.jpg"]
        .iter()
        .for_each(|name| world.write(&format!("src/{name}"), "x"));
    let prepare = "prepare src --drive drive --to BOX --include *.jpg --exclude thumbs";
    assert_eq!(world.ok(&format!("{prepare} --dry-run")).count("blobs"), 2);
    assert!(!world.path("drive").exists());
    world.ok(prepare);

    assert_eq!(world.ok("import drive STORE --dry-run").count("blobs"), 2);
    assert!(!world.path("store").exists() && !world.path(".local").exists());
    world.ok("import drive STORE --exclude d");
    assert_eq!(world.names(), ["a.jpg"]);
    world
        .run("prepare src --drive other --to BOX --include *.png")
        .exits(1)
        .says("nothing-selected");
}

#[test]
fn a_second_run_copies_only_what_changed_and_keeps_the_older_copy() {
    let world = World::local();
    ["same", "touched", "edited"]
        .iter()
        .for_each(|name| world.write(&format!("src/{name}"), "old"));
    world.ok("prepare src --drive drive --to BOX");
    world.write("src/touched", "old");
    world.write("src/edited", "newer");
    assert_eq!(
        world
            .ok("prepare src --drive drive --to BOX")
            .says("older copy")
            .count("bytes_transferred"),
        5
    );
    assert_eq!(world.files("drive/BOX"), world.files("src"));
    assert_eq!(
        Vec::from_iter(world.files("drive/DriveManifest.files/replaced").into_values()),
        [b"old"]
    );

    world.remove("drive/.drivelift");
    assert_eq!(world.ok("prepare src --drive drive --to BOX").count("bytes_transferred"), 0);
    assert_eq!(world.ok("verify drive").count("blobs"), 3);
}

#[test]
fn a_strangers_file_on_the_drive_is_never_overwritten() {
    let world = World::local();
    world.write("src/a", "ours");
    world.write("src/b", "whole");
    world.write("drive/box/a", "theirs");
    world.write("drive/box/b", "who");
    world.ok("prepare src --drive drive --to box");
    assert_eq!([world.text("drive/box/a"), world.text("drive/box/b")], ["theirs", "who"]);
    world.ok("import drive store");
    assert_eq!(world.files("store/box"), world.files("src"));
}

#[test]
fn in_place_follows_the_files() {
    let world = World::local();
    ["a", "b", "lost+found/c"].iter().for_each(|name| world.write(&format!("drive/{name}"), "1"));
    assert_eq!(
        world.ok("prepare --in-place --drive drive --to BOX --drive-id WD-1").count("blobs"),
        2
    );
    world.remove("drive/a");
    world.write("drive/b", "22");
    let again = "prepare --in-place --drive drive --to BOX";
    assert_eq!(world.run(again).exits(1).says("has changed").blobs("failed")[0]["kind"], "missing");
    assert_eq!(world.ok(&format!("{again} --prune --set-aside")).count("removed"), 1);
    assert_eq!(world.ok("inspect drive").summary()["drive_id"], "WD-1");
    assert_eq!(world.manifest("drive")[0].content.extents()[0].hash, Md5::of(b"22"));
    assert_eq!(world.ok("verify drive").count("blobs"), 1);
}

#[test]
fn another_programs_manifest_is_just_a_file() {
    let world = World::local();
    world.write("drive/setup.exe.manifest", "<assembly/>");
    assert_eq!(world.ok("prepare --in-place --drive drive --to box").count("blobs"), 1);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_credential_is_written_only_on_request_and_never_shown() {
    let mut world = World::local();
    world.write("src/a", "a");
    world.set("AZURE_STORAGE_SAS_TOKEN", "?sv=1&sig=hunter2");
    world.ok("prepare src --drive plain --to box");
    assert_eq!(world.ok("validate plain --for import").count("drives_with_credential"), 0);

    let runs = [
        "prepare src --drive drive --to box --embed-credential -vv",
        "validate drive --for import",
        "inspect drive",
        "import drive store -vv",
    ];
    assert!(runs.iter().all(|line| !world.ok(line).mentions("hunter2")));
    assert_eq!(world.shell("grep -rl hunter2 .").trim(), "./drive/DriveManifest.xml");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn validate_reads_side_files_but_no_data() {
    let world = World::local();
    world.write("src/a", "a");
    world.write("meta.xml", "<Metadata><good>1</good></Metadata>");
    world.ok("prepare src --drive drive --to box --metadata meta.xml");
    world.remove("drive/box");
    world.ok("validate drive/DriveManifest.xml");
    world.shell("sed -i s/good/not-good/g drive/DriveManifest.files/*/*.xml");
    world.run("validate drive").exits(1).says("metadata-name");
}

#[test]
fn a_dataset_names_sources_relative_to_itself() {
    let world = World::local();
    world.write("job/photos/a.jpg", "a");
    world.write("job/one.img", [1; 512]);
    world.write("job/meta.xml", "<Metadata><who>me</who></Metadata>");
    let header =
        "\u{feff}BasePath,DstItemPathOrPrefix,ItemType,Disposition,MetadataFile,PropertiesFile\r\n";
    let rows = format!(
        "\"photos\\\",{0}/p/,BlockBlob,overwrite,meta.xml,None\r\none.img,{0}/d.vhd,PageBlob,rename,None,None\r\n",
        world.container
    );
    world.write("job/set.csv", format!("{header}{rows}"));
    world.ok("prepare --dataset job/set.csv --drive drive");
    world.ok("import drive STORE");
    assert_eq!(world.stat("p/a.jpg").unwrap().attributes.metadata.get("who"), Some("me"));
    assert_eq!(world.stat("d.vhd").unwrap().kind, manifest_core::BlobKind::Page);

    world.write("job/set.csv", format!("{header}{}", rows.replace("one.img", "H:\\two.img")));
    world
        .run("prepare --dataset job/set.csv --drive drive")
        .exits(2)
        .says("row 3, column BasePath");
}

#[test]
fn a_content_md5_that_is_not_the_files_fails_that_file() {
    let world = World::local();
    world.write("src/right", "right");
    world.write("src/short", "other");
    world.write("src/long", random_bytes(1, 5 * MIB));
    let md5 = Md5::of(b"right").to_base64();
    world.write("props.xml", format!("<Properties><Content-MD5>{md5}</Content-MD5></Properties>"));
    for _ in 0..2 {
        let run = world.run("prepare src --drive drive --to box --properties props.xml").exits(1);
        assert_eq!(run.says("Content-MD5").count("failed"), 2);
        assert_eq!(world.listed("drive"), ["box/right"]);
    }
}
