//! Bags as sources, and `--bagit`.

use super::*;

fn with_bag() -> World {
    let world = World::local();
    write_tree(&world, "bag");
    with_tools(&world, "python -m bagit --quiet --md5 --sha512 bag");
    world
}

/// Runs `prepare` on a copy of the bag that a script has changed.
fn prepare_after(world: &World, change: &str) -> Output {
    println!("{change}");
    let untagged =
        "untag() { rm tagmanifest-*; }; final() { untag; sed -i s/0.97/1.0/ bagit.txt; }";
    world.shell(&format!(
        "rm -rf src drive; mkdir src; cp -r bag src/bag; cd src/bag; {untagged}; {change}"
    ));
    world.run("prepare src --drive drive --no-seal")
}

#[test]
#[ignore = "needs bagit"]
fn a_valid_bag_passes_in_every_version_and_encoding() {
    let world = with_bag();
    let recode = |name: &str| {
        format!(
            "untag; sed -i s/UTF-8/{name}/ bagit.txt; for f in manifest-*; do iconv -f UTF-8 -t {name} $f > t; mv t $f; done"
        )
    };
    let percent = |written: &str| {
        format!(
            "final; mv data/empty data/100%25; sed -i 's|data/empty|data/{written}|' manifest-*"
        )
    };
    for change in [
        "true",
        "final",
        "untag; sed -i s/0.97/0.93/ bagit.txt; mv bag-info.txt package-info.txt",
        &recode("UTF-16"),
        &recode("ISO-8859-1"),
        "final; sed -i 's/$/\\r/' bagit.txt manifest-*",
        "final; sed -i 's|  data| *./data|' manifest-md5.txt; sed -i 's/^[0-9a-f]*/\\U&/; s/  /\\t/' manifest-sha512.txt",
        "untag; sed -i 1d manifest-md5.txt; head -1 manifest-sha512.txt >> manifest-sha512.txt",
        "final; echo 'https://example.com/e - data/empty' > fetch.txt",
        &percent("100%2525"),
        &percent("100%25"),
    ] {
        let run = prepare_after(&world, change).exits(0);
        assert!(
            run.count("warnings") == 0
                && matches!(&proofs(&run)[..], [(kind, 4..)] if kind == "bag")
        );
    }
    with_tools(&world, "mkdir outer; cp -r bag outer; python -m bagit --quiet outer");
    assert_eq!(proofs(&world.ok("prepare outer --drive nested")).len(), 2);
    world.ok("prepare bag/data --drive payload --expect bag");
    world.write("notes/bagit.txt", "How to make a bag");
    assert!(proofs(&world.ok("prepare notes --drive other")).is_empty());
}

#[test]
#[ignore = "needs bagit"]
fn a_bag_that_is_not_valid_never_passes() {
    let world = with_bag();
    let listing = |path: &str| {
        format!("untag; echo 'd41d8cd98f00b204e9800998ecf8427e  {path}' >> manifest-md5.txt")
    };
    for (change, code, cause) in [
        ("echo x >> data/empty", 1, "data/empty has the"),
        ("rm data/empty", 1, "does not exist"),
        ("touch data/extra", 1, "its manifests lack"),
        ("echo 'A: b' >> bag-info.txt", 1, "bag-info.txt has the"),
        ("rm bag-info.txt", 1, "does not exist"),
        ("untag; sed -i '1s/^./f/; 2s/^./0/' manifest-sha512.txt", 1, "SHA-512"),
        (
            "rm data/empty; echo 'https://example.com/e 0 data/empty' > fetch.txt",
            1,
            "does not exist",
        ),
        ("rm data/empty; ln -s /dev/null data/empty", 1, "symbolic link"),
        ("rm bagit.txt", 2, "bagit.txt"),
        ("rm manifest-*", 2, "no manifest"),
        ("rm -r data", 2, "no folder data"),
        ("sed -i '1s/^/\\xEF\\xBB\\xBF/' bagit.txt", 2, "byte-order mark"),
        ("sed -i 2d bagit.txt", 2, "Tag-File-Character-Encoding"),
        ("sed -i s/0.97/.97/ bagit.txt", 2, "version .97"),
        ("final; sed -i 's/:/ :/' bagit.txt", 2, "BagIt-Version:"),
        ("final; sed -i 1d manifest-md5.txt", 2, "manifest-md5.txt: it has no line for"),
        ("final; head -1 manifest-md5.txt >> manifest-md5.txt", 2, "listed twice"),
        ("final; md5sum bagit.txt > tagmanifest-md5.txt", 2, "no line for manifest-md5.txt"),
        ("md5sum data/empty >> tagmanifest-md5.txt", 2, "may not list the payload"),
        ("echo 'https://example.com/e - ../e' > fetch.txt", 2, "leaves the bag"),
        ("echo 'https://example.com/e - data/e' > fetch.txt", 2, "no manifest has data/e"),
        (&listing("data/../../../e"), 2, "leaves the bag"),
        (&listing("/dev/null"), 2, "leaves the bag"),
        (&listing("~/e"), 2, "leaves the bag"),
        (&listing("C:/e"), 2, "leaves the bag"),
        (&listing("bagit.txt"), 2, "outside the payload"),
    ] {
        prepare_after(&world, change).exits(code).says(cause);
        assert_eq!(world.path("drive").exists(), code == 1);
    }
}

#[test]
#[ignore = "needs bagit"]
fn a_drive_stays_a_valid_bag_through_sittings_removals_and_repairs() {
    let world = World::local();
    write_tree(&world, "src");
    world.make_folder("src/nothing");
    world.write_sparse("src/disk.vhd", 6 << 20, &[(512, b"x")]);
    let words = [
        "prepare", "src", "--to", "BOX", "--drive", "drive", "--copy", "copy", "--bagit", "--note",
    ]
    .join(" ");
    world.shell(&format!("$DRIVELIFT {words} \"$(printf 'two\\nPayload-Oxum: 1.1')\""));
    let assert_valid = || {
        assert!(is_valid_bag(&world, "drive") && is_valid_bag(&world, "copy"));
        assert_eq!(world.ok("verify drive copy").count("unlisted_files"), 0);
    };
    assert_valid();
    assert!(world.path("drive/data/BOX/nothing").is_dir());
    world.ok("import copy STORE");
    world.assert_store_is("src");
    world.ok("status drive --source src");

    world.flip("drive/data/BOX/Clips/long.mov", 77);
    world.flip("drive/manifest-sha256.txt", 7);
    assert!(!is_valid_bag(&world, "drive"));
    world.ok("repair drive drive");
    assert_valid();
    world.flip("copy/data/BOX/Clips/long.mov", 77);
    assert!(!is_valid_bag(&world, "copy"));
    world.ok("repair drive copy");

    world.write("src/empty", "changed");
    world.write("src/new", "new");
    world.remove("src/Clips/long.mov");
    world.ok("prepare src --to BOX --drive drive --copy copy --prune --set-aside");
    assert_valid();
    world.ok("remove drive new --delete");
    world.ok("remove copy /BOX --delete");
    assert_valid();
    world.ok("export STORE --drive out --bagit");
    assert!(is_valid_bag(&world, "out"));
}

#[test]
#[ignore = "needs bagit"]
fn a_shipments_bags_share_a_group_and_are_counted() {
    let world = World::local();
    (0..3).for_each(|n| world.write(&format!("src/{n}"), random_bytes(n, 2 * MIB)));
    let value = |drive: &str, label: &str| {
        world.shell(&format!("sed -n 's/^{label}: //p' {drive}/bag-info.txt"))
    };
    let ship = "prepare src --drive-size 3500KiB --bagit";
    world.ok(&format!("{ship} --drive a --drive b --drive c"));
    assert_eq!(["a", "c"].map(|it| value(it, "Bag-Count")), ["1 of 3\n", "3 of 3\n"]);
    for (drive, code, count) in
        [("d1", 1, "1 of ?\n"), ("d2", 1, "2 of ?\n"), ("d3", 0, "3 of 3\n")]
    {
        world.run(&format!("{ship} --drive {drive} --shipment record")).exits(code);
        assert!(is_valid_bag(&world, drive) && value(drive, "Bag-Count") == count);
    }
    let [a, c, d1, d3] = ["a", "c", "d1", "d3"].map(|it| value(it, "Bag-Group-Identifier"));
    assert!(a == c && d1 == d3 && a != d1);
}

#[test]
fn what_cannot_be_a_bag_is_refused_and_a_percent_is_escaped() {
    let world = World::local();
    world.write("src/100%", "a");
    world.ok("prepare src --to box --drive plain");
    let before = world.shipped("plain");
    world.run("prepare src --to box --drive plain --bagit").exits(2).says("outside data/");
    world.run("prepare --in-place --drive src --to box --bagit").exits(2).says("moves none");
    assert!(world.shipped("plain") == before);

    world.ok("prepare src --to box --drive bag --bagit").says("bagit-python misreads");
    assert!(world.text("bag/manifest-sha256.txt").ends_with("  data/box/100%25\n"));
    assert_eq!(proofs(&world.ok("prepare bag --drive next")), [("bag".into(), 5)]);
}
