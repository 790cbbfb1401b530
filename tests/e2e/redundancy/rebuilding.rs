//! `repair shipment`.

use super::*;
use crate::seal::write_sources;

#[test]
#[ignore = "needs ssh-keygen"]
fn a_signed_drive_of_every_kind_of_file_comes_back_as_it_was() {
    let world = World::local();
    write_sources(&world);
    world.make_folder("src/nothing");
    world.shell("ln -s photo.jpg src/link; chmod 600 src/photo.jpg; chmod 700 src/small");
    world.make_key("key", "");
    let ship = "prepare src --to BOX --shipment record --spare spare --sign key";
    world.ok(&format!("{ship} --drive d1"));
    // Its parity then has a gap, and several groups.
    world.write("src/small/050.txt", "changed");
    world.ok(&format!("{ship} --drive d1"));
    world.write("src/later", random_bytes(9, 5 * MIB));
    world.ok(&format!("{ship} --drive d2"));
    for _ in 0..2 {
        let run = world.ok("repair shipment spare d2 --onto new");
        assert_eq!(run.count("blobs"), world.listed("d1").len());
        assert_same_drive(&world, "new", "d1");
    }
    assert_eq!(world.shell("rsync -naci d1/BOX/ new/BOX/"), "");
    assert_eq!(world.shell("stat -c %a spare/*.files new/*.files/parity"), "700\n700\n");
    world.ok("import new d2 STORE --trust key.allowed");
    world.ok("status record --store STORE --source src");
    // It is the drive that it was, to the shipment and to the spare.
    world.write("src/last", "last");
    world.ok(&format!("{ship} --drive new"));
    world.ok("repair shipment spare new --onto second");
    assert_same_drive(&world, "second", "d2");
}

#[test]
fn the_survivors_may_come_one_for_each_run() {
    let world = with_three_drives("--spare spare");
    world.write("s4/a", random_bytes(4, 4_000_000));
    ship(&world, 4, "--spare spare").exits(0);
    let give = |drive: &str| world.run(&format!("repair shipment spare {drive} --onto new"));
    give("").exits(1).says("drive 1 (id D1) and drive 2 (id D2) and drive 3");
    for _ in 0..2 {
        let run = give("d3").exits(1);
        assert!(run.mentions("drive 4") && !run.mentions("drive 3 (") && run.count("failed") == 0);
    }
    give("d2").exits(1).says("drive 1 (id D1) and drive 4 (id D4) are missing");
    give("d4").exits(0);
    assert_same_drive(&world, "new", "d1");
    assert!(!world.path("new/.drivelift/rebuild").exists());
}

#[test]
fn two_missing_drives_are_named_with_what_is_lost() {
    let world = with_three_drives("--spare spare");
    let lost = |run: &Output| {
        let names =
            run.blobs("failed").into_iter().map(|it| it["name"].as_str().unwrap().to_owned());
        Vec::from_iter(names.filter_map(|name| Some(name.split_once('/')?.1.to_owned())))
    };
    let run = world
        .run("repair shipment spare d1 --onto new")
        .exits(1)
        .says("drive 2 (id D2) and drive 3 (id D3) are missing");
    let all = lost(&run);
    assert!(
        all.contains(&"s2/long0".into())
            && all.contains(&"s3/long0".into())
            && !all.contains(&"s2/long1".into())
    );

    let run = world
        .run("repair shipment spare --onto new --lost 2 --lost 3")
        .exits(1)
        .says("is missing too");
    assert_eq!(lost(&run), Vec::from_iter(all.into_iter().filter(|name| name.starts_with("s2"))));
    let files = world.files("new/BOX/s2");
    assert!(
        files.contains_key("long1")
            && files.iter().all(|(name, bytes)| *bytes == world.read(&format!("s2/{name}")))
    );
    // The third turns up after all.
    world.run("repair shipment spare d3 --onto new").exits(1).says("drive 1");
    world.ok("repair shipment spare d1 --onto new");
    assert_same_drive(&world, "new", "d2");
}

#[test]
fn damage_on_a_survivor_and_on_the_spare_heals_first() {
    let world = with_three_drives("--spare spare");
    world.spoil("d1/BOX/s1/long0", 500_000, 9000);
    world.remove("d3/BOX/s3/dir/short.txt");
    world.remove("d3/DriveManifest.xml");
    for (index, (path, bytes)) in world.files("spare/DriveSpare.files").into_iter().enumerate() {
        world.spoil(&format!("spare/DriveSpare.files/{path}"), index * 20_480 % bytes.len(), 8192);
    }
    world
        .ok("repair shipment spare d1 d3 --onto new")
        .says("its seal healed")
        .says("its own parity");
    assert_same_drive(&world, "new", "d2");
}

#[test]
fn damage_beyond_healing_costs_only_its_files_and_another_copy_makes_up_for_it() {
    let world = with_three_drives("--spare spare");
    world.copy("d1", "d1-copy");
    world.remove("d1/BOX/s1/long1");
    let run = world
        .run("repair shipment spare d1 d3 --onto new")
        .exits(1)
        .says("more damage than its seal heals");
    assert_eq!(run.count("failed"), 1);
    assert!(!world.path("new/BOX/s2/long0").exists());
    assert_eq!(world.run("import new STORE").exits(1).count("blobs"), 2);
    world.ok("repair shipment spare d1 d1-copy d3 --onto new");
    assert_same_drive(&world, "new", "d2");

    world.spoil(&format!("{PIECES}/000005"), 0, 400_000);
    world
        .run("repair shipment spare d1-copy d3 --onto other")
        .exits(1)
        .says("000005 has more damage");
    world.ok("repair drive other --source s2");
    world.ok("verify other");
}

#[test]
fn a_survivor_that_was_sealed_again_still_serves() {
    let world = with_three_drives("--spare spare");
    world.ok("seal d1 --parity 10");
    world.ok("repair shipment spare d1 d3 --onto new");
    assert_same_drive(&world, "new", "d2");
}

#[test]
fn a_wrong_disk_is_refused_and_left_as_it_is() {
    let world = with_three_drives("--spare spare");
    world.ok("prepare s1 --to BOX --drive stranger");
    let before = ["stranger", "d3", "spare"].map(|folder| world.files(folder));
    for (rest, cause) in [
        ("spare d1 d3 --onto stranger", "it holds another drive"),
        ("spare d1 d3 --onto d3", "overlap"),
        ("spare d1 d3 --onto spare", "overlap"),
        ("spare d1 stranger --onto new", "does not hold"),
        ("spare d1 d2 d3 --onto new", "no drive of the spare is missing"),
        ("spare d1 --onto new --lost 1", "given as a survivor"),
        ("spare d1 --onto new --lost 9", "drive 9"),
        ("d2 d1 d3 --onto new", "is no spare"),
    ] {
        world.run(&format!("repair shipment {rest}")).exits(2).says(cause);
    }
    assert_eq!(world.ok("repair shipment spare d1 d3 --onto plan --dry-run").count("blobs"), 3);
    assert!(
        before == ["stranger", "d3", "spare"].map(|folder| world.files(folder))
            && !world.path("plan").exists()
    );
}
