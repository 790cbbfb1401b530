//! Deadlines that suit a slow link.
//!
//! An upload shows no progress until its reply comes, so it gets the time that its bytes need on a
//! link that it shares with all requests under way. A download fails only when it stalls.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Half of 1 Mbit/s, in bytes a second.
const SLOWEST_LINK: u64 = 62_500;
pub(super) const TICK: Duration = Duration::from_secs(1);
/// The ticks of silence allowed once the bytes must have been sent.
pub(super) const PATIENCE: u32 = 90;

#[derive(Default)]
pub(super) struct Deadlines {
    under_way: AtomicU64,
}

pub(super) struct Deadline<'a> {
    all: &'a Deadlines,
    upload_length: u64,
    has_progressed: AtomicBool,
}

impl Deadlines {
    pub fn start(&self, upload_length: u64) -> Deadline<'_> {
        self.under_way.fetch_add(1, Relaxed);
        Deadline { all: self, upload_length, has_progressed: AtomicBool::new(false) }
    }
}

impl Deadline<'_> {
    pub fn note_progress(&self) {
        self.has_progressed.store(true, Relaxed);
    }

    /// The result of `work`, or `None` if it is overdue.
    pub async fn limit<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        let (mut unsent, mut silence) = (self.upload_length, 0);
        while silence < PATIENCE {
            if let Ok(result) = tokio::time::timeout(TICK, &mut work).await {
                return Some(result);
            }
            unsent = unsent
                .saturating_sub(SLOWEST_LINK.div_ceil(self.all.under_way.load(Relaxed).max(1)));
            silence = if unsent > 0 || self.has_progressed.swap(false, Relaxed) {
                0
            } else {
                silence + 1
            };
        }
        None
    }
}

impl Drop for Deadline<'_> {
    fn drop(&mut self) {
        self.all.under_way.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn sixteen_parts_may_share_one_megabit() {
        let (deadlines, length) = (Deadlines::default(), 20 << 20);
        let parts: Vec<_> = (0..16).map(|_| deadlines.start(length)).collect();
        let needed = Duration::from_secs(16 * length / 125_000);
        assert_eq!(parts[0].limit(sleep(needed)).await, Some(()));
        assert_eq!(parts[0].limit(sleep(3 * needed)).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_download_may_be_slow_but_not_silent() {
        let deadlines = Deadlines::default();
        let download = deadlines.start(0);
        let trickle = async {
            for _ in 0..100 {
                sleep(Duration::from_secs(60)).await;
                download.note_progress();
            }
        };
        assert_eq!(download.limit(trickle).await, Some(()));
        assert_eq!(download.limit(sleep(Duration::from_secs(120))).await, None);
    }
}
