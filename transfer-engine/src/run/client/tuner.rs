//! Finds how many calls at a time a link can take, from how long they last.
//!
//! While the link has room, more calls take no longer each, so each doubling doubles the
//! throughput. Once it is full they only queue, and take longer in proportion.

use std::collections::HashMap;
use std::time::Duration;

/// Where a job starts. Only throttling and slow calls take it below this.
pub(super) const FIRST_LIMIT: usize = 16;

/// Calls that take up to this many times their best show that the link has room.
const ROOMY: f64 = 1.4;
/// Calls that take this many times their best are queueing.
const CROWDED: f64 = 1.8;
/// What a cut aims for. A short queue keeps the link busy.
const BUSY: f64 = 1.5;

/// Servers give up on a connection that starves for not much longer than this.
const SLOW: Duration = Duration::from_secs(10);
const FEWEST_WHEN_SLOW: usize = 2;

/// A call that was answered sooner than this has not used the link.
const INSTANT: Duration = Duration::from_micros(200);
const FEWEST_IN_ROUND: usize = 8;

/// A call that has succeeded.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub bytes: u64,
    pub time: Duration,
}

#[derive(Debug, PartialEq)]
pub(super) enum Advice {
    /// The link has room for more calls.
    Raise,
    LowerTo(usize),
}

#[derive(Default)]
pub(super) struct Tuner {
    /// Only calls of about one size can be compared.
    by_size: HashMap<u32, Calls>,
}

#[derive(Default)]
struct Calls {
    round: Vec<Duration>,
    /// The lowest median of any round.
    best: Option<Duration>,
}

impl Tuner {
    /// Notes a call that began and ended under `limit`.
    pub fn note(&mut self, sample: Sample, limit: usize) -> Option<Advice> {
        if sample.time < INSTANT {
            return None;
        }
        let calls = self.by_size.entry(size_class(sample.bytes)).or_default();
        calls.round.push(sample.time);
        let length = if sample.time > SLOW { 2 } else { FEWEST_IN_ROUND.max(limit / 2) };
        if calls.round.len() < length {
            return None;
        }
        calls.round.sort_unstable();
        let median = calls.round[calls.round.len() / 2];
        if median < SLOW && calls.round.len() < FEWEST_IN_ROUND.max(limit / 2) {
            // A straggler is no news of the link.
            return None;
        }
        calls.round.clear();
        calls.judge(median, limit)
    }

    /// Forgets the calls that ran under an earlier limit.
    pub fn start_round(&mut self) {
        for calls in self.by_size.values_mut() {
            calls.round.clear();
        }
    }
}

impl Calls {
    fn judge(&mut self, median: Duration, limit: usize) -> Option<Advice> {
        if median >= SLOW {
            let bearable = scaled(limit, SLOW.div_duration_f64(median) / 2.0);
            return Some(Advice::LowerTo(bearable.max(FEWEST_WHEN_SLOW)));
        }
        // With so few calls the queue is not ours. The link itself has changed.
        let best = self.best.filter(|_| limit > FIRST_LIMIT).map_or(median, |it| it.min(median));
        self.best = Some(best);
        let slowdown = median.div_duration_f64(best);
        if slowdown > CROWDED {
            Some(Advice::LowerTo(scaled(limit, BUSY / slowdown).max(FIRST_LIMIT)))
        } else if slowdown < ROOMY && median < SLOW / 2 {
            Some(Advice::Raise)
        } else {
            None
        }
    }
}

fn scaled(limit: usize, factor: f64) -> usize {
    (limit as f64 * factor) as usize
}

/// Calls without data are one class, and those under 32 KiB another. Each doubling is one more.
fn size_class(bytes: u64) -> u32 {
    if bytes == 0 { 0 } else { bytes.max(16 << 10).ilog2() }
}
