//! All that the program prints, and its exit status.
//!
//! Results go to stdout, and complaints and progress to stderr. With `--json` everything but
//! progress goes to stdout. Output that cannot be written never stops a job, but it does make
//! the command fail, unless the cause is a pipe that its reader has closed.

mod progress;
mod terminal;
mod wording;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use manifest_core::{Problem, Severity, printable};
use serde::Serialize;
use serde_json::json;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use transfer_engine::{BlobOutcome, BlobReport, Event, Interrupt, Report, StopReason};

use self::progress::Progress;
pub use self::wording::{Hint, amount, count};
use crate::args::OutputArgs;

/// Of the blobs that found no room, this many are named without `--verbose`.
const MAX_LEFT_NAMED: u64 = 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    CouldNotStart = 2,
    Interrupted = 130,
}

impl Exit {
    pub fn of(report: &Report) -> Self {
        let has_done_nothing = report.blobs + report.bytes_transferred == 0;
        match report.stopped.as_ref().map(|stop| stop.reason) {
            Some(StopReason::Interrupted) => Self::Interrupted,
            Some(StopReason::Denied) if has_done_nothing => Self::CouldNotStart,
            Some(StopReason::Unavailable) if has_done_nothing && report.failed == 0 => {
                Self::CouldNotStart
            }
            _ if report.is_success() => Self::Done,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Detail {
    Quiet,
    Normal,
    Verbose,
}

pub struct Console {
    command: &'static str,
    is_json: bool,
    detail: Detail,
    progress: Progress,
    started: Instant,
    blobs_left: AtomicU64,
    /// Why some output was lost, if any was.
    write_error: OnceLock<io::Error>,
}

impl Console {
    pub fn new(args: &OutputArgs, command: &'static str) -> Self {
        let detail = match args {
            _ if args.quiet => Detail::Quiet,
            _ if args.verbose > 0 => Detail::Verbose,
            _ => Detail::Normal,
        };
        if detail == Detail::Verbose {
            // Only our own crates may log: an HTTP library would print URLs, and so a SAS.
            let level = if args.verbose > 1 { Level::DEBUG } else { Level::INFO };
            let ours =
                Targets::new().with_targets([("drivelift", level), ("transfer_engine", level)]);
            tracing_subscriber::registry()
                .with(tracing_subscriber::fmt::layer().with_writer(io::stderr))
                .with(ours)
                .init();
        }
        let progress = Progress::new(detail == Detail::Normal);
        Self {
            command,
            is_json: args.json,
            detail,
            progress,
            started: Instant::now(),
            blobs_left: AtomicU64::new(0),
            write_error: OnceLock::new(),
        }
    }

    /// Shows the events of a job. `hint` is for a job in which blobs failed.
    pub fn observer(
        self: &Arc<Self>,
        is_dry_run: bool,
        hint: Option<Hint>,
        interrupt: Interrupt,
    ) -> impl Fn(Event<'_>) + Send + Sync + use<> {
        let console = self.clone();
        move |event| match event {
            Event::Planned { blobs, bytes, .. } => console.progress.plan(blobs, bytes),
            Event::Advanced(bytes) => console.progress.advance(bytes),
            Event::Blob(blob) => console.blob(blob, is_dry_run),
            Event::Problem(problem) => console.problem(problem),
            Event::Warning(message) => console.warning(message),
            Event::Notice(message) => console.notice(message),
            Event::Finished(report) => {
                console.finished(report, is_dry_run, hint);
                if console.write_error.get().is_some() {
                    // The command will fail, so an import must keep its state for the next run.
                    interrupt.trigger();
                }
            }
            _ => {}
        }
    }

    /// Prints a record of the command's result, unless it is to be quiet.
    pub fn result(&self, kind: &str, record: &impl Serialize, text: impl FnOnce() -> String) {
        if self.detail == Detail::Quiet {
            return;
        }
        if self.is_json {
            self.json(kind, record);
        } else {
            self.print(io::stdout(), &text());
        }
    }

    /// Prints the last word, which `--json` does even when quiet.
    pub fn summary(&self, fields: &impl Serialize, lines: &[String]) {
        #[derive(Serialize)]
        struct Summary<'a, T> {
            command: &'a str,
            #[serde(flatten)]
            fields: T,
        }
        self.progress.clear();
        if self.is_json {
            self.json("summary", &Summary { command: self.command, fields });
        } else if self.detail > Detail::Quiet || self.command == "inspect" {
            lines.iter().for_each(|line| self.print(io::stdout(), line));
        }
    }

    /// Prints what must be seen however quiet the program is.
    #[cfg(feature = "serve")]
    pub fn announce(&self, kind: &str, record: &impl Serialize, lines: &[String]) {
        match self.is_json {
            true => self.json(kind, record),
            false => lines.iter().for_each(|line| self.print(io::stdout(), line)),
        }
    }

    pub fn problem(&self, problem: &Problem) {
        #[derive(Serialize)]
        struct Graded<'a> {
            severity: Severity,
            #[serde(flatten)]
            problem: &'a Problem,
        }
        let label = if problem.is_error() { "error" } else { "warning" };
        match self.is_json {
            _ if !problem.is_error() && self.detail == Detail::Quiet => {}
            true => self.json("problem", &Graded { severity: problem.code.severity(), problem }),
            false if self.command == "validate" => {
                self.print(io::stdout(), &format!("{label}: {problem}"))
            }
            false => self.complain(label, &problem.to_string()),
        }
    }

    pub fn warning(&self, message: &str) {
        match self.is_json {
            _ if self.detail == Detail::Quiet => {}
            true => self.json("warning", &json!({ "message": message })),
            false => self.complain("warning", message),
        }
    }

    /// A script has nobody to tell, and often means just what a notice remarks on.
    fn notice(&self, message: &str) {
        if self.detail > Detail::Quiet && io::stderr().is_terminal() {
            self.complain("note", message);
        }
        self.progress.pause();
    }

    pub fn could_not_start(&self, error: &anyhow::Error) -> Exit {
        let message = wording::with_causes(error);
        self.progress.clear();
        self.complain("error", &message);
        let stopped = json!({ "reason": "could-not-start", "message": message });
        self.summary(&json!({ "blobs": 0, "bytes": 0, "bytes_transferred": 0, "failed": 0, "stopped": stopped }), &[]);
        Exit::CouldNotStart
    }

    /// The status to end with, which is never success if some output was lost.
    pub fn exit(&self, exit: Exit) -> Exit {
        let Some(error) = self.write_error.get() else { return exit };
        self.complain("error", &format!("the command's output could not be written: {error}"));
        if exit == Exit::Done { Exit::Failed } else { exit }
    }

    pub fn clear_progress(&self) {
        self.progress.clear();
    }

    fn blob(&self, blob: &BlobReport, is_dry_run: bool) {
        self.progress.count_blob();
        let is_shown = self.detail > Detail::Quiet;
        match &blob.outcome {
            outcome if self.is_json && (is_shown || matches!(outcome, BlobOutcome::Failed(_))) => {
                self.json("blob", blob)
            }
            BlobOutcome::Failed(failure) => {
                let outlook = if failure.healable { "; the seal can heal it" } else { "" };
                self.complain("error", &format!("{}: {failure}{outlook}", blob.name))
            }
            BlobOutcome::Skipped { reason } if is_shown => {
                self.complain("skipped", &format!("{}: {reason}", blob.name))
            }
            BlobOutcome::Remaining if !self.is_json && !is_dry_run => {
                let number = self.blobs_left.fetch_add(1, Relaxed);
                if number < MAX_LEFT_NAMED || self.detail == Detail::Verbose {
                    self.complain("left", &format!("{}: no drive has room for it", blob.name));
                }
            }
            _ if is_dry_run
                || self.detail == Detail::Verbose
                || blob.renamed_to.is_some()
                || blob.unverified
                || blob.healed =>
            {
                self.result("blob", blob, || wording::blob_line(self.command, blob, is_dry_run));
            }
            _ => {}
        }
    }

    fn finished(&self, report: &Report, is_dry_run: bool, hint: Option<Hint>) {
        #[derive(Serialize)]
        struct Finished<'a> {
            #[serde(flatten)]
            report: &'a Report,
            dry_run: bool,
            seconds: f64,
        }
        let elapsed = self.started.elapsed();
        let fields =
            Finished { report, dry_run: is_dry_run, seconds: elapsed.as_millis() as f64 / 1000.0 };
        self.summary(&fields, &wording::summary(self.command, report, is_dry_run, elapsed));
        if !self.is_json {
            if let Some(stop) = &report.stopped {
                self.complain("error", &wording::stop_line(stop));
            } else if let Some(hint) = hint
                && report.failed > 0
            {
                let hint = if report.healable == report.failed { Hint::Heal } else { hint };
                self.complain("hint", hint.text());
            }
        }
    }

    fn complain(&self, label: &str, message: &str) {
        self.print(io::stderr(), &format!("{label}: {message}"));
    }

    fn print(&self, mut stream: impl Write, line: &str) {
        self.progress.suspend(|| {
            let written = stream.write_all(format!("{}\n", printable(line)).as_bytes());
            if let Err(error) = written.and_then(|()| stream.flush())
                && error.kind() != io::ErrorKind::BrokenPipe
            {
                self.write_error.get_or_init(|| error);
            }
        });
    }

    fn json(&self, kind: &str, record: &impl Serialize) {
        #[derive(Serialize)]
        struct Tagged<'a, T> {
            r#type: &'a str,
            #[serde(flatten)]
            record: T,
        }
        let mut line = serde_json::to_string(&Tagged { r#type: kind, record }).unwrap_or_default();
        // JSON escapes only the controls below a space, and the others can steer a terminal too.
        if printable(&line).len() != line.len() {
            let escape = |c: char| match c.to_string() {
                plain if printable(&plain) == plain => plain,
                _ => format!("\\u{:04x}", u32::from(c)),
            };
            line = line.chars().map(escape).collect();
        }
        self.print(io::stdout(), &line);
    }
}
