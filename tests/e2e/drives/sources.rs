//! Which files `prepare` takes: `--follow-links` and `--files-from`.

use crate::support::*;

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn links_are_followed_as_cp_follows_them() {
    let world = World::local();
    world.write("src/dir/a", "a");
    world.write("outside/deep/long", random_bytes(1, 5 * MIB));
    world.shell("ln -s dir/a src/file; ln -s dir src/again; ln -s ../outside src/out");
    world.shell("ln -s ../src/dir/a outside/back; cp -rL src copied");
    let prepare = "prepare src --drive drive --to BOX --follow-links";
    for disk in ["solid", "spinning"] {
        assert_eq!(world.ok(&format!("{prepare} --disk-type {disk}")).count("blobs"), 5);
    }
    assert!(world.files("drive/BOX") == world.files("copied"));

    world.write("outside/deep/long", "edited");
    assert_eq!(world.ok(prepare).blobs("written").len(), 1);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn cycles_are_skipped_and_a_link_to_nowhere_fails() {
    let world = World::local();
    world.write("src/one/a", "a");
    world.write("src/two/b", "b");
    world.shell(
        "mkdir -p drive/box; cd src; ln -s . self; ln -s / root; ln -s x y; ln -s y x
         ln -s ../two one/to; ln -s ../one two/to; ln -s ../drive/box copy",
    );
    let prepare = "prepare src --drive drive --to box --follow-links";
    assert_eq!(world.ok(prepare).count("skipped"), 7);
    assert_eq!(world.listed("drive"), ["box/one/a", "box/one/to/b", "box/two/b", "box/two/to/a"]);
    world.shell("ln -s nowhere src/broken");
    world.run(prepare).exits(1).says("a link to nowhere");
}

fn with_tree() -> World {
    let world = World::local();
    for name in ["a", "dir/b", "dir/c", "whole/d", "whole/deep/e", "left"] {
        world.write(&format!("src/{name}"), name);
    }
    world
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_list_chooses_the_files_however_it_spells_them() {
    let world = with_tree();
    for list in [
        r"printf 'a\ndir/b\nwhole\n'",
        r"printf './a\r\n\r\ndir\\b\r\nwhole/\r\na'",
        r"printf 'src/a\rsrc/dir/b\rsrc/whole'",
        r#"find "$PWD/src" ! -name c ! -name left -print0"#,
        r"printf 'a\ndir/b\nwhole\n' | iconv -t UTF-16",
    ] {
        world.shell(&format!(
            "rm -rf drive; {list} | $DRIVELIFT prepare src --drive drive --to box --files-from -"
        ));
        let expected = ["box/a", "box/dir/b", "box/whole/d", "box/whole/deep/e"];
        assert_eq!(world.listed("drive"), expected, "{list}");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_listed_path_that_is_not_taken_fails() {
    let world = with_tree();
    world.shell("ln -s dir src/link");
    world.write("list", "a\nmisspelt\n../list\nlink/b\nleft\n");
    let run = world.run("prepare src --drive drive --to box --files-from list --exclude left");
    let run = run.exits(1).says("line 2 of list").says("in no source").says("--follow-links");
    assert_eq!((run.count("failed"), world.listed("drive")), (3, vec!["box/a".to_owned()]));
}
