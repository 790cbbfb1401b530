//! `import` and `verify --store`, on every store.

use manifest_core::{BlobKind, Content, Md5, Property};

use crate::support::*;

on_every_store!(
    the_backend_conforms,
    bytes_names_and_attributes_arrive,
    dispositions,
    one_name_many_times_in_one_job,
    #[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
    damage_fails_its_blob_alone,
    racing_imports_keep_both_blobs,
    reading_back_finds_a_changed_copy,
    a_blob_without_hashes_is_unverified,
);

fn the_backend_conforms(mut world: World) {
    let proxy = (world.kind == Kind::S3).then(|| world.proxy(|_| Action::Pass));
    world.port = proxy.as_ref().map_or(world.port, |proxy| proxy.port);
    world.block_on(transfer_engine::conformance::run(
        &*world.backend(),
        world.container.parse().unwrap(),
    ));
}

fn bytes_names_and_attributes_arrive(world: World) {
    let like_a_url = if cfg!(windows) { "%20[x].html" } else { "%20?[x].html" };
    for name in ["100%", "a#b", "a+b c", "é日本", "e\u{301}", like_a_url] {
        world.write(&format!("src/{name}"), name);
    }
    for length in [0, 1, 7, 511, 512, 513, 4 * MIB - 1, 4 * MIB, 4 * MIB + 1] {
        world.write(
            &format!("src/ends/{length}"),
            Vec::from_iter((1..=length).map(|at| u8::from(at == length))),
        );
    }
    world.write("src/long", random_bytes(1, 13 * MIB));
    world.write_sparse(
        "src/disk.vhd",
        12 * MIB as u64,
        &[(4096, &random_bytes(2, 5000)), (11 << 20, b"end")],
    );
    world.write_sparse("src/blank.vhd", 0, &[]);
    world.write("meta.xml", "<Metadata><Owner>Ada &amp; co</Owner><i0>1</i0><i_>2</i_></Metadata>");
    world.write("props.xml", "<Properties><Cache-Control>no-cache</Cache-Control></Properties>");
    world.ok("prepare src --drive drive --to BOX --metadata meta.xml --properties props.xml --content-md5");
    world.ok("import drive STORE");

    world.assert_store_is("src");
    for (name, (blob, data)) in world.blobs() {
        let (metadata, properties) = (&blob.attributes.metadata, &blob.attributes.properties);
        assert_eq!(
            (metadata.get("owner"), properties.get(Property::CacheControl)),
            (Some("Ada & co"), Some("no-cache"))
        );
        assert_eq!(blob.kind == BlobKind::Page, name.ends_with(".vhd"));
        assert!(
            blob.kind == BlobKind::Page || properties.content_md5() == Some(Md5::of(&data)),
            "{name}"
        );
        assert!(
            !name.ends_with(".html") || properties.get(Property::ContentType) == Some("text/html")
        );
    }
    world.ok("verify drive --store STORE");
}

fn dispositions(world: World) {
    world.write("src/a.jpg", "new");
    world.write("src/long", random_bytes(1, 6 * MIB));
    world.put("a.jpg", "old");
    world.ok("prepare src --drive drive --to BOX --disposition no-overwrite");
    assert_eq!(world.ok("import drive STORE").count("skipped"), 1);

    for _ in 0..2 {
        assert_eq!(
            world
                .ok("import drive STORE --disposition rename --no-skip-identical --log log.xml")
                .count("renamed"),
            2
        );
    }
    assert_eq!(world.names(), ["a (2).jpg", "a (3).jpg", "a.jpg", "long", "long (2)", "long (3)"]);
    assert_eq!(world.contents()["a.jpg"], b"old");
    world.ok("verify drive --store STORE").says("a (2).jpg");
    world.ok("verify drive --store STORE --log log.xml").says("a (3).jpg");

    assert_eq!(
        world.ok("import drive STORE --disposition overwrite").blobs("overwritten").len(),
        1
    );
    assert_eq!(world.contents()["a.jpg"], b"new");
}

fn one_name_many_times_in_one_job(world: World) {
    (0..12).for_each(|n| world.write(&format!("src/{n:02}"), n.to_string()));
    world.ok("prepare src --drive drive --to BOX");
    world.edit_manifest("drive", |mut blob| {
        blob.path = world.blob_path("a");
        vec![blob]
    });
    world.ok("import drive STORE --log log.xml");
    let contents = world.contents();
    assert_eq!(
        (contents.len(), &contents["a"][..], &contents["a (12)"][..]),
        (12, &b"0"[..], &b"11"[..])
    );
    world.ok("verify drive --store STORE --log log.xml");
    world.ok("import drive STORE --disposition overwrite");
    assert_eq!(world.contents()["a"], b"11");
}

fn damage_fails_its_blob_alone(world: World) {
    let damaged = ["flipped", "flipped.vhd", "missing", "noted.txt", "short", "tiny"];
    for (seed, name) in (0..).zip(damaged) {
        world.write(
            &format!("src/{name}"),
            random_bytes(seed, if name.starts_with("flipped") { 9 * MIB } else { 100 }),
        );
        world.put(name, "old");
    }
    world.write("src/good", "good");
    world.ok("prepare src --drive drive --to BOX --disposition overwrite --no-seal");
    world.flip("drive/BOX/flipped", 5 * MIB);
    world.flip("drive/BOX/flipped.vhd", 9 * MIB - 1);
    world.flip("drive/BOX/tiny", 99);
    world.shell("rm drive/BOX/missing; truncate -s 60 drive/BOX/short; echo >> $(grep -rl text/plain drive/DriveManifest.files)");

    for line in ["verify drive", "import drive STORE --log log.xml"] {
        let run = world.run(line).exits(1);
        let offsets: Vec<_> =
            run.blobs("failed").iter().map(|blob| blob["offset"].as_u64()).collect();
        assert_eq!(run.count("blobs"), 1);
        assert!(
            offsets.len() == 6
                && [Some(4 << 20), Some(8 << 20), Some(60), None]
                    .iter()
                    .all(|at| offsets.contains(at))
        );
    }
    let contents = world.contents();
    assert!(damaged.iter().all(|name| contents[*name] == b"old") && contents["good"] == b"good");
    let log = world.text("log.xml");
    assert!(
        log.contains("FileNotFound")
            && log.contains("<Properties Status=\"Corrupted\"")
            && !log.contains("good")
    );
}

fn racing_imports_keep_both_blobs(mut world: World) {
    let _proxy = (world.kind == Kind::S3).then(|| world.proxy(|_| Action::Pass));
    for (seed, side) in [(1, "left"), (2, "right")] {
        (0..20).for_each(|n| world.write(&format!("{side}/{n}"), format!("{side}{n}")));
        world.write(&format!("{side}/long"), random_bytes(seed, 9 * MIB));
        world.write(&format!("{side}/disk.vhd"), random_bytes(seed, MIB));
        world.ok(&format!("prepare {side} --drive {side}-drive --to BOX"));
        world.use_counted_ids(&format!("{side}-drive"));
    }
    let runs = ["left", "right"]
        .map(|side| world.start(&format!("import {side}-drive STORE --bwlimit 20MB")));
    assert_eq!(runs.map(|run| run.wait().exits(0).count("renamed")).iter().sum::<usize>(), 22);

    let mut expected: Vec<_> =
        ["left", "right"].iter().flat_map(|side| world.files(side).into_values()).collect();
    let mut stored: Vec<_> = world.contents().into_values().collect();
    expected.sort();
    stored.sort();
    assert!(stored == expected);
}

fn reading_back_finds_a_changed_copy(world: World) {
    world.write("src/a", "right");
    world.write("src/b.txt", "right");
    world.write("src/c", "right");
    world.ok("prepare src --drive drive --to BOX");
    world.put("a", "wrong");
    world.put("b.txt", "right");
    let failed = world
        .run("verify drive --store STORE")
        .exits(1)
        .says("another Content-Type")
        .blobs("failed");
    assert_eq!(
        Vec::from_iter(failed.iter().map(|blob| &blob["kind"])),
        ["damaged", "damaged", "missing"]
    );
}

fn a_blob_without_hashes_is_unverified(world: World) {
    world.write("src/a", random_bytes(1, 6 * MIB));
    world.ok("prepare src --drive drive --to BOX");
    world.edit_manifest("drive", |mut blob| {
        blob.content = Content::Unlisted;
        vec![blob]
    });
    assert_eq!(world.ok("import drive STORE").says("no-list").count("unverified"), 1);
    world.assert_store_is("src");
}

/// One changed block costs one block.
pub fn only_changed_blocks_are_sent(world: &World, length: usize) {
    world.write("src/a", random_bytes(1, length));
    let import = |drive: &str| {
        let sent = world
            .ok(&format!("import {drive} STORE --disposition overwrite"))
            .count("bytes_transferred");
        world.ok(&format!("verify {drive} --store STORE"));
        sent
    };
    world.ok("prepare src --drive one --to BOX --no-seal");
    assert_eq!(import("one"), length);
    world.flip("src/a", length / 2);
    world.ok("prepare src --drive two --to BOX --no-seal");
    assert_eq!(import("two"), 4 * MIB);
}

#[test]
fn a_delta_to_the_local_store() {
    only_changed_blocks_are_sent(&World::local(), 256 * MIB);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_rotten_block_in_the_local_store_is_not_reused() {
    let world = World::local();
    only_changed_blocks_are_sent(&world, 12 * MIB);
    world.shell("touch -r store/BOX/a stamp");
    world.flip("store/BOX/a", 0);
    world.shell("touch -r stamp store/BOX/a");
    world.run("export STORE --drive back").exits(1).says("no longer has the MD5");
    let import = "import two STORE --disposition overwrite --no-skip-identical";
    assert_eq!(world.ok(import).count("bytes_transferred"), 4 * MIB);
    world.assert_store_is("src");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_blob_overrides_its_lists_attributes_by_key() {
    let world = World::local();
    world.write("src/a", "a");
    world.write("meta.xml", "<Metadata><MTIME>list</MTIME><kept>list</kept></Metadata>");
    world.shell("touch -d 2020-01-02T03:04:05Z src/a");
    world.ok("prepare src --drive drive --to BOX --metadata meta.xml --preserve-mtime");
    world.ok("import drive STORE");
    let metadata = world.stat("a").unwrap().attributes.metadata;
    assert_eq!(
        Vec::from_iter(metadata.iter()),
        [("kept", "list"), ("mtime", "2020-01-02T03:04:05.000000000Z")]
    );
}

#[test]
fn a_verbose_log_lists_every_block_and_each_drive_gets_one() {
    let world = World::local();
    for name in ["one", "two"] {
        world.write(&format!("{name}/{name}"), random_bytes(1, 5 * MIB));
        world.ok(&format!("prepare --in-place --drive {name} --to BOX --drive-id {name}"));
    }
    world.ok("import one two STORE --log log.xml --verbose-log");
    for log in [world.text("log.xml"), world.text("log-2.xml")] {
        assert_eq!(log.matches("Status=\"Completed\"").count(), 3);
        assert!(
            log.contains("<DriveLog Version=\"2014-11-01\">")
                && log.contains("<Status>Completed</Status>")
        );
    }
    world.run("verify one --store STORE --log log-2.xml").exits(2).says("log of drive two");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_log_replaces_nothing_but_an_earlier_log() {
    let world = World::local();
    world.write("src/a", "a");
    world.write("src/empty", "");
    world.ok("prepare src --drive drive --to box");
    world.shell("ln -s drive/DriveManifest.xml link.xml; ln drive/box/a hard.xml");
    let before = (world.files("drive"), world.files("src"));
    for log in [
        "drive/DriveManifest.xml",
        "drive/DriveManifest.files/manifest.xml",
        "drive/box/empty",
        "link.xml",
        "hard.xml",
        "src/a",
    ] {
        world.run(&format!("import drive store --log {log}")).exits(2).says("the log cannot go");
    }
    assert_eq!((world.files("drive"), world.files("src")), before);
    for _ in 0..2 {
        world.ok("import drive store --log log.xml");
    }
}
