//! Measures another commit in turns with this code.
//!
//! A machine's speed drifts by more than a tenth within a minute, so each run of ours is compared
//! with a run of the baseline that comes right before or after it.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use super::Bench;
use super::measure::{Sample, median};

/// Our time over the baseline's.
#[derive(Clone, Copy)]
pub struct Slowdown {
    pub wall: f64,
    pub cpu: f64,
}

impl Slowdown {
    /// The median of each ratio, if the samples have any.
    pub fn median_of(samples: &[Sample]) -> Option<Self> {
        let middle = |ratio: fn(Self) -> f64| {
            let mut ratios: Vec<_> = samples.iter().filter_map(|s| s.slowdown).map(ratio).collect();
            ratios.sort_by(f64::total_cmp);
            ratios.get(ratios.len() / 2).copied()
        };
        Some(Self { wall: middle(|ratios| ratios.wall)?, cpu: middle(|ratios| ratios.cpu)? })
    }
}

impl Bench<'_> {
    /// One run of ours, beside one of the baseline. They take turns at going first.
    pub fn paired(&self, round: u16, measure: impl Fn(&Bench) -> Result<Sample>) -> Result<Sample> {
        let Some(binary) = self.baseline else { return measure(self) };
        let baseline = Bench { binary, build: "baseline", baseline: None, ..*self };
        let (ours, theirs) = if round.is_multiple_of(2) {
            (measure(self)?, measure(&baseline)?)
        } else {
            let theirs = measure(&baseline)?;
            (measure(self)?, theirs)
        };
        let slowdown = Slowdown {
            wall: ours.seconds / theirs.seconds,
            cpu: ours.cpu_seconds / theirs.cpu_seconds,
        };
        Ok(Sample { slowdown: Some(slowdown), ..ours })
    }

    /// The median of our runs, each beside one of the baseline.
    pub fn repeated(&self, measure: impl Fn(&Bench) -> Result<Sample>) -> Result<Sample> {
        let samples = (0..self.rounds).map(|round| self.paired(round, &measure));
        Ok(median(samples.collect::<Result<_>>()?))
    }

    /// The same benchmark without the baseline, for work that no row compares with it.
    pub fn alone(&self) -> Self {
        Self { baseline: None, ..*self }
    }
}

/// Builds a commit's optimised binary under `target/`, and returns its path.
pub fn binary(sh: &Shell, commit: &str) -> Result<PathBuf> {
    let commit = cmd!(sh, "git rev-parse --short --verify {commit}").read()?;
    let folder = crate::target_dir(sh).join("baselines").join(&commit);
    if !folder.exists() {
        let archive = cmd!(sh, "git archive {commit}").output()?;
        let partial = folder.with_extension("partial");
        sh.remove_path(&partial)?;
        tar::Archive::new(&archive.stdout[..]).unpack(sh.create_dir(&partial)?)?;
        std::fs::rename(partial, &folder)?;
    }
    let target = folder.join("target");
    let _inside = sh.push_dir(&folder);
    cmd!(sh, "cargo build --release --locked --package drivelift --target-dir {target}").run()?;
    Ok(target.join("release/drivelift").with_extension(std::env::consts::EXE_EXTENSION))
}
