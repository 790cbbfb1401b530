//! Traced jobs on the modelled disk. They need root.

use super::disk_use::check_sync_count;
use crate::support::*;

#[test]
#[ignore = "needs strace, root, ntfs-3g and exfat-fuse"]
fn syncs_come_by_checkpoint_on_ntfs_and_exfat() {
    for file_system in ["ntfs", "exfat"] {
        check_sync_count(&ModelDisk::new(file_system), "m");
    }
}

/// Unplugs the disk at the first such call on a file, and checks that the job stops for that alone.
fn unplug_during(disk: &ModelDisk, line: &str, call: &str, file: &str) {
    disk.cut_power();
    let mut job = disk.start_paused(call, 1, Some(&disk.traced_path(file)), line);
    assert!(!job.has_ended(), "{line}");
    disk.order("unplug");
    let run = job.resume().exits(1);
    assert_eq!(run.summary()["stopped"]["reason"], "disconnected", "{line}: {run:?}");
    assert_eq!(run.count("failed"), 0, "{line}: {run:?}");
    disk.order("replug");
}

#[test]
#[ignore = "needs strace, root, ntfs-3g and exfat-fuse"]
fn an_unplugged_disk_stops_a_job_once_and_the_same_command_carries_on() {
    for file_system in ["ext4", "ntfs", "exfat"] {
        let disk = ModelDisk::new(file_system);
        for n in 0..40 {
            disk.write(&format!("src/{n:02}"), random_bytes(n, MIB / 2));
        }
        let on_drive = "disk/mnt/drive/box/20";
        for (job, call, file) in [
            ("prepare src --drive m/drive --to box", "pwrite64", on_drive),
            ("verify m/drive", "pread64", on_drive),
            ("import m/drive store --log log.xml", "pread64", on_drive),
            ("prepare m/drive/box --drive copy --to box", "pread64", on_drive),
            ("export store --drive m/back", "pwrite64", "disk/mnt/back/box/20"),
            ("import copy m/store", "pread64", "copy/box/20"),
            ("export m/store --drive again", "pwrite64", "again/box/00"),
        ] {
            let line = format!("{job} --memory 8MiB");
            unplug_during(&disk, &line, call, file);
            if job.ends_with("log.xml") {
                assert!(!disk.text("log.xml").contains("IOFailed"));
            }
            assert_eq!(disk.ok(&line).count("blobs"), 40, "{line} on {file_system}");
        }
        disk.shell(
            "for copy in m/drive store copy m/back m/store again; do diff -r src $copy/box; done",
        );
    }
}
