//! A shipment: many drives on one dock, imported in any order.

mod dock;
mod importing;
mod since;
mod status;

use crate::support::*;

/// It takes three of the files of [`with_files`].
const SHIP: &str = "prepare src --to BOX --drive dock --drive-size 4MiB --shipment record";

fn names(run: &Output, outcome: &str) -> Vec<String> {
    let name = |blob: &serde_json::Value| {
        let (_, name) = blob["name"].as_str().unwrap().split_once('/').unwrap();
        name.to_owned()
    };
    run.blobs(outcome).iter().map(name).collect()
}

fn with_files(world: World, count: u64) -> World {
    (0..count).for_each(|n| world.write(&format!("src/{n}"), random_bytes(n, MIB)));
    world
}

/// Runs a command that fills the disk in the dock, and moves that disk to `shelf`.
fn fill(world: &World, command: &str, shelf: &str) -> Output {
    let run = world.run(command);
    world.rename("dock", shelf);
    run
}

/// Eight files, on the drives `d1`, `d2` and `d3`.
fn with_three_drives(world: World) -> World {
    let world = with_files(world, 8);
    for (drive, code) in [("d1", 1), ("d2", 1), ("d3", 0)] {
        fill(&world, SHIP, drive).exits(code);
    }
    world
}

/// Writes a file with a time that it has not had, however coarse the clock is.
fn edit(world: &World, path: &str, bytes: impl AsRef<[u8]>) {
    let before = world.path(path).exists().then(|| world.modified(path));
    world.write(path, bytes);
    if let Some(before) = before {
        world.set_modified(path, before + std::time::Duration::from_secs(10));
    }
}

/// The numbers of the drives that a job says are still needed.
fn missing_drives(run: &Output) -> Vec<u64> {
    let summary = run.summary();
    let drives = summary["shipments"][0]["drives"].as_array().unwrap().iter();
    drives.filter(|it| it["missing"] != 0).map(|it| it["number"].as_u64().unwrap()).collect()
}

fn texts(world: &World) -> Vec<String> {
    let line = |(name, bytes)| format!("{name}: {}", String::from_utf8(bytes).unwrap());
    world.contents().into_iter().map(line).collect()
}
