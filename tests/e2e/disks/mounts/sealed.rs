//! Sealed drives on a disk whose sectors really fail, that is read-only, or that is full.

use crate::support::*;

fn with_a_sealed_drive(file_system: &str, long: usize) -> ModelDisk {
    let disk = ModelDisk::new(file_system);
    disk.write("src/small", random_bytes(1, 10_000));
    disk.write("src/long", random_bytes(2, long));
    for n in 0..30 {
        disk.write(&format!("src/more/{n}"), random_bytes(n, 5000));
    }
    disk.ok("prepare src --drive m/drive --to box --seal");
    disk.cut_power();
    disk
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn dead_sectors_heal_from_a_read_only_drive_and_then_in_place() {
    for file_system in ["ext4", "ntfs"] {
        let disk = with_a_sealed_drive(file_system, 20 * MIB);
        disk.order(&format!("kill m/drive/box/long {} 60", 4 * MIB - 100_000));
        disk.kill("m/drive/box/long", 17 * MIB);
        disk.kill("m/drive/box/small", 9999);
        disk.kill("m/drive/DriveManifest.xml", 0);
        disk.kill("m/drive/DriveManifest.files/parity/000001.a", 0);
        let verified = disk.run("verify m/drive").exits(1);
        assert_eq!((verified.count("failed"), verified.count("healable")), (4, 4));

        disk.shell("mkdir ro; mount --bind -o ro m/drive ro; ! touch ro/new");
        let imported = disk.run("import ro store");
        disk.shell("umount ro");
        assert_eq!(imported.exits(0).count("healed"), 2);
        disk.assert_store_is("src");

        disk.ok("repair drive m/drive");
        disk.cut_power();
        disk.ok("verify m/drive");
        disk.shell("diff -r src m/drive/box; cd m/drive; sha256sum -c SHA256SUMS");
    }
}

#[test]
#[ignore = "needs root"]
fn a_dead_sector_in_a_hole_fails_its_own_blob_and_the_rest_is_still_checked() {
    let disk = ModelDisk::new("ext4");
    disk.write("src/a.vhd", [vec![7; 512], vec![0; 12 * MIB - 512]].concat());
    disk.write("src/b", random_bytes(1, 5000));
    disk.shell("cp -r --sparse=never src m/drive");
    disk.ok("prepare --in-place --drive m/drive --to box --no-seal");
    disk.cut_power();
    disk.kill("m/drive/a.vhd", 9 * MIB);
    let run = disk.run("seal m/drive").exits(1);
    assert_eq!((run.count("failed"), run.count("blobs")), (1, 1));
    disk.shell("test ! -e m/drive/SHA256SUMS");
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn a_drive_on_exfat_is_sealed_again_and_healed() {
    let disk = with_a_sealed_drive("exfat", 4 * MIB);
    disk.write_sparse("src/disk.vhd", 2 << 20, &[(512, &[7; 512])]);
    disk.ok("prepare src --drive m/drive --to box --seal");
    disk.cut_power();
    disk.shell("rm m/drive/box/small m/drive/box/disk.vhd");
    assert_eq!(disk.ok("repair drive m/drive").count("repaired"), 2);
    disk.shell("diff -r src m/drive/box; cd m/drive; sha256sum -c SHA256SUMS");
}

#[test]
#[ignore = "needs root"]
fn a_drive_without_room_is_refused_and_prepare_keeps_that_room() {
    let disk = ModelDisk::new("ext4");
    for n in 0..100 {
        disk.write(&format!("src/{n}"), random_bytes(n, 200_000));
    }
    disk.shell(
        "mkdir full kept; for it in full kept; do mount -t tmpfs -o size=12m none $it; done",
    );
    disk.run("prepare src --drive full --to box --no-seal").exits(1);
    let listing = || disk.shell("find full -type f | sort | xargs md5sum");
    let before = listing();
    disk.run("seal full --parity 30").exits(2).says("no room for its seal");
    assert_eq!(listing(), before);

    let run = disk.run("prepare src --drive kept --to box --seal --parity 30").exits(1);
    assert_eq!(run.summary()["stopped"]["reason"], "out-of-drives");
    // A stale seal gives up its room to the next.
    disk.ok("prepare src/0 --drive kept --to box --drive-id OTHER --seal --parity 30");
    disk.shell("rm kept/box/1; $DRIVELIFT repair drive kept; cd kept; sha256sum -c SHA256SUMS");
}
