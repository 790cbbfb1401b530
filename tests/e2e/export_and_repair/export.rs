//! `export`, on every store.

use std::collections::{BTreeMap, HashSet};

use manifest_core::{Attributes, Blob, BlobKind, DrivePath, Md5, Property};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use transfer_engine::backend::Target;

use crate::support::*;

on_every_store!(
    store_to_drive_to_store_keeps_everything,
    large_blobs_keep_their_shape_and_time,
    selectors
);

/// Checks the files' names by Windows's rules, written out again here.
#[track_caller]
pub fn assert_ntfs_safe(blobs: &[Blob]) {
    let files: HashSet<_> = blobs.iter().map(|blob| DrivePath::fold(blob.file.as_str())).collect();
    assert_eq!(files.len(), blobs.len(), "two blobs share a file");
    for file in &files {
        assert!(
            !files.iter().any(|other| other.starts_with(&format!("{file}\\"))),
            "{file} is a folder too"
        );
        for segment in file[1..].split('\\') {
            let is_device =
                ["con", "nul", "aux", "com1"].contains(&segment.split('.').next().unwrap());
            let is_illegal = segment.contains(['<', '>', ':', '"', '|', '?', '*'])
                || segment.ends_with(['.', ' ']);
            assert!(!is_device && !is_illegal && segment.chars().count() <= 255, "{file}");
        }
    }
}

fn store_to_drive_to_store_keeps_everything(world: World) {
    let segments = [
        "a",
        "A",
        "a:b",
        "a_b",
        "CON",
        "nul.txt",
        "dot.",
        "",
        "..",
        "é",
        "e\u{301}",
        "a.properties",
        "DriveManifest.xml",
        "q?*",
    ];
    let segment = prop_oneof![12 => prop::sample::select(segments.to_vec()).prop_map(String::from), 1 => "[xy]{260}"];
    let name = vec(segment, 1..4).prop_map(|segments| segments.join("/"));
    let metadata = btree_map("_?[a-z][a-z0-9_]{0,4}", "[!-~]{1,6}", 0..3);
    let properties = btree_map(prop::sample::select(Property::ALL), "[a-z]{1,5}/[a-z]{1,3}", 0..4);
    let blobs = btree_map(name, (vec(any::<u8>(), 0..9), metadata, properties), 10..40);
    let cases = if world.kind == Kind::Local { 12 } else { 2 };
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    };

    type Generated = (Vec<u8>, BTreeMap<String, String>, BTreeMap<Property, String>);
    let check = |blobs: BTreeMap<String, Generated>| {
        let (from, mut to) = (World::new(world.kind), World::local());
        for (name, (data, metadata, properties)) in
            blobs.iter().filter(|(name, _)| !name.is_empty())
        {
            let mut attributes = Attributes::default();
            metadata.iter().for_each(|(name, value)| attributes.metadata.set(name, value).unwrap());
            properties
                .iter()
                .for_each(|(property, value)| _ = attributes.properties.set(*property, value));
            let target = Target::new(from.blob_path(name)).with_attributes(attributes);
            if from.backend().check(&target.path, &target.attributes).is_ok() {
                from.put_target(&target, data);
            }
        }
        from.ok("export STORE BOX --drive drive");
        assert_ntfs_safe(&from.manifest("drive"));
        from.ok("validate drive --for export");
        from.ok("verify drive");

        to.container = from.container.clone();
        to.ok(&format!("import {} STORE", from.path("drive").display()));
        let facts = |world: &World| {
            Vec::from_iter(
                world
                    .blobs()
                    .into_values()
                    .map(|(blob, data)| (blob.path, blob.kind, blob.attributes, data)),
            )
        };
        assert_eq!(facts(&to), facts(&from));
        Ok(())
    };
    TestRunner::new(config).run(&blobs, check).unwrap();
}

fn large_blobs_keep_their_shape_and_time(world: World) {
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write_sparse("src/disk.vhd", 32 << 20, &[(20 << 20, b"x")]);
    world.write("props.xml", "<Properties><Content-Encoding>gzip</Content-Encoding></Properties>");
    let time = std::time::UNIX_EPOCH + std::time::Duration::new(1_577_934_245, 123_456_789);
    for name in world.files("src").into_keys() {
        world.set_modified(&format!("src/{name}"), time);
    }
    world.ok("prepare src --drive drive --to BOX --preserve-mtime --properties props.xml");
    world.use_counted_ids("drive");
    world.ok("import drive STORE");

    let fetched = world.ok("export STORE BOX --drive back").count("bytes_transferred");
    assert!(world.files("back/BOX") == world.files("src"));
    let (before, after) = (world.manifest("drive"), world.manifest("back"));
    assert_eq!((&after[0].content, after[0].content.kind()), (&before[0].content, BlobKind::Page));
    if world.kind != Kind::S3 {
        assert_eq!((fetched, &after[1].content), (9 * MIB + 512, &before[1].content));
    }
    assert!(world.allocated("back/BOX/disk.vhd") < 100 * 512);

    world.ok("import back local");
    for file in ["back/BOX/long", "back/BOX/disk.vhd", "local/BOX/long"] {
        assert_eq!(world.modified(file), time, "{file}");
    }
    assert_eq!(world.ok("export STORE BOX --drive back").count("bytes_transferred"), 0);
}

fn selectors(world: World) {
    for name in ["a/1", "a/2", "ab", "b"] {
        world.put(name, name);
    }
    assert_eq!(world.ok("export STORE BOX/a/ BOX/a --exclude 2 --drive drive").count("blobs"), 2);
    assert_eq!(Vec::from_iter(world.files("drive/BOX").into_keys()), ["a/1", "ab"]);

    world.write(
        "list.xml",
        format!(
            "<BlobList><BlobPath>{0}/b</BlobPath><BlobPath>{0}/a</BlobPath></BlobList>",
            world.container
        ),
    );
    let run = world
        .run("export STORE --blob-list list.xml --drive drive")
        .exits(1)
        .says("selects no blob");
    assert_eq!((run.count("blobs"), world.manifest("drive").len()), (1, 3));
}

#[test]
fn a_rotten_blob_is_exported_as_it_is_and_fails() {
    let world = World::local();
    world.write("src/a", random_bytes(1, 3_000_000));
    world.ok("prepare src --drive first --to BOX");
    world.ok("import first STORE");
    world.rot("store/BOX/a", 1000);
    for _ in 0..2 {
        let run = world.run("export STORE --drive drive -q").exits(1);
        assert_eq!(run.blobs("failed")[0]["kind"], "damaged");
        assert!(world.files("drive/BOX") == world.files("store/BOX"));
    }
    world.run("verify drive").exits(1).says("damaged before it was exported");
}

#[test]
fn a_rotten_blob_of_many_blocks_fails_by_its_content_md5() {
    let world = World::local();
    world.write("src/a", random_bytes(1, 9 * MIB));
    world.ok("prepare src --drive first --to BOX --content-md5");
    world.use_counted_ids("first");
    world.ok("import first STORE");
    world.ok("export STORE --drive sound");
    world.rot("store/BOX/a", 5 * MIB);
    world.run("export STORE --drive drive").exits(1).says("Content-MD5");
}

#[test]
fn a_rotten_blob_never_replaces_a_good_copy() {
    let world = World::local();
    let target = Target::new(world.blob_path("a")).with_default_md5(Md5::of(b"good"));
    world.put_target(&target, b"good");
    world.ok("export STORE --drive drive");
    world.put_target(&target, b"g00d");
    world.run("export STORE --drive drive").exits(1).says("keeps its earlier copy");
    assert_eq!(world.text("drive/BOX/a"), "good");
}

#[test]
fn a_page_blobs_stale_content_md5_is_only_a_warning() {
    let world = World::local();
    world.write("src/disk.vhd", [1; 1024]);
    let md5 = Md5::of(&[1; 1024]).to_base64();
    world.write("props.xml", format!("<Properties><Content-MD5>{md5}</Content-MD5></Properties>"));
    world.ok("prepare src --drive first --to BOX --properties props.xml");
    world.ok("import first STORE");
    world.rot("store/BOX/disk.vhd", 0);
    world.ok("export STORE --drive drive").says("Content-MD5 is not that of its bytes");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn a_folder_in_capitals_hides_no_blob_of_a_local_store() {
    let world = World::local();
    for name in ["what?.txt", "aux.c", "plain"] {
        world.write(&format!("store/photos/{name}"), name);
    }
    world.make_folder("store/PHOTOS");
    assert_eq!(world.ok("export store photos --drive drive").count("blobs"), 3);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_local_store_keeps_its_records_when_a_copy_rounds_its_times() {
    let world = World::local();
    world.write("src/disk.vhd", [1; 1024]);
    world.shell("touch -d 2020-01-02T03:04:05.123456789Z src/disk.vhd");
    world.ok("prepare src --drive first --to BOX --preserve-mtime");
    world.ok("import first STORE");
    for (drive, seconds) in [("ntfs", "05.1234567"), ("exfat", "05.12"), ("fat", "06")] {
        world.shell(&format!("touch -d 2020-01-02T03:04:{seconds}Z store/BOX/disk.vhd"));
        assert_eq!(world.ok(&format!("export STORE --drive {drive}")).count("warnings"), 0);
        assert_eq!(world.manifest(drive)[0].content.kind(), BlobKind::Page);
    }
    world.shell("touch store/BOX/disk.vhd");
    assert_eq!(world.ok("export STORE --drive later").says("record").count("warnings"), 1);
}
