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
fn every_link_in_the_manual_leads_somewhere() {
    let pages =
        std::fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    for page in pages.chain([repository().join("README.md")]) {
        for rest in std::fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let target = rest.split([')', '#']).next().unwrap();
            assert!(page.with_file_name(target).exists(), "{} links to {target}", page.display());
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
    world.tool(example("memory_backend"), "").exits(0).says("conforms");
}
