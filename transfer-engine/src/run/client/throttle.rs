//! Limits the calls to a store, and slows them all down when the store asks for that.
//!
//! Throttling is about the job as a whole, and not about the call that happened to hear of it. So it
//! halves the number of calls at a time, and pauses them all. Each further round without a success
//! doubles the pause. From then on, the number grows by only one for each round of calls.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::tuner::{Advice, FIRST_LIMIT, Sample, Tuner};
use crate::store::backend::{Action, FIRST_PAUSE, LONGEST_PAUSE, Result, requested_pause};

/// With the default of 8 retries, a job outlasts six minutes in which every call is throttled.
const ROUNDS_PER_RETRY: usize = 4;

/// How many calls may be under way.
#[derive(Clone, Copy)]
pub(super) enum Concurrency {
    Fixed(usize),
    /// As many as the link can take, up to this number.
    Tuned(usize),
}

pub(super) struct Throttle {
    permits: Semaphore,
    pub highest_limit: usize,
    limit: Cell<usize>,
    /// The permits beyond the limit, which are destroyed as they come free.
    surplus: Cell<usize>,
    /// `None` if the concurrency is fixed.
    tuner: Option<RefCell<Tuner>>,
    /// Whether the calls have used up the limit since it last changed.
    was_reached: Cell<bool>,
    /// Counts the changes of the limit. A call says something only of the one that it began under.
    changes: Cell<u64>,
    successes: Cell<usize>,
    /// Counts the slowdowns. The calls that were under way at one have no further news.
    slowdowns: Cell<u64>,
    rounds_without_success: Cell<usize>,
    patience: usize,
    paused_until: Cell<Option<Instant>>,
}

impl Throttle {
    pub fn new(concurrency: Concurrency, retries: usize) -> Self {
        let (limit, highest_limit, tuner) = match concurrency {
            Concurrency::Fixed(calls) => (calls, calls, None),
            Concurrency::Tuned(most) => (FIRST_LIMIT.min(most), most, Some(RefCell::default())),
        };
        Self {
            permits: Semaphore::new(limit),
            highest_limit,
            limit: Cell::new(limit),
            surplus: Cell::new(0),
            tuner,
            was_reached: Cell::new(false),
            changes: Cell::new(0),
            successes: Cell::new(0),
            slowdowns: Cell::new(0),
            rounds_without_success: Cell::new(0),
            patience: retries.saturating_mul(ROUNDS_PER_RETRY),
            paused_until: Cell::new(None),
        }
    }

    /// Waits until one more call may be under way.
    pub async fn admit(&self) -> Option<SemaphorePermit<'_>> {
        loop {
            let permit = self.permits.acquire().await.ok()?;
            if self.surplus.get() == 0 {
                self.was_reached.update(|before| before || self.permits.available_permits() == 0);
                return Some(permit);
            }
            self.surplus.update(|surplus| surplus - 1);
            permit.forget();
        }
    }

    /// Makes a call that moves `bytes` once any pause is over, and learns from its answer.
    pub async fn send<T>(&self, bytes: u64, call: impl AsyncFnOnce() -> Result<T>) -> Result<T> {
        while let Some(end) = self.paused_until.get()
            && end > Instant::now()
        {
            Box::pin(tokio::time::sleep_until(end)).await;
        }
        let (changes, slowdowns, start) =
            (self.changes.get(), self.slowdowns.get(), Instant::now());
        let result = call().await;
        match &result {
            Ok(_) => {
                self.rounds_without_success.set(0);
                if changes == self.changes.get() {
                    self.learn(Sample { bytes, time: start.elapsed() });
                }
            }
            Err(error)
                if error.action() == Action::SlowDown && slowdowns == self.slowdowns.get() =>
            {
                self.slow_down(requested_pause(error));
            }
            Err(_) => {}
        }
        result
    }

    /// Whether a throttled call is still worth another try.
    pub fn has_patience(&self) -> bool {
        self.rounds_without_success.get() <= self.patience
    }

    fn learn(&self, sample: Sample) {
        let limit = self.limit.get();
        let Some(tuner) = &self.tuner else {
            self.successes.update(|count| count + 1);
            if self.successes.get() >= limit {
                self.set_limit(limit + 1);
            }
            return;
        };
        let advice = tuner.borrow_mut().note(sample, limit);
        match advice {
            Some(Advice::Raise) if !self.was_reached.get() => {}
            Some(Advice::Raise) if self.slowdowns.get() > 0 || limit < FIRST_LIMIT => {
                self.set_limit(limit + 1)
            }
            Some(Advice::Raise) => self.set_limit(limit * 2),
            Some(Advice::LowerTo(fewer)) => self.set_limit(fewer.min(limit)),
            None => {}
        }
    }

    fn set_limit(&self, wanted: usize) {
        let new = wanted.clamp(1, self.highest_limit);
        let old = self.limit.replace(new);
        self.successes.set(0);
        if new == old {
            return;
        }
        tracing::debug!(calls = new, "changing the concurrency");
        let permits = old + self.surplus.get();
        self.surplus.set(permits.saturating_sub(new));
        self.permits.add_permits(new.saturating_sub(permits));
        self.was_reached.set(false);
        self.changes.update(|count| count + 1);
        if let Some(tuner) = &self.tuner {
            tuner.borrow_mut().start_round();
        }
    }

    fn slow_down(&self, requested: Duration) {
        self.set_limit(self.limit.get().div_ceil(2));
        self.slowdowns.update(|count| count + 1);

        let doublings = self.rounds_without_success.get().min(16);
        self.rounds_without_success.update(|rounds| rounds + 1);
        if self.has_patience() {
            let pause = (FIRST_PAUSE * (1 << doublings)).min(LONGEST_PAUSE).max(requested);
            tracing::info!(calls = self.limit.get(), ?pause, "slowing down");
            self.paused_until.set(Some(Instant::now() + pause));
        }
    }
}

#[cfg(test)]
mod tests;
