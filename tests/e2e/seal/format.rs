//! The seal's format, as other programs and other releases see it.

use super::*;

#[test]
#[ignore = "needs Python"]
fn a_decoder_written_from_the_specification_heals_a_file() {
    let world = sealed(World::local());
    let decoder = concat!(env!("CARGO_MANIFEST_DIR"), "/clients/heal.py");
    world.spoil("drive/BOX/long.bin", 0, 200_000);
    for file in ["BOX/small/119.txt", "SHA256SUMS"] {
        world.shell(&format!(
            "mv drive/{file} lost; python3 {decoder} drive {file}; cmp lost drive/{file}"
        ));
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_drive_with_a_seal_of_each_format_heals_and_proves() {
    heals_and_proves(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/seal-1.tar.gz"));
    heals_and_proves(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/seal-2.tar.gz"));
}

fn heals_and_proves(fixture: &str) {
    let mut world = World::local();
    world.container = "box".into();
    world.shell(&format!("tar -xzf {fixture}; cp -r drive/box src"));
    assert_eq!(world.ok("verify drive --trust allowed_signers").count("warnings"), 0);
    world.shell("cd drive; rm DriveManifest.xml */manifest.xml* box/notes.txt");
    world.spoil("drive/box/disk.vhd", 9000, 1);
    assert_eq!(world.ok("import drive STORE --trust allowed_signers").count("healed"), 2);
    world.assert_store_is("src");
    world.ok("repair drive drive");
    world.shell("cd drive; sha256sum -c SHA256SUMS");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_seal_of_format_1_is_renewed_as_format_2_with_its_parity_kept() {
    let world = World::local();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/seal-1.tar.gz");
    world.shell(&format!("tar -xzpf {fixture}; cp -r drive/box old"));
    world.write("more/new", "new");
    world.ok("prepare more --drive drive --to other");
    assert!(world.text(RECORD).contains("\"format\": 2"));
    assert_eq!(world.ok("verify drive").count("warnings"), 0);
    world.shell("rm drive/box/notes.txt drive/other/new");
    assert_eq!(world.ok("repair drive drive").count("repaired"), 2);
    world.assert_same_files("old", "drive/box");
}

#[test]
fn a_feature_of_a_later_release_keeps_this_one_from_just_what_it_names() {
    for (list, heals) in [("read_features", false), ("write_features", true)] {
        let world = sealed(World::local());
        edit_record(&world, &format!("\"{list}\": []"), &format!("\"{list}\": [\"teleport\"]"));
        let before = world.files("drive");
        for job in ["seal drive", "remove drive long.bin --delete", COPY] {
            world.run(job).exits(2).says("the feature teleport").says("upgrade");
        }
        assert!(world.files("drive") == before);
        world.rot("drive/BOX/long.bin", 0);
        world.run("import drive STORE").exits(if heals { 0 } else { 1 });
    }
}

fn add_document(world: &World, path: &str) {
    // The SHA-256 of "abc".
    let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let entry = format!(r#"{{"kind": "x", "path": "{path}", "length": 3, "sha256": "{sha256}"}},"#);
    edit_record(world, "\"documents\": [", &format!("\"documents\": [{entry}"));
}

#[test]
fn a_document_of_a_later_release_is_checked_carried_and_healed() {
    let world = sealed(World::local());
    let path = "drive/DriveManifest.files/future.bin";
    world.write(path, "abc");
    add_document(&world, "DriveManifest.files/future.bin");
    for name in ["one", "two"] {
        world.write(&format!("src/{name}"), name);
        world.ok("prepare src --drive drive --to BOX");
        world.write(path, "abd");
        assert_eq!(world.run("verify drive").exits(1).count("healable"), 1);
        world.ok("repair drive drive");
        assert_eq!(world.text(path), "abc");
    }
}

#[test]
fn no_record_can_name_a_document_outside_its_own_places() {
    for path in ["BOX/a.txt", "DriveManifest.files/../a.txt", "DriveManifest.files/manifest.xml"] {
        let world = sealed(World::local());
        add_document(&world, path);
        world.run("verify drive").exits(1).says("seal.json is damaged");
    }
}

#[test]
fn another_drives_parity_does_not_hide_a_drives_own() {
    let world = World::local();
    for (seed, drive) in [(1, "drive"), (2, "other")] {
        world.write("src/a", random_bytes(seed, MIB));
        world.ok(&format!("prepare src --drive {drive} --to BOX"));
    }
    let half = "DriveManifest.files/parity/000001.a";
    world.copy(&format!("other/{half}"), &format!("drive/{half}"));
    world.run("verify drive").exits(1).says("000001.a is damaged");
    world.rot("drive/BOX/a", 5000);
    assert_eq!(world.ok("repair drive drive").count("repaired"), 1);
    world.ok("verify drive");
}
