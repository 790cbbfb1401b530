//! What one system has written, another reads. `cargo xtask cross` gives these tests a build for
//! Windows or ARM, as a script that runs it under an emulator.

mod wine;

use crate::support::*;

#[derive(Clone, Copy)]
enum System {
    This,
    Other,
}

const DIRECTIONS: [(System, System); 2] =
    [(System::This, System::Other), (System::Other, System::This)];

impl World {
    fn start_on(&self, system: System, line: &str) -> Running {
        let mut command = match system {
            System::This => self.command(binary()),
            System::Other => self.command(setting("OTHER_SYSTEM")),
        };
        command.args(self.words(line)).arg("--json");
        Running::start(command)
    }

    #[track_caller]
    fn ok_on(&self, system: System, line: &str) -> Output {
        self.start_on(system, line).wait().exits(0)
    }
}

fn with_sources() -> World {
    let world = World::local();
    world.write("src/long.bin", random_bytes(1, 9 * MIB + 77));
    world.write("src/empty", "");
    for number in 0..40 {
        let data = random_bytes(number, 900 * number as usize);
        world.write(&format!("src/caf\u{e9} \u{65e5}\u{672c}/{number}.txt"), data);
    }
    world.write_sparse("src/disk.vhd", 8 << 20, &[(5 << 20, &random_bytes(2, 1536))]);
    world
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn a_drive_is_begun_on_one_system_and_finished_and_imported_on_the_other() {
    for (first, second) in DIRECTIONS {
        let world = with_sources();
        world.ok_on(first, "prepare src --drive drive --to BOX");
        world.write("src/later", "later");
        let again = world.ok_on(second, "prepare src --drive drive --to BOX");
        assert_eq!((again.count("blobs"), again.count("set_aside")), (44, 0));
        assert_eq!(world.ok_on(first, "verify drive").count("blobs"), 44);
        world.ok_on(second, "import drive store");
        world.assert_store_is("src");
    }
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn both_systems_write_the_same_manifest_and_each_heals_from_the_others_seal() {
    let mut manifests = Vec::new();
    for (first, second) in DIRECTIONS {
        let world = with_sources();
        world.ok_on(
            first,
            "prepare src --drive drive --to photos --drive-id D1 --seal --disk-type solid",
        );
        manifests.push(world.text("drive/DriveManifest.xml"));
        world.shell("cd drive; sha256sum --quiet --strict -c SHA256SUMS");
        world.rot("drive/photos/long.bin", 5 * MIB);
        world.remove("drive/photos/caf\u{e9} \u{65e5}\u{672c}/9.txt");
        world.remove("drive/DriveManifest.xml");
        assert_eq!(world.ok_on(second, "import drive store").count("healed"), 2);
        world.assert_same_files("src", "store/photos");
        world.ok_on(second, "repair drive drive");
        world.ok_on(first, "verify drive");
        world.shell("cd drive; sha256sum --quiet --strict -c SHA256SUMS");
    }
    assert_eq!(manifests[0], manifests[1]);
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn a_local_store_keeps_its_names_types_and_metadata_on_the_other_system() {
    for (first, second) in DIRECTIONS {
        let world = with_sources();
        world.write("metadata.xml", "<Metadata><Owner>Ada</Owner></Metadata>");
        world.ok("prepare src --drive drive --to BOX --metadata metadata.xml");
        world.ok_on(first, "import drive store");
        assert_eq!(world.ok_on(second, "verify drive --store store").count("warnings"), 0);
        world.ok_on(second, "export store --drive back");
        world.assert_same_files("src", "back/BOX");

        world.write("src/long.bin", "changed");
        world.ok("prepare src --drive drive --to BOX --metadata metadata.xml");
        world.ok_on(second, "import drive store --disposition overwrite");
        assert_eq!(world.ok_on(first, "verify drive --store store").count("warnings"), 0);
    }
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn names_that_windows_cannot_hold_cross_in_a_drive_and_in_a_store() {
    let world = World::local();
    for name in ["a:b", "con", "dot.", "what?", "A", "a"] {
        world.write(&format!("src/{name}"), name);
    }
    world.ok("prepare src --drive drive --to BOX");
    world.ok_on(System::Other, "import drive store");
    world.assert_store_is("src");
    world.ok_on(System::Other, "verify drive --store store");
}

#[test]
#[ignore = "needs `cargo xtask cross`"]
fn ctrl_c_ends_a_job_in_good_order() {
    let world = with_sources();
    world.ok("prepare src --drive drive --to BOX");
    let slow = world.start_on(System::Other, "import drive store --bwlimit 1000 --state-dir state");
    wait_until(|| world.path("store/BOX").exists());
    assert_eq!(slow.signal("INT").exits(130).summary()["stopped"]["reason"], "interrupted");
    world.ok_on(System::Other, "import drive store --state-dir state");
    world.assert_store_is("src");
}
