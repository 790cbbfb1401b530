//! What each system has calls of its own for. All systems must give the same results.

use crate::support::*;

const PREPARE: &str = "prepare src --drive drive --to box";

#[test]
fn the_summary_gives_the_free_space_and_a_path_as_people_write_it() {
    let world = World::local();
    world.write("src/a", "a");
    let drive = &world.ok(PREPARE).summary()["drives"][0];
    assert!(drive["free"].as_u64().unwrap() > 0);
    assert!(!drive["path"].as_str().unwrap().starts_with(r"\\?"), "{drive}");

    world.flip("drive/box/a", 0);
    assert!(!world.run_plain("verify drive").exits(1).mentions(r"\\?"));
    assert!(!world.run_plain("import drive store").exits(0).mentions(r"\\?"));
}

#[test]
fn an_edit_that_keeps_the_length_and_the_time_is_noticed() {
    let world = World::local();
    world.write("src/a", "old");
    let long_ago = std::time::UNIX_EPOCH + std::time::Duration::new(1_600_000_000, 1200);
    world.set_modified("src/a", long_ago);
    world.ok(PREPARE);
    world.write("src/a", "new");
    world.set_modified("src/a", long_ago);
    world.ok(PREPARE);
    assert_eq!(world.text("drive/box/a"), "new");
}

#[test]
fn an_image_takes_space_only_for_its_data() {
    let world = World::local();
    world.write_sparse("src/disk.vhd", 200 << 20, &[(100 << 20, &random_bytes(1, 4096))]);
    // Wine and macOS make holes, but do not say where they are, so no room is saved in advance.
    let source = std::fs::File::open(world.path("src/disk.vhd")).unwrap();
    let sees_holes =
        transfer_engine::base::disk::system::data_ranges(&source, 200 << 20)[0].start > 0;
    assert!(sees_holes || !cfg!(target_os = "linux"));
    world.ok(&format!("{PREPARE} --drive-size {}", if sees_holes { "20MiB" } else { "210MiB" }));
    world.ok("import drive store");
    for copy in ["drive/box/disk.vhd", "store/box/disk.vhd"] {
        assert!(world.allocated(copy) < 10 << 20, "{copy} takes {}", world.allocated(copy));
    }
    world.ok("verify drive --store store");
}

#[test]
fn a_path_may_be_longer_than_260_characters() {
    let world = World::local();
    let name = format!("{}/{}", "folder ".repeat(14).trim(), "n".repeat(200));
    world.write(&format!("src/{name}"), "far");
    world.ok(&format!("{PREPARE} --seal"));
    world.ok("import drive store");
    world.ok("export store --drive back");
    assert_eq!(world.text(&format!("back/box/{name}")), "far");
}

#[test]
fn an_import_leaves_no_scratch_folder() {
    let world = World::local();
    world.write("src/a", "a");
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.ok(PREPARE);
    world.ok("import drive store");
    assert_eq!(world.path("store/.drivelift/tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn one_drive_has_one_writer_at_a_time() {
    let world = World::local();
    world.put("a", random_bytes(1, 8 * MIB));
    let slow = world.start("export STORE --drive drive --bwlimit 1000");
    wait_until(|| world.path("drive/.drivelift/state.db").exists());
    world.write("src/b", "b");
    world.run(PREPARE).exits(2).says("another drivelift is writing to");
    slow.signal("KILL");
    world.ok(PREPARE);
}

#[test]
#[cfg(windows)]
fn an_import_keeps_its_state_in_the_local_profile_unless_the_roaming_one_has_some() {
    let world = World::local();
    world.write("src/a", "a");
    world.ok(PREPARE);
    world.flip("drive/box/a", 0);
    world.run("import drive store").exits(1);
    assert!(!world.files("LOCALAPPDATA/drivelift").is_empty() && !world.path("APPDATA").exists());

    world.rename("LOCALAPPDATA", "APPDATA");
    world.flip("drive/box/a", 0);
    world.ok("import drive store");
    assert!(world.files("APPDATA/drivelift").is_empty() && !world.path("LOCALAPPDATA").exists());
}
