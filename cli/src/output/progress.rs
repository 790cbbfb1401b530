//! The progress bar, which only a terminal's stderr gets.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressState, ProgressStyle};

const TEMPLATE: &str =
    "{wide_bar} {bytes}/{total_bytes}, {blobs} blobs, {bytes_per_sec}, {eta} left";

pub(super) struct Progress {
    bar: Option<ProgressBar>,
    /// The blobs that are done, and those planned.
    blobs: Arc<[AtomicU64; 2]>,
}

impl Progress {
    pub fn new(is_wanted: bool) -> Self {
        let blobs = Arc::<[AtomicU64; 2]>::default();
        let counts = blobs.clone();
        let show_blobs = move |_: &ProgressState, out: &mut dyn std::fmt::Write| {
            let _ = write!(
                out,
                "{}/{}",
                HumanCount(counts[0].load(Relaxed)),
                HumanCount(counts[1].load(Relaxed))
            );
        };
        let style = ProgressStyle::with_template(TEMPLATE)
            .ok()
            .filter(|_| is_wanted && std::io::stderr().is_terminal());
        let bar =
            style.map(|style| ProgressBar::new(0).with_style(style.with_key("blobs", show_blobs)));
        Self { bar, blobs }
    }

    pub fn plan(&self, blobs: u64, bytes: u64) {
        let is_first = self.blobs[1].fetch_add(blobs, Relaxed) == 0;
        if let Some(bar) = &self.bar {
            bar.inc_length(bytes);
            if is_first {
                bar.enable_steady_tick(Duration::from_millis(200));
            }
        }
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.iter().for_each(|bar| bar.inc(bytes));
    }

    pub fn count_blob(&self) {
        self.blobs[0].fetch_add(1, Relaxed);
    }

    /// Keeps the bar out of the way while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        match self.shown() {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    pub fn clear(&self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }

    /// A command that plans nothing has no bar to redraw.
    fn shown(&self) -> Option<&ProgressBar> {
        self.bar.as_ref().filter(|bar| self.blobs[1].load(Relaxed) > 0 && !bar.is_finished())
    }
}
