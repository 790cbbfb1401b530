//! The catalogue's file: its form, its healing, and its loss.

use manifest_io::companions::{CATALOGUE, Sha256};

use super::*;

fn path() -> String {
    format!("drive/{CATALOGUE}")
}

/// Edits the catalogue as its sender could, with a manifest that names the result.
fn edit_catalogue(world: &World, filter: &str) {
    let hash = || Sha256::of(&world.read(&path())).to_string();
    let old = hash();
    world.shell(&format!("zcat {0} | {filter} | gzip > new; mv new {0}", path()));
    world.replace_text("drive/DriveManifest.xml", &old, &hash());
    world.strip("drive");
}

#[test]
fn standard_tools_read_it() {
    let world = with_tree(World::local());
    world.ok(&format!("{PREPARE} --from Ada --note Hello"));
    let text = world.shell(&format!("zcat {}", path()));
    let lines: Vec<serde_json::Value> =
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!((&lines[0]["format"], &lines[0]["from"]), (&1.into(), &"Ada".into()));
    let line = |name| {
        lines.iter().find(|line| line["path"] == format!("{}/{name}", world.container)).unwrap()
    };
    assert_eq!(line("locked/old")["time"], "1969-07-20T20:17:40.123456789Z");
    assert_eq!(
        (&line("private")["type"], &line("private")["mode"]),
        (&"folder".into(), &"700".into())
    );
    assert_eq!(line("broken")["target"], "/no/such");
    assert!(
        line("one")["link_group"].is_string()
            && line("one")["link_group"] == line("plain/two")["link_group"]
    );
    world.shell(&format!("cd drive; grep -q {CATALOGUE} SHA256SUMS; sha256sum -c SHA256SUMS"));
}

#[test]
fn the_seal_heals_it() {
    for is_deleted in [false, true] {
        let world = with_tree(World::local());
        world.ok(PREPARE);
        let whole = world.read(&path());
        if is_deleted {
            world.remove(&path())
        } else {
            world.rot(&path(), 30)
        }
        assert_eq!(world.run("verify drive").exits(1).count("healable"), 1);
        world.ok("import drive STORE").says("catalogue-from-seal");
        assert_same_tree(&world, "store/BOX");
        world.ok("repair drive drive");
        assert!(world.read(&path()) == whole);
        world.ok("verify drive");
    }
}

#[test]
fn without_it_the_bytes_arrive_in_private_and_the_job_fails() {
    let world = with_tree(World::local());
    world.ok(&format!("{PREPARE} --no-seal"));
    world.remove(&path());
    for _ in 0..2 {
        let run = world
            .run("import drive STORE")
            .exits(1)
            .says("links and empty folders cannot be restored");
        assert_eq!((run.count("blobs"), run.count("failed")), (8, 1));
    }
    world.assert_store_is("src");
    assert_eq!(mode(&world, "store/BOX/private/inner/key"), "600");
    for line in ["verify drive", "verify drive --store STORE", "seal drive", PREPARE] {
        world.run(line).exits(1).says("catalogue");
    }

    world.ok(PREPARE);
    world.ok("import drive second");
    assert_same_tree(&world, "second/BOX");
}

#[test]
fn after_its_loss_files_stay_private_until_their_own_source_is_prepared_again() {
    let world = with_tree(World::local());
    world.shell("chmod 644 src/private/inner/key; mkdir other; echo b > other/b");
    let other = "prepare other --drive drive --to other";
    world.ok(&format!("{PREPARE} --no-seal"));
    world.ok(&format!("{other} --no-seal"));
    world.remove(&path());
    world.run(other).exits(1);
    for job in [other, "import drive STORE", "verify drive", "verify drive --store STORE"] {
        world.run(job).exits(1).says("has 8 files whose folders and links were lost");
    }
    assert_eq!(mode(&world, "store/BOX/private/inner/key"), "600");

    world.ok(PREPARE);
    world.ok("import drive second");
    assert_same_tree(&world, "second/BOX");
}

#[test]
fn a_manifest_that_was_kept_alone_says_what_it_cannot_check() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    world.ok("import drive STORE");
    world.write("kept/DriveManifest.xml", world.read("drive/DriveManifest.xml"));
    let run = world.ok("verify kept --store STORE");
    assert!(run.verdict("not_checked").contains("links and folders"));
}

#[test]
fn another_catalogue_is_not_taken_for_the_signed_one() {
    let world = with_tree(World::local());
    world.make_key("ann", "");
    world.ok(&format!("{PREPARE} --sign ann --parity 0"));
    world.shell(&format!("zcat {0} | sed s/600/666/ | gzip > new; mv new {0}", path()));
    world.run("import drive STORE --trust ann.allowed").exits(1);
    assert_eq!(mode(&world, "store/BOX/private/inner/key"), "600");
}

#[test]
fn a_later_releases_lines_and_fields_are_passed_over() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    edit_catalogue(&world, r#"sed -e 's/^{/{"later":[1],/' -e '1a{"type":"drive","number":2}'"#);
    world.ok("import drive STORE");
    assert_same_tree(&world, "store/BOX");
}

#[test]
fn a_hostile_one_is_refused_by_its_line_or_does_no_harm() {
    for (filter, code, message) in [
        (r#"sed 's/"format":1/"format":2/'"#, 2, "newer drivelift"),
        ("sed '3s/,/ /'", 2, "line 3"),
        (r#"sed 's|"/no/such"|""|'"#, 2, "target is invalid"),
        (r#"sed 's|"path":"[^"]*/broken"|"path":"../up"|'"#, 2, "line"),
        (r#"sed 's|/broken"|/../../up"|'"#, 1, "cannot hold its name"),
        (r#"sed 's|/empty"|/../../up"|'"#, 0, "summary"),
        (r#"sed 's|"mode":"755"|"mode":"6755"|'"#, 0, "summary"),
    ] {
        let world = with_tree(World::local());
        world.ok(PREPARE);
        edit_catalogue(&world, filter);
        world.run("import drive STORE").exits(code).says(message);
        assert_eq!(world.shell("find . -name up -o -perm /6000"), "", "{filter}");
    }
}
