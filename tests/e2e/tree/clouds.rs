//! Through Azure and S3, and to and from the other tools that keep a tree there.

use manifest_core::Attributes;
use transfer_engine::backend::Target;

use super::*;

macro_rules! on_clouds {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            cloud_tests!(super::$name);
        }
    )*};
}

on_clouds! {
    the_tree_comes_back,
    a_part_keeps_its_private_folders,
    the_users_metadata_wins_and_still_fits,
    rclone_restores_ours,
    we_restore_rclones,
    s3fs_and_azcopy_spellings_are_read,
}

/// A store has no place for the times of most folders, or for hard links.
const WITHOUT_LOSSES: &str = "-naOci";

fn the_tree_comes_back(world: World) {
    let world = with_tree(world);
    world.ok(PREPARE);
    for _ in 0..2 {
        let run = world.ok("import drive STORE");
        assert_eq!((not_carried(&run, "hard_links"), not_carried(&run, "modes")), (2, 0));
    }
    world.ok("verify drive --store STORE");

    let run = world.ok("export STORE BOX/ --drive back");
    assert_eq!((run.count("blobs"), run.count("links")), (8, 5));
    assert!(world.manifest("back").iter().all(|blob| blob.side_files.metadata.is_none()));
    let properties = |name: &str| {
        world
            .manifest("back")
            .into_iter()
            .find(|blob| blob.path.name() == name)
            .unwrap()
            .side_files
            .properties
    };
    assert_eq!(properties("locked/old"), properties("private/inner/key"));
    assert_eq!(
        world.ok("export STORE BOX/ --drive back").count("bytes_transferred"),
        run.count("bytes_transferred") - run.count("bytes")
    );
    world.ok("verify back --store STORE");
    world.ok("import back second");
    assert_eq!(differences(&world, WITHOUT_LOSSES, "src", "second/BOX"), "");
}

/// SeaweedFS makes the folders above a new object, and that can undo the writing of one of them.
#[test]
#[ignore = "needs moto"]
fn a_folder_is_written_only_after_those_in_it() {
    let mut world = World::new(Kind::S3);
    world.write("src/a", "a");
    world.shell("mkdir -p src/outer/inner; chmod 700 src/outer");
    world.ok("prepare src --to BOX --drive drive --no-seal");
    let proxy = world.proxy(|seen| match seen.target.ends_with("inner/") {
        true => Action::Delay(std::time::Duration::from_millis(300)),
        false => Action::Pass,
    });
    world.ok("import drive STORE");
    let folders =
        proxy.passed().into_iter().filter(|it| it.method == "PUT" && it.target.ends_with("er/"));
    assert!(matches!(&Vec::from_iter(folders)[..], [first, _] if first.target.ends_with("inner/")));
}

fn a_part_keeps_its_private_folders(world: World) {
    let world = with_tree(world);
    world.ok(PREPARE);
    world.ok("import drive STORE");
    world.ok("export STORE BOX/private/inner/ --drive back");
    world.ok("import back second");
    for copy in ["back", "second"] {
        assert_eq!(
            [mode(&world, &format!("{copy}/BOX")), mode(&world, &format!("{copy}/BOX/private"))],
            ["750", "700"]
        );
    }
}

fn the_users_metadata_wins_and_still_fits(world: World) {
    world.write("src/a", "a");
    let room = if world.kind == Kind::S3 { 1980 } else { 8170 };
    world.write("clash.xml", "<Metadata><mode>fast</mode><mtime>noon</mtime></Metadata>");
    world.write("full.xml", format!("<Metadata><full>{}</full></Metadata>", "x".repeat(room)));
    world.ok("prepare src --drive drive --to BOX/clash --metadata clash.xml");
    world.ok("prepare src --drive drive --to BOX/full --metadata full.xml");
    // Two folders lose their times, and the full blob does. On Azure the other has a second spelling.
    let lost_times = if world.kind == Kind::S3 { 4 } else { 3 };
    assert_eq!(not_carried(&world.ok("import drive STORE"), "times"), lost_times);
    world.ok("verify drive --store STORE");

    let metadata = |name| world.stat(name).unwrap().attributes.metadata;
    assert_eq!(
        (metadata("clash/a").get("mode"), metadata("clash/a").get("mtime")),
        (Some("fast"), Some("noon"))
    );
    assert_eq!(metadata("full/a").get("full").map(str::len), Some(room));
    world.ok("export STORE BOX/ --drive back");
    world.ok("import back second");
    assert!(world.shell("grep -rl fast back/DriveManifest.files").contains(".xml"));
}

/// Runs rclone, in whose arguments `REMOTE` stands for the container.
fn rclone(world: &World, line: &str) {
    let variable = |name: &str| &world.variables[name];
    let (settings, remote) = match world.kind {
        Kind::S3 => (
            format!(
                "type = s3\nprovider = Other\nendpoint = {}\naccess_key_id = {}\nsecret_access_key = {}\nregion = us-east-1",
                variable("AWS_ENDPOINT_URL"),
                variable("AWS_ACCESS_KEY_ID"),
                variable("AWS_SECRET_ACCESS_KEY"),
            ),
            "cloud:BOX/pre/BOX",
        ),
        kind => (
            format!(
                "type = azureblob\naccount = {ACCOUNT}\nkey = {}\nendpoint = http://127.0.0.1:{}/{ACCOUNT}",
                kind.key(),
                world.port
            ),
            "cloud:BOX",
        ),
    };
    world.write("rclone.conf", format!("[cloud]\n{settings}\n"));
    let line =
        format!("--config rclone.conf --retries 1 --metadata {}", line.replace("REMOTE", remote));
    world.tool(setting("RCLONE"), &line).exits(0);
}

fn rclone_restores_ours(world: World) {
    let world = with_tree(world);
    // rclone tells a link by its name alone.
    world.shell("find src -type l -delete");
    world.ok(PREPARE);
    world.ok("import drive STORE");
    rclone(&world, "copy REMOTE fetched");
    let files = |folder: &str| {
        world.shell(&format!("cd {folder}; find . -type f -printf '%p %m %s %T@\\n' | sort"))
    };
    assert_eq!(files("fetched"), files("src"));
}

fn we_restore_rclones(world: World) {
    let world = with_tree(world);
    rclone(&world, "copy src REMOTE --links");
    world.ok("export STORE BOX/ --drive back");
    world.ok("import back second");
    let found = |folder: &str| {
        world
            .shell(&format!("cd {folder}; find . ! -type d -printf '%p %y %m %s %T@ %l\\n' | sort"))
    };
    assert_eq!(found("second/BOX"), found("src"));
}

fn s3fs_and_azcopy_spellings_are_read(world: World) {
    let put = |name: &str, body: &str, pairs: &[(&str, &str)]| {
        let mut attributes = Attributes::default();
        for (name, value) in pairs {
            attributes.metadata.set(name, value).unwrap();
        }
        world.put_target(
            &Target::new(world.blob_path(name)).with_attributes(attributes),
            body.as_bytes(),
        );
    };
    if world.kind == Kind::S3 {
        put("file", "x", &[("mtime", "2023-11-14T22:13:20.500000000Z"), ("mode", "33184")]);
        put("link", "file", &[("mode", "41471")]);
    } else {
        put("file", "x", &[("modtime", "1700000000500000000"), ("permissions", "33184")]);
        put("link", "file", &[("is_symlink", "true")]);
    }
    world.ok("export STORE BOX/ --drive back");
    world.ok("import back second");
    assert_eq!(
        world.shell("cd second/BOX; stat -c '%a %.1Y' file; readlink link"),
        "640 1700000000.5\nfile\n"
    );
}

#[test]
#[ignore = "needs AzCopy and Azurite"]
fn with_azcopy_both_ways() {
    let world = with_tree(World::new(Kind::Azure));
    let token = world.python("container(create=True); print(sas('racwdl'))");
    let copy = |from: &str, to: &str, way: &str| {
        let url = |it: &str| match it.strip_prefix(':') {
            Some(name) => format!("http://127.0.0.1:{}/{ACCOUNT}/BOX/{name}?{token}", world.port),
            None => it.to_owned(),
        };
        let flags = "--recursive --skip-version-check --preserve-posix-properties --preserve-symlinks --as-subdir=false";
        world
            .tool(
                setting("AZCOPY"),
                &format!("copy {} {} --from-to {way} {flags}", url(from), url(to)),
            )
            .exits(0);
    };
    let found = |folder: &str| {
        world.shell(&format!("cd {folder}; find . -type f -printf '%p %m %s %T@\\n' -o -type l -printf '%p %l\\n' | sort"))
    };

    world.ok("prepare src --drive drive --to BOX/ours");
    world.ok("import drive STORE");
    copy(":ours", "fetched", "BlobLocal");
    assert_eq!(found("fetched"), found("src"));

    copy("src", ":theirs", "LocalBlob");
    world.ok("export STORE BOX/theirs/ --drive back");
    world.ok("import back second");
    assert_eq!(found("second/BOX/theirs"), found("src"));
}
