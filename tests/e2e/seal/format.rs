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
fn a_drive_with_a_seal_of_format_1_heals_and_proves() {
    let mut world = World::local();
    world.container = "box".into();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/seal-1.tar.gz");
    world.shell(&format!("tar -xzf {fixture}; cp -r drive/box src"));
    assert_eq!(world.ok("verify drive --trust allowed_signers").count("warnings"), 0);
    world.shell("cd drive; rm DriveManifest.xml */manifest.xml* box/notes.txt");
    world.spoil("drive/box/disk.vhd", 9000, 1);
    assert_eq!(world.ok("import drive STORE --trust allowed_signers").count("healed"), 2);
    world.assert_store_is("src");
    world.ok("repair drive drive");
    world.shell("cd drive; sha256sum -c SHA256SUMS");
}
