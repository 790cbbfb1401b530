//! What a seal holds, and what sealing refuses.

use super::*;

fn length_of(files: &BTreeMap<String, Vec<u8>>) -> usize {
    files.values().map(Vec::len).sum()
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn sha256sum_checks_the_manifest_and_every_file_that_it_names() {
    let world = World::local();
    for name in ["-", " *star", "ü ber", "# x", "Folder/Case.txt"] {
        world.write(&format!("drive/{name}"), name);
    }
    world.ok("prepare --in-place --drive drive --to box");
    world.rename("drive/Folder", "drive/FOLDER");
    world.make_key("ann", "");
    world.ok("seal drive --sign ann");
    let checked = world.shell("cd drive; sha256sum --strict -c SHA256SUMS");
    // One side file gives the text its type.
    assert_eq!(checked.lines().filter(|line| line.ends_with(": OK")).count(), 8, "{checked}");
    assert!(checked.starts_with("DriveManifest.xml: OK") && checked.contains("FOLDER/Case.txt"));
    assert_eq!(world.ok("verify drive --trust ann.allowed").count("warnings"), 0);
}

#[test]
fn a_seal_at_three_percent_takes_what_the_manual_says() {
    let world = World::local();
    let mut random = fastrand::Rng::with_seed(1);
    for n in 0..1500 {
        world.write(&format!("src/{}/{n}", n % 10), random_bytes(n, random.usize(1024..32 << 10)));
    }
    world.ok(COPY);
    let before = length_of(&world.shipped("drive"));
    let planned = world.ok("seal drive --dry-run").summary()["drives"][0]["seal"]["bytes"].clone();
    assert_eq!(length_of(&world.shipped("drive")), before);
    let reported = world.ok("seal drive").summary()["drives"][0]["seal"]["bytes"].clone();
    let added = length_of(&world.shipped("drive")) - before;
    assert!(
        added <= before * 35 / 1000 + 1500 * 330 + (100 << 10) && added * 100 >= before * 3,
        "{added} on top of {before}"
    );
    assert!(reported == added && planned.as_u64().unwrap() >= added as u64);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn sparse_images_cost_parity_only_for_their_data() {
    for kind in ["page", "block"] {
        let world = World::local();
        world.write_sparse("src/image", 300 << 20, &[(100 << 20, &random_bytes(1, 4 * MIB))]);
        world.ok(&format!("{PREPARE} --blob-type {kind} --seal"));
        assert!(length_of(&world.files(PARITY)) < 300_000);
        world.spoil("drive/BOX/image", 101 * MIB, 50_000);
        world.spoil("drive/BOX/image", 200 * MIB, MIB);
        world.ok("repair drive drive");
        world.shell("cmp src/image drive/BOX/image");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn data_in_a_hole_is_summed_both_as_it_lies_and_as_it_arrives() {
    let world = World::local();
    world.write_sparse("src/disk.vhd", 8 << 20, &[(0, &[7; 512])]);
    world.ok(COPY);
    world.spoil("drive/BOX/disk.vhd", 6 * MIB, 10);
    world.make_key("ann", "");
    world.ok("seal drive --sign ann").says("no import takes that data");
    world.check_sums("drive");
    world.ok("import drive STORE --trust ann.allowed");
    world.assert_store_is("src");
    assert_eq!(world.ok("repair drive drive").count("repaired"), 0);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_damaged_drive_is_refused_and_left_as_it_was() {
    let world = World::local();
    write_sources(&world);
    world.ok(COPY);
    world.ok("prepare src/photo.jpg --drive good --to BOX");
    world.copy("drive", "whole");
    for damage in [
        "printf x | dd of=drive/BOX/small/119.txt conv=notrunc",
        "rm drive/BOX/empty",
        "truncate -s 5 drive/BOX/long.bin",
        "rm drive/DriveManifest.files/??/*",
    ] {
        world.shell(&format!("rm -r drive; cp -a whole drive; {damage}"));
        let before = world.files("drive");
        let run = world.run("seal drive good --parity 50 --memory 8MiB").exits(1);
        assert_eq!(run.summary()["stopped"]["reason"], "not-sealed");
        assert!(run.count("failed") > 0 && world.files("drive") == before, "{damage}");
        assert!(world.path("good/SHA256SUMS").exists());
    }
    world.remove("drive");
    world.copy("whole", "drive");
    world.remove("drive/DriveManifest.xml");
    world.run("seal drive").exits(2).says("first restore it with");
}

#[test]
fn without_parity_a_seal_only_proves() {
    let world = sealed(World::local());
    world.ok("seal drive --parity 0");
    assert!(!world.path(PARITY).exists());
    world.check_sums("drive");
    assert_eq!(world.ok("verify drive").count("warnings"), 0);
    world.spoil("drive/BOX/photo.jpg", 0, 1);
    assert_eq!(world.run("verify drive").exits(1).count("healable"), 0);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_users_own_sums_are_never_overwritten_and_ours_never_listed() {
    let world = World::local();
    world.write("drive/a", "data");
    let in_place = "prepare --in-place --drive drive --to box --seal";
    for _ in 0..2 {
        assert_eq!(world.ok(in_place).count("warnings"), 0);
        assert_eq!(world.listed("drive"), ["box/a"]);
    }
    world.write("drive/SHA256SUMS", "mine");
    for line in ["seal drive", in_place] {
        world.ok(line).says("is not the seal's");
        assert_eq!(world.text("drive/SHA256SUMS"), "mine");
        world.shell(
            "cd drive; sha256sum -c DriveManifest.files/SHA256SUMS; test ! -e DriveReport.html",
        );
    }
    assert_eq!(world.listed("drive"), ["box/a", "box/SHA256SUMS"]);
    assert_eq!(world.ok("verify drive").count("warnings"), 0);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn another_tools_drive_is_sealed_and_healed() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 5 * MIB));
    world.write("src/unhashed", "some bytes");
    world.ok(COPY);
    world.edit_manifest("drive", |mut blob| {
        if blob.length < 100 {
            blob.content = manifest_core::Content::Unlisted;
            return vec![blob];
        }
        let mut twin = blob.clone();
        twin.path = world.blob_path("twin");
        vec![blob, twin]
    });
    world.remove("drive/.drivelift");
    world.remove("drive/DriveManifest.files");
    world.rename("drive/DriveManifest.xml", "drive/D1.manifest");
    world.make_key("ann", "");
    world.ok("seal drive --sign ann").says("get no parity");
    world.shell("cd drive; sha256sum -c SHA256SUMS; rm D1.manifest");
    world.spoil("drive/BOX/long", 0, 9000);
    let run = world.ok("import drive STORE --trust ann.allowed");
    assert_eq!((run.count("healed"), run.count("unverified")), (2, 0));
    world.ok("repair drive drive");
    world.check_sums("drive");
    world.remove("drive/BOX/unhashed");
    assert_eq!(world.run("verify drive").exits(1).count("healable"), 0);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn each_drive_of_a_set_keeps_room_for_its_seal() {
    let world = World::local();
    for n in 0..150 {
        world.write(&format!("src/{n}"), random_bytes(n, 60_000));
    }
    let flags = "--drive-size 4MB --seal --parity 20 --drive d1 --drive d2";
    world.run(&format!("prepare src --to BOX {flags}")).exits(1).says("one more --drive");
    let first = world.listed("d1");
    world.ok(&format!("prepare src --to BOX {flags} --drive d3 --drive d4"));
    assert_eq!(world.listed("d1"), first);
    world.ok("import d1 d2 d3 d4 STORE");
    let exported = world.ok(&format!(
        "export STORE {} --drive e3 --drive e4 --drive e5",
        flags.replace(" d", " e")
    ));
    assert_eq!(exported.summary()["drives"][0]["seal"]["parity"], 20.0);
    for drive in ["d1", "d2", "d3", "e1", "e2", "e3"] {
        let used: u64 = world.shell(&format!("du -sB1 {drive} | cut -f1")).trim().parse().unwrap();
        assert!(used <= 4_000_000, "{drive} has {used} bytes");
        world.shell(&format!("cd {drive}; sha256sum --quiet -c SHA256SUMS"));
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn mistakes_in_the_flags_are_refused_before_any_work() {
    let world = World::local();
    world.write("src/a", "data");
    world.run(&format!("{COPY} --parity 5")).exits(2).says("--no-seal");
    world.run(&format!("{PREPARE} --seal --sign src/a")).exits(2).says("cannot sign with");
    assert!(!world.path("drive").exists());
    world.ok(COPY);
    for parity in ["101", "=-1", "x", "NaN"] {
        let flag = format!("--parity {parity}").replace(" =", "=");
        world.run(&format!("seal drive {flag}")).exits(2).says("from 0 to 100");
    }
    world.run("seal drive drive").exits(2).says("given twice");
    assert!(!world.path("drive/SHA256SUMS").exists());
}
