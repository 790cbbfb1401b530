//! Disturbs a job at each of its steps in turn. The same job must then finish the work.

use std::collections::BTreeMap;

use transfer_engine::base::disk::system::faults::Step;
use transfer_engine::{
    DiskType, Disposal, DriveSet, Export, Import, JobError, JobOptions, Prepare, RepairDrive,
    Report, Seal, SealOptions, Status, Verify,
};

use crate::disturb::{Disturbance, Effect, Ending, run};
use crate::{World, random_bytes};

const CHANGES: &[Step] = &[Step::Create, Step::Write, Step::Sync, Step::Rename, Step::Remove];
const CHANGES_AND_COMMITS: &[Step] =
    &[Step::Create, Step::Write, Step::Rename, Step::Remove, Step::Commit];

type Job = std::pin::Pin<Box<dyn Future<Output = Result<Report, JobError>>>>;
type Start = fn(&World, JobOptions) -> Result<Job, JobError>;

fn attempt(world: &World, start: Start, disturbance: Option<Disturbance>) -> Ending {
    run(DiskType::Solid, disturbance, |options| start(world, options), || {})
}

/// `check` gets the world after the job has succeeded, at once or in a second run.
fn at_every_step(set_up: fn(&World), start: Start, check: fn(&World)) {
    for (effect, steps) in [
        (Effect::Kill, CHANGES_AND_COMMITS),
        (Effect::Error, CHANGES),
        (Effect::Full, &[Step::Write, Step::Create]),
    ] {
        for nth in 1.. {
            let world = World::new();
            set_up(&world);
            let disturbance = Disturbance { effect, steps, nth };
            println!("{disturbance:?}");
            let ending = attempt(&world, start, Some(disturbance));
            if ending.code != Some(0) {
                attempt(&world, start, None).exits(0);
            }
            check(&world);
            if !ending.has_struck {
                assert!(nth > 3, "the job takes no step that the hook sees");
                break;
            }
        }
    }
}

fn prepare(world: &World, options: JobOptions) -> Result<Job, JobError> {
    let job = Prepare::new([world.source("src", "box")], DriveSet::new([world.path("drive")]));
    Ok(Box::pin(job.prune(Disposal::Delete).run(options)))
}

fn import(world: &World, options: JobOptions) -> Result<Job, JobError> {
    let job = Import::new([world.drive("drive")?], world.store()?).state_dir(world.path("state"));
    Ok(Box::pin(job.run(options)))
}

fn repair(world: &World, options: JobOptions) -> Result<Job, JobError> {
    Ok(Box::pin(RepairDrive::from_seal(world.drive("drive")?).run(options)))
}

fn sources(world: &World) {
    for (seed, name) in [(1, "a"), (2, "dir/b.txt"), (3, "gone")] {
        world.write(&format!("src/{name}"), random_bytes(seed, 6000));
    }
}

fn prepared(world: &World) {
    sources(world);
    attempt(world, prepare, None).exits(0);
}

/// The drive lists just the source's files, and its seal is whole and current.
fn check_drive(world: &World) {
    let verify: Start =
        |world, options| Ok(Box::pin(Verify::new(world.drive("drive")?).run(options)));
    let ending = attempt(world, verify, None).exits(0);
    assert!(!ending.news.iter().any(|news| news.contains("stale")), "{:?}", ending.news);
    world.check_sums("drive");
    attempt(world, import, None).exits(0);
    check_store(world);
}

fn check_store(world: &World) {
    let names = |files: &BTreeMap<String, _>| Vec::from_iter(files.keys().cloned());
    let (stored, sent) = (world.files("store/box"), world.files("src"));
    assert!(stored == sent, "{:?} and {:?}", names(&stored), names(&sent));
}

#[test]
fn a_first_prepare() {
    at_every_step(sources, prepare, check_drive);
}

#[test]
fn a_prepare_that_adds_replaces_and_prunes() {
    let set_up = |world: &World| {
        prepared(world);
        world.write("src/a", "edited");
        world.write("src/new", "new");
        world.remove("src/gone");
    };
    at_every_step(set_up, prepare, check_drive);
}

#[test]
fn a_further_drive_of_a_shipment() {
    fn ship(world: &World, drive: &str, options: JobOptions) -> Result<Job, JobError> {
        let drives = DriveSet::new([world.path(drive)]).shipment(world.path("shipment"));
        Ok(Box::pin(Prepare::new([world.source("src", "box")], drives).run(options)))
    }
    let set_up = |world: &World| {
        sources(world);
        attempt(world, |world, options| ship(world, "first", options), None).exits(0);
        world.write("src/a", "edited");
        world.remove("src/gone");
    };
    let check = |world: &World| {
        let import: Start = |world, options| {
            let drives = [world.drive("drive")?, world.drive("first")?];
            Ok(Box::pin(Import::new(drives, world.store()?).prune(true).run(options)))
        };
        attempt(world, import, None).exits(0);
        check_store(world);
        let status: Start = |world, options| {
            let job = Status::new([]).shipment(world.path("shipment"));
            Ok(Box::pin(job.source(world.path("src")).run(options)))
        };
        let report = attempt(world, status, None).exits(0).report.unwrap();
        assert_eq!(Vec::from_iter(report.shipments[0].drives.iter().map(|it| it.blobs)), [3, 1]);
    };
    at_every_step(set_up, |world, options| ship(world, "drive", options), check);
}

#[test]
fn an_import() {
    at_every_step(prepared, import, check_store);
}

#[test]
fn an_export() {
    let set_up = |world: &World| {
        prepared(world);
        attempt(world, import, None).exits(0);
        world.remove("drive");
    };
    let export: Start = |world, options| {
        Ok(Box::pin(Export::new(world.store()?, DriveSet::new([world.path("drive")])).run(options)))
    };
    at_every_step(set_up, export, check_drive);
}

#[test]
fn a_repair_from_the_seal() {
    let set_up = |world: &World| {
        prepared(world);
        world.rot("drive/box/a", 5000);
        world.remove("drive/DriveManifest.xml");
    };

    at_every_step(set_up, repair, check_drive);
}

#[test]
fn a_seal_after_a_kill_between_renames_heals_the_manifest_that_it_sealed() {
    let seal: Start = |world, options| {
        Ok(Box::pin(Seal::new([world.drive("drive")?], SealOptions::default()).run(options)))
    };
    for nth in 1..=3 {
        let world = World::new();
        prepared(&world);
        world.write("src/new", "new");
        let kill = Disturbance { effect: Effect::Kill, steps: &[Step::Rename], nth };
        assert!(attempt(&world, prepare, Some(kill)).has_struck);
        attempt(&world, seal, None).exits(0);
        let sealed = world.text("drive/DriveManifest.xml");
        world.rot("drive/DriveManifest.xml", 50);
        attempt(&world, repair, None).exits(0);
        assert_eq!(world.text("drive/DriveManifest.xml"), sealed, "rename {nth}");
    }
}
