//! Jobs at the edge of what a system or a drive allows.

use crate::support::*;

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_long_dataset_needs_few_open_files() {
    let world = World::local();
    let (mut dataset, mut list) = ("BasePath,DstBlobPathOrPrefix\n".to_owned(), String::new());
    for n in 0..400 {
        world.write(&format!("src/{n}/a"), "a");
        dataset += &format!("src/{n}/,box/{n}/\n");
        list += &format!("0cc175b9c0f1b6a831c399e269772661  src/{n}/a\n");
    }
    world.write("dataset.csv", dataset);
    world.write("list", list);
    let prepare = "ulimit -n 256; $DRIVELIFT prepare --dataset dataset.csv --drive drive";
    world.shell(&format!("{prepare} --expect list"));
    world.assert_same_files("src", "drive/box");

    world.rename("src/399/a", "src/399/b");
    world.shell(&format!("{prepare} --prune --delete"));
    world.assert_same_files("src", "drive/box");
}

#[test]
fn many_rows_that_share_a_blobs_name_are_all_kept() {
    let world = World::local();
    let mut dataset = "BasePath,DstBlobPathOrPrefix\n".to_owned();
    for n in 0..60 {
        world.write(&format!("src/{n}"), format!("{n:02}"));
        dataset += &format!("src/{n},box/same\n");
    }
    world.write("dataset.csv", dataset);
    for written in [60, 0] {
        let run = world.ok("prepare --dataset dataset.csv --drive drive");
        assert_eq!((run.blobs("written").len(), world.listed("drive").len()), (written, 60));
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_huge_file_in_place_of_a_list_a_key_or_a_document_is_refused() {
    let world = with_two_files(World::local());
    world.shell("ssh-keygen -q -t ed25519 -N '' -f key; echo \"ann $(cat key.pub)\" > allowed");
    world.write_sparse("huge", 50 << 30, &[]);
    for flag in ["--expect", "--files-from", "--sign"] {
        world.run(&format!("{PREPARE} {flag} huge")).exits(2).says("huge");
    }
    world.run("repair drive drive --source src --path-map huge").exits(2).says("huge");

    world.ok("seal drive --sign key");
    world.truncate("drive/DriveManifest.files/manifest.xml", 50 << 30);
    world.ok("verify drive").says("manifest.xml is damaged");
    world.remove("drive/DriveManifest.files/parity");
    world.truncate("drive/SHA256SUMS", 50 << 30);
    world.run("import drive STORE --trust allowed").exits(1).says("SHA256SUMS");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_signal_ends_a_job_that_is_stuck_in_a_read() {
    let world = with_two_files(World::local());
    world.shell("mkfifo pipe");
    let job = world.start(&format!("{PREPARE} --files-from pipe"));
    // This returns once the job has opened the other end.
    let _silent = world.open_to_write("pipe");
    job.signal("TERM").exits(130);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_drive_with_a_very_long_path_works_or_is_refused_for_that() {
    let world = World::local();
    world.write("src/a", "a");
    let drive = vec!["d".repeat(200); 3].join("/");
    let run = world.run(&format!("prepare src --drive {drive} --to box"));
    assert!(run.code == Some(0) || run.mentions("too long"), "{run:?}");
}
