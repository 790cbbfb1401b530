//! Into a local store, and out of it.

use super::*;

#[test]
fn the_same_tree_comes_back_and_comes_back_again() {
    let world = with_tree(World::local());
    let prepared = world.ok(PREPARE);
    assert_eq!(["blobs", "links", "folders", "skipped"].map(|it| prepared.count(it)), [8, 5, 7, 0]);
    for _ in 0..2 {
        let imported = world.run_plain("import drive STORE").exits(0).says("5 links and 7 folders");
        assert!(!imported.mentions("Not carried"), "{imported:?}");
        assert_same_tree(&world, "store/BOX");
    }
    assert_eq!(world.ok("verify drive --store STORE").count("links"), 5);

    world.ok("export STORE --drive back");
    world.ok("import back second");
    assert_same_tree(&world, "second/BOX");
}

#[test]
fn a_tree_that_is_listed_in_place_comes_back() {
    let world = with_tree(World::local());
    world.shell("mkdir drive; cp -a src drive/tree");
    world.ok("prepare drive/tree --in-place --drive drive --to BOX");
    world.ok("import drive STORE");
    assert_same_tree(&world, "store/BOX");
}

#[test]
fn the_drive_has_the_times_and_modes_and_no_file_for_each_time() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    let flags = "-nrptci --no-links --exclude locked --info=nonreg0";
    assert_eq!(differences(&world, flags, "src", "drive/BOX"), "");
    assert_eq!(mode(&world, "drive/BOX/locked/old"), "644");
    assert_eq!(world.shell("find drive -type l"), "");
    assert!(world.manifest("drive").iter().all(|blob| blob.side_files.metadata.is_none()));
}

#[test]
fn a_second_run_carries_what_has_changed_and_copies_nothing() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    let manifest = world.read("drive/DriveManifest.xml");
    world.ok(PREPARE);
    assert!(world.read("drive/DriveManifest.xml") == manifest);

    world.shell(
        "cd src; chmod 600 run.sh; chmod 700 plain; touch -d 2020-01-01 long; ln -sfn long link
        rm broken; echo now > broken; rm chain; rmdir empty/deeper; mkdir new",
    );
    let run = world.ok(&format!("{PREPARE} --prune --delete"));
    assert_eq!(run.count("bytes_transferred"), 4);
    assert_eq!([mode(&world, "drive/BOX/run.sh"), mode(&world, "drive/BOX/plain")], ["600", "700"]);
    world.ok("import drive STORE");
    assert_same_tree(&world, "store/BOX");
}

#[test]
fn a_time_that_an_earlier_run_made_metadata_moves_with_its_file() {
    let world = with_tree(World::local());
    world.ok(&format!("{PREPARE} --preserve-mtime"));
    world.shell("touch -d 2020-01-01 src/long");
    world.ok(PREPARE);
    world.ok("import drive STORE");
    assert_same_tree(&world, "store/BOX");
}

#[test]
fn a_set_of_drives_gives_the_tree_in_any_order() {
    let world = with_tree(World::local());
    world.shell("head -c 5000000 /dev/urandom > src/locked/../big; ln src/big src/private/big");
    world.ok("prepare src --drive a --drive b --drive c --drive-size 7MiB --to BOX");
    world.ok("import c a b STORE");
    assert_same_tree(&world, "store/BOX");
    world.ok("verify a b c --store STORE");
}

#[test]
fn a_further_shipment_moves_a_link() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    world.ok("import drive STORE");
    world.shell("ln -sfn long src/link; mkdir src/new");
    assert_eq!(world.ok("prepare src --drive next --to BOX --since drive").count("blobs"), 0);
    world.ok("import next STORE");
    assert_same_tree(&world, "store/BOX");
}

#[test]
fn verify_finds_each_thing_that_the_store_has_lost() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    for (index, (change, message)) in [
        ("chmod 644 private/inner/key", "another mode"),
        ("touch long", "another time"),
        ("rm link", "no such link"),
        ("ln -sfn long link", "leads to long"),
        ("rmdir empty/deeper", "no such folder"),
        ("chmod 755 private", "mode 755"),
        ("cp -p one new; mv new plain/two", "a file of its own"),
    ]
    .into_iter()
    .enumerate()
    {
        world.ok(&format!("import drive s{index}"));
        world.shell(&format!("cd s{index}/BOX; {change}"));
        world.run(&format!("verify drive --store s{index}")).exits(1).says(message);
    }
}

#[test]
fn filters_choose_links_and_folders_too_and_keep_the_folders_around_a_file() {
    let world = with_tree(World::local());
    world.ok(PREPARE);
    let found = |folder: &str| {
        world.shell(&format!("cd {folder}/BOX; find . -printf '%p %m,' | tr , '\\n' | sort"))
    };
    let wanted = ". 750\n./link 777\n./private 700\n./private/inner 755\n./private/inner/key 600\n";

    world.ok("import drive imported --include key --include link");
    assert_eq!(found("imported"), wanted);
    world.ok("prepare src --drive part --to BOX --include key --include link");
    world.ok("import part prepared");
    assert_eq!(found("prepared"), wanted);
    world.ok("import drive STORE");
    world.ok("export STORE BOX/private/inner/ BOX/link --drive back");
    world.ok("import back exported");
    assert_eq!(found("exported"), wanted);

    world.ok("remove part link --delete");
    assert_eq!(world.ok("import part removed").count("links"), 0);
}

#[test]
fn what_is_not_carried_is_counted_even_in_a_quiet_job() {
    let world = World::local();
    world.shell(
        "mkdir src; cd src; mkfifo pipe; echo a > tagged; echo b > listed; echo c > tool; chmod 4755 tool
        setfattr -n user.tag -v x tagged; chmod 600 listed; setfacl -m u:12345:rw listed",
    );
    let run = world.ok(PREPARE);
    for kind in ["devices", "extended_attributes", "access_lists", "set_id_bits"] {
        assert_eq!(not_carried(&run, kind), 1, "{kind}");
    }
    world.run_plain(&format!("{PREPARE} -q")).exits(0).says("the extended attributes of 1 item");

    world.ok("import drive STORE");
    for copy in ["drive", "store"] {
        assert_eq!(mode(&world, &format!("{copy}/BOX/tool")), "755");
        // The group's bits were the list's mask, and the group itself had no right.
        assert_eq!(mode(&world, &format!("{copy}/BOX/listed")), "600");
    }
}

#[test]
fn an_export_counts_what_a_local_stores_files_lose() {
    let world = World::local();
    world.shell(
        "mkdir -p store/BOX; cd store/BOX; echo a > a; chmod 600 a; setfacl -m u:12345:rw a",
    );
    assert_eq!(not_carried(&world.ok("export STORE --drive back"), "access_lists"), 1);
    assert_eq!(mode(&world, "back/BOX/a"), "600");
}

#[test]
fn a_source_with_only_empty_folders_is_no_success() {
    let world = World::local();
    world.make_folder("src/card that is not mounted");
    world.run(PREPARE).exits(1).says("no file");
    world.shell("ln -s nowhere src/link");
    world.ok(PREPARE);
    assert_eq!(world.ok("import drive STORE").count("folders"), 1);
}

#[test]
fn one_folder_gives_the_container_its_name() {
    let world = World::local();
    world.write("Shoot_Día-1/a", "a");
    world.write("other/b", "b");
    world.run_plain("prepare Shoot_Día-1/ --drive drive").exits(0).says("container is shoot-dia-1");
    assert_eq!(world.listed("drive"), ["shoot-dia-1/a"]);
    world.shell("cd other; \"$DRIVELIFT\" prepare . --drive ../dot");
    assert_eq!(world.listed("dot"), ["other/b"]);
    for sources in ["other Shoot_Día-1", "other/b", "--in-place"] {
        world.run_plain(&format!("prepare {sources} --drive drive")).exits(2).says("--to");
    }
}
