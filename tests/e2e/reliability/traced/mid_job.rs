//! Kills, errors and changes to the source that come at one chosen moment of a job.

use crate::support::*;

#[test]
#[ignore = "needs strace"]
fn a_killed_run_costs_a_later_one_no_entry() {
    let world = World::local();
    for n in 0..300 {
        world.write(&format!("a/{n}"), n.to_string());
    }
    world.write("b/other", "b");
    world.ok("prepare a --drive drive --to box");
    world.shell("chmod -R g+w a");
    let prepare = "prepare a --drive drive --to box";
    assert_eq!(world.run_injected("syncfs", "signal=KILL", None, prepare).code, None);
    world.ok("prepare b --drive drive --to box");
    assert_eq!(world.ok("verify drive").count("blobs"), 301);
}

#[test]
#[ignore = "needs strace"]
fn a_kill_at_any_rename_leaves_a_manifest_that_is_known_as_ours() {
    let prepare = "prepare src --drive drive --to box";
    for nth in 1.. {
        let world = World::local();
        world.write("src/a", "old");
        world.ok(prepare);
        world.write("src/a", "newer");
        let kill = format!("signal=KILL:when={nth}");
        let run = world.run_injected("renameat", &kill, None, prepare);
        assert!(!world.ok("verify drive").mentions("manifest-changed"));
        world.ok(prepare);
        assert_eq!(world.files("drive/box"), world.files("src"));
        assert_eq!(Vec::from_iter(world.set_aside("drive").into_values()), [b"old"]);
        if run.code.is_some() {
            assert!(nth > 3, "the job made only {nth} renames");
            break;
        }
    }
}

/// More files than a job with this little memory has under way at once.
const LONG_JOB: &str = "prepare src --drive drive --to box --memory 8MiB";

fn with_many_files() -> World {
    let world = World::local();
    for n in 0..2100 {
        world.write(&format!("src/m/{n:04}"), "x");
    }
    world
}

/// Runs `meanwhile` when the job has written its first file.
fn run_with_a_change(world: &World, line: &str, meanwhile: impl FnOnce()) -> Output {
    let first = world.traced_path("drive/box/m/0000");
    let mut job = world.start_paused("pwrite64", 1, Some(&first), line);
    assert!(!job.has_ended());
    meanwhile();
    job.resume()
}

#[test]
#[ignore = "needs strace"]
fn a_file_that_appears_does_not_stand_in_for_one_without_room() {
    let world = with_many_files();
    world.write("src/y/large", vec![1; 25 * MIB]);
    let line = format!("{LONG_JOB} --drive-size 30MiB");
    let run = run_with_a_change(&world, &line, || world.write("src/y/late", "x")).exits(1);
    assert_eq!(run.blobs("remaining")[0]["name"], "box/y/large");
    assert_eq!((run.count("blobs"), run.count("remaining")), (2101, 1));
    world.run_plain(&line).exits(1).says("left: box/y/large");
}

#[test]
#[ignore = "needs strace"]
fn a_folder_that_moves_behind_the_job_is_copied() {
    let world = with_many_files();
    world.write("src/a/passed", "x");
    for n in 0..50 {
        world.write(&format!("src/z/{n}"), "moved");
    }
    let run = run_with_a_change(&world, LONG_JOB, || drop(world.shell("mv src/z src/a/z")));
    assert!(world.files("drive/box") == world.files("src"));
    // They are gone from where the job first saw them, and it cannot know that they only moved.
    assert_eq!(run.exits(1).count("failed"), 50);
    world.ok(LONG_JOB);
}

#[test]
#[ignore = "needs strace"]
fn a_resumed_copy_never_mixes_two_versions() {
    let world = World::local();
    world.write("src/big", random_bytes(1, 64 * MIB));
    let copy = world.traced_path("drive/box/big");
    let killed = world.run_injected("pwrite64", "signal=KILL:when=4", Some(&copy), LONG_JOB);
    assert_eq!(killed.code, None);

    let mut job = world.start_paused("openat,openat2", 1, Some("big"), LONG_JOB);
    assert!(!job.has_ended());
    world.write("src/big", random_bytes(2, 64 * MIB));
    job.resume().exits(0);
    assert!(world.files("drive/box") == world.files("src"));
    world.ok("verify drive");
}

#[test]
#[ignore = "needs strace"]
fn a_file_that_cannot_be_looked_at_is_not_taken_for_absent() {
    let world = World::local();
    world.write("src/a", "ours");
    world.write("drive/box/a", "theirs");
    let folder = world.traced_path("drive/box");
    let prepare = "prepare src --drive drive --to box";
    let run = world.run_injected("statx,newfstatat", "error=EIO:when=1", Some(&folder), prepare);
    assert_eq!(world.text("drive/box/a"), "theirs");
    run.exits(1).says("Input/output error");
}

#[test]
#[ignore = "needs strace"]
fn an_older_version_stays_listed_until_another_drive_has_synced_the_newer() {
    let world = World::local();
    let prepare = "prepare src --drive one --drive two --to box --drive-size 3MiB";
    world.write("src/a", random_bytes(1, 2 * MIB));
    world.ok(prepare);
    world.write("src/a", random_bytes(2, 2 * MIB));
    world.run_injected("syncfs", "error=EIO", Some(&world.traced_path("two")), prepare).exits(1);
    assert_eq!(world.ok("verify one").count("blobs"), 1);

    world.ok(prepare);
    assert_eq!([world.listed("one").len(), world.listed("two").len()], [0, 1]);
    assert!(Vec::from_iter(world.set_aside("one").into_values()) == [random_bytes(1, 2 * MIB)]);
}

#[test]
#[ignore = "needs strace"]
fn a_source_that_changes_after_its_copy_or_during_the_seal_is_no_success() {
    let prepare = "prepare src --drive drive --to box";
    for (change, cause) in [
        ("echo edited > src/a", "has changed"),
        ("echo new > src/saving; mv src/saving src/a", "has changed"),
        ("echo late > src/dir/late", "too late"),
    ] {
        let world = World::local();
        world.write("src/a", "old\n");
        world.write("src/dir/b", "b");
        let copy = world.traced_path("drive/box/a");
        let mut job = world.start_paused("pread64,preadv2", 1, Some(&copy), prepare);
        assert!(!job.has_ended());
        world.shell(change);
        assert_eq!(job.resume().exits(1).says(cause).count("failed"), 1);
        world.ok(prepare);
        world.assert_same_files("src", "drive/box");
    }
}

#[test]
#[ignore = "needs strace"]
fn a_drive_that_refuses_sqlites_locks_still_works() {
    let world = World::local();
    world.write("src/a", "a");
    let state = world.traced_path("drive/.drivelift/state.db");
    let prepare = "prepare src --drive drive --to box";
    let run = world.run_injected("fcntl", "error=EACCES", Some(&state), prepare);
    assert_eq!(run.exits(0).count("blobs"), 1);
}
