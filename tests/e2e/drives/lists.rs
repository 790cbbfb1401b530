//! Where the paths of a list start.

use crate::support::*;

const MD5_OF_A: &str = "0cc175b9c0f1b6a831c399e269772661";

#[test]
fn a_second_value_of_an_option_is_never_taken_for_an_operand() {
    let world = with_two_files(World::local());
    world.write("1.md5", "");
    world.write("2.md5", "");
    for line in [
        "prepare src --drive new --to box --expect 1.md5 2.md5",
        "prepare --expect 1.md5 2.md5 src --drive new --to box",
        "prepare src --to box --drive new drive",
        "remove drive / --delete --exclude a b",
    ] {
        world.run(line).exits(2).says("takes one value");
    }
    assert!(!world.path("new").exists() && world.listed("drive").len() == 2);
    world.ok("prepare --drive new src 1.md5 --to box");
}

#[test]
fn a_list_from_another_machine_is_checked() {
    for root in [r"E:\jobs\", r"\\nas\jobs\", "/Volumes/RAID 1/jobs/"] {
        let world = World::local();
        let paths = ["shoot/a", "shoot/day 2/b"].map(|path| match root.contains('/') {
            true => format!("{root}{path}"),
            false => format!("{root}{}", path.replace('/', "\\")),
        });
        world.write("list", paths.map(|path| format!("{MD5_OF_A}  {path}\r\n")).concat());
        world.write("src/shoot/a", "a");
        world.write("src/shoot/day 2/b", "damaged");
        for source in ["src", "src/shoot"] {
            world.remove_if_there("drive");
            let run = world.run(&format!("prepare {source} --drive drive --to box --expect list"));
            let run = run.exits(1).says("line 2 of list says");
            assert_eq!((run.count("blobs"), run.count("failed")), (1, 1), "{root}");
        }
    }
}

#[test]
fn a_list_that_fits_two_starts_is_refused_with_both() {
    let world = World::local();
    world.write("src/a", "a");
    world.write("src/src/a", "other");
    world.write("list", "src/a\n");
    let run = world.run_plain(&format!("{PREPARE} --files-from list")).exits(2);
    run.says("could start at").says(&world.real_path("src"));
    assert!(!world.path("drive").exists());

    world.write("src/b", "b");
    world.write("list", "src/a\nsrc/b\n");
    world.ok("prepare src --drive drive --to box --files-from list");
    assert_eq!(world.listed("drive"), ["box/a", "box/b"]);
}

#[test]
fn a_list_inside_one_source_is_not_applied_to_another() {
    let world = World::local();
    world.write("one/a", "a");
    world.write("two/a", "other");
    world.write("one/sums", format!("{MD5_OF_A}  a\n"));
    let run = world.ok("prepare one two --drive drive --to box --expect one/sums");
    assert_eq!(run.says("copied unchecked").count("blobs"), 3);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_manuals_find_line_takes_only_the_new_files() {
    let world = World::local();
    world.write("Pictures/old/a", "a");
    world.write("Pictures/old/deleted", "");
    world.write("Pictures/new", "new");
    let page = crate::docs::repository().join("docs/drives.md");
    let scripts = crate::docs::blocks(&page, "sh").concat();
    let line = scripts.lines().find(|line| line.starts_with("find ")).unwrap();
    world.shell(&format!(
        "touch -d 2001-01-01 Pictures/old/*; rm Pictures/old/deleted; {}",
        line.replace("drivelift ", "$DRIVELIFT ").replace("/mnt/", "")
    ));
    assert_eq!(world.listed("drive"), ["photos/new"]);
}
