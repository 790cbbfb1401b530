//! The progress bar, which only a terminal's stderr gets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};

use super::terminal::Terminal;

const TEMPLATE: &str =
    "{wide_bar} {bytes}/{total_bytes}, {blobs} blobs, {bytes_per_sec}, {eta} left";
const DRAWS_PER_SECOND: u8 = 20;
const TICK: Duration = Duration::from_millis(200);

pub(super) struct Progress {
    bar: Option<ProgressBar>,
    blobs: Arc<BlobCounts>,
    is_paused: AtomicBool,
}

#[derive(Default)]
struct BlobCounts {
    done: AtomicU64,
    planned: AtomicU64,
}

impl Progress {
    pub fn new(is_wanted: bool) -> Self {
        let blobs = Arc::<BlobCounts>::default();
        let bar = if is_wanted { new_bar(blobs.clone()) } else { None };
        Self { bar, blobs, is_paused: AtomicBool::new(false) }
    }

    pub fn plan(&self, blobs: u64, bytes: u64) {
        let is_first = self.blobs.planned.fetch_add(blobs, Relaxed) == 0;
        if let Some(bar) = &self.bar {
            bar.inc_length(bytes);
            if is_first {
                bar.enable_steady_tick(TICK);
            }
        }
    }

    pub fn advance(&self, bytes: u64) {
        if let Some(bar) = &self.bar {
            if self.is_paused.swap(false, Relaxed) {
                bar.enable_steady_tick(TICK);
            }
            bar.inc(bytes);
        }
    }

    /// Leaves the terminal to another program, which may ask for a passphrase, until work goes on.
    pub fn pause(&self) {
        if let Some(bar) = &self.bar
            && self.blobs.planned.load(Relaxed) > 0
        {
            bar.disable_steady_tick();
            self.is_paused.store(true, Relaxed);
            let _ = console::Term::stderr().clear_line();
        }
    }

    pub fn count_blob(&self) {
        self.blobs.done.fetch_add(1, Relaxed);
    }

    /// Keeps the bar out of the way while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        // A command that plans nothing has no bar to redraw.
        let has_plan = self.blobs.planned.load(Relaxed) > 0;
        match &self.bar {
            Some(bar) if has_plan && !bar.is_finished() => bar.suspend(print),
            _ => print(),
        }
    }

    pub fn clear(&self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

fn new_bar(blobs: Arc<BlobCounts>) -> Option<ProgressBar> {
    let show_blobs = move |_: &ProgressState, out: &mut dyn std::fmt::Write| {
        let (done, planned) = (blobs.done.load(Relaxed), blobs.planned.load(Relaxed));
        let _ = write!(out, "{}/{}", HumanCount(done), HumanCount(planned));
    };
    let style = ProgressStyle::with_template(TEMPLATE).ok()?.with_key("blobs", show_blobs);
    let terminal = Box::new(Terminal::open()?);
    let target = ProgressDrawTarget::term_like_with_hz(terminal, DRAWS_PER_SECOND);
    Some(ProgressBar::with_draw_target(Some(0), target).with_style(style))
}
