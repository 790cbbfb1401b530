//! Real file systems, in images and in memory.

use crate::support::*;

/// Runs a script whose mounts nobody else sees, and that ends them when it ends.
pub(super) fn with_mounts(world: &World, script: &str) {
    let prelude = "
        drivelift() { \"$DRIVELIFT\" \"$@\"; }
        fails() { if \"$@\"; then false; else test $? = 1; fi; }
        trap 'cd; umount m || true; if [ -n \"$loop\" ]; then losetup -d $loop; fi' EXIT
        mkdir m; set -x";
    world.write("script", format!("{prelude}\n{}", script.replace("BOX", &world.container)));
    world.shell("unshare -m sh -e script");
}

fn with_awkward_files() -> World {
    let world = World::local();
    for name in ["a:b", "CON", "dot.", "A", "a", "dir/x", "Dir/y", "é日本", "empty"] {
        world.write(&format!("src/{name}"), name.trim_start_matches("empty"));
    }
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write_sparse("src/disk.vhd", 8 << 20, &[(1 << 20, b"x")]);
    world
}

/// The file system serves as the drive, then as the store, and then both are read from it read-only.
fn round_trip_on(format: &str, mount: &str) {
    let script = format!(
        "truncate -s 200M image; loop=$(losetup -f --show image); {format} $loop; {mount}rw $loop m
        drivelift prepare src --drive m/drive --to BOX --preserve-mtime
        drivelift import m/drive m/store
        drivelift import m/drive m/store --disposition overwrite
        drivelift export m/store --drive m/back
        printf y | dd of=m/back/BOX/long bs=1 seek=5000000 conv=notrunc
        drivelift repair drive m/back --store m/store
        umount m; {mount}ro $loop m
        drivelift verify m/drive --store m/store
        drivelift import m/back store"
    );
    let world = with_awkward_files();
    with_mounts(&world, &script);
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn ntfs() {
    round_trip_on("mkntfs -fq", "ntfs-3g -o windows_names,");
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn exfat() {
    round_trip_on("mkfs.exfat", "mount.exfat-fuse -o ");
}

#[test]
#[ignore = "needs root"]
fn ext4() {
    round_trip_on("mkfs.ext4 -q", "mount -o ");
}

#[test]
#[ignore = "needs root"]
fn as_another_user() {
    let world = with_awkward_files();
    world.write("src/private", "x");
    let script = "cp \"$DRIVELIFT\" ours; chmod -R a+rwX .; chmod 600 src/private
        drivelift() { setpriv --reuid 65534 --regid 65534 --clear-groups ./ours \"$@\"; }
        fails drivelift prepare src --drive drive --to BOX 2> errors
        grep 'private: Permission denied' errors
        chmod -R a-w drive; drivelift import drive store
        chmod -R a-w store; drivelift verify drive --store store; rm src/private";
    with_mounts(&world, script);
    world.assert_store_is("src");
}

/// The edit keeps the file's length, and on exFAT most likely its time too.
#[test]
#[ignore = "needs root, ntfs-3g and exfat-fuse"]
fn two_cards_at_one_mount_point_are_two_sources() {
    // mkntfs makes the same serial number twice within one second.
    let ntfs = "mkntfs -fq $loop; ntfslabel --new-serial";
    for (format, mount) in
        [("mkfs.exfat", "mount.exfat-fuse"), (ntfs, "ntfs-3g"), ("mkfs.ext4 -q", "mount")]
    {
        let world = World::local();
        let script = format!(
            "shoot() {{
                loop=$(losetup -f --show $1); if [ $2 != edited ]; then {format} $loop; fi
                {mount} $loop m
                printf $2 > m/DSC_0001.JPG
                drivelift prepare m --drive drive --to BOX
                umount m; losetup -d $loop; loop=
            }}
            truncate -s 20M one two
            shoot one first; shoot two second; shoot two edited
            drivelift import drive store"
        );
        with_mounts(&world, &script);
        assert_eq!(Vec::from_iter(world.contents().into_values()), [&b"edited"[..], b"first"]);
        assert_eq!(Vec::from_iter(world.set_aside("drive").into_values()), [b"second"]);
    }
}

fn with_twenty_mebibytes() -> World {
    let world = World::local();
    (0..40).for_each(|n| world.write(&format!("src/{n:02}.jpg"), random_bytes(n, MIB / 2)));
    world
}

#[test]
#[ignore = "needs root"]
fn real_free_space_decides_what_a_drive_takes() {
    let world = with_twenty_mebibytes();
    let script = "mount -t tmpfs -o size=8M none m
        fails drivelift prepare src --drive m --to BOX
        test $(ls m/BOX | wc -l) -ge 12
        drivelift prepare src --drive m --drive more --to BOX
        drivelift import m more store";
    with_mounts(&world, script);
    world.assert_store_is("src");
}

/// The first disk is full, and the second has nothing on it yet that could identify it.
#[test]
#[ignore = "needs root"]
fn prep_import_does_not_fill_the_mount_point_of_a_disk_that_it_remembers() {
    let world = with_twenty_mebibytes();
    let header = "DriveLetter,FormatOption,SilentOrPromptOnFormat,Encryption,ExistingBitLockerKey";
    let options = "AlreadyFormatted,SilentMode,AlreadyEncrypted,";
    world.write("first.csv", format!("{header}\n./m,{options}\n"));
    world.write("more.csv", format!("{header}\nmore,{options}\n"));
    world.write("set.csv", format!("{header}\nmore,{options}\n./m,{options}\n"));
    let script = "mkdir aside; mount -t tmpfs -o size=8M none m
        refused() {
            status=0; drivelift PrepImport \"$@\" 2> errors || status=$?
            test $status = 2; test -z \"$(ls -A m)\"
        }
        fails drivelift PrepImport /j:j.jrn /InitialDriveSet:first.csv /srcdir:src /dstdir:BOX/
        mount --move m aside
        refused /j:j.jrn /AdditionalDriveSet:more.csv; grep 'm has no manifest' errors
        mount --move aside m
        drivelift PrepImport /j:j.jrn /AdditionalDriveSet:more.csv
        drivelift import m more store

        umount m; truncate -s 20M image; loop=$(losetup -f --show image)
        mkfs.ext4 -q $loop; mount $loop m
        drivelift PrepImport /j:k.jrn /InitialDriveSet:set.csv /srcfile:src/00.jpg /dstblob:BOX/x
        umount m
        refused /j:k.jrn /srcdir:src /dstdir:BOX/; grep 'm is on another file system' errors";
    with_mounts(&world, script);
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs root"]
fn a_drive_that_something_else_fills_stays_valid() {
    let world = with_twenty_mebibytes();
    world.ok("prepare src --drive first --to BOX");
    world.ok("import first origin");
    let script = "mount -t tmpfs -o size=30M none m
        drivelift export origin --drive m --bwlimit 8MB --json > events & job=$!
        until [ $(grep -c written events) -ge 8 ]; do sleep 0.01; done
        cat /dev/zero > m/filler || true
        fails wait $job
        grep 'one more --drive' events; drivelift verify m
        drivelift export origin --drive m --drive more
        drivelift import m more store";
    with_mounts(&world, script);
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs root"]
fn a_full_store_stops_the_import_until_there_is_room() {
    let world = with_twenty_mebibytes();
    world.write("src/long", random_bytes(1, 9 * MIB));
    let script = "mount -t tmpfs -o size=12M none m
        drivelift prepare src --drive drive --to BOX
        fails drivelift import drive m --json > events
        grep '\"reason\":\"full\"' events
        mount -o remount,size=64M m; drivelift import drive m; diff -r src m/BOX";
    with_mounts(&world, script);
}

#[test]
#[ignore = "needs root"]
fn a_file_system_that_counts_no_blocks_is_not_full() {
    let world = with_twenty_mebibytes();
    let script = "mount -t ramfs none m; test $(stat -f -c %b m) = 0
        drivelift prepare src --drive m/drive --to BOX
        drivelift import m/drive store";
    with_mounts(&world, script);
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs root"]
fn verify_says_when_it_can_only_read_a_cache() {
    let world = with_twenty_mebibytes();
    let script = "mount -t tmpfs none m
        drivelift prepare src --drive m --to BOX
        drivelift verify m 2> warned
        drivelift verify m --allow-cache 2> allowed";
    with_mounts(&world, script);
    assert!(world.text("warned").contains("may be read from a cache"));
    assert!(!world.text("allowed").contains("cache,"));
}

#[test]
#[ignore = "needs root"]
fn what_systems_keep_is_skipped_only_at_the_top_of_a_volume() {
    let world = World::local();
    let script = "mount -t tmpfs none m; mkdir -p m/.Trashes m/mine/.Trashes
        touch m/.Trashes/deleted m/mine/.Trashes/kept
        drivelift prepare m --drive drive --to box/volume
        drivelift prepare m/mine --drive drive --to box/folder";
    with_mounts(&world, script);
    assert_eq!(
        world.listed("drive"),
        ["box/volume/mine/.Trashes/kept", "box/folder/.Trashes/kept"]
    );
}

#[test]
#[ignore = "needs root"]
fn prune_leaves_the_files_of_a_volume_that_is_not_mounted() {
    let world = World::local();
    world.write("src/own", "own");
    world.write("src/gone", "gone");
    let script = "mkdir src/share; mount -t tmpfs none src/share; mkdir src/share/dir
        echo shared > src/share/dir/a
        drivelift prepare src --drive drive --to box
        umount src/share; rm src/gone; rm -r drive/.drivelift
        for run in 1 2; do
            drivelift prepare src --drive drive --to box --prune --delete 2> errors
            grep 'not mounted now' errors
        done";
    with_mounts(&world, script);
    assert_eq!(world.listed("drive"), ["box/own", "box/share/dir/a"]);
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn exfat_keeps_times_and_takes_a_rename_by_letter_case() {
    let world = World::local();
    world.write("src/Dir/photo.jpg", "photo");
    let script = "truncate -s 50M image; loop=$(losetup -f --show image); mkfs.exfat $loop
        mount.exfat-fuse $loop m; touch -d 2001-02-03 src/Dir/photo.jpg
        drivelift prepare src --drive m/drive --to box --preserve-mtime
        drivelift import m/drive m/store
        for copy in drive store; do test $(date -r m/$copy/box/Dir/photo.jpg +%F) = 2001-02-03; done
        mv src/Dir/photo.jpg src/Dir/PHOTO.jpg; mv src/Dir src/DIR
        drivelift prepare src --drive m/drive --to box --prune --delete 2> errors
        drivelift verify m/drive 2>> errors
        mkdir m/own; echo own > m/own/a; drivelift prepare --in-place --drive m/own --to box
        mv m/own/a m/own/b; mv m/own/b m/own/A; drivelift verify m/own 2>> errors
        drivelift prepare --in-place --drive m/own --to box 2>> errors
        if grep warning errors; then false; fi";
    with_mounts(&world, script);
}

/// A driver that keeps local times shows them all shifted, once the time zone has changed.
#[test]
#[ignore = "needs root and exfat-fuse"]
fn a_store_on_exfat_keeps_its_types_in_another_time_zone() {
    let world = World::local();
    world.write("src/disk.vhd", [7; 512]);
    let script = "truncate -s 50M image; loop=$(losetup -f --show image); mkfs.exfat $loop
        mount.exfat-fuse $loop m; drivelift prepare src --drive drive --to box
        drivelift import drive m/store; file=m/store/box/disk.vhd
        touch -r $file -d '+330 minutes' $file; drivelift export m/store --drive shifted
        touch -r $file -d '+7 minutes' $file; drivelift export m/store --drive edited";
    with_mounts(&world, script);
    let is_paged = |drive| world.text(&format!("{drive}/DriveManifest.xml")).contains("<PageRange");
    assert_eq!(["shifted", "edited"].map(is_paged), [true, false]);
}

#[test]
#[ignore = "needs root"]
fn a_file_longer_than_every_drive_does_not_ask_for_one_more() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 5 * MIB));
    world.write("src/short", "a");
    let script = "mkdir n; for it in m n; do mount -t tmpfs -o size=3m none $it; done
        for flag in --dry-run ''; do
            fails drivelift prepare src --drive m --drive n --to box $flag > said 2>&1
            grep 'no drive of these can hold box/long' said
            if grep -e 'one more' -e needed said; then false; fi
        done";
    with_mounts(&world, script);
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_that_is_listed_in_place_gets_the_parity_that_fits() {
    let world = World::local();
    let script = "mount -t tmpfs -o size=20m none m; head -c 19M /dev/urandom > m/long
        drivelift prepare --in-place --drive m --to box --parity 10 2> errors
        grep 'no room for 10% of parity' errors
        cp m/long good; printf x | dd of=m/long bs=1 seek=5000 conv=notrunc
        drivelift import m store; cmp good store/box/long";
    with_mounts(&world, script);
}
