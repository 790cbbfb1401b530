//! Everyday mistakes are noticed, and the advice for them works.

use crate::support::*;

fn prepared() -> World {
    let world = World::local();
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to box --no-seal");
    world
}

/// The first command that a run suggests, ready for the shell.
#[track_caller]
fn suggested(run: &Output) -> String {
    let (_, rest) = run.stderr.split_once("`drivelift ").expect(&run.stderr);
    format!("$DRIVELIFT {}", rest.split('`').next().unwrap())
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's file names")]
fn an_address_never_becomes_a_folder() {
    let world = prepared();
    for address in [
        "myremote:box",
        "acct.blob.core.windows.net/box",
        "me@host:dir",
        "10.0.0.1/b",
        "E:",
        "~/b",
        "log.xml",
    ] {
        for command in
            ["import drive", "prepare src --to box --drive", "import drive s --state-dir"]
        {
            world.run_plain(&format!("{command} {address}")).exits(2).says("write ").says("./");
            assert!(!world.path(address).exists());
        }
    }
    for line in [
        "import drive AccountName=a;AccountKey=hunter2",
        "import drive acct.example/box?sig=hunter2",
        "prepare src --drive drive --to https://acct.example/box?sig=hunter2",
    ] {
        assert!(!world.run_plain(line).exits(2).mentions("hunter2"), "{line}");
    }
    let folder = world.path("").canonicalize().unwrap().join("myremote:box");
    world
        .run_plain("import drive ./myremote:box")
        .exits(0)
        .says(&format!("into {}", folder.display()));
    assert_eq!(world.ok("import drive myremote:box").summary()["store"], folder.to_str().unwrap());
}

#[test]
fn a_pattern_that_misses_is_named() {
    let world = World::local();
    for name in ["secret/key", "deep/secret/a.jpg", "IMG_1.JPG"] {
        world.write(&format!("src/{name}"), name);
    }
    let prepare = "prepare src --drive drive --to box --dry-run";
    let run = world.ok(&format!("{prepare} --exclude ./secret"));
    assert_eq!((run.count("blobs"), run.count("warnings")), (2, 0));
    world
        .ok(&format!("{prepare} --exclude src/secret"))
        .says("matched nothing")
        .says("write /secret");
    world.ok(&format!("{prepare} --include *.jpg")).says("IMG_1.JPG").says("--ignore-case");
    let run = world.ok(&format!("{prepare} --include *.jpg --ignore-case"));
    assert_eq!((run.count("blobs"), run.count("warnings")), (2, 0));

    world.ok("prepare src --drive drive --to box");
    for command in [
        "import drive store",
        "verify drive",
        "inspect drive",
        "export store --drive out",
        "list store",
    ] {
        world.ok(&format!("{command} --exclude /secret")).says("'/secret' matched nothing");
        world.run(&format!("{command} --include img_*")).says("--ignore-case");
    }
}

#[test]
fn only_a_disk_image_becomes_a_page_blob() {
    let world = World::local();
    world.write("src/adder.vhd", "entity adder is;\n");
    world.write("src/even.vhd", "-- comment here\n".repeat(64));
    world.write_sparse("src/image.vhd", 1 << 20, &[(512, b"x")]);
    world.ok("prepare src --drive drive --to box");
    let is_page = |blob: &manifest_core::Blob| blob.content.kind() == manifest_core::BlobKind::Page;
    assert_eq!(Vec::from_iter(world.manifest("drive").iter().map(is_page)), [false, false, true]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_monstrous_dataset_gets_a_short_refusal() {
    let world = World::local();
    for row in [
        ",".repeat(60 << 20),
        "\"\n\",,,,,,".repeat(6 << 20),
        "x".repeat(20 << 20) + ",box/",
        format!("a,{}/", "X".repeat(60_000)),
    ] {
        world.write("dataset.csv", format!("BasePath,DstBlobPathOrPrefix\n{row}\n"));
        let printed = world.shell(
            "ulimit -v 1500000; $DRIVELIFT prepare --dataset dataset.csv --drive d 2>&1 && exit 9 || [ $? = 2 ]",
        );
        assert!(printed.len() < 1000 && printed.contains("line 2"), "{:.1000}", printed);
    }
}

#[test]
fn all_missing_paths_are_named_in_one_run() {
    let world = World::local();
    world.write(
        "dataset.csv",
        "BasePath,DstBlobPathOrPrefix,MetadataFile\nalpha,box/,beta\ngamma,box/,\n",
    );
    for sources in ["--dataset dataset.csv", "alpha beta gamma --to box"] {
        world
            .run_plain(&format!("prepare {sources} --drive d"))
            .exits(2)
            .says("alpha")
            .says("beta")
            .says("gamma");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_flood_of_lines_is_cut_to_a_few_of_each_kind() {
    let world = World::local();
    world.shell("mkdir src; cd src; for n in $(seq 100); do echo $n > $n; mkfifo pipe$n; done");
    let check = |line: &str| {
        let count = |run: &Output| run.stdout.lines().count() + run.stderr.lines().count();
        let run = world.run_plain(line).says("89 more like it");
        assert!(count(&run) < 36, "{line}: {run:?}");
        assert!(count(&world.run_plain(&format!("{line} -v"))) > 100, "{line}");
        assert!(world.run(line).events().len() > 100, "{line}");
    };
    check("prepare src --drive drive --to box --dry-run");
    check("prepare src --drive drive --to box");
    check("inspect drive");
    world.shell("for n in $(seq 100); do echo more >> src/$n; rm src/pipe$n; done");
    check("prepare src --drive drive --to box --dry-run");
    world.shell("rm drive/box/*");
    check("verify drive");
    world.shell("sed -i 's/Block \\(.*\\)Hash=\"./Block \\1Hash=\"x/' drive/DriveManifest.xml");
    check("validate drive");
}

#[test]
fn operands_may_follow_an_option_that_takes_many_values() {
    let world = prepared();
    world.flip("drive/box/a", 0);
    world.run("import drive store --log log.xml").exits(1);
    world.ok("repair import --manifest drive/DriveManifest.xml --log log.xml --source . src store");
    assert_eq!(world.text("store/box/a"), "a");
    assert_eq!(world.ok("repair drive --source src drive").count("repaired"), 1);
    world.run_plain("import drive").exits(2).says("the store is missing");
}

#[test]
fn a_refusal_says_what_to_do() {
    let world = prepared();
    world.ok("import drive store");
    for (line, advice) in [
        ("prepare src --drive drive --to azure://acct/docs", "--to docs"),
        ("export store/box --drive out", "`store box`"),
        ("list azure://acct/box/dir", "`azure://acct box/dir`"),
        ("import drive https://acct.blob.core.windows.net", "azure://ACCOUNT"),
    ] {
        assert_ne!(world.run_plain(line).says(advice).code, Some(0));
    }
}

#[test]
#[ignore = "needs Azurite"]
fn an_endpoint_without_its_account_is_named() {
    let world = World::new(Kind::Azure);
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to BOX");
    let right = format!("http://127.0.0.1:{}/{ACCOUNT}", world.port);
    let mut wrong = world;
    for value in wrong.variables.values_mut() {
        *value = value.replace(&right, right.trim_end_matches(ACCOUNT));
    }
    for line in ["import drive STORE", "export STORE --drive out", "list STORE BOX"] {
        wrong.run_plain(line).exits(2).says(&format!("set the endpoint to {right}"));
    }
}

#[test]
fn a_store_that_fails_is_no_reason_to_repair_the_drive() {
    let mut world = World::new(Kind::Served);
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to BOX");
    for status in [407, 400, 500] {
        let refuse = move |seen: &Seen| match seen.method.as_str() {
            "PUT" if seen.target.ends_with("/a") => Action::Answer(status, String::new()),
            _ => Action::Pass,
        };
        let proxy = world.proxy(refuse);
        let run = world.run_plain("import drive STORE --retries 0");
        assert!(run.code != Some(0) && !run.mentions("repair"), "{run:?}");
        assert!(proxy.disturbed() > 0, "the job ended before it wrote: {run:?}");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_suggested_command_can_be_pasted() {
    let world = World::local();
    let name = "it's [1] {a,b} $x.txt";
    world.write(&format!("src/{name}"), "first");
    world.write("src/other", "other");
    let run = |line: &str| {
        let mut command = world.command(binary());
        command.args(world.words(line)).arg("my drive");
        Running::start(command).wait()
    };
    run("prepare src --to BOX --no-seal --drive").exits(0);
    let file = format!("my drive/BOX/{name}");

    world.rot(&file, 0);
    world.shell(&suggested(&run("verify").exits(1)).replace("FOLDER", "src"));
    run("seal").exits(0);
    world.rot(&file, 0);
    world.shell(&suggested(&run("verify").exits(1)));
    run("verify").exits(0);

    world.shell("$DRIVELIFT import 'my drive' store");
    world.rot(&format!("store/BOX/{name}"), 0);
    world.shell(&suggested(&run("verify --store store").exits(1)));
    run("verify --store store").exits(0);
    assert_eq!(world.names().len(), 3);

    world.write("src/new", "new");
    world.shell(&suggested(&run("prepare src --to BOX --no-seal --drive").exits(0)));
    world.remove("my drive/DriveManifest.xml");
    world.shell(&suggested(&run("inspect").exits(2)));
    let last = run("verify --json").exits(0).says("set aside");
    assert_eq!(last.count("warnings"), 1, "{last:?}");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_path_map_is_read_as_it_was_saved_or_the_cause_is_named() {
    let world = World::local();
    world.write("src/caf\u{e9}", "one");
    world.write("src/b", "two");
    world.ok("prepare src --drive drive --to box --no-seal");
    world.shell("mv src/caf\u{e9} r\u{e9}al; mv src/b moved; rm drive/box/*");
    let repair = "repair drive drive --source src --path-map map.txt";
    world.write("map.txt", b"\\box\\caf\xe9\tr\xe9al\n");
    world.run(repair).exits(2).says("line 1").says("windows-1252");
    world.write("map.txt", "\\box\\b\tmisspelt\n");
    world.run(repair).exits(1).says("misspelt, which does not exist");
    world.write("map.txt", "\\box\\cafe\u{301}\tre\u{301}al\r\\box\\b\tmoved\r");
    assert_eq!(world.ok(repair).count("repaired"), 2);
}

#[test]
#[ignore = "needs strace"]
fn a_manifest_with_an_endless_value_is_refused_unread() {
    let world = prepared();
    world.ok("seal drive");
    world.shell(
        "{ printf '<DriveManifest Version=\"2014-11-01\"><Drive><DriveId>'
           head -c 300M /dev/zero | tr '\\0' x; } > drive/DriveManifest.xml",
    );
    for command in ["validate drive", "inspect drive", "import drive store", "verify drive"] {
        let read = world.shell(&format!(
            "rm -f trace.*; strace -ff -o trace -P \"$PWD/drive/DriveManifest.xml\" -e trace=read,pread64 \
                 $DRIVELIFT {command} > /dev/null 2>&1 && exit 9 || [ $? = 1 ]
             cat trace.* | awk '/^p?read/ {{ sum += $NF }} END {{ printf \"%d\", sum }}'"
        ));
        assert!((1..100 * MIB).contains(&read.parse().unwrap()), "{command} read {read} bytes");
    }
}
