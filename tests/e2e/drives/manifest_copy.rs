//! The copy of a drive's manifest, and the checksum of both.

use crate::support::*;

const COPY: &str = "drive/DriveManifest.files/manifest.xml";

fn with_a_drive() -> World {
    let world = World::local();
    world.write("src/a", "a");
    world.write("src/cat", "b");
    world.ok("prepare src --drive drive --to box --no-seal");
    world
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn md5sum_checks_both_and_the_copy_has_no_credential() {
    let mut world = with_a_drive();
    world.set("AZURE_STORAGE_SAS_TOKEN", "?sv=1&sig=hunter2");
    world.ok("prepare src --drive drive --to box --embed-credential");
    let checked = world.shell("cd drive; md5sum --strict -c DriveManifest.files/manifest.md5");
    assert_eq!(checked.matches(": OK").count(), 2);
    assert!(world.text("drive/DriveManifest.xml").contains("hunter2"));
    assert!(!world.text(COPY).contains("hunter2"));
    assert_eq!(world.ok(&format!("verify drive --manifest {COPY}")).count("blobs"), 2);
}

#[test]
fn a_changed_manifest_stops_every_job_until_it_is_restored() {
    for is_sealed in [false, true] {
        let world = with_a_drive();
        if is_sealed {
            world.ok("seal drive");
        }
        world.replace_text("drive/DriveManifest.xml", ">box/cat", ">fox/cat");
        let before = world.files("drive");
        for line in [
            "validate drive",
            "inspect drive",
            "verify drive",
            "seal drive",
            "import drive store",
            "prepare src --drive drive --to other",
            "remove drive a --delete",
        ] {
            let run = world.run(line).exits(1).says("blob 2 is fox/cat, and was box/cat");
            run.says("repair drive").says("--accept-manifest");
        }
        let mut after = world.files("drive");
        after.retain(|name, bytes| before.get(name) != Some(bytes));
        assert!(after.is_empty() && !world.path("store/fox").exists());

        world.ok("repair drive drive");
        assert_eq!(world.listed("drive"), ["box/a", "box/cat"]);
        world.ok("verify drive");
    }
}

#[test]
fn an_accepted_edit_outlives_the_next_run_and_so_does_what_it_replaced() {
    let world = with_a_drive();
    let written = world.read(COPY);
    world.replace_text("drive/DriveManifest.xml", ">box/cat", ">box/dog");
    world.ok("seal drive --accept-manifest");
    world.write("more/new", "c");
    world.ok("prepare more --drive drive --to box");
    assert_eq!(world.listed("drive"), ["box/a", "box/dog", "box/new"]);
    assert_eq!(Vec::from_iter(world.set_aside("drive").into_values()), [written]);
    world.ok("verify drive");
}

#[test]
fn a_manifest_that_is_gone_is_rebuilt_from_its_copy() {
    let world = with_a_drive();
    world.remove("drive/DriveManifest.xml");
    world.remove("drive/.drivelift");
    world.write("more/new", "c");
    world.ok("prepare more --drive drive --to box").says("its copy is used");
    assert_eq!(world.listed("drive"), ["box/a", "box/cat", "box/new"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_copy_that_nothing_confirms_is_still_built_on() {
    for damage in ["rm manifest.md5", "echo rot > manifest.md5"] {
        let world = with_a_drive();
        world.shell(&format!("rm drive/DriveManifest.xml; cd drive/DriveManifest.files; {damage}"));
        world.write("more/new", "c");
        world.ok("prepare more --drive drive --to box").says("the copy may be damaged");
        assert_eq!(world.listed("drive"), ["box/a", "box/cat", "box/new"]);
    }
}

#[test]
fn a_copy_that_its_checksum_contradicts_is_not_believed() {
    let world = with_a_drive();
    world.remove("drive/DriveManifest.xml");
    world.replace_text(COPY, ">box/cat", ">fox/cat");
    assert_ne!(world.run("import drive store").code, Some(0));
    assert!(!world.path("store/fox").exists());
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn an_invalid_copy_of_a_lost_manifest_is_never_replaced() {
    let world = with_a_drive();
    world.shell(&format!("rm drive/DriveManifest.xml; truncate -s 300 {COPY}"));
    world.run("prepare src --drive drive --to box").exits(1).says("manifest.xml");
    assert_eq!(world.read(COPY).len(), 300);
}

#[test]
fn the_copy_is_newer_than_another_tools_manifest() {
    let world = with_a_drive();
    world.copy("drive/DriveManifest.xml", "drive/first.manifest");
    world.write("more/new", "c");
    world.ok("prepare more --drive drive --to box --no-seal");
    world.remove("drive/DriveManifest.xml");
    assert_eq!(world.run("verify drive").exits(1).says("its copy is used").count("blobs"), 3);
    assert_eq!(world.ok("import drive store").says("its copy is used").count("blobs"), 3);
    world.run("validate drive").exits(2).says("read its copy with --manifest");
    assert_eq!(world.ok(&format!("verify drive --manifest {COPY}")).count("blobs"), 3);
    world.ok("prepare src --drive drive --to box --no-seal").says("its copy is used");
    assert_eq!(world.listed("drive"), ["box/a", "box/cat", "box/new"]);

    world.rename("drive/DriveManifest.xml", "drive/first.manifest");
    assert_eq!(world.ok("verify drive").count("blobs"), 3);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn without_a_checksum_only_a_copy_that_differs_stops_a_job() {
    for (edit, code) in [(":", 0), ("sed -i s,box/cat,box/dog, drive/DriveManifest.xml", 1)] {
        let world = with_a_drive();
        world.shell(&format!("rm drive/DriveManifest.files/manifest.md5; {edit}"));
        world.write("more/new", "c");
        world.run("prepare more --drive drive --to box").exits(code);
        assert!(world.set_aside("drive").is_empty());
    }
}

#[test]
fn a_damaged_copy_is_noticed_and_written_again() {
    for mend in ["repair drive drive --source src", "prepare src --drive drive --to box"] {
        let world = with_a_drive();
        world.rot(COPY, 200);
        world.ok("verify drive").says("manifest.xml is damaged");
        world.ok(mend);
        assert_eq!(world.read(COPY), world.read("drive/DriveManifest.xml"));
        assert_eq!(world.ok("verify drive --allow-cache").count("warnings"), 0);
    }
}

#[test]
fn an_invalid_manifest_is_never_replaced() {
    let world = with_a_drive();
    world.truncate("drive/DriveManifest.xml", 300);
    let before = world.read("drive/DriveManifest.xml");
    world.run("prepare src --drive drive --to box").exits(2).says("repair drive");
    assert_eq!(world.read("drive/DriveManifest.xml"), before);
}
