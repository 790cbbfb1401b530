//! A job that is stopped in the middle of a long file goes on from there.

use transfer_engine::base::disk::system::faults::Step;
use transfer_engine::{DiskType, DriveSet, Export, Import, JobError, JobOptions, Prepare, Report};

use crate::disturb::{Disturbance, Effect, run};
use crate::{MIB, World, random_bytes};

const LENGTH: u64 = 48 * MIB as u64;

fn with_a_long_file(name: &str) -> World {
    let world = World::new();
    world.write(&format!("src/{name}"), random_bytes(1, LENGTH as usize));
    world
}

/// Stops the job halfway, and returns how many bytes it moves when it is run again.
fn moved_after<Job: Future<Output = Result<Report, JobError>>>(
    effect: Effect,
    job: impl Fn(JobOptions) -> Result<Job, JobError> + Sync,
    meanwhile: impl FnOnce(),
) -> u64 {
    let halfway = Disturbance { effect, steps: &[Step::Write], nth: 8 };
    // With so little memory, one block is written at a time.
    let stopped =
        run(DiskType::Solid, Some(halfway), |options| job(options.memory(8 << 20)), || {});
    assert!(stopped.has_struck && stopped.code != Some(0), "{stopped:?}");
    meanwhile();
    run(DiskType::Solid, None, &job, || {}).exits(0).bytes_transferred
}

fn prepare(world: &World) -> Prepare {
    Prepare::new([world.source("src", "box")], DriveSet::new([world.path("drive")]))
}

fn import(world: &World) -> Result<Import, JobError> {
    Ok(Import::new([world.drive("drive")?], world.store()?).state_dir(world.path("state")))
}

#[test]
fn prepare_resumes_by_block_and_survives_a_lost_ledger() {
    for (effect, is_forgetful) in
        [(Effect::Kill, false), (Effect::Interrupt, false), (Effect::Kill, true)]
    {
        let world = with_a_long_file("a");
        let forget = || {
            if is_forgetful {
                world.remove("drive/.drivelift");
            }
        };
        let moved = moved_after(effect, |options| Ok(prepare(&world).run(options)), forget);
        assert!(moved > 0 && (moved == LENGTH) == is_forgetful, "{effect:?}: {moved}");
        world.assert_same_files("src", "drive/box");
    }
}

#[test]
fn an_import_and_an_export_resume_by_block() {
    for (name, effect) in [("a", Effect::Kill), ("a", Effect::Interrupt), ("a.vhd", Effect::Kill)] {
        let world = with_a_long_file(name);
        run(DiskType::Solid, None, |options| Ok(prepare(&world).run(options)), || {}).exits(0);
        let moved = moved_after(effect, |options| Ok(import(&world)?.run(options)), || {});
        assert!((1..=LENGTH - 8 * MIB as u64).contains(&moved), "{name}, {effect:?}: {moved}");

        let back = || DriveSet::new([world.path("back")]);
        let export = |options| Ok(Export::new(world.store()?, back()).run(options));
        // A power cut could have lost what was written but not synced.
        let moved = moved_after(effect, export, || world.flip(&format!("back/box/{name}"), 7));
        assert!((1..LENGTH).contains(&moved), "{name}, {effect:?}: {moved}");
        world.assert_same_files("src", "back/box");
    }
}
