//! What Microsoft's service asks of a disk.

use crate::support::*;

#[test]
#[ignore = "needs root, ntfs-3g and exfat-fuse"]
fn a_mounted_disk_must_be_ntfs() {
    for (file_system, code) in [("ntfs", 0), ("exfat", 1), ("ext4", 1)] {
        let disk = ModelDisk::new(file_system);
        disk.write("src/a", "a");
        disk.ok("prepare src --drive m --mhl --bagit");
        for command in ["validate m --for import", "inspect m --azure-order"] {
            let run = disk.run(command).exits(code);
            assert!(run.mentions("not-ntfs") == (code == 1) && !run.mentions("sector-size"));
        }
        disk.ok("validate m/DriveManifest.xml --for import");
        disk.ok("validate m");
        assert_eq!(
            disk.ok("prepare m --to box --drive next").summary()["proofs"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
    }
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn long_sectors_are_pointed_out() {
    let world = World::local();
    world.write("src/a", "a");
    let output = world.shell(
        "truncate -s 64M image; mkdir m; device=$(losetup --find --show --sector-size 4096 image)
         trap 'umount m; losetup --detach $device' EXIT
         mkntfs --quick --force $device > /dev/null 2>&1; mount -t ntfs-3g $device m
         $DRIVELIFT prepare src --drive m -q; $DRIVELIFT validate m --for import 2>&1",
    );
    assert!(output.contains("has sectors of 4096 bytes"), "{output}");
}
