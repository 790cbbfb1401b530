//! Damage that heals with no source, and damage that must not be passed off as healed.

use super::*;

on_every_store!(an_import_heals_as_it_reads);

/// Checks all that is promised of damage within the parity's reach.
#[track_caller]
fn assert_heals(world: &World, damage: impl FnOnce()) {
    let before = world.shipped("drive");
    damage();
    let damaged = world.files("drive");
    let verified = world.run("verify drive").exits(1);
    assert_eq!(verified.count("healable"), verified.count("failed"), "{verified:?}");
    world.remove_if_there("store");
    world.ok("import drive STORE");
    world.assert_store_is("src");
    world.ok("repair drive drive --dry-run");
    assert!(world.files("drive") == damaged, "a job that only reads has changed the drive");

    world.ok("repair drive drive");
    world.ok("verify drive");
    world.check_sums("drive");
    let after = world.shipped("drive");
    let is_remade =
        |path: &str| ["parity/", "seal.json", ".html"].iter().any(|it| path.contains(it));
    for (path, bytes) in before.iter().filter(|(path, _)| !is_remade(path)) {
        assert!(after.get(path) == Some(bytes), "{path} is not as it was");
    }
    assert_eq!(world.ok("repair drive drive").count("warnings"), 0);
}

fn an_import_heals_as_it_reads(world: World) {
    let world = sealed(world);
    world.spoil("drive/BOX/long.bin", 4 * MIB - 5000, 100_000);
    world.spoil("drive/BOX/disk.vhd", MIB, 10);
    world.remove("drive/BOX/small/007.txt");
    world.remove("drive/BOX/empty");
    let run = world.ok("import drive STORE");
    let healed = run.blobs("written").into_iter().filter(|blob| blob["healed"] == true);
    assert_eq!((healed.count(), run.count("healed")), (4, 4));
    world.assert_store_is("src");
}

#[test]
fn each_promised_kind_of_damage_heals() {
    let world = sealed(World::local());
    assert_heals(&world, || world.spoil("drive/BOX/long.bin", 7 * MIB + 100, 24 * MIB / 50));
    assert_heals(&world, || {
        (115..120).for_each(|n| world.remove(&format!("drive/BOX/small/{n}.txt")))
    });
    assert_heals(&world, || world.truncate("drive/BOX/long.bin", 14 * MIB as u64 - 300_000));
    assert_heals(&world, || {
        world.remove("drive/DriveManifest.xml");
        world.remove("drive/DriveManifest.files/manifest.xml");
    });
    assert_heals(&world, || {
        let files = world.files("drive/DriveManifest.files").into_keys();
        for side_file in files.filter(|path| path.find('/') == Some(2)) {
            world.remove(&format!("drive/DriveManifest.files/{side_file}"));
        }
    });
    for half in 0..2 {
        assert_heals(&world, || {
            world.spoil(&format!("{PARITY}/{}", world.parity_files()[half]), 0, 300_000);
            world.spoil("drive/BOX/photo.jpg", 5, 3 * SECTOR);
        });
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn damage_to_the_manifest_the_holes_or_the_seals_own_files_heals() {
    let world = sealed(World::local());
    assert_heals(&world, || world.spoil("drive/DriveManifest.xml", SECTOR, SECTOR));
    assert_heals(&world, || world.truncate("drive/DriveManifest.xml", 5000));
    assert_heals(&world, || world.spoil("drive/BOX/disk.vhd", 8 * MIB, 100));
    assert_heals(&world, || {
        world.shell(
            "cd drive; rm SHA256SUMS DriveReport.html DriveManifest.xml */manifest.* */seal.json",
        );
    });
    assert_heals(&world, || world.remove(PARITY));
}

#[test]
fn a_thousandth_of_all_sectors_heals_wherever_they_lie() {
    let world = World::local();
    write_sources(&world);
    // Little memory makes two groups.
    world.ok(&format!("{PREPARE} --seal --parity 25 --memory 8MiB"));
    assert!(world.parity_files().len() > 2);
    let world_of_three = sealed(World::local());
    for (seed, world) in [(1, &world), (2, &world_of_three), (3, &world_of_three)] {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut sectors = Vec::new();
        for (path, bytes) in world.shipped("drive") {
            sectors.extend((0..bytes.len()).step_by(SECTOR).map(|offset| (path.clone(), offset)));
        }
        let count = sectors.len().div_ceil(1000);
        assert_heals(world, || {
            for (path, offset) in random.choose_multiple(sectors, count) {
                world.spoil(&format!("drive/{path}"), offset, SECTOR);
            }
        });
    }
}

#[test]
fn damage_of_any_size_costs_only_its_blobs_and_no_wrong_byte_arrives() {
    let world = sealed(World::local());
    world.copy("drive", "whole");
    let (sources, mut lost_in_all) = (world.files("src"), 0);
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        world.remove_if_there("drive");
        world.remove_if_there("store");
        world.copy("whole", "drive");
        let mut targets = world.shipped("drive");
        targets.retain(|_, bytes| bytes.len() > 30_000);
        targets.retain(|path, _| path.contains("parity") || !path.starts_with("DriveManifest"));
        for _ in 0..random.usize(1..8) {
            let (path, bytes) = random.choice(&targets).unwrap();
            world.spoil(
                &format!("drive/{path}"),
                random.usize(..bytes.len()),
                random.usize(1..MIB),
            );
        }
        let on_drive = world.files("drive/BOX");
        let verified = world.run("verify drive");
        let run = world.run("import drive STORE --state-dir drive/.drivelift/import");
        let stored = world.contents();
        assert!(stored.iter().all(|(name, bytes)| sources[name] == *bytes), "seed {seed}");
        let lost: Vec<_> = sources.keys().filter(|name| !stored.contains_key(*name)).collect();
        assert!(lost.iter().all(|name| on_drive[*name] != sources[*name]), "seed {seed}");
        assert_eq!(run.exits(i32::from(!lost.is_empty())).count("failed"), lost.len());
        assert_eq!(verified.count("healable") == verified.count("failed"), lost.is_empty());
        lost_in_all += lost.len();
    }
    assert!(lost_in_all > 0);
}

#[test]
fn a_repair_takes_from_a_source_only_what_is_beyond_the_seal() {
    let world = sealed(World::local());
    world.remove("drive/BOX/photo.jpg");
    world.run_plain("verify drive").exits(1).says("repair drive drive --source FOLDER");
    world.run("repair drive drive").exits(1).says("more damage than the seal can heal");
    world.ok("repair drive drive --source src");
    world.spoil("drive/BOX/long.bin", 0, 1);
    world
        .run_plain("verify drive")
        .exits(1)
        .says("the seal can heal it")
        .says("to heal the drive from its seal");
    world.make_folder("nothing");
    assert_eq!(world.ok("repair drive drive --source nothing").count("repaired"), 1);
    assert!(world.files("drive/BOX") == world.files("src"));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_file_that_was_added_to_is_not_healed_and_an_unsealed_drive_needs_a_source() {
    let world = sealed(World::local());
    world.shell("echo more >> drive/BOX/photo.jpg");
    assert_eq!(world.run("import drive STORE").exits(1).count("failed"), 1);
    world.run("repair drive drive").exits(1).says("was left as it is");
    assert!(world.read("drive/BOX/photo.jpg").ends_with(b"more\n"));

    world.ok("prepare src/empty --drive plain --to BOX --no-seal");
    world.run("repair drive plain").exits(2).says("give --source or --store");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_deleted_file_heals_in_little_memory_and_on_a_spinning_disk() {
    let world = World::local();
    write_sources(&world);
    world.make_key("ann", "");
    world.ok(&format!("{PREPARE} --seal --parity 100 --sign ann"));
    world.remove("drive/BOX/long.bin");
    let flags = "--memory 8MiB --disk-type spinning";
    assert_eq!(
        world.ok(&format!("import drive STORE --trust ann.allowed {flags}")).count("healed"),
        1
    );
    world.assert_store_is("src");
    world.ok(&format!("repair drive drive {flags}"));
    assert!(world.files("drive/BOX") == world.files("src"));
}

#[test]
fn two_names_of_one_damaged_file_both_heal() {
    let world = World::local();
    world.write("drive/long", random_bytes(0, 12 * MIB));
    for n in 0..60 {
        world.write(&format!("drive/{n}-a"), random_bytes(n, 4000));
        let link = world.path(&format!("drive/{n}-b"));
        std::fs::hard_link(world.path(&format!("drive/{n}-a")), link).unwrap();
    }
    world.ok("prepare --in-place --drive drive --to box --parity 10");
    // The repair of one name races the healing of the other.
    for _ in 0..8 {
        for n in 0..60 {
            world.rot(&format!("drive/{n}-a"), 0);
        }
        world.ok("repair drive drive");
    }
    world.check_sums("drive");
}
