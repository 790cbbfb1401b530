//! The sender's side: the shipment's file, full and lost drives, and what each drive knows.

use super::*;

#[test]
fn the_same_command_fills_disk_after_disk_and_next_month_ships_the_changes() {
    let world = with_files(World::local(), 8);
    let first = fill(&world, SHIP, "d1").exits(1).says("swap the disk");
    assert_eq!(names(&first, "written"), ["0", "1", "2"]);
    assert_eq!(names(&fill(&world, SHIP, "d2").exits(1), "written"), ["3", "4", "5"]);
    let last = fill(&world, SHIP, "d3").exits(0);
    assert_eq!((last.count("unchanged"), &last.summary()["drives"][0]["number"]), (6, &3.into()));
    assert!(world.text("d3/DriveReport.html").contains("This is drive 3 of 3."));
    assert!(world.text("d1/DriveReport.html").contains("5 files (5.0 MiB) had not been copied"));

    edit(&world, "src/1", "edited");
    world.write("src/new", "new");
    assert_eq!(names(&fill(&world, SHIP, "d4").exits(0), "written"), ["1", "new"]);
    world.ok("import d4 d2 d1 d3 STORE");
    world.assert_store_is("src");
    assert!(!world.path("record.partial").exists());
}

#[test]
fn a_known_drive_is_carried_on_with_wherever_it_is_mounted() {
    let world = with_three_drives(World::local());
    let before = world.read("d3/DriveManifest.xml");
    assert_eq!(world.ok(&SHIP.replace("dock", "d3")).count("bytes_transferred"), 0);
    assert!(world.read("d3/DriveManifest.xml") == before);

    world.write("src/new", "new");
    let run = world.ok(&SHIP.replace("dock", "d2"));
    assert_eq!(
        (names(&run, "written"), &run.summary()["drives"][0]["number"]),
        (vec!["new".into()], &2.into())
    );
    assert!(world.text("d2/DriveReport.html").contains("drive 2 of 3"));
    world.run_plain("status record --include new").exits(0).says("new: drive 2");
}

#[test]
fn a_drive_of_another_shipment_is_refused_and_left_as_it_was() {
    let world = with_three_drives(World::local());
    world.ok("prepare src --to BOX --drive dock");
    let before = (world.files("dock"), world.read("record"));
    world.run(SHIP).exits(2).says("belongs to another shipment");
    world
        .run(&format!("{} --since dock", SHIP.replace("dock", "new")))
        .exits(2)
        .says("other-shipment");
    assert!((world.files("dock"), world.read("record")) == before && !world.path("new").exists());
    world.run("status dock record").exits(2).says("belongs to another shipment");
}

#[test]
fn a_damaged_or_foreign_file_is_refused_and_nothing_is_written() {
    let world = with_three_drives(World::local());
    let whole = world.read("record");
    let mut rotten = whole.clone();
    rotten[whole.len() - 20] ^= 1;
    let foreign = world.read("d1/DriveManifest.files/manifest.xml.gz");
    for bytes in [&rotten[..], &whole[..whole.len() - 1], &whole[..40], b"", b"notes", &foreign] {
        world.write("record", bytes);
        for command in [SHIP, "status record"] {
            world.run(command).exits(2).says("record is damaged, or is no shipment file");
        }
        assert!(world.read("record") == bytes);
        assert!(!world.path("dock").exists() && !world.path("record.partial").exists());
    }
    world.run("status nowhere").exits(2).says("cannot read the shipment file");
    world.run(&SHIP.replace("record", "src/record")).exits(2).says("which is a source");
    world
        .run(&SHIP.replace("record", "d3/record").replace("dock", "d3"))
        .exits(2)
        .says("which is a drive");
}

#[test]
fn a_second_job_cannot_use_the_file_at_the_same_time() {
    let world = with_files(World::local(), 1);
    world.write("record.partial", "");
    let held = world.open_to_write("record.partial");
    held.lock().unwrap();
    world.run(SHIP).exits(2).says("another drivelift is using");
    held.unlock().unwrap();
    world.ok(SHIP);
}

#[test]
fn a_lost_file_is_had_back_from_the_newest_drive() {
    for way in ["--drive d3", "--drive d4 --since d3", "a copy"] {
        let world = with_three_drives(World::local());
        world.remove("record");
        if way == "a copy" {
            world.copy("d3/DriveManifest.files/catalogue.jsonl.gz", "record");
        } else {
            assert_eq!(world.ok(&SHIP.replace("--drive dock", way)).count("bytes_transferred"), 0);
            world.ok("status record --source src");
        }
        assert_eq!(world.ok(SHIP).count("unchanged"), 8, "{way}");
    }
}

#[test]
fn the_hint_of_a_full_drive_works_on_one_dock() {
    let world = with_files(World::local(), 5);
    let plain = SHIP.replace(" --shipment record", "");
    let stderr = world.run_plain(&plain).exits(1).stderr;
    let flag = stderr.split('`').nth(1).unwrap();
    assert_eq!(
        fill(&world, &format!("{plain} {flag}"), "d1").exits(1).count("bytes_transferred"),
        0
    );
    world.run_plain(&format!("{plain} {flag}")).exits(0).says("Drive 2: 2 blobs");
    world.ok("import dock d1 STORE");
    world.assert_store_is("src");
}

#[test]
fn drives_that_one_command_fills_know_each_other() {
    let world = with_files(World::local(), 8);
    let prepare = "prepare src --to BOX --drive-size 4MiB --drive d1 --drive d2 --drive d3";
    world.ok(prepare);
    let manifests =
        || ["d1", "d2", "d3"].map(|drive| world.read(&format!("{drive}/DriveManifest.xml")));
    let before = manifests();
    world.ok(prepare);
    assert!(manifests() == before);
    for (number, drive) in (1..).zip(["d1", "d2", "d3"]) {
        assert!(
            world
                .text(&format!("{drive}/DriveReport.html"))
                .contains(&format!("drive {number} of 3"))
        );
        world.run_plain(&format!("status {drive} --include 7")).exits(0).says("7: drive 3");
    }
    assert_eq!(world.ok("prepare src --to BOX --drive d4 --since d1").count("unchanged"), 8);
}

#[test]
fn every_later_job_says_that_a_drive_is_a_part() {
    let world = with_files(World::local(), 5);
    let prepare = "prepare src --to BOX --drive drive";
    world.run(&format!("{prepare} --drive-size 4MiB")).exits(1);
    world.write("other/x", "x");
    let jobs = [
        "prepare other --to BOX --drive drive",
        "verify drive",
        "verify drive -q",
        "import drive STORE --report receipt.html",
        "verify drive --store STORE",
        "seal drive",
        "repair drive drive",
        "inspect drive",
        "status drive",
    ];
    for job in jobs {
        world.run_plain(job).exits(0).says("2 blobs (2.00 MiB) were left");
    }
    assert!(world.text("receipt.html").contains("it is not the whole shipment"));
    world.run("status drive --store STORE").exits(1).says("left 2 files");

    world.ok(prepare);
    for job in jobs {
        assert!(!world.run_plain(job).exits(0).mentions("were left"), "{job}");
    }
    assert!(!world.text("drive/DriveReport.html").contains("only a part"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_failed_file_is_on_record_until_it_is_shipped_or_excluded() {
    let world = with_files(World::local(), 1);
    world.shell("echo x > \"src/bad$(printf '\\377')\"");
    world.run(PREPARE).exits(1);
    world.run_plain("verify drive").exits(0).says("1 file had failed");
    world.ok(&format!("{PREPARE} --include 0"));
    world.run_plain("verify drive").exits(0).says("1 file had failed");
    world.ok(&format!("{PREPARE} --exclude bad*"));
    assert!(!world.run_plain("verify drive").exits(0).mentions("had failed"));
}

#[test]
fn a_lost_drive_is_shipped_again_on_one_that_stands_in_for_it() {
    let world = with_three_drives(World::local());
    world.run(&format!("{SHIP} --lost 9")).exits(2).says("no drive 9");
    world.run(&format!("{} --lost 2", SHIP.replace("dock", "d2"))).exits(2).says("is not lost");
    let again = format!("{SHIP} --lost 2");
    assert_eq!(names(&world.ok(&again), "written"), ["3", "4", "5"]);
    assert_eq!(fill(&world, &again, "d4").exits(0).count("bytes_transferred"), 0);
    assert!(world.text("d4/DriveReport.html").contains("in place of the lost drive 2"));

    assert!(missing_drives(&world.ok("import d4 d3 d1 STORE")).is_empty());
    world.ok("status record --source src");
    world.ok("status d4 --store STORE");
    // The post delivers it after all.
    world.ok("import d2 STORE");
    world.assert_store_is("src");
}

#[test]
fn a_lost_drives_file_that_the_source_no_longer_has_fails() {
    let world = with_three_drives(World::local());
    world.remove("src/4");
    let run = fill(&world, &format!("{SHIP} --lost 2"), "d4").exits(1).says("the lost drive 2");
    assert_eq!(names(&run, "failed"), ["4"]);
    world.ok("import d1 d3 d4 STORE");
    assert_eq!(missing_drives(&world.run("status record --store STORE").exits(1)), [2]);
}

#[test]
fn a_drive_that_fails_its_read_back_is_not_counted_on() {
    let world = with_files(World::local(), 2);
    world.ok(&format!("{SHIP} --no-seal"));
    world.rot("dock/BOX/0", 5);
    fill(&world, SHIP, "bad").exits(1).says("damaged");
    world.run("status record --source src").exits(1);
    assert_eq!(names(&world.ok(SHIP), "written"), ["0", "1"]);
    world.ok("status record --source src");
}

#[test]
fn removing_a_blob_tells_the_file_or_says_that_it_has_not() {
    let world = with_three_drives(World::local());
    world.ok("remove d1 /BOX/0 --delete --shipment record");
    assert_eq!(world.run("status record --source src").exits(1).count("failed"), 1);
    world.ok("remove d2 /BOX/3 --delete").says("shipment-file-outdated");
    assert_eq!(world.run("status record d2 --source src").exits(1).count("failed"), 2);
}

#[test]
fn a_dry_run_writes_no_file() {
    let world = with_files(World::local(), 2);
    world.ok(&format!("{SHIP} --dry-run"));
    assert_eq!(Vec::from_iter(world.files(".").into_keys()), ["src/0", "src/1"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_next_drive_of_a_set_does_not_read_the_earlier_files() {
    let world = with_files(World::local(), 5);
    fill(&world, SHIP, "d1").exits(1);
    world.shell(&format!(
        "strace -f -y -o trace -e trace=read,pread64,preadv,preadv2 $DRIVELIFT {SHIP}"
    ));
    let was_read = |name: u8| world.text("trace").contains(&format!("/src/{name}>"));
    assert_eq!([0, 1, 2, 3, 4].map(was_read), [false, false, false, true, true]);
}

#[test]
#[ignore = "needs Python"]
fn on_a_terminal_it_waits_for_the_next_disk() {
    let world = with_files(World::local(), 8);
    let script = format!(
        r#"
import os, pty, subprocess
ours, theirs = pty.openpty()
job = subprocess.Popen([{:?}] + {:?}, stdin=theirs, stdout=theirs, stderr=theirs)
for shelf, answer in [('d1', b'\n'), ('d2', b'q\n')]:
    seen = b''
    while b'type q: ' not in seen:
        seen += os.read(ours, 4096)
    os.rename('dock', shelf)
    os.mkdir('dock')
    os.write(ours, answer)
print(job.wait())"#,
        binary(),
        world.words(SHIP)
    );
    assert_eq!(world.python(&script), "1");
    assert_eq!(names(&world.ok(SHIP), "written"), ["6", "7"]);
}

on_every_store!(an_export_fills_disk_after_disk);

fn an_export_fills_disk_after_disk(world: World) {
    (0..5).for_each(|n| world.put(&n.to_string(), random_bytes(n, MIB)));
    let export = "export STORE BOX --drive dock --drive-size 4MiB --shipment record";
    fill(&world, export, "d1").exits(1);
    assert_eq!(fill(&world, export, "d2").exits(0).count("bytes_transferred"), 2 * MIB);

    world.put("1", "edited");
    world.block_on(world.backend().delete(&world.blob_path("2"), &Default::default())).unwrap();
    assert_eq!(names(&fill(&world, export, "d3").exits(0), "written"), ["1"]);
    assert_eq!(
        names(&fill(&world, &format!("{export} --lost 2"), "d4").exits(0), "written"),
        ["3", "4"]
    );
    world.ok("import d4 d3 d1 copy --prune");
    assert!(world.files("copy/BOX") == world.contents());
}
