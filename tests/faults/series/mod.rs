//! Plays random histories of a shipment, and checks each step by a model.
//!
//! A sender changes two sources and ships them on one dock (`sender`). A recipient imports the drives
//! shuffled, repeated and with gaps, and writes blobs of their own (`recipient`). The model knows
//! only files and exit statuses.

mod recipient;
mod sender;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use transfer_engine::{DiskType, JobError, JobOptions, Report};

use crate::disturb::{Disturbance, Ending, random_disturbance, run};
use crate::{World, soak_setting};

const STEPS_PER_HISTORY: u64 = 50;
const USUAL_STEPS: u64 = 500;
const SOURCES: [&str; 2] = ["s0", "s1"];

/// A file's bytes, or a link's target after an arrow.
type Files = BTreeMap<String, Vec<u8>>;
type Tally = BTreeMap<String, u64>;

#[test]
fn no_order_of_imports_loses_data_and_no_status_is_wrong() {
    let histories = soak_setting("STEPS", USUAL_STEPS).div_ceil(STEPS_PER_HISTORY);
    let first_seed = soak_setting("SEED", 1);
    let mut tally = Tally::new();
    for seed in first_seed..first_seed + histories {
        Series::new(seed, &World::new(), &mut tally).play();
    }
    println!("{} steps in {histories} histories: {tally:#?}", histories * STEPS_PER_HISTORY);
    if histories * STEPS_PER_HISTORY < USUAL_STEPS {
        return;
    }
    let endings = ["prepare", "import", "status of a source", "status of the store"]
        .into_iter()
        .flat_map(|job| [format!("{job}: exit 0"), format!("{job}: exit 1")]);
    let others = ["prepare: killed", "import: killed", "lose a drive", "erase", "rot", "shuffle"];
    for kind in endings.chain(others.map(String::from)) {
        assert!(tally.contains_key(&kind), "no step was of the kind {kind:?}");
    }
}

struct Series<'a> {
    seed: u64,
    world: &'a World,
    random: Rng,
    /// The disks that have been filled, and are not lost. The last is in the dock.
    drives: Vec<String>,
    disks_used: usize,
    /// What each source had when it was last shipped whole.
    shipped: BTreeMap<&'static str, Files>,
    /// The sources of the jobs that have left something.
    unfinished: BTreeSet<&'static [&'static str]>,
    /// Shipped files that nothing may replace or prune, since they have rotted or been erased.
    kept: Vec<(String, Vec<u8>)>,
    /// The bytes that each name has had, to go back to.
    former: Vec<(String, Vec<u8>)>,
    /// The names that may stand for more than one file.
    crowded: BTreeSet<String>,
    /// Set once a lost drive has taken files with it for good.
    has_lost_files: bool,
    has_unsealed_drive: bool,
    /// What the recipient has written into the store.
    recipients: Files,
    steps: Vec<String>,
    tally: &'a mut Tally,
}

impl<'a> Series<'a> {
    fn new(seed: u64, world: &'a World, tally: &'a mut Tally) -> Self {
        for folder in ["s0", "s1", "store/box"] {
            world.make_folder(folder);
        }
        Self {
            seed,
            world,
            random: Rng::with_seed(seed),
            drives: Vec::new(),
            disks_used: 0,
            shipped: BTreeMap::new(),
            unfinished: BTreeSet::new(),
            kept: Vec::new(),
            former: Vec::new(),
            crowded: BTreeSet::new(),
            has_lost_files: false,
            has_unsealed_drive: false,
            recipients: Files::new(),
            steps: Vec::new(),
            tally,
        }
    }

    fn play(mut self) {
        for source in SOURCES.repeat(4) {
            self.write_file(source);
        }
        self.ship();
        for _ in 0..STEPS_PER_HISTORY {
            match self.random.u32(..100) {
                0..36 => self.change_source(),
                36..56 => self.ship(),
                56..58 => self.erase(),
                58..60 => self.rot(),
                60..62 => self.lose_drive(),
                62..64 => self.lose_shipment_file(),
                64..78 => self.import(),
                78..82 => self.write_into_store(),
                82..89 => self.ask_about_source(),
                89..96 => self.ask_about_store(),
                _ => self.shuffle(),
            }
        }
        self.ship_all(&SOURCES, None);
        self.finish();
    }

    fn run<Job: Future<Output = Result<Report, JobError>>>(
        &mut self,
        disturbance: Option<Disturbance>,
        kind: &str,
        details: &str,
        start: impl FnOnce(&World, JobOptions) -> Result<Job, JobError> + Send,
    ) -> Ending {
        let world = self.world;
        let disk_type =
            if self.seed.is_multiple_of(3) { DiskType::Spinning } else { DiskType::Solid };
        let ending = run(disk_type, disturbance, |options| start(world, options), || {});
        let code = ending.code.map_or("killed".to_owned(), |code| format!("exit {code}"));
        let details = format!("{details} {:?}", disturbance.filter(|_| ending.has_struck));
        self.note(
            &format!("{kind}: {code}"),
            &[&[details], &ending.news[..]].concat().join("\n    "),
        );
        ending
    }

    fn some_disturbance(&mut self) -> Option<Disturbance> {
        random_disturbance(&mut self.random)
    }

    /// The files and links under a folder.
    fn files(&self, folder: &str) -> Files {
        let mut files = self.world.files(folder);
        for entry in self.world.path(folder).read_dir().unwrap().map(Result::unwrap) {
            if let Ok(target) = entry.path().read_link() {
                let name = entry.file_name().into_string().unwrap();
                files.insert(name, format!("-> {}", target.display()).into());
            }
        }
        files
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn note(&mut self, kind: &str, details: &str) {
        *self.tally.entry(kind.to_owned()).or_default() += 1;
        self.steps.push(format!("{kind}: {details}"));
    }
}

/// Whether these bytes are there under this name, or under one that a rename gave them.
fn has(store: &Files, name: &str, bytes: &[u8]) -> bool {
    store.iter().any(|(stored, found)| own_name(stored) == name && found == bytes)
}

fn own_name(stored: &str) -> &str {
    stored.split(" (").next().unwrap()
}

impl Drop for Series<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("The history of seed {}:\n{}", self.seed, self.steps.join("\n"));
        }
    }
}
