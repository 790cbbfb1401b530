//! Copies of a drive, and the spare of a shipment.

mod copies;
mod folding;
mod rebuilding;

use crate::support::*;

/// With so little memory, a spare has pieces of 1 MiB.
const SMALL_PIECES: &str = "--memory 8MiB";
const PIECES: &str = "spare/DriveSpare.files/pieces/000";

/// The drives `d1` to `d3`, of about 3, 6 and 2 MB, from the sources `s1` to `s3`.
fn with_three_drives(flags: &str) -> World {
    let world = World::local();
    for (number, lengths) in
        [(1, &[2_000_000, 1_000_000][..]), (2, &[5_000_000, 900_000]), (3, &[2_000_000])]
    {
        for (index, &length) in (0..).zip(lengths) {
            world.write(
                &format!("s{number}/long{index}"),
                random_bytes(10 * number + index, length),
            );
        }
        world.write(&format!("s{number}/dir/short.txt"), format!("short {number}"));
        ship(&world, number, flags).exits(0);
    }
    world
}

fn ship(world: &World, number: u64, flags: &str) -> Output {
    let to = format!("--to BOX/s{number} --drive d{number} --drive-id D{number}");
    world.run(&format!("prepare s{number} {to} --shipment record {SMALL_PIECES} {flags}"))
}

#[track_caller]
fn assert_same_drive(world: &World, rebuilt: &str, original: &str) {
    let (rebuilt, original) = (world.shipped(rebuilt), world.shipped(original));
    assert_eq!(Vec::from_iter(rebuilt.keys()), Vec::from_iter(original.keys()));
    for (path, bytes) in &original {
        assert!(rebuilt[path] == *bytes, "{path} differs");
    }
}

/// Rebuilds each of the three drives from the other two.
#[track_caller]
fn assert_each_is_rebuilt(world: &World) {
    for (lost, others) in [("d1", "d2 d3"), ("d2", "d3 d1"), ("d3", "d1 d2")] {
        world.ok(&format!("repair shipment spare {others} --onto new"));
        assert_same_drive(world, "new", lost);
        world.remove("new");
    }
}

/// Whether `status` says that the spare holds every drive as it is now.
fn is_covered(world: &World, paths: &str) -> bool {
    let summary = world.ok(&format!("status {paths}")).summary();
    summary["shipments"][0]["drives"].as_array().unwrap().iter().all(|it| it["folded"] == true)
}
