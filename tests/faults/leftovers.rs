//! A killed job leaves files that no manifest lists. Deleting one takes proof that it is the job's.

use transfer_engine::base::disk::system::faults::Step;
use transfer_engine::{DiskType, Disposal, DriveSet, Filter, JobOptions, Prepare, Remove};

use crate::disturb::{Disturbance, Effect, Ending, run};
use crate::{MIB, World, random_bytes};

const LEFTOVER: &str = "drive/box/b";

fn prepare(world: &World) -> Prepare {
    Prepare::new([world.source("src", "box")], DriveSet::new([world.path("drive")]))
}

/// The copy of `b` is killed at this step, and `b` then leaves the source.
fn with_a_leftover(length: usize, steps: &'static [Step], nth: u32) -> World {
    let world = World::new();
    world.write("src/b", random_bytes(1, length));
    let kill = Some(Disturbance { effect: Effect::Kill, steps, nth });
    // With so little memory, one block is written at a time.
    let job = |options: JobOptions| Ok(prepare(&world).run(options.memory(8 << 20)));
    assert!(run(DiskType::Solid, kill, job, || {}).has_struck);
    assert!(world.path(LEFTOVER).exists());
    world.remove("src/b");
    world.write("src/a", "a");
    run(DiskType::Solid, None, |options| Ok(prepare(&world).run(options)), || {}).exits(0);
    world
}

/// A whole copy, one that is cut off after some blocks, and one that has no byte yet.
fn leftovers() -> impl Iterator<Item = World> {
    let kills: [(_, &[_], _); 3] =
        [(6000, &[Step::Rename], 1), (48 * MIB, &[Step::Write], 8), (6000, &[Step::Write], 2)];
    kills.into_iter().map(|(length, steps, nth)| with_a_leftover(length, steps, nth))
}

fn prune(world: &World) -> Ending {
    let job = prepare(world).prune(Disposal::Delete);
    run(DiskType::Solid, None, |options| Ok(job.run(options)), || {})
}

fn remove(world: &World) -> Ending {
    let filter = Filter::new(&["/box/b"], &[""; 0]).unwrap();
    let job = Remove::new(world.path("drive"), filter).disposal(Disposal::Delete);
    run(DiskType::Solid, None, |options| Ok(job.run(options)), || {})
}

#[test]
fn a_leftover_is_deleted() {
    for delete in [prune, remove] {
        for world in leftovers() {
            delete(&world).exits(0);
            assert!(!world.path(LEFTOVER).exists());
        }
    }
}

#[test]
fn a_users_file_in_its_place_is_not() {
    for delete in [prune, remove] {
        for world in leftovers() {
            let own = random_bytes(2, 6000);
            world.write(LEFTOVER, &own);
            let ending = delete(&world).exits(1);
            assert!(world.files("drive").get("box/b") == Some(&own), "{:?}", ending.news);
            assert!(ending.news.iter().any(|news| news.contains("is not deleted")));
            delete(&world);
            assert_eq!(world.read(LEFTOVER), own);
        }
    }
}
