use futures::{StreamExt, stream};
use tokio::time::sleep_until;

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
    let throttle = Throttle::new(Concurrency::Fixed(16), 8);
    futures::future::join_all((0..16).map(|_| throttle.send(0, busy))).await;
    assert_eq!(admitted(&throttle).await, 8);
    for _ in 0..200 {
        throttle.send(0, async || Ok(())).await.unwrap();
    }
    assert_eq!(admitted(&throttle).await, 16);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_only_throttles_is_given_up_after_six_minutes() {
    let (throttle, start) = (Throttle::new(Concurrency::Tuned(512), 8), Instant::now());
    while throttle.has_patience() {
        throttle.send(0, busy).await.unwrap_err();
    }
    assert_eq!((start.elapsed().as_secs() / 60, admitted(&throttle).await), (6, 1));
    throttle.send(0, async || Ok(())).await.unwrap();
    assert!(throttle.has_patience());
}

/// Calls queue for the link, and then take a round trip.
struct Link {
    round_trip: Duration,
    bytes_per_second: Cell<f64>,
    free_at: Cell<Instant>,
}

/// What some calls over a link came to.
struct Run {
    time: Duration,
    /// The longest of the later half of the calls.
    longest_call: Duration,
}

impl Link {
    fn new(round_trip_ms: u64, megabits: f64) -> Self {
        Self {
            round_trip: Duration::from_millis(round_trip_ms),
            bytes_per_second: Cell::new(megabits * 125_000.0),
            free_at: Cell::new(Instant::now()),
        }
    }

    async fn carry(&self, throttle: &Throttle, count: usize, bytes: u64) -> Run {
        let (start, longest_call) = (Instant::now(), Cell::new(Duration::ZERO));
        let call = async |index| {
            let _permit = throttle.admit().await;
            let begun = Instant::now();
            let cross = async || {
                let sending = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get());
                self.free_at.update(|free| free.max(Instant::now()) + sending);
                sleep_until(self.free_at.get() + self.round_trip).await;
                Ok(())
            };
            throttle.send(bytes, cross).await.unwrap();
            if index >= count / 2 {
                longest_call.update(|longest| longest.max(begun.elapsed()));
            }
        };
        tokio::task::unconstrained(stream::iter(0..count).for_each_concurrent(1024, call)).await;
        Run { time: start.elapsed(), longest_call: longest_call.get() }
    }
}

fn tuned() -> Throttle {
    Throttle::new(Concurrency::Tuned(512), 8)
}

#[tokio::test(start_paused = true)]
async fn a_distant_link_is_filled_within_a_few_round_trips_unless_the_number_is_fixed() {
    let (link, throttle) = (Link::new(100, 1000.0), tuned());
    let run = link.carry(&throttle, 3000, 4096).await;
    assert!(run.time < 15 * link.round_trip, "{:?}", run.time);
    assert_eq!(admitted(&throttle).await, 512);

    let fixed = Throttle::new(Concurrency::Fixed(20), 8);
    assert!(link.carry(&fixed, 3000, 4096).await.time >= 150 * link.round_trip);
}

#[tokio::test(start_paused = true)]
async fn a_slow_link_is_kept_busy_and_is_not_flooded() {
    for (count, bytes, longest_call) in [(3000, 4096, 1), (400, 100_000, 10), (60, 4 << 20, 35)] {
        let link = Link::new(100, 2.0);
        let run = link.carry(&tuned(), count, bytes).await;
        let least = (count as u64 * bytes) as f64 / link.bytes_per_second.get();
        assert!(run.time.as_secs_f64() < 1.05 * least, "{bytes}: {:?}", run.time);
        assert!(run.longest_call.as_secs() < longest_call, "{bytes}: {:?}", run.longest_call);
    }
}

#[tokio::test(start_paused = true)]
async fn the_calls_make_way_while_the_link_is_shared_and_then_come_back() {
    let (link, throttle) = (Link::new(100, 1000.0), tuned());
    link.carry(&throttle, 3000, 4096).await;
    link.bytes_per_second.set(250_000.0);
    link.carry(&throttle, 3000, 4096).await;
    assert!(admitted(&throttle).await <= 32);
    link.bytes_per_second.set(125_000_000.0);
    link.carry(&throttle, 3000, 4096).await;
    assert_eq!(admitted(&throttle).await, 512);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_has_throttled_is_not_rushed_again() {
    let (link, throttle) = (Link::new(100, 1000.0), tuned());
    link.carry(&throttle, 3000, 4096).await;
    throttle.send(0, busy).await.unwrap_err();
    link.carry(&throttle, 3000, 4096).await;
    let calls = admitted(&throttle).await;
    assert!((257..280).contains(&calls), "{calls}");
}
