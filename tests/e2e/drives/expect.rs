//! `prepare --expect`, against lists that other programs wrote.

use crate::support::*;

fn with_files() -> World {
    let world = World::local();
    world.write("bag/data/a b", "short");
    world.write("bag/data/back\\slash", "");
    world.write("bag/data/dir/long", random_bytes(1, 30 * MIB + 1));
    world.write_sparse("bag/data/disk.vhd", 20 << 20, &[(512, b"x"), (9 << 20, b"y")]);
    world
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn every_form_of_list_passes_good_files_and_fails_a_bad_one() {
    let world = with_files();
    let all = "find . -type f -exec";
    world.shell(&format!(
        "(cd bag/data; {all} md5sum {{}} +) > 1
         (cd bag/data; {all} sha256sum --binary {{}} +) > 2
         find bag/data -type f -exec sha1sum --tag {{}} + > 3
         find \"$PWD/bag\" -type f -exec sha384sum --zero {{}} + > 4
         (cd bag; find data -type f -exec sha512sum {{}} + > manifest-sha512.txt)
         sed 's/$/\\r/' 1 | iconv -t UTF-16 > 5"
    ));
    for list in ["1", "2", "3", "4", "5", "bag/manifest-sha512.txt"] {
        let prepare = format!("prepare bag/data --drive drive --to box --expect {list}");
        world.flip("bag/data/dir/long", 29 * MIB);
        let run = world.run(&prepare).exits(1);
        assert_eq!((run.count("blobs"), &run.blobs("failed")[0]["kind"]), (3, &"damaged".into()));
        assert!(!world.path("drive/box/dir/long").exists() && world.listed("drive").len() == 3);
        world.flip("bag/data/dir/long", 29 * MIB);
        let run = world.ok(&prepare);
        assert_eq!((run.count("blobs"), run.count("warnings")), (4, 0), "{list}");
        world.remove("drive");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn files_that_are_not_copied_again_are_still_checked() {
    let world = with_files();
    world.shell("cd bag/data; sha256sum dir/long > ../../list; rm back*");
    world.flip("bag/data/dir/long", 0);
    world.ok("prepare bag/data --drive drive --to box");
    for job in [
        "bag/data --drive drive",
        "bag/data --drive next --since drive",
        "--in-place --drive bag/data",
    ] {
        let run = world.run(&format!("prepare {job} --to box --expect list")).exits(1);
        assert_eq!(run.says("line 1 of list says").says("copied unchecked").count("failed"), 1);
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_listed_file_that_does_not_reach_the_drive_fails() {
    let world = World::local();
    for name in ["src/a", "src/gone", "src/left-out", "src/100%", "src/caf\u{e9}", "beside"] {
        world.write(name, name);
    }
    world.shell("ln -s a src/link; md5sum src/* beside | sed 's/%/%25/' > manifest-md5.txt");
    world.remove("src/gone");
    world.shell("mv src/caf\u{e9} src/cafe\u{301}");
    let run = world
        .run("prepare src --drive drive --to box --expect manifest-md5.txt --exclude left-out");
    let run = run.exits(1).says("does not exist").says("add --follow-links");
    assert_eq!(run.says("outside the sources: beside").count("failed"), 2);
    assert_eq!(world.listed("drive").len(), 3);
}

#[test]
fn a_list_that_cannot_be_used_stops_the_job_before_it_writes() {
    let world = World::local();
    world.write("src/a", "a");
    world.write("beside", "");
    for (list, cause) in [
        ("# nothing\n", "lists no file"),
        ("\nsums of a\n", "line 2: expected"),
        ("abcd  a\n", "4 digits"),
        (&format!("BLAKE2b (a) = {}\n", "0".repeat(128)), "BLAKE2b is not supported"),
        ("d41d8cd98f00b204e9800998ecf8427e  beside\n", "none inside"),
    ] {
        world.write("list", list);
        world.run("prepare src --drive drive --to box --expect list").exits(2).says(cause);
        assert!(!world.path("drive").exists());
    }
}

#[test]
#[ignore = "needs strace"]
fn the_check_takes_no_read_of_its_own() {
    let world = with_files();
    world.shell("cd bag/data; sha256sum dir/long > ../../list");
    let read = world.shell(
        "strace -ff -o trace -P \"$PWD/bag/data/dir/long\" -e trace=pread64,preadv2,read \
             $DRIVELIFT prepare bag/data --drive drive --to box --expect list -q
         cat trace.* | awk '/^p?read/ { sum += $NF } END { print sum }'",
    );
    assert_eq!(read.trim(), (30 * MIB + 1).to_string());
}
