//! Copies and spares on disks of their own.

use crate::seal::write_sources;
use crate::support::*;

/// Mounts a small disk in memory.
fn mount(disk: &ModelDisk, folder: &str, size: &str) {
    disk.shell(&format!("mkdir {folder}; mount -t tmpfs -o size={size} none {folder}"));
}

#[test]
#[ignore = "needs root, ntfs-3g and exfat-fuse"]
fn a_copy_on_another_disk_and_file_system_counts() {
    for file_system in ["ntfs", "exfat"] {
        let disk = ModelDisk::new(file_system);
        write_sources(&disk);
        disk.ok("prepare src --to box --drive drive --copy m/copy --copy m/twin --shipment record");
        disk.cut_power();
        for paths in ["record", "drive m/copy m/twin"] {
            let run = disk.ok(&format!("status {paths} --source src --min-copies 2"));
            assert_eq!(run.summary()["shipments"][0]["can_lose_a_drive"], true);
            disk.run(&format!("status {paths} --source src --min-copies 3")).exits(1);
        }
        disk.ok("import m/copy store");
        disk.assert_store_is("src");
        disk.write("src/more", "more");
        disk.ok("prepare src --to box --drive drive --shipment record");
        disk.run("status record m/copy --source src --min-copies 2").exits(1);
    }
}

#[test]
#[ignore = "needs root"]
fn the_source_is_read_once_for_all_copies_and_a_drive_once_for_its_spare() {
    let disk = ModelDisk::new("ext4");
    disk.shell("mkdir m/src; for n in 1 2 3; do head -c 30M /dev/urandom > m/src/$n; done");
    let once = |bytes: u64| assert!((90..100).contains(&(bytes >> 20)), "{bytes}");
    once(disk.total("bytes-read", || {
        drop(disk.ok("prepare m/src --to box --drive a --copy b --copy c"))
    }));
    let ship = "prepare a/box --to box --drive m/drive --spare spare --parity 0";
    once(disk.total("bytes-read", || drop(disk.ok(ship))));
    once(disk.total("bytes-read", || drop(disk.ok("seal m/drive --parity 0 --spare other"))));
}

#[test]
#[ignore = "needs root"]
fn a_copy_that_fills_up_leaves_the_drive_good() {
    let disk = ModelDisk::new("ext4");
    write_sources(&disk);
    mount(&disk, "small", "10M");
    let line = "prepare src --to box --drive drive --copy small";
    disk.run(line).exits(1).says("drive is good, and").says("No space left");
    disk.ok("verify drive");
    disk.shell("mount -o remount,size=60M small");
    disk.ok(line);
    disk.shell("diff -r src small/box");
    assert_eq!(disk.ok("verify small").count("unlisted_files"), 0);
}

#[test]
#[ignore = "needs root"]
fn whichever_disk_is_unplugged_the_other_is_finished() {
    for disks in ["--drive m/drive --copy good", "--drive good --copy m/drive"] {
        let disk = ModelDisk::new("ext4");
        for number in 0..6 {
            disk.write(&format!("src/{number}"), random_bytes(number, 12 * MIB));
        }
        disk.ok("prepare src --to box --drive first --no-seal");
        disk.ok("import first store");
        let line = format!("export store {disks} --shipment record --memory 8MiB");
        let job = disk.start(&format!("{line} --bwlimit 30MB"));
        wait_until(|| disk.path("good/box/1").exists());
        disk.order("unplug");
        job.wait().exits(1).says("good is good, and");
        disk.ok("verify good");
        disk.ok("status record --source src");

        disk.order("replug");
        disk.ok(&line);
        disk.shell("diff -r src m/drive/box; diff -r src good/box");
        disk.ok("status record --source src --min-copies 2");
        disk.ok("verify m/drive good");
    }
}

#[test]
#[ignore = "needs root"]
fn a_spare_that_is_too_small_is_refused_first() {
    let disk = ModelDisk::new("ext4");
    write_sources(&disk);
    mount(&disk, "small", "10M");
    disk.run("prepare src --to box --drive drive --spare small").exits(2).says("is too small");
    assert!(!disk.path("drive/box").exists());
    disk.ok("prepare src --to box --drive drive --no-seal");
    disk.run("seal drive --spare small").exits(2).says("is too small");
    assert!(!disk.path("drive/SHA256SUMS").exists() && disk.shell("ls -A small").is_empty());
    disk.ok("seal drive --spare spare");
    disk.run("repair shipment spare --onto small").exits(2).says("is too small");
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn a_shipment_can_lose_a_drive_while_its_spare_is_whole_and_apart() {
    let disk = ModelDisk::new("exfat");
    let can_lose = |paths: &str| {
        disk.ok(&format!("status {paths}")).summary()["shipments"][0]["can_lose_a_drive"] == true
    };
    for name in ["a", "b"] {
        disk.write(&format!("src/{name}"), name);
        disk.ok(&format!("prepare src --to box --drive {name} --shipment record --spare m/spare"));
    }
    disk.cut_power();
    assert!(can_lose("record") && can_lose("b m/spare"));
    disk.ok("repair shipment m/spare b --onto m/new");
    disk.shell("diff -r -x .drivelift a m/new");
    disk.ok("seal m/new --spare m/spare").says("on the same disk");
    assert!(!can_lose("record m/spare"));
    disk.ok("seal a --spare m/spare");
    assert!(can_lose("record m/spare"));
    disk.ok("prepare src --to box --drive c --shipment record --lost 1 --spare m/spare");
    assert!(!can_lose("record") && !can_lose("record m/spare"));
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn dead_sectors_on_the_spare_and_a_survivor_cost_nothing() {
    for file_system in ["ext4", "ntfs"] {
        let disk = ModelDisk::new(file_system);
        write_sources(&disk);
        disk.write("more/a", random_bytes(5, 9 * MIB));
        disk.ok("prepare src --to box --drive d1 --shipment record --spare m/spare");
        disk.ok("prepare more --to box --drive m/d2 --shipment record --spare m/spare");
        disk.cut_power();
        disk.ok("verify m/spare");
        disk.kill("m/d2/box/a", 5 * MIB);
        for offset in [0, 3 * MIB, 20 * MIB] {
            disk.kill("m/spare/DriveSpare.files/pieces/000/000000", offset);
        }
        disk.kill("m/spare/DriveSpare.files/record.a", 4096);
        disk.run("verify m/spare").exits(1);
        disk.ok("repair shipment m/spare m/d2 --onto m/new");
        disk.cut_power();
        disk.shell("diff -r -x .drivelift d1 m/new");
    }
}
