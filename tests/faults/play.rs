//! Jobs that are run, with random disturbances, until they are done.

use fastrand::Rng;
use transfer_engine::{DiskType, JobError, JobOptions, Report};

use crate::disturb::{Ending, random_disturbance, run};
use crate::{World, random_bytes, soak_setting};

/// A spare then has pieces of 1 MiB.
const MEMORY: u64 = 8 << 20;

pub struct Play {
    pub world: World,
    pub random: Rng,
}

pub fn each_seed(usual_count: u64, play: impl Fn(&mut Play)) {
    let first = soak_setting("SEED", 1);
    for seed in first..first + soak_setting("STEPS", 50 * usual_count) / 50 {
        println!("seed {seed}");
        play(&mut Play { world: World::new(), random: Rng::with_seed(seed) });
    }
}

impl Play {
    pub fn run<Job: Future<Output = Result<Report, JobError>>>(
        &mut self,
        is_disturbed: bool,
        job: impl FnOnce(&World, JobOptions) -> Result<Job, JobError> + Send,
    ) -> Ending {
        let disturbance = random_disturbance(&mut self.random).filter(|_| is_disturbed);
        let (disk_type, world) =
            ([DiskType::Solid, DiskType::Spinning][self.random.usize(..2)], &self.world);
        let ending =
            run(disk_type, disturbance, |options| job(world, options.memory(MEMORY)), || {});
        println!("{disturbance:?}: {:?} {:?}", ending.code, ending.news);
        ending
    }

    /// The user runs the same command until nothing disturbs it.
    pub fn until_done<Job: Future<Output = Result<Report, JobError>>>(
        &mut self,
        job: impl Fn(&World, JobOptions) -> Result<Job, JobError> + Send + Sync,
        check: impl Fn(&mut Self, &Ending),
    ) -> Ending {
        loop {
            let ending = self.run(true, &job);
            check(self, &ending);
            if !ending.has_struck {
                return ending;
            }
        }
    }

    pub fn write_file(&mut self, source: &str) {
        let length = self.random.usize(..5 << 20) >> self.random.u32(..12).saturating_sub(2);
        let name =
            format!("{source}/{}{}", ["", "dir/"][self.random.usize(..2)], self.random.u32(..6));
        self.world.write(&name, random_bytes(self.random.u64(..), length));
    }
}
