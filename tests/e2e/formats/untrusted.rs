//! A drive is untrusted input.

use manifest_core::Md5;

use crate::support::*;

fn write_manifest(world: &World, blobs: &[(&str, &str)]) {
    let blob = |(name, file): &(&str, &str)| {
        let block = format!(
            "<BlockList><Block Offset='0' Length='6' Hash='{}'/></BlockList>",
            Md5::of(b"secret")
        );
        format!(
            "<Blob><BlobPath>{name}</BlobPath><FilePath>{file}</FilePath><Length>6</Length>{block}</Blob>"
        )
    };
    let blobs: String = blobs.iter().map(blob).collect();
    let drive = format!("<Drive><DriveId>D</DriveId><BlobList>{blobs}</BlobList></Drive>");
    world.write(
        "drive/x.manifest",
        format!("<DriveManifest Version='2014-11-01'>{drive}</DriveManifest>"),
    );
}

#[test]
fn an_invalid_manifest_causes_no_write_at_all() {
    let world = World::local();
    world.write("drive/a", "secret");
    write_manifest(&world, &[("box/a", "a"), ("box/b", r"..\outside")]);
    world.run("import drive store").exits(1).says("file-path");
    assert!(!world.path("store").exists());
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn links_and_pipes_on_a_drive_are_not_read_or_written() {
    let world = World::local();
    world.write("outside/a", "secret");
    write_manifest(&world, &[("box/1", "link"), ("box/2", r"folder\a"), ("box/3", "pipe")]);
    world.shell("cd drive; ln -s ../outside/a link; ln -s ../outside folder; mkfifo pipe");
    assert_eq!(world.run("import drive store").exits(1).count("failed"), 3);

    world.write("outside/a", "public");
    ["a", "link", "pipe"].iter().for_each(|name| world.write(&format!("src/{name}"), "secret"));
    assert_eq!(world.run("repair drive drive --source src").exits(1).count("failed"), 3);
    assert_eq!(world.text("outside/a"), "public");

    world.shell("mkdir other; ln -s ../outside other/.drivelift");
    world.run("prepare src --drive other --to box").exits(2).says("symbolic link");
    assert_eq!(world.files("outside").len(), 1);
}

#[test]
fn a_blob_name_cannot_leave_the_store() {
    let world = World::local();
    world.write("drive/a", "secret");
    write_manifest(&world, &[("box/../../escaped", "a"), ("box/../.drivelift/catalog.db", "a")]);
    world.ok("import drive store");
    world.ok("verify drive --store store");
    assert!(!world.path("escaped").exists());
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn letter_case_is_forgiven_unless_it_is_ambiguous() {
    let world = World::local();
    world.write("drive/Dir/File", "secret");
    write_manifest(&world, &[("box/a", r"\DIR\file")]);
    world.ok("verify drive");
    world.write("drive/Dir/FILE", "secret");
    world.run("verify drive").exits(1).says("FILE or File");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn control_characters_never_reach_the_terminal() {
    let world = World::local();
    write_manifest(&world, &[("box/\u{9b}2J\u{202e}", "a\u{9b}")]);
    world.write("src/\x1b[2J", "");
    for line in [
        "verify drive -vv",
        "inspect drive",
        "import drive store --json",
        "prepare src --drive new --to box -vv",
    ] {
        let output = world.run_plain(line).says("2J");
        assert!(
            !["\x1b", "\u{9b}", "\u{202e}"].iter().any(|control| output.mentions(control)),
            "{output:?}"
        );
    }
}
