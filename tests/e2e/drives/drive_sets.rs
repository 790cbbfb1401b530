//! Jobs that span drives, and blobs at the edge of the format.

use crate::support::*;

fn with_ten_mebibytes() -> World {
    let world = World::local();
    (0..10).for_each(|n| world.write(&format!("src/{n}.jpg"), random_bytes(n, MIB)));
    world
}

#[test]
fn drives_fill_in_turn_and_a_further_one_carries_on() {
    let world = with_ten_mebibytes();
    let prepare = "prepare src --to BOX --drive-size 4MiB --drive d1 --drive d2";
    let short = world.run(prepare).exits(1).says("one more --drive");
    assert_eq!((short.count("remaining"), short.count("remaining_bytes")), (4, 4 * MIB));
    world.ok("verify d1");

    assert_eq!(
        world.ok(&format!("{prepare} --drive d3 --drive d4 --drive d5")).count("bytes_transferred"),
        4 * MIB
    );
    assert!(!world.path("d5/DriveManifest.xml").exists());
    world.ok("import d1 d2 d3 d4 STORE");
    world.assert_store_is("src");

    let plan = world.ok("export STORE --dry-run --drive-size 4MiB").summary();
    let counts = |summary: &serde_json::Value| {
        Vec::from_iter(
            summary["drives"].as_array().unwrap().iter().map(|drive| drive["blobs"].clone()),
        )
    };
    assert_eq!(counts(&plan), [3, 3, 3, 1]);
    let done = world
        .ok("export STORE --drive-size 4MiB --drive e1 --drive e2 --drive e3 --drive e4")
        .summary();
    assert_eq!(counts(&done), counts(&plan));
    world
        .run_plain("export STORE --dry-run --drive-size 4MiB")
        .says("4 drives needed")
        .says("9.jpg on drive 4");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_size_allows_for_clusters_side_files_and_the_manifest() {
    let world = World::local();
    (0..1500).for_each(|n| world.write(&format!("src/{}/{n}.txt", n % 50), "x"));
    let run =
        world.run("prepare src --to box --drive-size 4MB --drive drive --preserve-mtime").exits(1);
    let used: usize = world.shell("du -sB1 drive | cut -f1").trim().parse().unwrap();
    assert!(run.count("blobs") > 200 && (2_000_000..=4_000_000).contains(&used), "{used}");
}

#[test]
fn a_blob_larger_than_a_drive_fails_alone() {
    let world = with_ten_mebibytes();
    world.write("src/big", vec![1; 21 * MIB]);
    assert_eq!(
        world
            .run("prepare src --to box --drive-size 20MiB --drive drive")
            .exits(1)
            .says("never split")
            .count("blobs"),
        10
    );
}

#[test]
fn more_sources_add_a_list_and_keep_what_was_there() {
    let world = World::local();
    world.write("first/a", "first");
    world.write("second/a", "second");
    world.ok("prepare first --to BOX --drive drive");
    world.remove("first");
    world.remove("drive/.drivelift");
    world.ok("prepare second --to BOX --drive drive");
    assert_eq!(world.ok("inspect drive").count("blob_lists"), 2);
    world.ok("import drive STORE");
    assert_eq!(Vec::from_iter(world.contents().into_values()), [&b"first"[..], b"second"]);
}

#[test]
fn a_file_too_large_is_refused_before_any_copying() {
    let world = with_ten_mebibytes();
    world.write_sparse("src/z-huge", 50_000 * (4 << 20) + 1, &[]);
    world.run("prepare src --to box --drive drive").exits(2).says("--large-blocks");
    assert!(!world.path("drive").exists());
    world.ok("prepare src --to box --drive drive --large-blocks --dry-run");
}

#[test]
fn large_blocks_are_read_but_are_not_for_an_azure_job() {
    let mut world = World::local();
    let (store, path) = (world.backend(), world.blob_path("a"));
    world.put("a", "");
    let id: manifest_core::BlockId = "AAAA".parse().unwrap();
    world
        .block_on(store.service().unwrap().stage_block(
            &path,
            &id,
            random_bytes(1, 20 * MIB).into(),
        ))
        .unwrap();
    let list = [manifest_core::BlockRef { source: manifest_core::BlockSource::Latest, id }];
    world
        .block_on(
            store
                .service()
                .unwrap()
                .commit_blocks(&transfer_engine::backend::Target::new(path), &list),
        )
        .unwrap();

    world.ok("export STORE --drive cut");
    world.ok("export STORE --drive whole --large-blocks --memory 8MiB");
    assert_eq!(
        ["cut", "whole"].map(|drive| world.manifest(drive)[0].content.extents().len()),
        [5, 1]
    );
    world.ok("verify whole").says("large-blocks");
    world.run("validate whole --for import").exits(1).says("extent-length");
    world.address = "again".into();
    world.ok("import whole STORE --memory 8MiB");
    world.assert_store_is("cut/BOX");
}
