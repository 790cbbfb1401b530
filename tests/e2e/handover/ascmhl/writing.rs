//! `--mhl`.

use super::*;

#[track_caller]
fn assert_passes(world: &World, drive: &str) {
    assert_eq!(verdicts(world, drive), [0, 0]);
    let run = world.ok(&format!("verify {drive}"));
    assert_eq!(run.count("unlisted_files"), 0);
}

#[track_caller]
fn assert_flip_fails(world: &World, drive: &str, file: &str) {
    world.flip(&format!("{drive}/{file}"), 0);
    assert_eq!(verdicts(world, drive), [11, 12]);
    world.flip(&format!("{drive}/{file}"), 0);
}

fn with_card(flags: &str) -> World {
    let world = World::local();
    write_tree(&world, "src/A001");
    world.write("src/A001/scratch.tmp", "ignored");
    create(&world, "src/A001", &format!("{flags} -i '*.tmp'"));
    world.write("src/notes.txt", "notes");
    world
}

#[test]
#[ignore = "needs ascmhl"]
fn each_sitting_adds_a_generation_and_the_checker_passes_after_any_change() {
    let world = World::local();
    write_tree(&world, "src");
    world.make_folder("src/nothing");
    world.write_sparse("src/disk.vhd", 6 << 20, &[(512, b"x")]);
    world.shell("ln -s empty src/link; mkdir -p drive/lost+found drive/.Trash-1000/files");
    world.ok("prepare src --to box --drive drive --mhl");
    assert_passes(&world, "drive");
    let first = generations(&world, "drive");
    world.ok("seal drive");
    world.ok("prepare src --to box --drive drive --mhl");
    assert!(
        first.len() == 1
            && first[0].contains("<process>transfer")
            && generations(&world, "drive") == first
    );

    world.write("more/a", "a");
    world.ok("prepare more --to other --drive drive");
    assert_flip_fails(&world, "drive", "other/a");
    assert_eq!(generations(&world, "drive")[0], first[0]);
    assert_passes(&world, "drive");

    world.write("src/Clips/new.mov", "new");
    world.write("src/empty", "changed");
    let run = world.ok("prepare src --to box --drive drive");
    assert!(run.summary()["drives"][0]["seal"]["read_back"].as_u64() < Some(100));
    assert_passes(&world, "drive");
    assert_flip_fails(&world, "drive", "box/empty");

    world.ok("remove drive long.mov --delete");
    let all = generations(&world, "drive");
    assert!(all.len() == 4 && !all.concat().contains("long.mov") && !all[3].contains("new.mov"));
    assert_passes(&world, "drive");
    world
        .run("prepare src --to box --drive drive --no-seal")
        .exits(2)
        .says("written with the seal");
}

#[test]
#[ignore = "needs ascmhl"]
fn a_cards_history_is_carried_on_and_the_store_gets_the_card_as_it_was() {
    for flags in ["-h xxh64", "-h md5 -h c4", "-h xxh128"] {
        let world = with_card(flags);
        for _ in 0..2 {
            assert_eq!(world.ok("prepare src --to BOX --drive drive --mhl").count("warnings"), 0);
            let card = generations(&world, "drive/BOX/A001");
            assert!(card.len() == 2 && card[0] == generations(&world, "src/A001")[0]);
            assert!(
                card[1].contains("<process>transfer")
                    && card[1].contains("verified")
                    && !card[1].contains("original")
            );
        }
        assert!(generations(&world, "drive")[0].contains("/A001/ascmhl/0002_A001_"));
        let drive = world.words("BOX/A001").remove(0);
        assert_passes(&world, "drive");
        assert_eq!(verdicts(&world, &format!("drive/{drive}")), [0, 0]);
        assert_flip_fails(&world, "drive", &format!("{drive}/Clips/long.mov"));
        world.ok("import drive STORE");
        world.assert_store_is("src");
        world.ok("status drive --source src --store STORE");

        // The next hop takes the drive as a source with proofs of its own.
        assert_eq!(proofs(&world.ok("prepare drive --to box --drive next --mhl")).len(), 2);
        assert_eq!(verdicts(&world, "next"), [0, 0]);
    }
}

#[test]
#[ignore = "needs ascmhl"]
fn a_card_that_changes_or_leaves_takes_its_history_along() {
    let world = with_card("-h xxh64");
    world.ok("prepare src --to box --drive drive --mhl");
    create(&world, "src/A001", "-h xxh64");
    world.ok("prepare src --to box --drive drive");
    assert_eq!(generations(&world, "drive/box/A001")[..2], generations(&world, "src/A001"));
    assert_passes(&world, "drive");

    world.ok("remove drive long.mov --set-aside").says("this drive lacks Clips/long.mov");
    assert!(!world.path("drive/box/A001/ascmhl").exists());
    assert_passes(&world, "drive");
    world.ok("prepare src --to box --drive drive");
    assert_eq!(generations(&world, "drive/box/A001").len(), 3);
    assert_passes(&world, "drive");

    world.ok("remove drive A001 --delete");
    assert_eq!(world.shell("ls drive/box; grep -rl A001 drive || true"), "notes.txt\n");
    assert_passes(&world, "drive");
}

#[test]
#[ignore = "needs ascmhl"]
fn a_card_over_two_drives_leaves_both_valid() {
    let world = World::local();
    (0..4).for_each(|n| world.write(&format!("src/card/{n}.mov"), random_bytes(n, 2 * MIB)));
    create(&world, "src/card", "");
    world
        .ok("prepare src --to BOX --drive d1 --drive d2 --drive-size 6MiB --mhl")
        .says("is not carried on");
    assert_passes(&world, "d1");
    assert_passes(&world, "d2");
    world.ok("import d1 d2 STORE");
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs ascmhl"]
fn seal_export_and_listing_in_place_write_one_too() {
    let world = with_card("-h md5");
    world.write("src/A001/late.txt", "is in no history");
    world.ok("prepare src --to box --drive drive");
    let manifest = world.read("drive/DriveManifest.xml");
    world.ok("seal drive --mhl").says("so no history has late.txt");
    assert!(
        world.read("drive/DriveManifest.xml") == manifest
            && generations(&world, "drive")[0].contains("in-place")
    );
    assert_passes(&world, "drive");

    world.ok("import drive store");
    world.remove("store/box/A001/late.txt");
    world.ok("export store --drive out --mhl");
    assert_eq!(generations(&world, "out/box/A001").len(), 2);
    assert_passes(&world, "out");

    world.shell("rm src/A001/late.txt; ln -s empty src/A001/link");
    for _ in 0..2 {
        world.ok("prepare --in-place --drive src/A001 --to box --mhl");
        assert_eq!(generations(&world, "src/A001").len(), 2);
    }
    assert_passes(&world, "src/A001");
}

#[test]
#[ignore = "needs ascmhl"]
fn a_generation_of_another_program_is_no_damage_and_is_never_lost() {
    let world = with_card("-h xxh64");
    world.ok("prepare src --to box --drive drive --mhl");
    create(&world, "drive", "-h xxh64");
    let theirs = generations(&world, "drive").pop().unwrap();
    assert_passes(&world, "drive");
    world.write("more/a", "a");
    world.ok("prepare more --to other --drive drive");
    assert!(generations(&world, "drive")[1] == theirs && world.set_aside("drive").is_empty());
    assert_eq!(verdicts(&world, "drive")[0], 0);

    world.shell("rm -r drive/ascmhl/ascmhl_chain.xml drive/DriveManifest.files/parity");
    world.ok("seal drive").says("a new one is begun");
    assert!(world.set_aside("drive").values().any(|it| *it == theirs.as_bytes()));
    assert_eq!(verdicts(&world, "drive"), [0, 0]);
}

#[test]
#[ignore = "needs ascmhl"]
fn a_bag_with_histories_heals_and_is_rebuilt() {
    let world = with_card("-h xxh64");
    world.ok("prepare src --to box --drive drive --copy copy --spare spare --mhl --bagit");
    world.shell("rm -r drive/ascmhl drive/data/box/A001/ascmhl/0002* drive/bagit.txt");
    world.run("verify drive").exits(1);
    world.ok("repair drive drive");
    world.ok("repair shipment spare --onto new");
    for drive in ["drive", "copy", "new"] {
        assert_passes(&world, drive);
        assert!(is_valid_bag(&world, drive));
    }
}

#[test]
#[ignore = "needs ascmhl"]
fn a_file_that_differs_from_its_card_is_recorded_as_failed() {
    let world = with_card("-h xxh64");
    world.flip("src/A001/Clips/long.mov", 0);
    world.ok("prepare src --to box --drive drive --mhl --no-expect").says("records that as failed");
    assert!(generations(&world, "drive/box/A001")[1].contains("action=\"failed\""));
    assert_eq!(verdicts(&world, "drive")[0], 11);
}
