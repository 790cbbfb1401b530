//! After Ctrl-C or `kill -9`, the same command finishes the job.
//!
//! Jobs without a server are stopped at a counted step, in `tests/faults`.

use crate::support::*;

const LENGTH: usize = 40 * MIB;

on_every_store!(a_partly_failed_import_keeps_its_names);
on_every_server!(an_import_resumes_by_block, an_export_resumes_by_block);

/// Starts a job that cannot end, since the store is busy for each request that `is_late`.
fn stalled(
    world: &World,
    proxy: &Proxy,
    line: &str,
    mut is_late: impl FnMut(&Seen) -> bool + Send + 'static,
) -> Running {
    let before = proxy.disturbed();
    proxy.set_rule(
        move |seen| {
            if is_late(seen) { Action::error(503, "ServerBusy") } else { Action::Pass }
        },
    );
    let mut job = world.start(&format!("{line} --concurrency 1 --retries 1000"));
    wait_until(|| proxy.disturbed() > before || job.has_ended());
    assert!(!job.has_ended(), "{:?}", job.wait());
    job
}

fn an_import_resumes_by_block(mut world: World) {
    let proxy = world.proxy(|_| Action::Pass);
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
        let (import, mut sent) = (format!("import drive{seed} STORE"), 0);
        let slow = stalled(&world, &proxy, &format!("{import} --memory 8MiB"), move |seen| {
            let is_late = sent >= 16 * MIB;
            sent += seen.length;
            is_late
        });
        if cfg!(unix) {
            assert_eq!(slow.signal(signal).code, code);
        } else {
            slow.signal("KILL");
        }

        proxy.set_rule(|_| Action::Pass);
        let again = world.ok(&import);
        assert!(again.count("bytes_transferred") <= LENGTH - 8 * MIB, "{again:?}");
        let renamed = world.blob_path(name).renamed(2).unwrap();
        assert!(world.contents()[renamed.name()] == data);
    }
    assert_eq!(world.names().len(), 6);
}

fn an_export_resumes_by_block(mut world: World) {
    world.write("src/a", random_bytes(1, LENGTH));
    world.ok("prepare src --drive first --to BOX");
    world.ok("import first STORE");
    let proxy = world.proxy(|_| Action::Pass);
    let late_block = format!("bytes={}-", 24 * MIB);
    // With so little memory, a block is fetched only after the one before has been written.
    let slow =
        stalled(&world, &proxy, "export STORE BOX --drive drive --memory 8MiB", move |seen| {
            seen.header("range").is_some_and(|range| range.starts_with(&late_block))
        });
    slow.signal("KILL");
    assert!(!world.path("drive/DriveManifest.xml").exists());

    proxy.set_rule(|_| Action::Pass);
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
