//! `drivelift status`: which drive holds what, what the store lacks, and whether to erase the source.

use super::*;

on_every_store!(the_store_is_complete_only_with_the_bytes_of_every_newest_version);

/// The files of the source that a job has failed.
fn at_risk(run: &Output) -> Vec<String> {
    let name = |blob: &serde_json::Value| {
        Some(blob["name"].as_str()?.replace('\\', "/").rsplit_once("/src/")?.1.to_owned())
    };
    run.blobs("failed").iter().filter_map(name).collect()
}

#[test]
fn it_lists_the_drives_and_finds_a_file() {
    let world = with_three_drives(World::local());
    edit(&world, "src/4", "edited");
    world.remove("src/5");
    fill(&world, SHIP, "d4").exits(0);
    for paths in ["record", "d4", "d1 d4 record d2"] {
        let run = world.run_plain(&format!("status {paths}")).exits(0).says("4 drives");
        run.says("Drive 2: 3 blobs (3.00 MiB), id dock, read back");
        let run = world.run_plain(&format!("status {paths} --include 4 --include 5")).exits(0);
        run.says("4: drive 4\n")
            .says("4: drive 2 (an older version)")
            .says("5: drive 2 (since deleted");
    }
    world.run("status record --include none").exits(1).says("no file of the shipment");
}

fn the_store_is_complete_only_with_the_bytes_of_every_newest_version(world: World) {
    let world = with_three_drives(world);
    world.ok("import d3 d1 STORE");
    let status = "status d3 --store STORE --report receipt.html";
    let run = world.run(status).exits(1);
    assert_eq!(
        (missing_drives(&run), names(&run, "failed")),
        (vec![2], vec!["3".into(), "4".into(), "5".into()])
    );
    let receipt = world.text("receipt.html");
    assert!(receipt.contains("3 files on drive 2") && receipt.contains("<td>In the store</td>"));
    for job in ["verify d3 d1", "seal d3 d1"] {
        assert_eq!(world.ok(job).summary()["drives"][0]["number"], 3);
    }
    world.run_plain(status).exits(1).says("Still to come: drive 2, id dock, with 3 files");
    assert_eq!(at_risk(&world.run(&format!("{status} --source src")).exits(1)), ["3", "4", "5"]);
    world.run("status d1 --store STORE").exits(1).says("left 5 files");

    world.ok("import d2 STORE");
    assert_eq!(world.ok(status).count("blobs"), 8);
    assert!(world.text("receipt.html").contains("Everything is in order"));
    assert!(
        world
            .ok(&format!("{status} --source src"))
            .verdict("next")
            .contains("would not be the only copy")
    );

    world.put("7", random_bytes(70, MIB));
    assert_eq!(names(&world.run(status).exits(1), "failed"), ["7"]);
}

#[test]
fn a_source_is_safe_only_if_all_its_present_bytes_are_on_drives() {
    let world = with_three_drives(World::local());
    let status = "status record --source src";
    world
        .run_plain(status)
        .exits(0)
        .says("erasing the source loses nothing, but the drives would then be the only copy");
    assert_eq!(world.ok("status d3 --source src").count("safe"), 8);
    world.copy("src", "elsewhere");
    world.ok("status record --source elsewhere src/3");

    world.rot("src/1", 5);
    world.copy("src/2", "src/sub");
    world.write("src/left.tmp", "");
    world.make_folder("src/empty");
    assert_eq!(at_risk(&world.run(status).exits(1)), ["1", "empty", "left.tmp", "sub"]);
    fill(&world, &format!("{SHIP} --exclude *.tmp"), "d4").exits(0);
    let run = world
        .run(&format!("{status} --report receipt.html"))
        .exits(1)
        .says("erasing would lose it");
    assert_eq!(at_risk(&run), ["left.tmp"]);
    assert!(
        run.verdict("next").contains("keep the source")
            && world.text("receipt.html").contains("left.tmp")
    );
    world.run(&format!("{status} --exclude *.tmp")).exits(2);
}

#[test]
fn a_drive_counts_only_if_it_was_read_back_and_still_has_the_file() {
    let world = with_files(World::local(), 2);
    world.ok(&format!("{SHIP} --no-seal"));
    for paths in ["record", "dock", "dock/DriveManifest.xml"] {
        world
            .run(&format!("status {paths} --source src"))
            .exits(1)
            .says("not known to have been read back");
    }
    world.ok("seal dock");
    world.ok("status record dock --source src");
    world.remove("dock/BOX/1");
    assert_eq!(
        at_risk(&world.run("status dock --source src").exits(1).says("no longer has")),
        ["1"]
    );
}

#[test]
fn no_copy_that_would_go_with_the_source_and_no_empty_folder_is_called_safe() {
    let world = with_files(World::local(), 2);
    world.ok(SHIP);
    world.ok("import dock STORE");
    for job in
        ["record --source dock/BOX", "dock --source .", "record --store STORE --source store/BOX"]
    {
        world.run(&format!("status {job}")).exits(2).says("overlap");
    }
    world.make_folder("unmounted");
    world.run("status record --source unmounted").exits(1).says("holds no file");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn links_count_and_special_files_are_named() {
    let world = with_files(World::local(), 1);
    world.shell("ln -s 0 src/link; mkfifo src/pipe");
    world.ok(SHIP);
    assert!(world.ok("status record --source src").verdict("next").contains("but 1 skipped item"));
    world.shell("ln -sfn other src/link");
    assert_eq!(at_risk(&world.run("status record --source src").exits(1)), ["link"]);
}

#[test]
fn a_drive_without_a_catalogue_is_a_shipment_of_one() {
    let world = World::local();
    world.unpack("release-f4ca445.tar.gz");
    world.run_plain("status signed").exits(0).says("Drive 1: 4 blobs");
    assert_eq!(world.ok("status signed --store store --source src").count("blobs"), 4);
    world.ok("status signed --source src");
}
