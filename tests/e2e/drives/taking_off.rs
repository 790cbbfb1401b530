//! What leaves a drive, and what must not.

use std::io::Read;

use crate::support::*;

/// The files on the drive that hold the text, packed or not.
fn holders(world: &World, text: &str) -> Vec<String> {
    let mut files = world.files("drive");
    files.retain(|name, bytes| {
        let mut unpacked = Vec::new();
        let _ = flate2::read::GzDecoder::new(&bytes[..]).read_to_end(&mut unpacked);
        let has_text = |bytes: &[u8]| bytes.windows(text.len()).any(|it| it == text.as_bytes());
        name.contains(text) || has_text(bytes) || has_text(&unpacked)
    });
    files.into_keys().collect()
}

#[test]
fn nothing_leaves_the_list_until_the_user_has_chosen() {
    let world = with_two_files(World::local());
    world.remove("src/a");
    let before = world.files("drive");
    for line in ["remove drive a".to_owned(), format!("{PREPARE} --prune")] {
        world.run(&line).exits(2).says("--delete").says("--set-aside");
        world.run(&format!("{line} --delete --set-aside")).exits(2);
        assert_eq!(world.ok(&format!("{line} --dry-run")).count("removed"), 1);
    }
    assert!(world.files("drive") == before);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_terminal_is_asked() {
    let world = with_two_files(World::local());
    let answer = |word: &str, name: &str| {
        world.shell(&format!(
            "echo {word} | script -qec '\"$DRIVELIFT\" remove drive {name}' /dev/null || echo exit $?"
        ))
    };
    assert!(answer("yes", "a").contains("exit 2") && world.listed("drive").len() == 2);
    answer("aside", "a");
    answer("delete", "b");
    assert!(world.listed("drive").is_empty());
    assert!(Vec::from_iter(world.set_aside("drive").into_values()) == [world.read("src/a")]);
}

#[test]
fn delete_reaches_what_was_set_aside_earlier() {
    let world = with_two_files(World::local());
    world.ok("remove drive a --set-aside");
    assert_eq!(world.set_aside("drive").len(), 1);
    assert_eq!(world.ok("remove drive a --delete").count("removed"), 1);
    assert!(world.set_aside("drive").is_empty());
}

#[test]
fn no_file_on_the_drive_holds_or_can_rebuild_what_was_deleted() {
    for removal in
        ["remove drive salaries --delete".to_owned(), format!("{PREPARE} --prune --delete")]
    {
        let world = World::local();
        world.write("src/keep", random_bytes(1, 50_000));
        for version in ["older secret", "newer secret!"] {
            world.write("src/salaries", version);
            world.ok(&format!("{PREPARE} --parity 100"));
        }
        world.remove("src/salaries");
        world.ok(&removal);
        assert_eq!(holders(&world, "salaries"), [""; 0]);
        assert_eq!(holders(&world, "secret"), [""; 0]);

        world.remove("drive/DriveManifest.xml");
        world.remove("drive/DriveManifest.files/manifest.xml");
        world.remove("drive/BOX/keep");
        world.ok("import drive STORE");
        world.assert_store_is("src");
    }
}

#[test]
fn prune_keeps_the_older_versions_of_another_sources_blob_of_that_name() {
    let world = with_two_files(World::local());
    for version in ["their first", "their second"] {
        world.write("other/a", version);
        world.ok("prepare other --drive drive --to BOX");
    }
    world.remove("src/a");
    let run = world.ok(&format!("{PREPARE} --prune --delete"));
    assert_eq!(Vec::from_iter(world.set_aside("drive").into_values()), [b"their first"]);
    assert_eq!(run.count("removed"), 1);
}

#[test]
fn a_run_that_fails_to_seal_deletes_nothing() {
    let world = with_two_files(World::local());
    world.ok("seal drive --parity 0");
    world.remove("drive/.drivelift");
    world.write("other/c", "other bytes");
    world.ok("prepare other --drive drive --to BOX --no-seal");
    world.rot("drive/BOX/c", 0);
    world.remove("src/a");
    let prune = format!("{PREPARE} --prune --delete");
    world.run(&prune).exits(1).says("has deleted nothing");
    assert!(world.listed("drive").len() == 3 && world.path("drive/BOX/a").exists());
    world.rot("drive/BOX/c", 0);
    assert_eq!(world.ok(&prune).count("removed"), 1);
    assert!(!world.path("drive/BOX/a").exists());
    world.ok("verify drive");
}

#[test]
fn prune_takes_off_a_file_that_both_source_and_drive_have_lost() {
    let world = with_two_files(World::local());
    world.remove("src/a");
    world.remove("drive/BOX/a");
    assert_eq!(world.ok(&format!("{PREPARE} --prune --delete")).count("removed"), 1);
    assert_eq!(world.ok("verify drive").count("blobs"), 1);
}

#[test]
fn prune_keeps_a_lost_file_that_parity_can_heal_while_another_file_is_bad() {
    let world = with_two_files(World::local());
    world.write("other/c", "other bytes");
    world.ok("prepare other --drive drive --to BOX --no-seal");
    world.rot("drive/BOX/c", 0);
    let lost = world.read("src/a");
    world.remove("src/a");
    world.remove("drive/BOX/a");
    world.run(&format!("{PREPARE} --prune --delete")).exits(1).says("has deleted nothing");
    world.ok("repair drive drive --source other");
    assert!(world.read("drive/BOX/a") == lost);
}

#[test]
fn a_key_is_written_only_by_a_run_that_asks_and_is_always_mentioned() {
    let mut world = with_two_files(World::local());
    world.set("AZURE_STORAGE_SAS_TOKEN", "?sv=1&sig=hunter2");
    let embedding = world.ok(&format!("{PREPARE} --embed-credential"));
    assert_eq!(embedding.count("drives_with_credential"), 1);
    for line in ["verify drive", "seal drive", "import drive STORE"] {
        world.run_plain(line).exits(0).says("holds a credential");
    }
    world.ok("validate drive --for import").says("credential-embedded");

    assert_eq!(world.ok(PREPARE).count("drives_with_credential"), 0);
    assert_eq!(holders(&world, "hunter2"), [""; 0]);
    assert_eq!(world.ok("validate drive --for import").count("warnings"), 0);
}

#[test]
fn a_pattern_that_spells_a_name_means_that_name() {
    let world = World::local();
    world.write("src/img[1].jpg", "brackets");
    world.write("src/other", "");
    world.ok("prepare src --drive one --to box --include img[1].jpg");
    assert_eq!(world.listed("one"), ["box/img[1].jpg"]);

    world.write("src/img1.jpg", "plain");
    world.ok("prepare src --drive drive --to box");
    world.ok("import drive STORE");
    for line in [
        "remove drive /box/img[1].jpg --delete",
        "prepare src --drive two --to box --exclude img[1].jpg",
        "import drive other --include img[1].jpg",
        "inspect drive --include img[1].jpg",
    ] {
        world.run(line).exits(2).says("spells the name").says("img1.jpg");
    }
    world.run("export STORE --drive three --include img[1].jpg").exits(1).says("spells the name");
    world.ok("remove drive /box/img[[]1[]].jpg --delete");
    assert_eq!(world.listed("drive"), ["box/img1.jpg", "box/other"]);
}
