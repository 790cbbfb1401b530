//! Measures the last release in turns with this code.
//!
//! A machine's speed drifts by more than a tenth within a minute, so each run of ours is compared
//! with a run of the release that comes right before or after it.

use anyhow::Result;

use super::Bench;
use super::measure::{Sample, median};

/// Our time over the release's.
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
    /// One run of ours, beside one of the release. They take turns at going first.
    pub fn paired(&self, round: u16, measure: impl Fn(&Bench) -> Result<Sample>) -> Result<Sample> {
        let Some(binary) = self.release else { return measure(self) };
        let release = Bench { binary, build: "release", release: None, ..*self };
        let (ours, released) = if round.is_multiple_of(2) {
            (measure(self)?, measure(&release)?)
        } else {
            let released = measure(&release)?;
            (measure(self)?, released)
        };
        let slowdown = Slowdown {
            wall: ours.seconds / released.seconds,
            cpu: ours.cpu_seconds / released.cpu_seconds,
        };
        Ok(Sample { slowdown: Some(slowdown), ..ours })
    }

    /// The median of our runs, each beside one of the release.
    pub fn repeated(&self, measure: impl Fn(&Bench) -> Result<Sample>) -> Result<Sample> {
        let samples = (0..self.rounds).map(|round| self.paired(round, &measure));
        Ok(median(samples.collect::<Result<_>>()?))
    }

    /// The same benchmark without the release, for work that no row compares with it.
    pub fn alone(&self) -> Self {
        Self { release: None, ..*self }
    }
}
