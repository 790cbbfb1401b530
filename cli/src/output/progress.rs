//! The progress bar, which only a terminal's stderr gets.
//!
//! Each phase of a job has a bar of its own, so that a total never moves once it is shown.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};
use transfer_engine::Phase;

use super::terminal::Terminal;

const WITH_TOTAL: &str =
    "{prefix} {wide_bar} {bytes}/{total_bytes}, {blobs} blobs, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{prefix} {bytes}, {blobs} blobs, {bytes_per_sec}{wide_msg}";
const DRAWS_PER_SECOND: u8 = 20;
const TICK: Duration = Duration::from_millis(200);

pub(super) struct Progress {
    bar: Option<ProgressBar>,
    /// How many are done.
    blobs: Arc<AtomicU64>,
    has_begun: AtomicBool,
    is_paused: AtomicBool,
}

impl Progress {
    pub fn new(is_wanted: bool) -> Self {
        let bar = Terminal::open().filter(|_| is_wanted).map(|terminal| {
            let target =
                ProgressDrawTarget::term_like_with_hz(Box::new(terminal), DRAWS_PER_SECOND);
            ProgressBar::with_draw_target(None, target)
        });
        Self { bar, blobs: Arc::default(), has_begun: false.into(), is_paused: false.into() }
    }

    pub fn begin(&self, phase: Phase, total: Option<u64>) {
        let Some(bar) = &self.bar else { return };
        let gets_its_total = bar.length().is_none() && bar.prefix() == name_of(phase);
        bar.set_style(self.style(if total.is_some() { WITH_TOTAL } else { WITHOUT_TOTAL }));
        // Unlike `set_prefix`, this does not draw the new name beside the old total.
        let bar = bar.clone().with_prefix(name_of(phase));
        bar.update(|state| {
            if !gets_its_total {
                state.set_pos(0);
            }
            if let Some(total) = total {
                state.set_len(total);
            }
        });
        bar.reset_eta();
        self.has_begun.store(true, Relaxed);
        bar.enable_steady_tick(TICK);
    }

    fn style(&self, template: &str) -> ProgressStyle {
        let blobs = self.blobs.clone();
        let show_blobs = move |_: &ProgressState, out: &mut dyn std::fmt::Write| {
            let _ = write!(out, "{}", HumanCount(blobs.load(Relaxed)));
        };
        let style = ProgressStyle::with_template(template);
        style.unwrap_or_else(|_| ProgressStyle::default_bar()).with_key("blobs", show_blobs)
    }

    pub fn advance(&self, bytes: u64) {
        if let Some(bar) = self.shown_bar() {
            if self.is_paused.swap(false, Relaxed) {
                bar.enable_steady_tick(TICK);
            }
            bar.inc(bytes);
        }
    }

    /// Leaves the terminal to another program, which may ask for a passphrase, until work goes on.
    pub fn pause(&self) {
        if let Some(bar) = self.shown_bar() {
            bar.disable_steady_tick();
            self.is_paused.store(true, Relaxed);
            let _ = console::Term::stderr().clear_line();
        }
    }

    pub fn count_blob(&self) {
        self.blobs.fetch_add(1, Relaxed);
    }

    /// Keeps the bar out of the way while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        match self.shown_bar() {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }

    pub fn clear(&self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }

    fn shown_bar(&self) -> Option<&ProgressBar> {
        self.bar.as_ref().filter(|bar| self.has_begun.load(Relaxed) && !bar.is_finished())
    }
}

fn name_of(phase: Phase) -> &'static str {
    match phase {
        Phase::Copying => "Copying",
        Phase::Hashing => "Hashing",
        Phase::CatchingUp => "Adding new files",
        Phase::Sealing => "Reading back",
        Phase::Checking => "Checking",
        Phase::Importing => "Importing",
        Phase::Repairing => "Repairing",
        Phase::Folding => "Folding",
        Phase::Rebuilding => "Rebuilding",
        _ => "Working",
    }
}
