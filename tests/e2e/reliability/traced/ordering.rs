//! A kill leaves the page cache intact and a power cut does not. So the order of writes, syncs and
//! renames is checked on a trace.

use super::trace::{Call, Trace};
use crate::support::*;

#[test]
#[ignore = "needs strace"]
fn data_is_durable_before_it_is_named_and_names_before_success() {
    check_every_job(&World::local());
}

/// Before Linux 5.8, `syncfs` reports no lost write.
#[test]
#[ignore = "needs strace"]
fn an_old_kernel_gets_a_sync_for_each_file() {
    let mut world = World::local();
    world.launcher = vec!["setarch".into(), "--uname-2.6".into()];
    check_every_job(&world);

    let trace = Trace::of(&world, "prepare src --drive more --to box --no-seal");
    assert!(!world.text("trace").contains("syncfs"));
    assert!((101..150).contains(&trace.sync_count()), "{} syncs", trace.sync_count());
}

fn check_every_job(world: &World) {
    (0..100).for_each(|n| world.write(&format!("src/{}/{n}.txt", n % 3), "x"));
    world.write("src/long", random_bytes(1, 9 * MIB));

    for (line, drive) in [
        ("prepare src --drive drive --to box", "/drive/"),
        ("import drive store", ""),
        ("export store --drive back", "/back/"),
    ] {
        let trace = Trace::of(world, line);
        if drive.is_empty() {
            let renames = trace.durable_renames("/store/box/");
            assert_eq!(renames.len(), 101);
            for rename in renames {
                // The blob's record is written after its data, and is durable before the rename.
                let record = trace
                    .writes()
                    .rfind(|call| call.path.contains("catalog.db") && call.ended < rename.began)
                    .unwrap();
                assert!(record.began > trace.last_write(&rename.path));
                trace.assert_synced(&record.path, record.ended, rename.began);
            }
            continue;
        }
        let [manifest] = trace.durable_renames("DriveManifest.xml")[..] else {
            panic!("not one manifest")
        };
        assert!(trace.durable_writes(&format!("{drive}box/"), manifest.began) > 100);
        assert!(trace.durable_writes("DriveManifest.files/", manifest.began) > 0);
    }

    world.flip("drive/box/long", 0);
    let trace = Trace::of(world, "repair drive drive --source src");
    assert!(trace.durable_writes("/drive/box/", trace.report_after(0)) > 0);
}

#[test]
#[ignore = "needs strace"]
fn a_201_follows_the_syncs_of_all_that_its_request_wrote() {
    let mut world = World::local();
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.write("src/short", "x");
    world.ok("prepare src --drive drive --to box");
    world.serve_traced(&Trace::options());
    world.ok("import drive STORE --concurrency 1");
    world.server.take().unwrap().signal("TERM").exits(0);
    wait_until(|| String::from_utf8_lossy(&world.read("trace")).contains("summary"));

    let trace = Trace::read(&world);
    assert_eq!(trace.durable_renames("/store/box/").len(), 2);
    let is_checked = |call: &&Call| {
        ["/staged/", "/tmp/", "/catalog.db-wal"]
            .iter()
            .any(|own| call.path.contains(&format!(".drivelift{own}")))
    };
    let check = |write: &&Call| {
        trace.assert_synced(&write.path, write.ended, trace.report_after(write.ended))
    };
    assert!(trace.writes().filter(is_checked).inspect(check).count() > 4);
}
