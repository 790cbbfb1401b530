//! A source's own history.

use super::*;

#[test]
#[ignore = "needs ascmhl"]
fn a_history_at_any_depth_is_checked_by_whichever_function_it_has() {
    let world = World::local();
    let kinds = ["c4", "md5", "sha1", "xxh128", "xxh3", "xxh64"];
    for kind in kinds {
        write_tree(&world, &format!("src/day/{kind}"));
        create(&world, &format!("src/day/{kind}"), &format!("-h {kind}"));
    }
    world.write("src/python/ascmhl/commands.py", "is no history");
    let run = world.ok("prepare src --drive good --no-seal");
    assert_eq!((proofs(&run), run.count("warnings")), (vec![("history".into(), 4); 6], 0));
    world
        .run_plain("prepare src --drive good")
        .exits(0)
        .says("Proof: the ASC MHL history")
        .says("Proof: 1 more");

    for kind in kinds {
        world.flip(&format!("src/day/{kind}/Clips/long.mov"), 8 * MIB);
    }
    world.remove("src/day/c4/empty");
    let run = world.run("prepare src --drive bad --no-seal").exits(1).says("it does not exist");
    let damaged = run.blobs("failed").into_iter().filter(|it| it["kind"] == "damaged");
    assert_eq!((damaged.count(), run.count("failed")), (6, 7));
    assert!(!world.path("bad/src-files/day/md5/Clips/long.mov").exists());
    assert_eq!(
        world.run("prepare src --drive some --include *.mov --no-seal").exits(1).count("failed"),
        6
    );
    assert!(proofs(&world.ok("prepare src --drive bad --no-seal --no-expect")).is_empty());
}

#[test]
#[ignore = "needs ascmhl"]
fn generations_renames_patterns_and_inner_histories_count() {
    let world = World::local();
    write_tree(&world, "src/card");
    world.write("src/card/scratch.tmp", "ignored");
    create(&world, "src/card", "-h md5 -i '*.tmp'");
    world.shell("mv src/card/caf* src/card/renamed.txt; echo notes > src/notes");
    create(&world, "src/card", "-h md5 --detect_renaming");
    create(&world, "src", "-h xxh64 -i '*.tmp'");
    assert_eq!(world.ok("prepare src --drive d1").count("warnings"), 0);

    // A generation that records a failure does not make the damage right.
    world.write("src/card/renamed.txt", "rot");
    assert_eq!(ask(&world, "unshare -n ascmhl create src/card").0, 11);
    world.write("src/card/new", "new");
    world
        .run("prepare src --drive d2")
        .exits(1)
        .says("renamed.txt has the")
        .says("copied unchecked");
    world.remove("src/card");
    world.run("prepare src --drive d3").exits(1).says("card/ascmhl/0003");
}

#[test]
#[ignore = "needs ascmhl"]
fn a_history_that_cannot_be_read_is_named_before_anything_is_written() {
    let world = World::local();
    write_tree(&world, "card");
    create(&world, "card", "");
    for (change, named) in [
        ("sed -i s/original/verified/ 0001*", "has changed since"),
        ("rm 0001*", "0001_card"),
        ("rm ascmhl_chain.xml", "ascmhl_chain.xml"),
        ("truncate -s 100 ascmhl_chain.xml", "ascmhl_chain.xml"),
        ("sed -i 's|<path>|&../|' ascmhl_chain.xml", "not the name of a generation"),
    ] {
        world.shell(&format!("rm -rf src; cp -r card src; cd src/ascmhl; {change}"));
        world.run("prepare src --drive drive").exits(2).says(named).says("--no-expect");
        assert!(!world.path("drive").exists());
    }
}

#[test]
#[ignore = "needs ascmhl"]
fn a_history_may_be_named_for_a_copy_that_lacks_it() {
    let world = World::local();
    write_tree(&world, "card");
    create(&world, "card", "");
    world.shell("cp -r card src; rm -r src/ascmhl");
    let generation = world.shell("ls card/ascmhl/*.mhl");
    for list in ["card", "card/ascmhl", "card/ascmhl/ascmhl_chain.xml", generation.trim()] {
        assert_eq!(
            proofs(&world.ok(&format!("prepare src --drive drive --expect {list}")))[0].1,
            4
        );
    }
    assert_eq!(proofs(&world.ok("prepare card --drive other --expect card")).len(), 1);
    world.flip("src/Clips/long.mov", 0);
    world.run("prepare src --drive drive --expect card").exits(1);
}

#[test]
#[ignore = "needs ascmhl and strace"]
fn a_file_that_has_passed_is_not_read_again_and_one_that_has_not_is() {
    let world = World::local();
    write_tree(&world, "src");
    create(&world, "src", "");
    let bytes_read = |drive: &str| {
        let script = format!(
            "rm -f trace.*; strace -ff -o trace -P \"$PWD/src/Clips/long.mov\" -e trace=pread64,preadv2,read \
                 $DRIVELIFT prepare src --drive {drive} -q
             cat trace.* | awk '/^p?read/ {{ sum += $NF }} END {{ print sum + 0 }}'"
        );
        world.shell(&script).trim().parse::<usize>().unwrap()
    };
    assert_eq!([bytes_read("drive"), bytes_read("drive")], [9 * MIB + 5, 0]);

    world.flip("src/Clips/long.mov", 0);
    world.ok("prepare src --drive d1 --shipment record --no-expect");
    world.ok("prepare src --drive alone --no-expect");
    for _ in 0..2 {
        world.run("prepare src --drive alone").exits(1);
        world.run("prepare src --drive d1 --shipment record").exits(1);
        world.run("prepare src --drive d2 --shipment record").exits(1);
    }
}
