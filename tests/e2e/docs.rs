//! The manual's commands and the library's examples, run as they are written.

use std::path::{Path, PathBuf};

use crate::support::*;

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The contents of each fenced block in this language.
pub fn blocks(page: &Path, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(page).unwrap();
    text.split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

/// Each page gets a new home folder, in which `/mnt` and `/srv` lie too.
#[test]
#[ignore = "needs Azurite and moto"]
fn every_command_in_the_manual_works() {
    let pages =
        std::fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut count = 0;
    for page in pages.chain([repository().join("README.md")]) {
        let scripts = blocks(&page, "sh").concat();
        let lines: Vec<_> = scripts.lines().filter(|line| !line.starts_with("cargo ")).collect();
        count += lines.iter().filter(|line| line.starts_with("drivelift ")).count();

        let mut world = World::new(Kind::Azure);
        world.variables.extend(World::new(Kind::S3).variables);
        for name in ["Pictures/2024/a.jpg", "Pictures/b.jpg", "Scans/c.pdf", "mnt/full/d.txt"] {
            world.write(name, name);
        }
        world.write_sparse("disks/server.vhd", 1 << 20, &[(512, b"x")]);
        for (language, file) in [("csv", "dataset.csv"), ("xml", "list.xml")] {
            blocks(&page, language)
                .first()
                .inspect(|text| world.write(file, text.replace("photos", &world.container)));
        }
        let script = lines
            .join("\n")
            .replace("/mnt/", "mnt/")
            .replace("/srv/", "srv/")
            .replace("photos", "BOX")
            .replace("backups", "BOX");
        world.shell(&format!("drivelift() {{ \"$DRIVELIFT\" \"$@\"; }}\nset -x\n{script}"));
    }
    assert!(count > 20, "only {count} commands were found");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_readmes_transcript_is_what_its_commands_print() {
    let world = World::local();
    world.write("pictures/album 20/2000.jpg", random_bytes(1, MIB));
    world.write("pictures/album 21/other.jpg", random_bytes(2, MIB));
    let transcript = &blocks(&repository().join("README.md"), "console")[0];
    let mut printed = String::new();
    for line in transcript.lines().filter(|line| line.starts_with(['$', '#'])) {
        printed += &format!("{line}\n");
        match line.strip_prefix("$ drivelift") {
            Some(words) => printed += &world.shell(&format!("$DRIVELIFT {words} 2>&1")),
            None => {
                world.rot("drive/photos/album 20/2000.jpg", 0);
                world.shell("rm drive/DriveManifest.xml drive/DriveManifest.files/manifest.xml");
            }
        }
    }
    let without_figures = |text: &str| {
        let is_figure =
            |word: &&str| word.contains(|c: char| c.is_ascii_digit()) || word.contains("iB");
        // These lines depend on where the temporary folder is.
        let lines = text.lines().filter(|line| !line.contains("system disk"));
        Vec::from_iter(lines.flat_map(|line| line.split(' ')).filter(|word| !is_figure(word)))
            .join(" ")
    };
    let printed = printed.replace(&world.real_path(""), "/demo");
    assert_eq!(without_figures(&printed), without_figures(transcript));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_guides_story_happens_as_it_is_told() {
    let world = World::local();
    (0..8).for_each(|n| world.write(&format!("Archive/{n}.mov"), random_bytes(n, MIB)));
    world.shell("mkdir -p mnt/dock disk1 disk2 disk3 disk4 disk5");
    let (mut in_dock, mut printed, mut codes) = ("1", String::new(), String::new());
    let story = blocks(&repository().join("docs/guide.md"), "console").concat();
    let without_figures = |text: &str| {
        text.replace(|c: char| c.is_ascii_digit() || c == ',', "").replace("TiB", "MiB")
    };
    for line in story.lines() {
        if let Some(words) = line.strip_prefix("$ drivelift ") {
            let size = if words.starts_with("prepare") { "--drive-size 4MiB" } else { "" };
            let words = words.replace("~/", "").replace(" /", " ");
            let run = world.run_plain(&format!("{words} {size}"));
            codes += &run.code.unwrap().to_string();
            printed = run.stdout + &run.stderr;
        } else if let Some((_, rest)) = line.split_once(" puts disk ") {
            let next = &rest[..1];
            world.shell(&format!("mv -T mnt/dock disk{in_dock}; mv disk{next} mnt/dock"));
            in_dock = next;
        } else if line.starts_with("# She erases") {
            world.shell("rm Archive/*; echo new > Archive/new.mov");
        } else {
            assert!(
                without_figures(&printed).contains(&without_figures(line)),
                "{line}\n{printed}"
            );
        }
    }
    assert_eq!(codes, "1100000000");
    assert_eq!((world.files("srv/blobs/archive").len(), world.listed("mnt/dock").len()), (8, 1));
}

/// The names by which links reach a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    let text = std::fs::read_to_string(page).unwrap();
    text.lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let pages =
        std::fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    for page in pages.chain([repository().join("README.md")]) {
        for rest in std::fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let link = rest.split(')').next().unwrap();
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_there =
                target.exists() && (anchor.is_empty() || anchors(&target).contains(&anchor.into()));
            assert!(is_there, "{} links to {link}", page.display());
        }
    }
}

/// `cargo test` builds the examples beside the test executable's folder.
fn example(name: &str) -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples").join(name)
}

#[test]
#[ignore = "needs moto, and the examples built"]
fn the_examples_run() {
    let world = World::new(Kind::S3);
    world.write("src/a", "a");
    world.tool(example("prepare_and_import"), "src drive store").exits(0);
    assert_eq!(world.text("store/photos/a"), "a");

    world.ok("prepare src --drive other --to BOX");
    world.tool(example("store_from_config"), "other STORE").exits(0);
    world.assert_store_is("src");
    world.tool(example("any_object_store"), "other").exits(0).says("1 blobs");
    world.tool(example("memory_backend"), "").exits(0).says("conforms");
}
