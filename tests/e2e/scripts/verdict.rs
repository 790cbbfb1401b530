//! What a job says at its end, and while it runs.

use crate::support::*;

#[test]
fn each_job_ends_with_what_was_checked_and_what_comes_next() {
    let world = with_two_files(World::local());
    for line in [
        PREPARE,
        "seal drive",
        "verify drive",
        "import drive STORE",
        "verify drive --store STORE",
        "export STORE --drive back",
        "repair drive back",
        "remove back a --delete",
    ] {
        let run = world.run_plain(line).exits(0).says("\nChecked: ");
        assert!(run.stdout.lines().last().unwrap().starts_with("Next: "), "{run:?}");
    }
}

#[test]
fn a_job_that_only_copies_says_that_nothing_was_read_back() {
    let world = World::local();
    world.write("src/a", "a");
    world.put("a", "a");
    for line in [PREPARE, "export STORE --drive back"] {
        let run = world.ok(&format!("{line} --no-seal"));
        assert!(run.verdict("not_checked").contains("nothing was read back"));
        assert!(!run.verdict("checked").contains("read back"));
    }
    assert!(!world.path("drive/SHA256SUMS").exists());
    world.run(&format!("{PREPARE} --no-seal --parity 5")).exits(2);
    assert!(world.ok(&format!("{PREPARE} --parity 0")).verdict("next").contains("cannot heal"));
}

#[test]
fn a_job_that_a_filter_narrows_does_not_vouch_for_the_rest() {
    let world = with_two_files(World::local());
    world.ok("import drive STORE");
    world.write("list", "src/a\n");
    for (line, next) in [
        ("verify drive --store STORE --include a", "keep the drive"),
        ("verify drive --exclude b", "without filters"),
        ("repair drive drive --include a", "without filters"),
        ("prepare src --drive one --to BOX --exclude b", "keep what the filters"),
        ("prepare src --drive two --to BOX --files-from list", "keep what the filters"),
        ("export STORE --drive back --include a", "keep what the filters"),
    ] {
        let run = world.ok(line);
        assert!(run.verdict("not_checked").contains("filters leave out"), "{line}");
        assert!(run.verdict("next").contains(next), "{line}");
    }
    assert!(world.ok("verify drive --store STORE --exclude none").verdict("next").contains("safe"));
}

#[test]
fn the_command_that_an_import_names_checks_the_store() {
    let world = with_two_files(World::local());
    let next = world.ok("import drive STORE --log log.xml").verdict("next");
    let command = next.split('`').nth(1).unwrap().strip_prefix("drivelift ").unwrap();
    assert!(world.ok(command).verdict("next").contains("safe in the store"));
    world.rot("store/BOX/a", 0);
    assert!(world.run(command).exits(1).verdict("next").contains("keep the drive"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_signature_that_was_not_checked_is_mentioned() {
    let world = with_two_files(World::local());
    world.shell(
        "ssh-keygen -q -t ed25519 -N '' -f key
         echo \"ann namespaces=\\\"git\\\" $(cat key.pub)\" > allowed
         echo \"ann $(cat key.pub)\" >> allowed",
    );
    world.ok(&format!("{PREPARE} --sign key"));
    assert!(world.ok("import drive STORE").verdict("not_checked").contains("signature"));
    // The list has the key twice, and only its second line is for any purpose.
    let trusted = world.ok("import drive STORE --trust allowed");
    assert!(trusted.verdict("checked").contains("signature"));
    assert!(!trusted.verdict("not_checked").contains("signature"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_progress_bar_names_each_phase_and_keeps_its_total() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 20 * MIB));
    world.ok(PREPARE);
    world.ok("import drive STORE");
    let shown = world.shell(
        "script -qec 'stty cols 120; \"$DRIVELIFT\" export store --drive back --bwlimit 30MB' /dev/null",
    );
    let bars = || shown.split(['\r', '\n']).filter(|line| line.contains(" left"));
    assert!(bars().any(|bar| bar.contains("Copying")), "{shown}");
    for bar in bars() {
        assert!(bar.contains("Copying") || bar.contains("Reading back"), "{bar}");
        assert!(bar.contains("/20.00 MiB"), "{bar}");
    }
}
