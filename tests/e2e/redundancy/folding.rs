//! How drives get into a spare, and what it then claims.

use super::*;

fn whole(run: &Output) -> Vec<bool> {
    run.summary()["spare"]["drives"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["whole"] == true)
        .collect()
}

#[test]
fn drives_are_folded_in_any_order_and_twice_is_once() {
    let world = with_three_drives("");
    for drive in ["d3", "d1"] {
        world.ok(&format!("seal {drive} --spare spare {SMALL_PIECES}"));
        assert!(!is_covered(&world, "record spare"));
    }
    world.run_plain("status spare record").exits(0).says("does not hold all of drive 2");
    world.ok("seal d2 --spare spare");
    let before = world.files("spare");
    world.ok("seal d1 d2 d3 --spare spare");
    ship(&world, 3, "--spare spare").exits(0);
    assert!(world.files("spare") == before);
    assert_eq!(whole(&world.ok("verify spare d1 d2")), [true; 3]);
    assert!(["record spare", "spare d3", "record"].iter().all(|it| is_covered(&world, it)));
    world.run_plain("status record").exits(0).says("cannot lose that disk");
    world.run_plain("status spare").exits(0).says("can rebuild any one");
    assert!(world.text("spare/DriveSpare.html").contains("drivelift repair shipment"));
    world.run("import spare STORE").exits(2).says("it is a spare");
    assert_each_is_rebuilt(&world);
}

#[test]
fn it_takes_the_room_of_the_fullest_drive() {
    let world = World::local();
    for (number, length) in [(1, 40), (2, 25)] {
        world.write(&format!("src/{number}"), random_bytes(number, length * MIB));
    }
    world.write_sparse("src/zeros", 200 << 20, &[]);
    world.ok("prepare src --to BOX --drive d1 --drive d2 --drive-size 50MB --exclude zeros --spare spare");
    world.ok("prepare src --to BOX --drive d3 --since d2 --spare spare");
    let room = |folder| world.shipped(folder).values().map(Vec::len).sum::<usize>() as f64;
    assert!(room("spare") < 1.05 * room("d1"), "{} for {}", room("spare"), room("d1"));
    world.ok("repair shipment spare d1 d2 --onto new");
    assert_same_drive(&world, "new", "d3");
}

#[test]
fn additions_and_replaced_files_need_no_other_drive() {
    let world = with_three_drives("--spare spare");
    assert!(is_covered(&world, "record"));
    world.write("s1/more", random_bytes(7, 4_000_000));
    world.write("s1/long1", random_bytes(8, 700_000));
    ship(&world, 1, "").exits(0).says("must be folded into it");
    assert!(!is_covered(&world, "record") && !is_covered(&world, "record spare"));
    world.run("verify spare d1").exits(1).says("drive 1 (id D1), which must be folded again");
    // What the spare holds of the changed drive is still on that, so the others can be rebuilt.
    world.ok("repair shipment spare d1 d3 --onto second");
    assert_same_drive(&world, "second", "d2");

    assert_eq!(
        ship(&world, 1, "--spare spare").exits(0).summary()["spare"]["drives"][1]["whole"],
        true
    );
    assert!(is_covered(&world, "record"));
    world.ok("verify spare d1 d2 d3");
    world.remove("d1/DriveManifest.files/replaced");
    assert_each_is_rebuilt(&world);
}

#[test]
fn a_deleted_file_leaves_the_spare_and_the_others_are_named() {
    let world = with_three_drives("--spare spare");
    let secret = &world.read("s2/long0")[4_000_000..4_000_064];
    let has_secret =
        || world.files("spare").values().any(|it| it.windows(64).any(|it| it == secret));
    assert!(has_secret());
    world.ok("remove d2 long0 --delete --shipment record").says("must be folded into it");
    let run = world.run("repair shipment spare d2 d3 --onto new").exits(1).says("a file has left");
    assert!(run.count("failed") > 0 && !world.path("new/BOX/s1/long0").exists());

    let run = world.run("seal d2 --spare spare").exits(1);
    assert_eq!(
        whole(&run.says("drive 1 (id D1) and drive 3 (id D3), which must be folded again")),
        [false, true, false]
    );
    assert!(!has_secret() && !is_covered(&world, "record spare"));
    assert!(world.text("spare/DriveSpare.html").contains("cannot be rebuilt whole"));
    world.run("verify spare").exits(1);
    world.run("seal d3 --spare spare").exits(1);
    ship(&world, 1, "--spare spare").exits(0);
    world.ok("verify spare");
    world.remove("new");
    assert_each_is_rebuilt(&world);
}

#[test]
fn verify_finds_all_damage_and_folding_again_mends_it() {
    let world = with_three_drives("--spare spare");
    let files = world.files("spare/DriveSpare.files");
    for (index, (path, bytes)) in files.iter().enumerate() {
        let path = format!("spare/DriveSpare.files/{path}");
        world.flip(&path, index * 77_777 % bytes.len());
        assert_eq!(world.run("verify spare").exits(1).count("failed"), 1, "{path}");
        world.remove(&path);
        world.run("verify spare").exits(1);
        world.write(&path, bytes);
    }
    for (index, path) in files.keys().enumerate() {
        let path = format!("spare/DriveSpare.files/{path}");
        if index % 3 == 0 { world.remove(&path) } else { world.flip(&path, 5000) }
    }
    world.ok("seal d1 d2 d3 --spare spare");
    world.ok("verify spare");
    assert_each_is_rebuilt(&world);
}

#[test]
fn what_does_not_belong_in_a_spare_is_refused() {
    let world = with_three_drives("--spare spare");
    world.copy("d1", "old");
    world.write("s1/more", "more");
    ship(&world, 1, "--spare spare").exits(0);
    let before = world.files("spare");
    world.ok("prepare s1 --to BOX --drive stranger");
    for (line, cause) in [
        ("seal stranger --spare spare", "another shipment"),
        ("prepare s1 --to BOX --drive new --spare spare", "another shipment"),
        ("seal old --spare spare", "a later state"),
        ("seal d1 --spare d2", "it holds a drive"),
        ("seal d1 --spare d1/spare", "overlap"),
        ("prepare s1 --to BOX --drive spare", "is a spare"),
    ] {
        world.run(line).exits(2).says(cause);
    }
    world.ok("seal d1 --spare spare --dry-run");
    world.ok("seal d1 --spare none --dry-run");
    assert!(world.files("spare") == before && !world.path("none").exists());
}

#[test]
#[ignore = "needs Python"]
fn the_specification_is_enough_to_rebuild_a_file() {
    let world = with_three_drives("--spare spare");
    world.python("import unfold; unfold.rebuild('spare', ['d1', 'd3'], 'new')");
    world.assert_same_files("new/BOX", "d2/BOX");
}
