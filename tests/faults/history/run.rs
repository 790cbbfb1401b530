//! Runs the jobs of a history, and disturbs nearly half of them.

use transfer_engine::base::disk::system::faults::Step;
use transfer_engine::{JobError, JobOptions, Report};

use super::History;
use crate::World;
use crate::disturb::{Disturbance, Effect, Ending, random_disturbance, run};

impl History<'_> {
    pub fn run<Job: Future<Output = Result<Report, JobError>>>(
        &mut self,
        kind: &str,
        details: &str,
        start: impl FnOnce(&World, JobOptions) -> Result<Job, JobError> + Send,
    ) -> Ending {
        let disturbance = self.some_disturbance();
        self.run_under(disturbance, kind, details, start)
    }

    pub fn some_disturbance(&mut self) -> Option<Disturbance> {
        random_disturbance(&mut self.random)
    }

    pub fn some_pause(&mut self) -> Option<Disturbance> {
        let (steps, usual_count): (&[_], _) = self.pick(&[
            (&[Step::Create, Step::Write][..], 20),
            (&[Step::List], 8),
            (&[Step::Read], 8),
        ]);
        Some(Disturbance { effect: Effect::Pause, steps, nth: self.random.u32(1..=usual_count) })
    }

    /// During a pause, the source that `details` starts with changes.
    pub fn run_under<Job: Future<Output = Result<Report, JobError>>>(
        &mut self,
        disturbance: Option<Disturbance>,
        kind: &str,
        details: &str,
        start: impl FnOnce(&World, JobOptions) -> Result<Job, JobError> + Send,
    ) -> Ending {
        let world = self.world;
        let source = details.split(' ').next().unwrap();
        let ending = run(
            self.disk_type,
            disturbance,
            |options| start(world, options),
            || self.change_source(source),
        );
        if let Some(disturbance) = disturbance.filter(|_| ending.has_struck) {
            self.note(&format!("{:?} strikes", disturbance.effect), &format!("{disturbance:?}"));
        }
        let code = ending.code.map_or("killed".to_owned(), |code| format!("exit {code}"));
        self.note(
            &format!("{kind}: {code}"),
            &[&[details.to_owned()], &ending.news[..]].concat().join("\n    "),
        );
        ending
    }
}
