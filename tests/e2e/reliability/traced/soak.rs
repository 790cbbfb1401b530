//! Runs each job on each store under random faults. After every fault the guarantees must hold, and
//! a last, undisturbed run must give what one undisturbed run gives.
//!
//! A round's seed fixes its files, job, store and faults, though not the timing of threads.

use std::collections::BTreeMap;

use fastrand::Rng;
use transfer_engine::backend::Availability;

use super::faults::{Fault, run_under};
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Job {
    Prepare,
    Import,
    ImportOver,
    Export,
    Verify,
    RepairDrive,
    RepairImport,
}

const JOBS: [Job; 7] = [
    Job::Prepare,
    Job::Import,
    Job::ImportOver,
    Job::Export,
    Job::Verify,
    Job::RepairDrive,
    Job::RepairImport,
];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Store {
    Plain(Kind),
    /// S3 behind `serve`.
    Gateway,
}

/// Their number shares no factor with that of the jobs, so that seeds in a row try every pair.
const STORES: [Store; 5] = [
    Store::Plain(Kind::Local),
    Store::Plain(Kind::Azure),
    Store::Plain(Kind::S3),
    Store::Plain(Kind::Served),
    Store::Gateway,
];
/// Each job on three of the stores.
const FEWEST_ROUNDS: usize = 3 * JOBS.len();
const OLD: &[u8] = b"the older blob";

#[test]
#[ignore = "needs strace, Azurite and moto"]
fn soak() {
    let (wanted, first_seed) = (soak_setting("FAULTS", 0), soak_setting("SEED", 1));
    let (mut struck, mut rounds) = (BTreeMap::<Fault, u64>::new(), 0);
    while rounds < FEWEST_ROUNDS || struck.values().sum::<u64>() < wanted {
        Round::new(first_seed + rounds as u64)
            .play()
            .into_iter()
            .for_each(|fault| *struck.entry(fault).or_default() += 1);
        rounds += 1;
    }
    println!("{} faults struck in {rounds} rounds: {struck:?}", struck.values().sum::<u64>());
    assert!(struck.len() >= 7, "too few kinds of fault struck");
    assert!(struck.contains_key(&Fault::KillServer), "no server was killed amid a job");
}

struct Round {
    job: Job,
    world: World,
    random: Rng,
    files: BTreeMap<String, Vec<u8>>,
    /// The blobs that the store has before an import: a short one, a long one and an image.
    taken: [&'static str; 3],
}

impl Round {
    fn new(seed: u64) -> Self {
        let (job, store) = (JOBS[seed as usize % JOBS.len()], STORES[seed as usize % STORES.len()]);
        let world = match store {
            _ if job == Job::Prepare => World::local(),
            Store::Plain(kind) => World::new(kind),
            Store::Gateway => World::gateway_to("UNSIGNED_MOTO"),
        };
        let mut random = Rng::with_seed(seed);
        println!("seed {seed}: {job:?} on {store:?}");
        let count = if world.kind == Kind::Local { 24 } else { 5 };
        (0..count).for_each(|n| {
            world.write(&format!("src/{n}.txt"), random_bytes(seed + n, random.usize(..3000)))
        });
        world.write("src/long", random_bytes(seed, random.usize(5 * MIB..10 * MIB)));
        // No page blob can be written through to S3.
        let image = if store == Store::Gateway { "disk.img" } else { "disk.vhd" };
        let data = random_bytes(seed, 70_000);
        world.write_sparse(&format!("src/{image}"), 1 << 20, &[(512, &data), (900_000, b"x")]);
        Self { job, files: world.files("src"), world, random, taken: ["0.txt", "long", image] }
    }

    /// Brings the world to where the job starts, and returns its command.
    fn set_up(&mut self) -> String {
        let world = &self.world;
        world.ok("prepare src --drive drive --to BOX --drive-id D");
        if self.job == Job::RepairImport {
            // Otherwise the import would heal what is to be repaired.
            world.strip("drive");
        }
        if self.random.bool() && self.job != Job::Prepare {
            world.use_counted_ids("drive");
        }
        match self.job {
            Job::Prepare => {}
            Job::Import | Job::ImportOver | Job::RepairImport => {
                self.taken.iter().for_each(|name| world.put(name, OLD))
            }
            _ => drop(world.ok("import drive STORE")),
        }
        if matches!(self.job, Job::RepairDrive | Job::RepairImport) {
            for name in &self.taken[1..] {
                world.flip(&format!("drive/BOX/{name}"), 600);
            }
            world.remove("drive/BOX/0.txt");
        }
        match self.job {
            Job::Prepare => "prepare src --drive made --to BOX --drive-id D",
            Job::Import => "import drive STORE",
            Job::ImportOver if world.kind == Kind::S3 && self.random.bool() => {
                "import drive STORE --disposition overwrite --delta"
            }
            Job::ImportOver => "import drive STORE --disposition overwrite",
            Job::Export => {
                world.ok("export STORE BOX --drive undisturbed --drive-id D");
                "export STORE BOX --drive made --drive-id D"
            }
            Job::Verify => "verify drive --store STORE",
            Job::RepairDrive => "repair drive drive --store STORE",
            Job::RepairImport => {
                world.run("import drive STORE --log log.xml").exits(1);
                "repair import STORE --manifest drive --log log.xml --source src"
            }
        }
        .to_owned()
    }

    /// Returns the faults that struck.
    fn play(mut self) -> Vec<Fault> {
        let command = self.set_up() + ["", " --memory 8MiB"][self.random.usize(..2)];
        let proxy = (self.world.kind != Kind::Local).then(|| self.world.proxy(|_| Action::Pass));
        let mut faults = vec![
            Fault::KillAtCall,
            Fault::KillAtCall,
            Fault::InterruptAtCall,
            Fault::FullDisk,
            Fault::IoError,
        ];
        faults.extend(
            proxy.iter().flat_map(|_| [Fault::StoreCalls, Fault::StoreCalls, Fault::KillAtRequest]),
        );
        faults.extend(
            matches!(self.job, Job::Import | Job::ImportOver | Job::RepairDrive)
                .then_some(Fault::FlippedBit),
        );

        if self.world.server.is_some() {
            faults.extend([Fault::KillServer; 5]);
        }

        let (mut struck, mut is_done) = (Vec::new(), false);
        for _ in 0..6 {
            let fault = faults[self.random.usize(..faults.len())];
            let (output, has_struck) =
                run_under(fault, &mut self.world, proxy.as_ref(), &command, &mut self.random);
            println!("  {fault:?}: exit {:?}", output.code);
            struck.extend(has_struck.then_some(fault));
            proxy.as_ref().map(Proxy::passed);
            // After a summary of success, the same import would be a new job.
            is_done = output.stdout.lines().last().is_some_and(|last| {
                last.contains("\"failed\":0") && last.contains("\"stopped\":null")
            });
            self.check_guarantees();
            if is_done {
                break;
            }
        }
        if !is_done {
            self.world.ok(&command);
        }
        self.check_result();
        struck
    }

    /// What the store holds at the end of a job that writes to it.
    fn expected_blobs(&self) -> BTreeMap<String, Vec<u8>> {
        let mut blobs = self.files.clone();
        for name in
            self.taken.iter().filter(|_| matches!(self.job, Job::Import | Job::RepairImport))
        {
            let new = blobs.insert((*name).to_owned(), OLD.to_vec()).unwrap();
            blobs.insert(self.world.blob_path(name).renamed(2).unwrap().name().to_owned(), new);
        }
        blobs
    }

    fn check_guarantees(&self) {
        if self.world.path("made/DriveManifest.xml").exists() {
            self.world.ok("verify made");
        }
        if matches!(self.job, Job::Import | Job::ImportOver | Job::RepairImport) {
            let (expected, blobs) = (self.expected_blobs(), self.world.blobs());
            for (name, (blob, data)) in &blobs {
                let is_whole =
                    expected.get(name).unwrap_or_else(|| panic!("{name} is a duplicate")) == data;
                let is_old = data == OLD && self.taken.contains(&name.as_str());
                assert!(
                    is_whole || is_old || matches!(blob.availability, Availability::Incomplete(_)),
                    "{name} is visible but not whole"
                );
                assert!(
                    is_old
                        || !name.ends_with(".txt")
                        || blob
                            .attributes
                            .properties
                            .iter()
                            .any(|(_, value)| value == "text/plain")
                );
            }
            assert!(
                self.taken.iter().all(|name| blobs.contains_key(*name)),
                "an older blob is gone"
            );
        }
    }

    fn check_result(&self) {
        let world = &self.world;
        match self.job {
            Job::Prepare | Job::Export => {
                let reference = if self.job == Job::Prepare { "drive" } else { "undisturbed" };
                let [mut made, mut undisturbed] =
                    ["made", reference].map(|drive| world.manifest(drive));
                for blobs in [&mut made, &mut undisturbed] {
                    blobs.sort_by(|a, b| a.path.cmp(&b.path));
                }
                assert_eq!(made, undisturbed);
                assert!(world.files("made/BOX") == self.files);
                world.ok("verify made");
            }
            Job::Verify | Job::RepairDrive => assert!(world.files("drive/BOX") == self.files),
            Job::Import | Job::ImportOver | Job::RepairImport => {
                assert!(
                    world.contents() == self.expected_blobs(),
                    "the store has {:?}",
                    world.names()
                );
                assert!(
                    world
                        .blobs()
                        .values()
                        .all(|(blob, _)| blob.availability == Availability::Ready)
                );
            }
        }
    }
}
