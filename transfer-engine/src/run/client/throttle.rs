//! Limits the calls to a store, and slows them all down when the store asks for that.
//!
//! Throttling is about the job as a whole, and not about the call that happened to hear of it. So it
//! halves the number of calls at a time, and pauses them all. Each further round without a success
//! doubles the pause. The number grows by one again whenever that many calls have succeeded.

use std::cell::Cell;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::store::backend::{Action, FIRST_PAUSE, LONGEST_PAUSE, Result, requested_pause};

/// With the default of 8 retries, a job outlasts six minutes in which every call is throttled.
const ROUNDS_PER_RETRY: usize = 4;

pub(super) struct Throttle {
    permits: Semaphore,
    highest_limit: usize,
    limit: Cell<usize>,
    /// The permits beyond the limit, which are destroyed as they come free.
    surplus: Cell<usize>,
    successes: Cell<usize>,
    /// Counts the slowdowns. The calls that were under way at one have no further news.
    round: Cell<u64>,
    rounds_without_success: Cell<usize>,
    patience: usize,
    paused_until: Cell<Option<Instant>>,
}

impl Throttle {
    pub fn new(concurrency: usize, retries: usize) -> Self {
        Self {
            permits: Semaphore::new(concurrency),
            highest_limit: concurrency,
            limit: Cell::new(concurrency),
            surplus: Cell::new(0),
            successes: Cell::new(0),
            round: Cell::new(0),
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
                return Some(permit);
            }
            self.surplus.update(|surplus| surplus - 1);
            permit.forget();
        }
    }

    /// Makes a call once any pause is over, and learns from its answer.
    pub async fn send<T>(&self, call: impl AsyncFnOnce() -> Result<T>) -> Result<T> {
        while let Some(end) = self.paused_until.get()
            && end > Instant::now()
        {
            Box::pin(tokio::time::sleep_until(end)).await;
        }
        let round = self.round.get();
        let result = call().await;
        match &result {
            Ok(_) => self.speed_up(),
            Err(error) if error.action() == Action::SlowDown && round == self.round.get() => {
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

    fn speed_up(&self) {
        self.rounds_without_success.set(0);
        self.successes.update(|count| count + 1);
        if self.successes.get() < self.limit.get() {
            return;
        }
        self.successes.set(0);
        if self.limit.get() < self.highest_limit {
            self.limit.update(|limit| limit + 1);
            match self.surplus.get() {
                0 => self.permits.add_permits(1),
                surplus => self.surplus.set(surplus - 1),
            }
        }
    }

    fn slow_down(&self, requested: Duration) {
        let cut = self.limit.get() / 2;
        self.limit.update(|limit| limit - cut);
        self.surplus.update(|surplus| surplus + cut);
        self.successes.set(0);
        self.round.update(|round| round + 1);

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
mod tests {
    use super::*;
    use crate::store::backend::{BackendError, ErrorKind};

    async fn busy() -> Result<()> {
        tokio::task::yield_now().await;
        Err(BackendError::new(ErrorKind::Transient, "busy").with_action(Action::SlowDown))
    }

    async fn admitted(throttle: &Throttle) -> usize {
        let mut held = Vec::new();
        while let Ok(permit) = tokio::time::timeout(FIRST_PAUSE, throttle.admit()).await {
            held.push(permit);
        }
        held.len()
    }

    #[tokio::test(start_paused = true)]
    async fn one_burst_halves_the_calls_once_and_successes_bring_them_back() {
        let throttle = Throttle::new(16, 8);
        futures::future::join_all((0..16).map(|_| throttle.send(busy))).await;
        assert_eq!(admitted(&throttle).await, 8);
        for _ in 0..200 {
            throttle.send(async || Ok(())).await.unwrap();
        }
        assert_eq!(admitted(&throttle).await, 16);
    }

    #[tokio::test(start_paused = true)]
    async fn a_store_that_only_throttles_is_given_up_after_six_minutes() {
        let (throttle, start) = (Throttle::new(16, 8), Instant::now());
        while throttle.has_patience() {
            throttle.send(busy).await.unwrap_err();
        }
        assert_eq!((start.elapsed().as_secs() / 60, admitted(&throttle).await), (6, 1));
        throttle.send(async || Ok(())).await.unwrap();
        assert!(throttle.has_patience());
    }
}
