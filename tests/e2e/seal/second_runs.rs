//! A seal after the drive has changed, and sealing again.

use super::*;

const IN_GROUPS: &str = "seal drive --parity 100 --memory 8MiB";

#[test]
fn sealing_an_unchanged_drive_changes_nothing() {
    let world = sealed(World::local());
    let before = world.shipped("drive");
    assert_eq!(world.ok(PREPARE).count("warnings"), 0);
    assert_eq!(world.ok("seal drive").blobs("verified").len(), 124);
    assert!(world.shipped("drive") == before);
}

#[test]
fn sealing_again_finds_rot_under_the_seal_that_it_would_keep() {
    for (seal, grows) in
        [("seal drive", false), ("seal drive --parity 0", false), (IN_GROUPS, true)]
    {
        let world = World::local();
        world.write("src/long", random_bytes(1, 12 * MIB));
        world.ok(COPY);
        world.ok(seal);
        if grows {
            world.write("src/new", "data");
            world.ok(COPY);
        }
        world.spoil("drive/BOX/long", MIB, 1);
        let before = world.shipped("drive");
        world.run(seal).exits(1).says("does not match its MD5");
        assert!(world.shipped("drive") == before, "{seal}");
    }
}

#[test]
fn sealing_again_finds_rot_in_a_hole() {
    let world = sealed(World::local());
    world.spoil("drive/BOX/disk.vhd", 7 * MIB, 10);
    world.run("seal drive").exits(1).says("where the manifest has a hole");
    world.ok("repair drive drive");
    world.ok("seal drive");
    world.check_sums("drive");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_sums_that_lie_on_a_drive_are_never_signed_on_their_own_word() {
    let world = World::local();
    world.write("src/a", "small");
    world.write("src/long", random_bytes(1, 12 * MIB));
    world.ok(COPY);
    world.ok(IN_GROUPS);
    let sum_of = |file: &str| world.shell(&format!("sha256sum {file}"))[..64].to_owned();
    let old_sums = sum_of("drive/SHA256SUMS");
    let forged = world.text("drive/SHA256SUMS").replace(&sum_of("src/a"), &sum_of("src/long"));
    world.write("drive/SHA256SUMS", forged);
    edit_record(&world, &old_sums, &sum_of("drive/SHA256SUMS"));

    world.make_key("ann", "");
    world.ok(&format!("{IN_GROUPS} --sign ann"));
    world.check_sums("drive");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_stale_seal_is_reported_and_never_undoes_the_change() {
    let world = sealed(World::local());
    world.write("src/small/005.txt", random_bytes(77, 2300));
    world.ok(COPY).says("is stale");
    for line in ["verify drive", "import drive STORE", "repair drive drive --source src"] {
        world.ok(line).says("is stale");
    }
    world.assert_store_is("src");

    world.shell("cp -a drive saved; cd drive; rm DriveManifest.xml */manifest.xml");
    for line in ["import drive other", "repair drive drive", PREPARE] {
        world.run(line).exits(2);
        assert!(!world.path("drive/DriveManifest.xml").exists());
    }
    world.remove("drive");
    world.rename("saved", "drive");
    world.ok("seal drive");
    world.remove("drive/BOX/small/005.txt");
    assert!(!world.ok("repair drive drive").mentions("is stale"));
    assert!(world.files("drive/BOX") == world.files("src"));
}

#[test]
fn an_edit_of_the_manifest_counts_once_it_is_accepted() {
    for new in ["/photo.png<", "/p<", "/my photo<"] {
        let world = World::local();
        world.write("src/photo.jpg", "data");
        world.ok(PREPARE);
        let edited = world.text("drive/DriveManifest.xml").replace("/photo.jpg<", new);
        world.write("drive/DriveManifest.xml", &edited);
        let refused = world.run("import drive STORE").exits(1);
        assert_eq!(refused.summary()["stopped"]["reason"], "manifest-changed");

        world.ok("seal drive --accept-manifest");
        world.ok("import drive STORE");
        assert_eq!(world.names(), [&new[1..new.len() - 1]]);
        world.ok("repair drive drive --source src");
        assert_eq!(world.text("drive/DriveManifest.xml"), edited);
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn sealing_again_keeps_the_groups_whose_files_are_unchanged() {
    let world = World::local();
    write_sources(&world);
    world.ok(COPY);
    world.ok(IN_GROUPS).says("little --memory");
    let before = world.files(PARITY);
    world.write("src/z.new", random_bytes(5, 100_000));
    world.write("src/disk.vhd", random_bytes(6, 1024));
    world.ok(COPY);
    let run = world.ok(IN_GROUPS);
    let after = world.files(PARITY);
    let kept = before.iter().filter(|(name, bytes)| after.get(*name) == Some(bytes)).count();
    assert!(kept >= 2 && kept < before.len(), "{kept} of {}", before.len());
    assert_eq!(run.count("blobs"), 125);

    world
        .shell("cd drive; sha256sum --quiet -c SHA256SUMS; rm BOX/long.bin BOX/z.new BOX/disk.vhd");
    world.ok("repair drive drive");
    assert!(world.files("drive/BOX") == world.files("src"));
}

#[test]
fn a_seal_of_a_newer_format_is_neither_used_nor_replaced() {
    let world = sealed(World::local());
    edit_record(&world, "\"format\": 2", "\"format\": 3");
    world.ok("verify drive").says("newer drivelift");
    world.run("seal drive").exits(2).says("upgrade");
}
