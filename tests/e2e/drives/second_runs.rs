//! `prepare` onto a drive that has a past: other sources, lost or rotten state, and damage.

use crate::support::*;

#[test]
fn rot_in_the_state_never_reaches_the_manifest() {
    let world = World::local();
    world.write("a/needle", "a");
    world.write("b/other", "b");
    world.ok("prepare a --drive sound --to box");
    let state = world.read("sound/.drivelift/state.db");
    let in_names = (0..state.len()).filter(|&at| state[at..].starts_with(b"needle"));
    let mut offsets: Vec<_> = in_names.collect();
    assert!(!offsets.is_empty());
    let in_use: Vec<_> = (0..state.len()).filter(|&at| state[at] != 0).collect();
    // SQLite's header says which versions may read and write the file.
    offsets.extend([18, 19, 47, 63]);
    offsets.extend(fastrand::Rng::with_seed(1).choose_multiple(in_use, 40));

    for offset in offsets {
        world.remove_if_there("drive");
        world.copy("sound", "drive");
        world.flip("drive/.drivelift/state.db", offset);
        world.ok("prepare b --drive drive --to box");
        assert_eq!(world.manifest("drive")[0], world.manifest("sound")[0], "at {offset}");
        assert_eq!(world.listed("drive"), ["box/needle", "box/other"], "at {offset}");
    }
}

#[test]
fn an_edit_replaces_its_older_version_though_the_state_is_lost() {
    let world = World::local();
    let prepare = "prepare src --drive drive --to BOX --disposition no-overwrite";
    world.write("src/a", "old");
    world.ok(prepare);
    world.remove("drive/.drivelift");
    world.write("src/a", "new");
    world.run_plain(prepare).exits(0);
    world.ok("import drive STORE");
    world.assert_store_is("src");

    // With nothing left to say whose entry it is, the two versions are two blobs.
    world.remove("drive/.drivelift");
    world.edit_manifest("drive", |blob| vec![blob]);
    world.write("src/a", "newer");
    world.run(prepare).exits(1).says("an import would keep only one");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn in_place_a_file_that_differs_and_is_no_newer_is_damaged() {
    let prepare = "prepare --in-place --drive drive --to box";
    for before in ["rm -r drive/.drivelift", "true"] {
        let world = World::local();
        world.write("drive/a", "sound");
        world.shell("touch -d 2020-01-01 drive/a");
        world.ok(prepare);
        let entries = world.manifest("drive");
        world.rot("drive/a", 0);
        world.shell(before);
        assert_eq!(world.run(prepare).exits(1).blobs("failed")[0]["kind"], "damaged");
        assert_eq!(world.manifest("drive"), entries);

        world.shell("sleep 0.05; touch drive/a");
        world.ok(prepare).says("has changed");
        world.ok("verify drive");
    }
}

fn with_one_name_twice() -> World {
    let world = World::local();
    world.write("a/x", "first");
    world.write("b/x", "other");
    world
}

#[test]
fn of_two_files_that_an_import_would_not_both_keep_the_second_fails() {
    for disposition in ["overwrite", "no-overwrite"] {
        let world = with_one_name_twice();
        let prepare = |sources: &str| {
            world.run(&format!(
                "prepare {sources} --drive drive --to box --disposition {disposition}"
            ))
        };
        for _ in 0..2 {
            let run = prepare("a b").exits(1);
            let message = run.blobs("failed")[0]["message"].as_str().unwrap().replace('\\', "/");
            assert!(message.contains("/b/x") && message.contains("/a,"), "{message}");
            assert_eq!((run.count("blobs"), run.count("failed")), (1, 1));
        }
        prepare("b").exits(1);
        assert_eq!(Vec::from_iter(world.files("drive/box").into_values()), [b"first"]);
    }
}

#[test]
fn two_files_of_one_name_get_a_warning_from_every_command() {
    let world = with_one_name_twice();
    world.ok("prepare a b --drive drive --to BOX").says("an import keeps both");
    world.ok("validate drive").says("name-clash");
    world.ok("import drive STORE --disposition overwrite").says("keeps only the second");

    world.ok("prepare a --drive one --to BOX");
    world.ok("prepare b --drive two --to BOX");
    world.ok("import one two STORE --disposition no-overwrite").says("keeps only the first");
}

#[test]
fn two_sources_with_the_same_file_do_not_clash() {
    let world = with_one_name_twice();
    world.write("b/x", "first");
    let run = world.ok("prepare a b --drive drive --to box --disposition overwrite");
    assert_eq!(run.count("warnings") + world.ok("validate drive").count("warnings"), 0);
}

#[test]
fn files_that_no_entry_covers_get_a_warning() {
    let world = World::local();
    world.write("src/a.txt", "a");
    world.write("src/disk.vhd", [0; 8192]);
    world.ok("prepare src --drive drive --to box --no-seal");
    assert_eq!(world.ok("verify drive --allow-cache").count("warnings"), 0);

    world.write("drive/box/by-hand.txt", "b");
    world.flip("drive/box/disk.vhd", 5000);
    for line in ["verify drive", "import drive store"] {
        world.ok(line).says("by-hand.txt").says("data where the manifest has a hole");
    }
}

#[test]
fn a_dry_run_changes_nothing_on_a_drive_with_a_past() {
    let world = World::local();
    world.write("src/edited", "old");
    world.write("src/same", "same");
    world.ok("prepare src --drive drive --to box");
    world.write("src/edited", "newer");
    world.write("src/new", "new");
    let before = world.files("drive");
    let planned = world.ok("prepare src --drive drive --to box --dry-run");
    world.ok("prepare --in-place --drive drive --to other --dry-run");
    assert!(world.files("drive") == before);

    let done = world.ok("prepare src --drive drive --to box");
    for outcome in ["written", "already-done"] {
        assert_eq!(planned.blobs(outcome), done.blobs(outcome));
    }
    assert_eq!((planned.count("set_aside"), done.count("set_aside")), (1, 1));
}

#[test]
fn the_summary_says_that_what_was_set_aside_will_not_be_imported() {
    let world = World::local();
    for text in ["old", "newer"] {
        world.write("src/a", text);
        let run = world.run_plain("prepare src --drive drive --to box").exits(0);
        let line =
            "Set aside 1 file (3 B) in DriveManifest.files/replaced, which will not be imported";
        assert_eq!(run.mentions(line), text == "newer");
    }
}
