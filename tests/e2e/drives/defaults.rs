//! The drive that `prepare` and `export` leave.

use std::time::{Duration, SystemTime};

use transfer_engine::{DriveSet, JobOptions, Prepare, Source};

use crate::support::*;

fn heals(world: &World, drive: &str, file: &str) {
    let path = format!("{drive}/BOX/{file}");
    let good = world.read(&path);
    world.rot(&path, 100);
    assert_eq!(world.ok(&format!("repair drive {drive}")).count("repaired"), 1);
    assert!(world.read(&path) == good);
}

#[test]
fn prepare_and_export_leave_a_drive_that_heals() {
    let world = with_two_files(World::local());
    heals(&world, "drive", "a");
    world.ok("import drive STORE");
    world.ok("export STORE --drive back");
    heals(&world, "back", "b");
}

#[test]
fn the_library_seals_too() {
    let world = World::local();
    world.write("src/a", random_bytes(1, 6000));
    let source = Source::new(world.path("src"), world.container.parse().unwrap());
    let job = Prepare::new([source], DriveSet::new([world.path("drive")]));
    let report = world.block_on(job.run(JobOptions::default())).unwrap();
    assert_eq!(report.drives[0].seal.as_ref().unwrap().read_back, 6000);
}

#[test]
fn a_later_sitting_reads_back_only_what_it_wrote() {
    let world = World::local();
    // The two share the side file that has their content type.
    world.write("src/long.mov", random_bytes(1, 9 * MIB));
    world.ok(PREPARE);
    world.write("src/new.mov", random_bytes(2, 5000));
    let run = world.ok(PREPARE);
    assert_eq!(run.summary()["drives"][0]["seal"]["read_back"], 5000);
    assert!(run.verdict("not_checked").contains("9.00 MiB that an earlier run read back"));
    heals(&world, "drive", "long.mov");
    heals(&world, "drive", "new.mov");
    assert_eq!(world.ok("seal drive").summary()["drives"][0]["seal"]["read_back"], 9 * MIB + 5000);
}

#[test]
fn rot_still_heals_after_another_job_has_changed_the_manifest() {
    for job in [
        "prepare more --drive drive --to BOX",
        "prepare more --drive drive --to BOX --no-seal",
        "remove drive b --delete",
        "remove drive b --set-aside",
    ] {
        let world = with_two_files(World::local());
        world.write("more/c", "c");
        world.rot("drive/BOX/a", 10);
        world.run(job);
        assert_eq!(world.listed("drive").len(), if job.starts_with("remove") { 1 } else { 3 });
        world.ok("repair drive drive");
        assert!(world.read("drive/BOX/a") == world.read("src/a"), "{job}");
    }
}

#[test]
fn a_file_that_is_lost_with_the_manifest_stays_listed_and_heals() {
    for flag in ["", "--no-seal"] {
        let world = with_two_files(World::local());
        world.remove("drive/DriveManifest.xml");
        world.remove("drive/BOX/a");
        world.write("more/c", "c");
        world.run(&format!("prepare more --drive drive --to BOX {flag}")).exits(1);
        assert_eq!(world.listed("drive").len(), 3);
        world.ok("repair drive drive");
        assert!(world.read("drive/BOX/a") == world.read("src/a"));
    }
}

#[test]
fn a_change_in_place_is_named_and_what_it_overwrote_is_kept() {
    let world = World::local();
    let in_place = "prepare --in-place --drive drive --to box";
    world.write("drive/a", random_bytes(1, 6000));
    world.ok(in_place);
    world.flip("drive/a", 5);
    world.set_modified("drive/a", SystemTime::now());
    let run = world.run_plain(in_place).exits(0);
    run.says("box/a").says("1 changed").says("was meant, and is not damage");
    assert!(Vec::from_iter(world.set_aside("drive").into_values()) == [random_bytes(1, 6000)]);
}

#[test]
fn parity_that_cannot_rebuild_a_change_in_place_is_kept_until_its_file_is_deleted() {
    let world = World::local();
    let in_place = "prepare --in-place --drive drive --to box";
    world.write("drive/a", random_bytes(1, 2 * MIB));
    world.ok(in_place);
    let parity = ["a", "b"]
        .map(|half| world.read(&format!("drive/DriveManifest.files/parity/000001.{half}")));
    world.write("drive/a", random_bytes(2, 2 * MIB));
    world.write("drive/b", "b");
    world.run_plain(&format!("{in_place} -q")).exits(0).says("is not damage");
    let kept = || Vec::from_iter(world.set_aside("drive").into_values());
    assert!(kept() == parity);
    world.ok("remove drive b --delete");
    assert!(kept() == parity);
    world.ok("remove drive a --delete");
    assert!(kept().is_empty());
}

#[test]
fn a_source_that_has_moved_still_replaces_its_own_files() {
    let world = with_two_files(World::local());
    world.rename("src", "moved");
    let prepare = "prepare moved --drive drive --to BOX";
    assert_eq!(world.ok(prepare).count("bytes_transferred"), 0);
    world.write("moved/a", "edited");
    world.ok(prepare);
    world.ok("import drive STORE");
    world.assert_store_is("moved");
}

#[test]
fn a_blob_that_two_sources_share_outlives_the_edits_of_either() {
    for is_lost in [false, true] {
        let world = with_two_files(World::local());
        let twin = "prepare twin --drive drive --to BOX";
        for name in ["a", "b"] {
            world.write(&format!("twin/{name}"), world.read(&format!("src/{name}")));
        }
        if is_lost {
            world.remove("drive/BOX/a");
        }
        for _ in 0..2 {
            world.ok(twin);
            assert_eq!(world.listed("drive").len(), 2);
        }
        world.write("twin/a", "edited");
        world.remove("twin/b");
        world.ok(&format!("{twin} --prune --delete"));
        world.ok("import drive STORE");
        let mut expected = world.files("src");
        expected.insert("a (2)".to_owned(), b"edited".to_vec());
        assert!(world.contents() == expected);
    }
}

#[test]
fn a_drive_that_stays_empty_is_called_unused() {
    let world = World::local();
    world.write("src/a", "a");
    world.run_plain(&format!("{PREPARE} --drive second")).exits(0).says("Drive 2: unused");
}

#[test]
fn an_unchanged_entry_keeps_what_a_later_run_does_not_set() {
    let world = World::local();
    world.write("src/a.txt", [7; 1024]);
    world.write("m.xml", "<Metadata><Owner>Ada</Owner></Metadata>");
    let flags = "--preserve-mtime --metadata m.xml --disposition overwrite --blob-type page";
    world.ok(&format!("{PREPARE} {flags}"));
    let first = world.manifest("drive").remove(0);
    world.write("src/new", "new");
    for _ in 0..2 {
        world.ok(PREPARE);
        assert!(world.manifest("drive").contains(&first));
    }
    world.ok("import drive STORE");
    assert_eq!(world.stat("a.txt").unwrap().attributes.metadata.get("Owner"), Some("Ada"));
    assert_eq!(world.stat("new").unwrap().attributes.metadata.get("Owner"), None);
}

#[test]
fn a_rotten_manifest_heals_whatever_the_times_say() {
    let world = with_two_files(World::local());
    let manifest = world.read("drive/DriveManifest.xml");
    world.replace_text("drive/DriveManifest.xml", "/a</BlobPath>", "/c</BlobPath>");
    world.rot("drive/BOX/b", 0);
    for file in world.files("drive").into_keys().map(|name| format!("drive/{name}")) {
        world.set_modified(&file, world.modified(&file) + Duration::from_secs(3600));
    }
    world.ok("repair drive drive");
    assert!(world.read("drive/DriveManifest.xml") == manifest);
    world.assert_same_files("src", "drive/BOX");
    world.ok("verify drive");
}

#[test]
fn a_cards_reused_names_are_refused_with_a_free_destination() {
    let world = World::local();
    let prepare = "prepare card --drive drive --to box";
    world.write("card/DCIM/100/A.MOV", "monday");
    world.ok(prepare);
    world.write("card/DCIM/100/B.MOV", "more of monday");
    world.ok(prepare);

    for (day, free) in [("friday", "box/card-2"), ("sunday", "box/card-3")] {
        world.remove("card/DCIM");
        world.write("card/DCIM/100/0.XML", day);
        world.write("card/DCIM/100/A.MOV", day);
        let listed = world.listed("drive");
        world.run(prepare).exits(2).says(&format!("--to {free}"));
        assert!(
            world.listed("drive") == listed && !world.path("drive/box/DCIM/100/0.XML").exists()
        );
        world.ok(&format!("prepare card --drive drive --to {free}"));
    }
    assert_eq!(world.text("drive/box/DCIM/100/A.MOV"), "monday");

    world.write("other/DCIM/100/A.MOV", "other!");
    world.run("prepare card other --drive new --to box").exits(2).says("--to box/card-2");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_file_that_ntfs_3g_cannot_read_is_not_taken_for_a_link() {
    let world = World::local();
    world.write("src/a", "a");
    world.shell("ln -s 'unsupported reparse tag 0x80000013' src/deduplicated");
    for flag in ["", "--follow-links"] {
        let run = world.run(&format!("{PREPARE} {flag}")).exits(1).says("ntfs-3g cannot read");
        assert_eq!((run.count("failed"), run.count("skipped")), (1, 0));
    }
}

/// A child has its parent's open files for a moment, and with them their locks.
#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_job_is_not_locked_out_by_its_programs_children() {
    let world = World::local();
    let prepare = |number: u32| {
        world.write("src/a", number.to_string());
        let source = Source::new(world.path("src"), world.container.parse().unwrap());
        let job = Prepare::new([source], DriveSet::new([world.path("drive")]));
        world.block_on(job.run(JobOptions::default())).unwrap().into_result().unwrap();
    };
    std::thread::scope(|scope| {
        let jobs = scope.spawn(|| (0..30).for_each(prepare));
        while !jobs.is_finished() {
            world.command("true").status().unwrap();
        }
    });
}
