//! A tree through real file systems, and between real users.

use super::file_systems::with_mounts;
use crate::support::*;
use crate::tree::AWKWARD_TREE;

const SAME: &str =
    "same() { test -z \"$(rsync -naHci --modify-window=-1 --delete $1/ $2/ | tee /dev/stderr)\"; }";

/// Beside our own tree goes one that the system has brought.
fn comes_back_through(format: &str, mount: &str) {
    let script = format!(
        "{SAME}; {AWKWARD_TREE}
        cp -a /usr/share/zoneinfo /etc/alternatives src
        truncate -s 400M image; loop=$(losetup -f --show image); {format} $loop; {mount} $loop m
        drivelift prepare src --drive m
        cp m/DriveManifest.xml first; drivelift prepare src --drive m; cmp first m/DriveManifest.xml
        drivelift import m store --owners
        same src store/src"
    );
    with_mounts(&World::local(), &script);
}

#[test]
#[ignore = "needs root"]
fn comes_back_through_ext4() {
    comes_back_through("mkfs.ext4 -q", "mount");
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn comes_back_through_ntfs() {
    comes_back_through("mkntfs -fq", "ntfs-3g -o windows_names");
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn comes_back_through_exfat() {
    comes_back_through("mkfs.exfat", "mount.exfat-fuse");
}

#[test]
#[ignore = "needs root and exfat-fuse"]
fn a_store_without_links_counts_them_and_takes_a_name_in_two_cases() {
    let script = format!(
        "{AWKWARD_TREE}
        mkdir outside; ln -s $HOME/outside src/PLAIN
        truncate -s 100M image; loop=$(losetup -f --show image); mkfs.exfat $loop; mount.exfat-fuse $loop m
        drivelift prepare src --drive drive --to BOX
        drivelift import drive m/store > said
        drivelift verify drive --store m/store >> said
        rmdir outside"
    );
    let world = World::local();
    with_mounts(&world, &script);
    let said = world.text("said");
    for part in ["Not carried: 6 symbolic links; 2 hard links", "the modes of", "keep the drive"] {
        assert!(said.contains(part), "no {part} in {said}");
    }
}

#[test]
#[ignore = "needs root"]
fn owners_are_restored_only_on_request() {
    let script = format!(
        "{SAME}; {AWKWARD_TREE}
        chown -hR 1234:4321 src/private src/link src/one
        drivelift prepare src --drive drive --to BOX
        drivelift import drive plain; test -z \"$(find plain ! -user 0)\"
        drivelift verify drive --store plain; fails drivelift verify drive --store plain --owners
        drivelift import drive store --owners; same src store/BOX
        drivelift verify drive --store store --owners"
    );
    with_mounts(&World::local(), &script);
}

#[test]
#[ignore = "needs root"]
fn the_owner_can_read_the_drive_and_another_user_is_told_how_to() {
    let script = format!(
        "{SAME}; {AWKWARD_TREE}
        cp \"$DRIVELIFT\" ours; chmod 777 .; chown -hR 1000:1000 src; chmod 755 src; chmod 400 src/long
        as() {{ user=$1; shift; setpriv --reuid $user --regid $user --clear-groups \"$@\"; }}
        as 1000 ./ours prepare src --drive drive --to BOX
        for _ in 1 2; do as 1000 ./ours import drive store --state-dir own; same src store/BOX; done
        fails as 1001 ./ours import drive other --state-dir theirs 2> errors
        grep 'key: .*Permission denied.*as its owner, or with sudo' errors
        cmp src/run.sh other/BOX/run.sh
        test -z \"$(as 1001 grep -rls '^key$' drive store)\""
    );
    with_mounts(&World::local(), &script);
}
