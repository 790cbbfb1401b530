//! No copy is more readable than its original.

use super::*;

#[test]
fn a_private_file_is_never_open_to_others_on_its_way() {
    let world = World::local();
    world.shell(
        "mkdir src; echo key > src/small; head -c 9000000 /dev/urandom > src/long; chmod 600 src/*",
    );
    let trace = |line: &str| {
        world.shell(&format!(
            "umask 0; strace -f -y -o trace -e trace=openat,openat2,fchmod \"$DRIVELIFT\" {line}"
        ));
        world.text("trace")
    };
    let creations = |trace: &str, place: &str| {
        let is_data = |line: &&str| {
            line.contains("O_CREAT") && line.contains(place) && !line.contains("lock")
        };
        Vec::from_iter(trace.lines().filter(is_data).map(str::to_owned))
    };
    let (prepare, import) = (trace(PREPARE), trace("import drive store"));
    for (trace, place, count) in
        [(&prepare, format!("drive/{}>", world.container), 2), (&import, "/staged>".to_owned(), 1)]
    {
        let lines = creations(trace, &place);
        assert!(
            lines.len() >= count && lines.iter().all(|line| line.contains("0600")),
            "{place}: {lines:#?}"
        );
    }
    assert_eq!(mode(&world, "drive/DriveManifest.files/parity"), "700");
}

#[test]
fn what_is_set_aside_or_repaired_stays_private() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    world.write("src/private/inner/key", "another key");
    world.ok(PREPARE);
    assert_eq!(mode(&world, "drive/DriveManifest.files/replaced/1"), "700");

    world.remove("drive/BOX/private");
    world.ok("repair drive drive --source src");
    assert_eq!(
        [mode(&world, "drive/BOX/private"), mode(&world, "drive/BOX/private/inner/key")],
        ["700", "600"]
    );
    assert_eq!(
        world.modified("drive/BOX/private/inner/key"),
        world.modified("src/private/inner/key")
    );
}

#[test]
fn an_import_closes_what_is_too_open_and_opens_nothing() {
    let world = World::local();
    world.shell("mkdir -p src/a src/b; echo 1 > src/a/file; echo 2 > src/b/file");
    world.ok(PREPARE);
    world.ok("import drive STORE");
    world.shell("chmod -R go= src/a store/BOX/b");
    world.ok(PREPARE);

    let run = world.ok("import drive STORE").says("folder-restricted");
    assert_eq!((run.count("identical"), not_carried(&run, "modes")), (2, 1));
    assert_eq!(world.shell("cd store/BOX; stat -c %a a a/file b b/file"), "700\n600\n700\n600\n");
}

#[test]
fn a_store_of_an_earlier_release_gets_a_private_file_as_one() {
    let world = World::local();
    world.unpack("release-f4ca445.tar.gz");
    world.shell("echo key > key; chmod 600 key; mkdir -p store/.drivelift/staged; chmod 755 store/.drivelift/staged");
    world.ok("prepare key --drive drive --to box");
    assert_eq!(not_carried(&world.ok("import drive store"), "modes"), 0);
    assert_eq!(mode(&world, "store/box/key"), "600");
}

#[test]
fn a_repaired_import_has_the_whole_tree() {
    let world = with_tree(World::local());
    world.ok(&format!("{PREPARE} --no-seal"));
    for name in ["locked/old", "private/inner/key", "plain/two"] {
        world.rot(&format!("drive/BOX/{name}"), 0);
    }
    world.run("import drive STORE --log log.xml").exits(1);
    world.ok("repair import STORE --manifest drive/DriveManifest.xml --log log.xml --source src");
    assert_same_tree(&world, "store/BOX");
}
