//! A drive is untrusted, so none of its links may lead a job out of the store.

use super::*;

/// A store whose links lead to `outside` in many ways, and a second drive with files behind them.
fn with_traps() -> World {
    let world = World::local();
    world.shell(
        r#"mkdir -p outside traps/sub files/direct files/chain files/sub/up files/CASE files/here/here
        echo secret > outside/secret; cd traps; echo a > a
        ln -s "$HOME/outside" direct; ln -s direct chain; ln -s ../../../outside sub/up
        ln -s "$HOME/outside" case; ln -s "$HOME/outside/secret" file; ln -s . here
        cd ../files; for folder in direct chain sub/up CASE here/here; do echo new > $folder/secret; done
        echo new > file; echo new > FILE; mkdir direct/empty; ln -s x chain/link; chmod 700 direct"#,
    );
    world.ok("prepare traps --drive traps-drive --to BOX");
    world.ok("prepare files --drive drive --to BOX");
    world
}

fn outside(world: &World) -> String {
    world.shell("find outside -printf '%p %m %s %T@ %C@\\n'; cat outside/secret")
}

#[test]
fn no_import_writes_through_a_link() {
    for disposition in ["rename", "overwrite", "no-overwrite"] {
        let world = with_traps();
        let before = outside(&world);
        world.ok("import traps-drive STORE");
        let run = world.run(&format!("import drive STORE --disposition {disposition}"));
        // Only the link behind a link has no place. Every file has arrived.
        let failed = run.blobs("failed");
        assert!(
            failed.len() == 1 && failed[0]["name"].to_string().contains("chain/link"),
            "{run:?}"
        );
        assert_eq!(
            Vec::from_iter(world.contents().into_values().filter(|it| it == b"new\n")).len(),
            7
        );
        assert_eq!(outside(&world), before);
    }
}

#[test]
fn a_link_gives_way_to_the_files_of_its_own_drive() {
    let world = with_traps();
    let before = outside(&world);
    world.ok("prepare traps --drive drive --to BOX");
    for _ in 0..2 {
        world.ok("import drive STORE --disposition overwrite").says("so the link is");
        assert_eq!(world.text("store/BOX/direct/secret"), "new\n");
        assert_eq!(world.shell("ls store/BOX | grep -c '^direct'").trim(), "2");
    }
    world.ok("verify drive --store STORE");
    assert_eq!(outside(&world), before);
}

#[test]
fn no_job_and_no_server_reads_through_a_link() {
    let mut world = with_traps();
    world.ok("import traps-drive STORE");
    assert_eq!(world.ok("export STORE --drive back").count("links"), 6);
    assert_eq!(world.listed("back").len(), 1);
    assert_eq!(world.shell("grep -rl '^secret' back || true"), "");
    for selector in ["BOX/direct/", "BOX/direct/secret", "BOX/chain/secret"] {
        world.run(&format!("export STORE {selector} --drive part")).exits(1);
    }
    // What the store's links lead to has the very bytes of these blobs.
    world.shell("for file in $(find files -name secret) files/file; do echo secret > $file; done");
    world.ok("prepare files --drive same --to BOX");
    assert_eq!(world.run("verify same --store STORE").exits(1).count("blobs"), 0);

    let before = outside(&world);
    world.kind = Kind::Served;
    world.serve("");
    assert_eq!(world.names(), ["a"]);
    for name in ["file", "direct/secret", "chain/secret", "sub/up/secret", "here/a"] {
        assert!(world.stat(name).is_none(), "{name}");
        world.put(name, "served");
    }
    assert_eq!(outside(&world), before);
}

#[test]
fn a_link_replaces_only_a_link_and_only_if_asked() {
    let world = World::local();
    world.shell("mkdir -p src store/BOX; ln -s new src/file; ln -s new src/link; cd store/BOX; echo mine > file; ln -s old link");
    world.ok(PREPARE);
    let links = || world.shell("cd store/BOX; find . -type l -printf '%f:%l\\n' | sort");

    assert_eq!(world.ok("import drive STORE --disposition no-overwrite").count("skipped"), 2);
    assert_eq!(links(), "link:old\n");
    world.ok("import drive STORE --disposition overwrite");
    assert_eq!(links(), "file (2):new\nlink:new\n");
    assert_eq!(world.text("store/BOX/file"), "mine\n");
}
