//! Plays random histories on the same sources, drives and store, and checks each step by a model.
//!
//! A step is something that a user does to files (`edits`), or a job that may be disturbed
//! (`jobs`). The model (`model`) knows only files, manifests and exit statuses. A seed fixes a
//! history's steps, though not the timing of threads.

mod edits;
mod jobs;
mod model;
mod run;
mod seal;
mod snapshot;
mod tree;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use manifest_core::Disposition;
use transfer_engine::DiskType;

use self::model::Model;
use self::snapshot::Snapshot;
use crate::{World, soak_setting};

const STEPS_PER_HISTORY: u64 = 50;
const USUAL_STEPS: u64 = 2000;
const SOURCES: [&str; 2] = ["s0", "s1"];
const MAX_DRIVES: usize = 3;

#[test]
fn no_history_loses_data_or_exits_0_with_work_undone() {
    let histories = soak_setting("STEPS", USUAL_STEPS).div_ceil(STEPS_PER_HISTORY);
    let first_seed = soak_setting("SEED", 1);
    let mut tally = Tally::new();
    for seed in first_seed..first_seed + histories {
        History::new(seed, &World::new(), &mut tally).play();
    }
    println!("{} steps in {histories} histories: {tally:#?}", histories * STEPS_PER_HISTORY);
    // A few histories, as in the replay of a failure, need not have every kind of step.
    if histories * STEPS_PER_HISTORY >= USUAL_STEPS {
        check_coverage(&tally);
    }
}

/// The model checks little of a job that fails, and nothing of a fault that never strikes.
fn check_coverage(tally: &Tally) {
    let count = |start: &str| {
        tally
            .iter()
            .filter(|(kind, _)| kind.starts_with(start))
            .map(|(_, count)| count)
            .sum::<u64>()
    };
    for job in ["prepare", "prepare in place", "import", "export", "repair drive", "seal", "remove"]
    {
        let (all, good) = (count(&format!("{job}: ")), count(&format!("{job}: exit 0")));
        assert!(good > 0 && good >= all / 10, "{job} succeeded in {good} of {all} runs");
        assert!(count(&format!("{job}: killed")) > 0, "{job} was never killed");
    }
    let faults = ["Interrupt", "Error", "Full", "Pause"].map(|effect| format!("{effect} strikes"));
    let others = [
        "verify: exit 0",
        "verify: exit 1",
        "heal: exit 0",
        "spoil a sector",
        "rot state",
        "delete a manifest",
        "make a link",
        "make an empty folder",
        "change a mode",
        "compare the tree",
    ];
    for kind in faults.iter().map(String::as_str).chain(others) {
        assert!(count(kind) > 0, "no step was of the kind {kind:?}");
    }
}

/// How often each kind of step came, and how it ended.
type Tally = BTreeMap<String, u64>;

struct History<'a> {
    seed: u64,
    world: &'a World,
    disk_type: DiskType,
    random: Rng,
    model: Model,
    drives: Vec<String>,
    /// Whether some files have two blocks. If not, the drives are small, so that they still fill.
    has_long_files: bool,
    /// What `prepare` is given.
    disposition: Disposition,
    /// The drives on which a job that may have been replacing the seal did not end well.
    unfinished_seals: BTreeSet<String>,
    steps: Vec<String>,
    tally: &'a mut Tally,
}

impl<'a> History<'a> {
    fn new(seed: u64, world: &'a World, tally: &'a mut Tally) -> Self {
        for folder in ["s0", "s1", "d0", "back", "store/box"] {
            world.make_folder(folder);
        }
        Self {
            seed,
            world,
            disk_type: if seed.is_multiple_of(3) { DiskType::Spinning } else { DiskType::Solid },
            random: Rng::with_seed(seed),
            model: Model::default(),
            drives: vec!["d0".into()],
            has_long_files: seed.is_multiple_of(32),
            disposition: ["rename", "overwrite", "rename", "no-overwrite", "rename"]
                [seed as usize % 5]
                .parse()
                .unwrap(),
            unfinished_seals: BTreeSet::new(),
            steps: Vec::new(),
            tally,
        }
    }

    fn play(mut self) {
        for source in SOURCES.repeat(3) {
            self.write_source_file(source);
        }
        for _ in 0..STEPS_PER_HISTORY {
            match self.random.u32(..127) {
                0..20 => {
                    let source = self.pick(&SOURCES);
                    self.change_source(source);
                }
                20..28 => self.change_drive_file(),
                28..30 => self.rot_stored_blob(),
                30..35 => self.damage_state(),
                35..37 => self.lose_manifest(),
                37..40 => self.add_drive(),
                40..68 => self.prepare(),
                68..74 => self.prepare_in_place(),
                74..82 => self.import(),
                82..89 => self.export(),
                89..93 => self.verify(),
                93..100 => self.repair_drive(),
                100..106 => self.seal(),
                106..112 => self.heal(),
                112..117 => self.remove(),
                _ => self.change_tree(),
            }
        }
        self.finish();
    }

    fn add_drive(&mut self) {
        if self.drives.len() < MAX_DRIVES {
            let drive = format!("d{}", self.drives.len());
            self.world.make_folder(&drive);
            self.note("add a drive", &drive);
            self.drives.push(drive);
        }
    }

    /// The drives of the set, and the one that only exports go to.
    fn all_drives(&self) -> Vec<String> {
        [&self.drives[..], &["back".into()]].concat()
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::of(self.world, &self.all_drives())
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn note(&mut self, kind: &str, details: &str) {
        *self.tally.entry(kind.to_owned()).or_default() += 1;
        self.steps.push(format!("{kind}: {details}"));
    }
}

impl Drop for History<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("The history of seed {}:\n{}", self.seed, self.steps.join("\n"));
        }
    }
}
