//! What scripts and people see: help, JSON, exit codes and messages.

use std::path::Path;

use serde_json::Value;

use crate::support::*;

/// Compares text with a file of the repository. `UPDATE_SNAPSHOTS=1` rewrites the file instead.
#[track_caller]
fn assert_snapshot(file: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if std::env::var_os("UPDATE_SNAPSHOTS").is_some() {
        std::fs::write(&path, text).unwrap();
    }
    assert!(
        std::fs::read_to_string(path).unwrap() == text,
        "{file} is stale; it would now be:\n{text}"
    );
}

/// The command reference is every `--help`, so it is their snapshot too.
#[test]
fn help_and_codes_match_their_pages() {
    let world = World::local();
    world.ok("generate out");
    for page in ["commands.md", "codes.md"] {
        assert_snapshot(&format!("../docs/{page}"), &world.text(&format!("out/{page}")));
    }
    for command in
        world.text("out/commands.md").lines().filter_map(|line| line.strip_prefix("## drivelift"))
    {
        world.run_plain(&format!("{command} --help")).exits(0).says("Example:\n  drivelift");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn json_events_and_exit_codes() {
    let world = World::local();
    world.write("src/a.txt", "a");
    world.shell("ln -s a.txt src/link; mkfifo src/pipe");
    let mut transcript = String::new();
    for line in [
        "prepare src --drive drive --to box --drive-id D",
        "inspect drive",
        "validate drive --for import",
        "import drive store",
        "import drive store",
        "export store box --dry-run --drive-size 1GB",
        "DAMAGE",
        "verify drive",
        "repair drive drive --source src",
        "prepare src --drive none --to box --include *.png -q",
        "verify nowhere",
    ] {
        if line == "DAMAGE" {
            world.flip("drive/box/a.txt", 0);
            continue;
        }
        let run = world.run(line);
        transcript += &format!("$ drivelift {line} --json\n");
        for mut event in run.events() {
            event.get_mut("seconds").into_iter().for_each(|seconds| *seconds = 0.into());
            if let Some(free) = event.pointer_mut("/drives/0/free").filter(|free| free.is_u64()) {
                *free = 0.into();
            }
            // A manifest names its catalogue, which has the files' times.
            for field in ["/manifest_md5", "/drives/0/manifest_md5"] {
                event
                    .pointer_mut(field)
                    .filter(|md5| md5.is_string())
                    .into_iter()
                    .for_each(|md5| *md5 = "MD5".into());
            }
            if let Some(id) = event.pointer_mut("/shipments/0/id") {
                *id = "RANDOM".into();
            }
            // These depend on where the temporary folder is.
            if let Some(drive) = event.pointer_mut("/drives/0").and_then(Value::as_object_mut) {
                drive.remove("on_system_disk");
                if let Some(bytes) = drive.get_mut("seal").and_then(|seal| seal.get_mut("bytes")) {
                    *bytes = 0.into();
                }
            }
            if let Some(Value::Array(steps)) = event.pointer_mut("/verdict/next") {
                steps.retain(|step| !step.to_string().contains("system disk"));
            }
            transcript += &format!("{event}\n").replace(&world.real_path(""), "");
        }
        transcript += &format!("exit {}\n\n", run.code.unwrap());
    }
    assert_snapshot("snapshots/events.txt", &transcript);
}

#[test]
fn mistakes_get_a_message_that_says_what_to_do() {
    let world = World::local();
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to box");
    world.ok("prepare src --drive second --to box");
    for (line, advice) in [
        ("prepare scr --drive drive --to box", "cannot read the source scr"),
        ("prepare src --drive drive --to My_Photos", "lower-case letters"),
        ("prepare src --to box", "--drive"),
        ("prepare drive --drive drive --to box", "--in-place"),
        ("prepare src --drive drive --drive drive/inner --to box", "overlap"),
        ("prepare src --drive drive --to box --drive-size big", "500GB"),
        ("verify src", "prepare it first"),
        ("import drive second", "name the store last"),
        ("import drive gs://bucket", "azure://ACCOUNT"),
        ("import drive s3:bucket", "lacks its '//'"),
        ("import drive azure://acct/box", "containers are named by the manifest"),
        ("import drive src/a", "cannot use"),
        ("import drive store --tier cool", "no tiers"),
        ("export stroe --drive back", "does not exist"),
        ("export src --drive src/back", "inside the store"),
    ] {
        world.run_plain(line).exits(2).says(advice);
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_pipe_gets_no_progress_or_colour_and_closing_it_stops_nothing() {
    let world = World::local();
    (0..2000).for_each(|n| world.write(&format!("src/{n}"), "a"));
    let run =
        world.run_plain("prepare src --drive drive --to BOX").exits(0).says("Prepared 2,000 blobs");
    assert!(run.stderr.is_empty() && !run.mentions("\x1b"));
    assert_eq!(world.run_plain("verify drive -q").exits(0).stdout, "");

    world.shell("($DRIVELIFT import drive store --json; echo $? > code) | head -n 1");
    assert_eq!((world.text("code").trim(), world.files("store/BOX").len()), ("0", 2000));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn output_that_cannot_be_written_is_a_failure() {
    let world = World::local();
    world.write("src/a", "a");
    world.ok("prepare src --drive drive --to BOX");
    for line in ["inspect drive --json", "validate drive", "verify drive", "import drive store"] {
        let script = format!("$DRIVELIFT {line} 2>&1 > /dev/full || echo status $?");
        let printed = world.shell(&script);
        assert!(printed.contains("No space left") && printed.ends_with("status 1\n"), "{printed}");
    }
    assert_eq!(world.shell("$DRIVELIFT --help > /dev/full || echo $?"), "1\n");
    // The import that failed so is still the same job, and makes no second copy.
    world.ok("import drive store");
    assert_eq!(world.names(), ["a"]);
}
