//! The recipient's side: versions in any order, other people's blobs, and pruning.

use super::*;

on_every_store!(
    the_newest_version_stays_in_any_order,
    long_blobs_and_images_are_replaced_and_only_by_later_versions,
    importers_at_once_leave_the_newest_version,
    a_strangers_blob_and_the_recipients_edit_survive,
    pruning_deletes_only_what_was_delivered_and_is_unchanged,
    #[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
    links_modes_and_folders_come_in_any_order,
);

/// Ships `a` with each text in turn, on the drives `d1`, `d2` and so on.
fn ship_versions(world: &World, versions: &[&str]) {
    world.write("src/stays", "same");
    for (number, text) in (1..).zip(versions) {
        edit(world, "src/a", text);
        let since = if number == 1 { String::new() } else { format!("--since d{}", number - 1) };
        world.ok(&format!("prepare src --to BOX --drive d{number} {since}"));
    }
}

fn empty_the_store(world: &World) {
    for name in world.names() {
        world
            .block_on(world.backend().delete(&world.blob_path(&name), &Default::default()))
            .unwrap();
    }
}

fn the_newest_version_stays_in_any_order(world: World) {
    ship_versions(&world, &["v1", "v2", "v1", "v4"]);
    for order in ["1342", "4321", "21432"] {
        for number in order.chars() {
            world.ok(&format!("import d{number} STORE --state-dir state{order}{number}"));
        }
        assert_eq!(texts(&world), ["a: v4", "stays: same"], "{order}");
        assert_eq!(world.ok("verify d3 d1 d4 d2 --store STORE").count("superseded"), 3);
        empty_the_store(&world);
    }
    // The third version has the first one's bytes, which the second follows.
    world.ok("import d1 d3 STORE");
    assert_eq!(world.ok("import d2 STORE").count("superseded"), 1);
    assert_eq!(texts(&world), ["a: v1", "stays: same"]);
    assert_eq!(world.ok("verify d2 --store STORE").count("superseded"), 1);
    assert_eq!(names(&world.run("verify d1 d2 d3 d4 --store STORE").exits(1), "failed"), ["a"]);

    world.ok("import d2 STORE --disposition overwrite");
    assert_eq!(texts(&world), ["a: v2", "stays: same"]);
}

fn long_blobs_and_images_are_replaced_and_only_by_later_versions(world: World) {
    for number in 1..=3 {
        edit(&world, "src/long", random_bytes(number, 9 * MIB));
        world.write_sparse("src/disk.vhd", 8 << 20, &[(512, b"x"), (number << 20, b"y")]);
        world.set_modified("src/disk.vhd", world.modified("src/long"));
        world.ok(&format!("prepare src --to BOX --drive d{number} --shipment record --no-seal"));
    }
    world.ok("import d1 STORE");
    assert_eq!(world.ok("import d3 STORE").count("overwritten"), 2);
    assert_eq!(world.ok("import d2 d1 STORE").count("superseded"), 4);
    world.assert_store_is("src");
    world.ok("status record --store STORE --source src");

    world.ok("export STORE BOX --drive back --no-seal");
    let side_files = world.files("back/DriveManifest.files").into_values();
    assert!(
        !side_files
            .map(|it| String::from_utf8_lossy(&it).into_owned())
            .any(|it| it.contains("drivelift_version"))
    );
}

fn importers_at_once_leave_the_newest_version(world: World) {
    for number in 1..=3 {
        (0..30).for_each(|n| edit(&world, &format!("src/{n}"), format!("version {number} of {n}")));
        world.ok(&format!("prepare src --to BOX --drive d{number} --shipment record --no-seal"));
    }
    for _ in 0..2 {
        world.put("0", "theirs");
        let import =
            |(state, drive)| world.start(&format!("import {drive} STORE --state-dir state{state}"));
        let importers = Vec::from_iter((0..).zip(["d2", "d3", "d1", "d3"]).map(import));
        importers.into_iter().for_each(|importer| drop(importer.wait().exits(0)));
        let mut expected = world.files("src");
        let ours = expected.insert("0".into(), "theirs".into()).unwrap();
        expected.insert("0 (2)".into(), ours);
        assert_eq!(world.contents(), expected);
        empty_the_store(&world);
    }
}

fn a_strangers_blob_and_the_recipients_edit_survive(world: World) {
    ship_versions(&world, &["v1", "v2", "v3"]);
    world.put("a", "no");
    world.ok("import d1 STORE");
    world.ok("import d2 STORE");
    assert_eq!(texts(&world), ["a: no", "a (2): v2", "stays: same"]);
    world.put("a (2)", "ed");
    world.ok("import d3 STORE");
    world.ok("import d2 d1 STORE");
    assert_eq!(texts(&world), ["a: no", "a (2): ed", "a (3): v3", "stays: same"]);
    world.ok("status d3 --store STORE");
}

/// The stranger's blob pushes the first file under the name that is kept for the second.
#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_file_is_not_taken_for_another_that_has_its_bytes_and_is_replaced() {
    for make in ["printf $2 > $1", "ln -sfn $2 $1"] {
        let world = World::local();
        let set = |file: &str, text: &str| {
            world.shell(&format!("mkdir -p s1 s2; set {file} {text}; {make}"))
        };
        let ship = |drive: &str| {
            world.ok(&format!("prepare s1 s2 --to BOX --drive {drive} --shipment record"))
        };
        set("s1/a", "v1");
        set("s1/stays", "same");
        ship("d1");
        set("s1/a", "v2");
        ship("d2");
        set("s2/a", "v1");
        ship("d3");
        world.put("a", "no");
        for drive in ["d1", "d3", "d2"] {
            world.ok(&format!("import {drive} STORE"));
        }
        world.ok("status record --store STORE --source s1 --source s2");
    }
}

#[test]
fn a_repair_by_an_old_log_brings_no_old_version_back() {
    let world = World::local();
    ship_versions(&world, &["v1", "v2", "v3"]);
    for (drive, text) in [("d1", "v1"), ("d2", "v2")] {
        world.write(&format!("old-{drive}/a"), text);
        world.remove(&format!("{drive}/BOX/a"));
        world.remove(&format!("{drive}/DriveManifest.files/parity"));
        world.run(&format!("import {drive} STORE --log {drive}.xml")).exits(1);
    }
    world.ok("import d3 STORE");
    world.copy("d2/DriveManifest.xml", "alone.xml");
    for (manifest, drive) in [("d1", "d1"), ("d2", "d2"), ("alone.xml", "d2")] {
        let repair = format!(
            "repair import STORE --manifest {manifest} --log {drive}.xml --source old-{drive}"
        );
        assert_eq!(world.ok(&repair).count("superseded"), 1);
    }
    assert_eq!(texts(&world), ["a: v3", "stays: same"]);
}

#[test]
fn a_file_that_has_rotted_at_the_source_replaces_nothing() {
    for second in ["d2", "d1"] {
        let world = World::local();
        world.write("src/a", "good");
        world.ok("prepare src --to BOX --drive d1 --shipment record");
        world.ok("import d1 STORE");
        world.rot("src/a", 0);
        let prepare = format!("prepare src --to BOX --drive {second} --shipment record");
        assert_eq!(
            world
                .ok(&prepare)
                .says("/a: its bytes have changed and its time has not")
                .count("changed"),
            1
        );
        assert_eq!(world.ok(&prepare).count("bytes_transferred"), 0);
        edit(&world, "src/a", "edit");
        world.ok("prepare src --to BOX --drive d3 --shipment record");
        for _ in 0..2 {
            for drive in [second, "d3", "d1"] {
                world.ok(&format!("import {drive} STORE"));
            }
            assert_eq!(texts(&world), ["a: good", "a (2): edit"]);
            empty_the_store(&world);
        }
    }
}

#[test]
fn another_cards_file_replaces_nothing_even_at_the_same_place() {
    for second_card in ["other", "card"] {
        let world = World::local();
        world.write("card/DCIM/IMG_1.JPG", "first");
        world.ok("prepare card --to BOX --drive d1");
        edit(&world, &format!("{second_card}/DCIM/IMG_1.JPG"), "other");
        world.ok(&format!("prepare {second_card} --to BOX --drive d2 --since d1"));
        assert_eq!(world.manifest("d2")[0].disposition, None);
        for order in ["d1 d2", "d2 d1"] {
            world.ok(&format!("import {order} STORE --prune"));
            assert_eq!(texts(&world), ["DCIM/IMG_1 (2).JPG: other", "DCIM/IMG_1.JPG: first"]);
            empty_the_store(&world);
        }
    }
}

#[test]
fn a_version_that_two_sources_count_on_is_not_replaced_by_one_of_them() {
    let world = World::local();
    world.write("one/a", "both");
    world.write("two/a", "both");
    world.ok("prepare one --to BOX --drive d1 --shipment record");
    assert_eq!(world.ok("prepare two --to BOX --drive d2 --shipment record").count("unchanged"), 1);
    edit(&world, "one/a", "mine");
    world.ok("prepare one --to BOX --drive d3 --shipment record");
    world.ok("import d1 d2 d3 STORE");
    assert_eq!(texts(&world), ["a: both", "a (2): mine"]);
}

#[test]
fn a_drive_that_was_made_from_an_outdated_one_is_not_taken_for_superseded() {
    let world = World::local();
    ship_versions(&world, &["v1", "v2", "v3"]);
    edit(&world, "src/a", "v4");
    world.ok("prepare src --to BOX --drive fork --since d1");
    world.ok("import d1 d2 d3 fork STORE");
    assert_eq!(texts(&world), ["a: v3", "a (2): v4", "stays: same"]);
}

#[test]
fn without_its_catalogue_a_drive_overwrites_nothing() {
    let world = World::local();
    ship_versions(&world, &["v1", "v2"]);
    world.put("a", "no");
    world.remove("d2/DriveManifest.files/catalogue.jsonl.gz");
    world.remove("d2/DriveManifest.files/parity");
    world.run("import d2 STORE").exits(1);
    assert_eq!(texts(&world), ["a: no", "a (2): v2"]);
}

#[test]
fn bare_manifests_serve_in_any_order() {
    let world = World::local();
    ship_versions(&world, &["v1", "v2", "v3"]);
    for number in 1..=3 {
        world.copy(&format!("d{number}/DriveManifest.xml"), &format!("{number}.xml"));
    }
    assert_eq!(
        world.ok("prepare src --to BOX --drive none --since 3.xml 1.xml 2.xml").count("unchanged"),
        2
    );
    edit(&world, "src/a", "v2");
    assert_eq!(
        names(&world.ok("prepare src --to BOX --drive d4 --since 3.xml 1.xml 2.xml"), "written"),
        ["a"]
    );
    for drive in ["d3", "d4", "d1", "d2", "d3"] {
        world.ok(&format!("import {drive} STORE"));
    }
    assert_eq!(texts(&world), ["a: v2", "stays: same"]);
}

#[test]
fn a_drive_of_an_earlier_release_begins_a_series() {
    let world = World::local();
    world.unpack("format-2.tar.gz");
    world.copy("drive/DriveManifest.xml", "old.xml");
    let name = world.listed("drive").into_iter().find(|name| name.ends_with(".vhd")).unwrap();
    world.flip(&name.replacen("box", "src", 1), 600);
    assert_eq!(world.ok("prepare src --to box --drive next --since old.xml").count("blobs"), 1);
    for drive in ["drive", "next", "drive"] {
        world.ok(&format!("import {drive} store"));
    }
    world.assert_same_files("src", "store/box");
}

fn pruning_deletes_only_what_was_delivered_and_is_unchanged(world: World) {
    for name in ["stays", "deleted", "edited", "moved", "taken"] {
        world.write(&format!("src/{name}"), name);
    }
    world.put("taken", "other");
    let prepare =
        |drive: &str| world.ok(&format!("prepare src --to BOX --drive {drive} --shipment record"));
    prepare("d1");
    world.ok("import d1 STORE");
    world.put("edited", "EDITED");
    world.rename("src/moved", "src/new");
    ["src/deleted", "src/edited", "src/taken"].iter().for_each(|name| world.remove(name));
    assert_eq!(prepare("d2").count("gone"), 4);
    prepare("d3");

    let before = world.contents();
    assert!(world.ok("import d3 STORE").verdict("next").contains("--prune would delete"));
    assert_eq!(world.ok("import d3 STORE --prune --dry-run").count("removed"), 2);
    assert_eq!(world.contents(), before);
    let run = world.ok("import d3 STORE --prune").says("moved-blob-kept");
    assert_eq!(names(&run, "removed"), ["deleted", "taken (2)"]);
    assert_eq!(names(&world.ok("import d2 STORE --prune"), "removed"), ["moved"]);
    assert_eq!(texts(&world), ["edited: EDITED", "new: moved", "stays: stays", "taken: other"]);
    world.ok("verify d1 d2 d3 --store STORE");
    world.ok("status record --store STORE");

    // A file that comes back is not pruned by the drive that knew it as deleted.
    world.write("src/deleted", "deleted");
    prepare("d4");
    world.ok("import d1 d4 STORE");
    world.ok("import d3 STORE --prune");
    assert!(world.names().contains(&"deleted".to_owned()));
}

#[test]
fn a_source_that_was_erased_is_not_pruned_from_the_store() {
    let world = with_three_drives(World::local());
    world.ok("import d1 d3 STORE");
    world.remove("src");
    world.write("src/february", "new");
    fill(&world, SHIP, "d4").exits(0).says("counts as erased");
    edit(&world, "src/0", "another file of this name");
    fill(&world, SHIP, "d5").exits(0);
    assert_eq!(world.ok("import d4 d5 STORE --prune").count("removed"), 0);
    assert_eq!(world.names(), ["0", "0 (2)", "1", "2", "6", "7", "february"]);
    assert_eq!(missing_drives(&world.run("status record --store STORE").exits(1)), [2]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the times at which files were created")]
fn new_files_under_the_names_of_an_erased_source_replace_nothing() {
    let world = World::local();
    let make_anew = |texts: [&str; 2], drive: &str, flags: &str| {
        world.shell("rm -rf src");
        world.write("src/log1", texts[0]);
        world.write("src/log2", texts[1]);
        let run = fill(&world, &format!("{SHIP} {flags}"), drive).exits(0);
        world.ok(&format!("import {drive} STORE --prune"));
        run
    };
    make_anew(["jan 1", "jan 2"], "d1", "");
    make_anew(["feb 1", "feb 2"], "d2", "").says("counts as erased");
    let kept = ["log1: jan 1", "log1 (2): feb 1", "log2: jan 2"];
    assert_eq!(texts(&world), [&kept[..], &["log2 (2): feb 2"]].concat());

    // A source that still has one of its files is the same source.
    make_anew(["feb 1", "edited"], "d3", "");
    assert_eq!(texts(&world), [&kept[..], &["log2 (2): edited"]].concat());
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_source_that_is_made_anew_each_time_can_ask_to_overwrite() {
    let world = World::local();
    for (text, drive) in [("old", "d1"), ("new", "d2")] {
        world.shell(&format!("rm -rf src; mkdir src; printf {text} | tee src/a > src/b"));
        fill(&world, &format!("{SHIP} --disposition overwrite"), drive).exits(0);
    }
    for drive in ["d1", "d2", "d1"] {
        world.ok(&format!("import {drive} STORE"));
    }
    assert_eq!(texts(&world), ["a: new", "b: new"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn links_of_one_name_that_follow_no_other_get_their_names_in_any_order() {
    let world = World::local();
    for (month, target) in [(1, "x"), (2, "y"), (3, "y")] {
        world.shell(&format!("rm -rf src; mkdir src; echo {month} > src/first{month}"));
        fill(&world, SHIP, &format!("erased{month}")).exits(0);
        world.shell(&format!("ln -s {target} src/link; touch -h -d 200{month}-01-01 src/link"));
        fill(&world, SHIP, &format!("d{month}")).exits(0);
    }
    world.ok("import d3 d2 d1 erased1 erased2 erased3 STORE");
    assert_eq!(world.shell("cd store/*; readlink link 'link (2)' 'link (3)'"), "x\ny\ny\n");
    world.ok("verify d1 d2 d3 --store STORE");
    world.ok("status record --store STORE");
}

#[test]
fn the_link_of_an_erased_source_stays_on_a_drive_that_is_filled_further() {
    for drive_after_erasing in ["d1", "d2"] {
        let world = World::local();
        let ship =
            |drive| world.ok(&format!("prepare src --to BOX --drive {drive} --shipment record"));
        for (month, target) in [(1, "x"), (2, "y"), (3, "y")] {
            world.shell(&format!("rm -rf src; mkdir src; echo {month} > src/first{month}"));
            ship(if month == 1 { "d1" } else { drive_after_erasing });
            world.shell(&format!("ln -s {target} src/link; touch -h -d 200{month}-01-01 src/link"));
            ship("d1");
        }
        world.ok("import d1 STORE");
        world.ok(&format!("import {drive_after_erasing} STORE --prune"));
        assert_eq!(world.shell("cd store/*; readlink link 'link (2)' 'link (3)'"), "x\ny\ny\n");
        world.ok("status record --store STORE");
    }
}

fn links_modes_and_folders_come_in_any_order(world: World) {
    let ship = |change: &str, drive: &str| {
        world.shell(&format!("mkdir -p src; cd src; {change}"));
        world.ok(&format!("prepare src --to BOX --drive {drive} --shipment record"))
    };
    ship(
        "mkdir empty kept; echo k > key; echo r > run; echo o > kept/only; ln -s one link; ln -s x old",
        "d1",
    );
    assert_eq!(names(&ship("chmod 600 key; ln -sfn two link", "d2"), "written"), ["key"]);
    ship("chmod 755 run; ln -sfn three link; rm old kept/only; rmdir empty", "d3");
    for drive in ["d1", "d3", "d2", "d1"] {
        world.ok(&format!("import {drive} STORE"));
    }
    world.ok("verify d1 d2 d3 --store STORE");
    world.ok("verify d2 --store STORE");
    world.ok("import d3 STORE --prune");
    world.ok("verify d1 d2 d3 --store STORE");
    world.ok("status record --store STORE --source src");
    world.ok("export STORE BOX --drive back");
    world.ok("import back copy");
    assert_eq!(world.shell("rsync -naOci --delete src/ copy/BOX/"), "");
}

#[test]
fn an_import_ends_with_the_drives_that_are_still_to_come() {
    let world = with_three_drives(World::local());
    world
        .run_plain("import d3 STORE")
        .exits(0)
        .says("Still to come: drive 1")
        .says("Still to come: drive 2");
    world.run_plain("import d1 STORE").exits(0).says("They are on later drives");
    for job in ["import d3 d1 STORE", "verify d3 d1", "verify d3 d1 --store STORE"] {
        assert_eq!(missing_drives(&world.ok(&format!("{job} --report receipt.html"))), [2]);
        let receipt = world.text("receipt.html");
        assert!(
            receipt.contains("3 files on drive 2") && !receipt.contains("Everything is in order")
        );
        assert!(receipt.contains(&format!("{}&#x2F;4<", world.container)));
    }
    world.ok("import d2 STORE");
    assert!(missing_drives(&world.ok("import d3 STORE")).is_empty());
}
