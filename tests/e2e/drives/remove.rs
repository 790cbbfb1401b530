//! Taking blobs off a drive: `remove` and `prepare --prune`.

use crate::support::*;

fn prepared() -> World {
    let world = World::local();
    for name in ["keep", "old/a", "old/b.tmp"] {
        world.write(&format!("src/{name}"), name);
    }
    world.ok("prepare src --drive drive --to box");
    world
}

#[test]
fn remove_undoes_a_wrong_destination() {
    let world = prepared();
    world.ok("prepare src --drive drive --to wrong");
    let before = world.files("drive");
    let run = world.ok("remove drive /wrong --dry-run");
    assert_eq!((run.count("removed"), run.count("set_aside")), (3, 3));
    assert!(world.files("drive") == before);

    world.run_plain("remove drive /wrong --set-aside").exits(0).says("Removed 3 blobs");
    assert_eq!(world.listed("drive"), ["box/keep", "box/old/a", "box/old/b.tmp"]);
    assert!(world.files("drive/DriveManifest.files/replaced/1/wrong") == world.files("src"));
    assert!(!world.path("drive/wrong").exists());
    assert!(!world.ok("verify drive").mentions("does not list"));

    world.run("remove drive /wrong --set-aside").exits(1).says("matches no");
    assert_eq!(world.ok("prepare src --drive drive --to wrong").blobs("written").len(), 3);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn files_are_deleted_only_on_request() {
    let world = prepared();
    world.run("remove drive *.TMP --set-aside").exits(1).says("--ignore-case");
    world.shell("$DRIVELIFT remove drive '' --delete || [ $? = 2 ]");
    world.run("remove nowhere box --set-aside").exits(2);
    assert!(world.listed("drive").len() == 3 && !world.path("nowhere").exists());

    world.ok("remove drive old --exclude a --delete");
    assert_eq!(world.ok("verify drive").count("warnings"), 0);
    assert_eq!(world.listed("drive"), ["box/keep", "box/old/a"]);
    assert!(world.set_aside("drive").is_empty() && !world.path("drive/box/old/b.tmp").exists());
    world.ok("remove drive / --delete");
    assert_eq!(world.ok("verify drive").count("blobs"), 0);
}

#[test]
fn a_file_that_was_listed_in_place_stays_where_it_is() {
    let world = World::local();
    world.write("drive/dir/a", "a");
    world.ok("prepare --in-place --drive drive --to wrong/under");
    world.ok("prepare --in-place --drive drive --to right");
    world.ok("remove drive wrong --delete");
    assert_eq!(world.listed("drive"), ["right/dir/a"]);
    world.remove("drive/.drivelift");
    world.ok("remove drive right --set-aside");
    assert!(world.listed("drive").is_empty() && world.text("drive/dir/a") == "a");
}

#[test]
fn prune_takes_off_only_what_its_own_source_has_lost() {
    let world = prepared();
    world.write("other/theirs", "theirs");
    world.ok("prepare other --drive drive --to box");
    world.remove("src/old");
    world.remove("drive/.drivelift");
    let prune = "prepare src --drive drive --to box --prune";
    world.ok("prepare src --drive drive --to box");
    assert_eq!(world.ok(&format!("{prune} --dry-run")).count("removed"), 2);
    assert_eq!(world.listed("drive").len(), 4);

    world.ok(&format!("{prune} --set-aside --exclude *.tmp")).says("--prune leaves box/theirs");
    assert_eq!(Vec::from_iter(world.set_aside("drive").into_keys()), ["1/box/old/a"]);
    assert_eq!(world.ok(&format!("{prune} --delete")).count("removed"), 1);
    assert_eq!(world.listed("drive"), ["box/keep", "box/theirs"]);
    assert_eq!(world.set_aside("drive").len(), 1);
    assert_eq!(world.ok(&format!("{prune} --delete")).count("removed"), 0);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn prune_deletes_nothing_when_the_source_is_in_doubt() {
    let world = prepared();
    let prune = "prepare src --drive drive --to box --prune --delete --follow-links";
    world.rename("src", "away");
    world.make_folder("src");
    world.run(prune).exits(1).says("is its disk mounted");
    world.shell("mv away/keep src; ln -s /no/such/disk src/old");
    world.run(prune).exits(1);
    assert_eq!(world.listed("drive").len(), 3);

    world.shell("rm src/old; mv away/old src/\"$(printf 'bad\\377')\"");
    assert_eq!(world.run(prune).exits(1).says("has deleted nothing").count("removed"), 0);
    assert_eq!(world.files("drive/box").len(), 3);
}

#[test]
#[ignore = "needs strace"]
fn a_kill_at_any_rename_leaves_a_true_manifest_and_every_file() {
    let world = prepared();
    world.copy("drive", "sound");
    let calls = "rename,renameat,renameat2";
    for (call, number) in calls.split(',').flat_map(|call| (1..6).map(move |it| (call, it))) {
        world.shell(&format!(
            "rm -r drive; cp -a sound drive; strace -f -o /dev/null \
             -e inject={call}:signal=KILL:when={number} $DRIVELIFT remove drive old --set-aside || true"
        ));
        world.ok("verify drive");
        world.run("remove drive old --set-aside");
        assert_eq!(world.listed("drive"), ["box/keep"]);
        assert_eq!(world.set_aside("drive").len(), 2, "{call} {number}");
    }
}

#[test]
fn files_stay_where_they_are_if_a_part_of_the_drive_was_listed_in_place() {
    let world = World::local();
    for name in ["data/deep/in/a", "data/b", "c"] {
        world.write(&format!("drive/{name}"), name);
    }
    for source in ["drive/data/deep", "drive/data/b", "drive/c --name other/d"] {
        world.ok(&format!("prepare {source} --in-place --drive drive --to box/under"));
    }
    let run = world.ok("remove drive /box --set-aside");
    assert_eq!((run.count("removed"), run.count("set_aside")), (3, 0));
    for name in ["data/deep/in/a", "data/b", "c"] {
        assert_eq!(world.text(&format!("drive/{name}")), name);
    }
}
