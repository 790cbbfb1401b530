//! After Ctrl-C or `kill -9`, the same command finishes the job.

use crate::support::*;

const LENGTH: usize = 40 * MIB;

on_every_store!(
    an_import_resumes_by_block,
    an_export_resumes_by_block,
    a_partly_failed_import_keeps_its_names
);

/// The bytes that the files directly in a folder really take.
fn written(world: &World, folder: &str) -> usize {
    let entries = std::fs::read_dir(world.path(folder)).into_iter().flatten().flatten();
    entries.map(|entry| allocated(&entry.path()).unwrap_or(0) as usize).sum()
}

fn an_import_resumes_by_block(mut world: World) {
    let proxy = (world.kind != Kind::Local).then(|| world.proxy(|_| Action::Pass));
    let sent = || match &proxy {
        Some(proxy) => {
            proxy.passed().iter().filter(|seen| seen.is_chunk()).map(|seen| seen.length).sum()
        }
        None => written(&world, "store/.drivelift/staged"),
    };
    for (seed, name, signal, code) in
        [(1, "a", "KILL", None), (2, "counted", "INT", Some(130)), (3, "c.vhd", "KILL", None)]
    {
        let data = random_bytes(seed, LENGTH);
        world.write(&format!("src{seed}/{name}"), &data);
        world.put(name, "old");
        world.ok(&format!("prepare src{seed} --drive drive{seed} --to BOX --no-seal"));
        if name == "counted" {
            world.use_counted_ids("drive2");
        }
        let (import, before) = (format!("import drive{seed} STORE"), sent());
        let slow = world.start(&format!("{import} --bwlimit 16MiB --concurrency 1"));
        wait_until(|| sent() - before >= 12 * MIB);
        if cfg!(unix) {
            assert_eq!(slow.signal(signal).code, code);
        } else {
            slow.signal("KILL");
        }

        let again = world.ok(&import);
        assert!(again.count("bytes_transferred") <= LENGTH - 8 * MIB, "{again:?}");
        let renamed = world.blob_path(name).renamed(2).unwrap();
        assert!(world.contents()[renamed.name()] == data);
    }
    assert_eq!(world.names().len(), 6);
}

fn an_export_resumes_by_block(world: World) {
    world.write("src/a", random_bytes(1, LENGTH));
    world.ok("prepare src --drive first --to BOX");
    world.ok("import first STORE");
    let slow = world.start("export STORE BOX --drive drive --bwlimit 16MiB");
    wait_until(|| written(&world, "drive/BOX") >= 16 * MIB);
    slow.signal("KILL");
    assert!(!world.path("drive/DriveManifest.xml").exists());

    // A power cut could have lost what was written but not synced.
    world.flip("drive/BOX/a", 7);
    assert!(world.ok("export STORE BOX --drive drive").count("bytes_transferred") < LENGTH);
    assert!(world.files("drive/BOX") == world.files("src"));
}

fn a_partly_failed_import_keeps_its_names(world: World) {
    for name in ["a", "b", "c"] {
        world.write(&format!("src/{name}"), name);
        world.put(name, "old");
    }
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world.flip("drive/BOX/b", 0);
    world.run("import drive STORE").exits(1);
    world.flip("drive/BOX/b", 0);
    // The state alone must not be believed.
    world.block_on(world.backend().delete(&world.blob_path("c (2)"), &Default::default())).unwrap();
    assert_eq!(world.ok("import drive STORE").count("bytes_transferred"), 2);
    assert_eq!(world.names(), ["a", "a (2)", "b", "b (2)", "c", "c (2)"]);
}

#[test]
fn prepare_resumes_by_block_and_survives_a_lost_journal() {
    let world = World::local();
    world.write("src/a", random_bytes(1, 256 * MIB));
    for (drive, signal) in [("killed", "KILL"), ("stopped", "INT"), ("forgetful", "KILL")] {
        let prepare = format!("prepare src --drive {drive} --to box");
        let slow = world.start(&format!("{prepare} --memory 8MiB"));
        wait_until(|| written(&world, &format!("{drive}/box")) >= 32 * MIB);
        slow.signal(if cfg!(unix) { signal } else { "KILL" });
        if drive == "forgetful" {
            world.remove("forgetful/.drivelift");
        }
        assert_eq!(
            world.ok(&prepare).count("bytes_transferred") == 256 * MIB,
            drive == "forgetful"
        );
        world.assert_same_files("src", &format!("{drive}/box"));
        assert_eq!(world.ok(&format!("verify {drive}")).count("blobs"), 1);
        world.remove(drive);
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn one_job_cannot_run_twice_at_once_and_damaged_state_costs_only_time() {
    let world = World::local();
    world.write("drive/a", random_bytes(1, 8 * MIB));
    world.ok("prepare --in-place --drive drive --to BOX");
    let slow = world.start("import drive STORE --state-dir state --bwlimit 1000");
    wait_until(|| world.path("store/BOX").exists());
    world.run("import drive STORE --state-dir state").exits(2).says("another drivelift");
    slow.signal("TERM").exits(130);

    world.shell(
        "for file in state/*.db; do echo this is no longer a database of any kind > $file; done",
    );
    world.ok("import drive STORE --state-dir state");
    assert!(world.files("state").is_empty() && world.names() == ["a"]);
}
