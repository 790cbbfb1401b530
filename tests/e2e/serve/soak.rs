//! `serve` under races, kills and crowds, at a length that only `cargo xtask soak` has time for.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use transfer_engine::backend::{Conditions, Target};

use super::exactness::launched_by;
use crate::support::*;

#[test]
#[ignore = "needs the Python SDK"]
fn no_read_that_races_put_page_is_mixed() {
    for _ in 0..4 {
        World::new(Kind::Served)
            .python("import exactness; exactness.reads_that_race_put_page(5000)");
    }
}

/// Half of the kills come as the blob's file begins to change, and half at any moment of the write.
#[test]
#[ignore = "takes long"]
fn no_kill_during_put_page_leaves_a_mixed_blob() {
    const LENGTH: usize = 4 * MIB;
    const KILLS: u8 = 200;
    let mut world = World::new(Kind::Served);
    let write = |world: &World, byte: u8| {
        let (store, path) = (world.backend(), world.blob_path("pages"));
        let data = Some(vec![byte; LENGTH].into());
        world.block_on(store.write_pages(&path, 0..LENGTH as u64, data, &Conditions::default()))
    };
    world.put("other", "");
    let (store, target) = (world.backend(), Target::new(world.blob_path("pages")));
    world.block_on(store.service().unwrap().create_page_blob(&target, LENGTH as u64)).unwrap();
    let start = Instant::now();
    write(&world, 255).unwrap();
    let usual_time = start.elapsed();

    let mut random = fastrand::Rng::with_seed(soak_setting("SEED", 1));
    let (mut old, mut torn_files, mut undone) = (255, 0, 0);
    for new in 1..=KILLS {
        let mut server = world.server.take().unwrap();
        let file = File::open(world.path("store/BOX/pages")).unwrap();
        let was_answered = std::thread::scope(|scope| {
            let writer = scope.spawn(|| write(&world, new).is_ok());
            if new % 2 == 0 {
                let mut first = [old];
                while first != [new] && !writer.is_finished() {
                    file.read_exact_at(&mut first, 0).unwrap();
                }
            } else {
                std::thread::sleep(Duration::mul_f64(usual_time, random.f64()));
            }
            server.send("KILL");
            writer.join().unwrap()
        });
        server.wait();
        torn_files += u32::from(only_byte_of(&world.files("store/BOX")["pages"]).is_none());

        world.serve("");
        let found = only_byte_of(&world.contents()["pages"]).expect("the blob is mixed");
        assert!(found == new || (found == old && !was_answered), "{old}, {new}: {found}");
        undone += u32::from(found == old);
        old = found;
    }
    println!("of {KILLS} kills, {torn_files} tore the file and {undone} left the old pages");
    assert!(torn_files > 0 && undone > 0, "the kills have missed");
}

fn only_byte_of(bytes: &[u8]) -> Option<u8> {
    bytes.iter().all(|byte| *byte == bytes[0]).then(|| bytes[0])
}

#[test]
#[ignore = "needs the Python SDK"]
fn every_limit_holds_under_a_cap_on_memory() {
    let trials = [
        "longest_bodies",
        "longest_batches",
        "longest_blobs",
        "longest_commits",
        "most_staged_blocks",
        "longest_listings",
        "stalled_downloads_and_copies",
        "most_leases",
    ];
    for trial in trials {
        let mut world = World::local();
        world.serve_by(launched_by(&format!("prlimit --core=0 --data={}", 1 << 30)), "");
        world.python(&format!("import limits; limits.{trial}()"));
        let server = world.server.take().unwrap();
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
        println!("{trial}: {}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap());
        server.signal("TERM").exits(0);
    }
}
