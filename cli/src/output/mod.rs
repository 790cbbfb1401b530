//! All that the program prints, and its exit status.
//!
//! Results go to stdout, and complaints and progress to stderr. With `--json` everything but
//! progress goes to stdout. Output that cannot be written never stops a job, but it does make
//! the command fail, unless the cause is a pipe that its reader has closed.

mod advice;
mod exit;
mod hints;
mod job;
mod progress;
mod proofs;
mod redundancy;
mod remark;
mod repeats;
mod shipments;

mod task;
mod terminal;
mod verdict;
mod wording;

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

use manifest_core::{ContainerName, Problem, Severity, printable};
use serde::Serialize;
use serde_json::json;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use transfer_engine::{JobError, Notice, Warning};

pub use self::advice::after_change;
pub use self::exit::Exit;
use self::hints::Failures;
use self::progress::Progress;
pub use self::remark::Remark;
use self::repeats::{Repeats, Stream};

pub use self::shipments::part_lines;
pub use self::task::Task;
pub use self::wording::{amount, count};
use crate::args::OutputArgs;

/// Without `--verbose` or `--json`, further lines of one kind are only counted.
const LINES_OF_A_KIND: u64 = 10;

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
    repeats: Mutex<Repeats>,
    failures: Mutex<Failures>,
    /// The address of the store that the job writes to.
    store: OnceLock<String>,
    /// The container that got its name from a source.
    chosen_container: OnceLock<ContainerName>,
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
                .try_init()
                // The command may be running for a further disk.
                .unwrap_or_default();
        }
        let progress = Progress::new(detail == Detail::Normal && command != "list");
        Self {
            command,
            is_json: args.json,
            detail,
            progress,
            started: Instant::now(),
            repeats: Mutex::default(),
            failures: Mutex::default(),
            store: OnceLock::new(),
            chosen_container: OnceLock::new(),
            write_error: OnceLock::new(),
        }
    }

    /// How many lines of one kind are printed.
    fn lines_of_a_kind(&self) -> u64 {
        if self.is_json || self.detail == Detail::Verbose { u64::MAX } else { LINES_OF_A_KIND }
    }

    /// Whether somebody is there to answer a question.
    pub fn is_interactive(&self) -> bool {
        !self.is_json && io::stdin().is_terminal() && io::stderr().is_terminal()
    }

    /// Has the summary say which store was written to.
    pub fn set_store(&self, address: String) {
        self.store.get_or_init(|| address);
    }

    /// Prints a record of the command's result, unless it is to be quiet.
    pub fn result(&self, kind: &str, record: &impl Serialize, text: impl FnOnce() -> String) {
        if self.detail == Detail::Quiet {
            return;
        }
        if self.is_json {
            self.json(kind, record);
        } else {
            self.print_one_of(Stream::Out, kind, text);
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
        self.print_held_back();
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

    /// Prints a line of plain output.
    pub fn say(&self, line: &str) {
        self.print(io::stdout(), line);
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
            false => {
                let stream = if self.command == "validate" { Stream::Out } else { Stream::Err };
                self.print_one_of(stream, problem.code.as_str(), || format!("{label}: {problem}"));
            }
        }
    }

    pub fn job_warning(&self, warning: &Warning) {
        let (code, message) = (code_text(warning.code()), advice::warning(warning));
        match self.is_json {
            _ if self.detail == Detail::Quiet => {}
            true => self.json("warning", &json!({ "code": code, "message": message })),
            false => self.print_one_of(Stream::Err, &code, || format!("warning: {message}")),
        }
    }

    pub fn warning(&self, code: Remark, message: &str) {
        match self.is_json {
            _ if self.detail == Detail::Quiet => {}
            true => self.json("warning", &json!({ "code": code, "message": message })),
            false => self.complain("warning", message),
        }
    }

    /// A script has nobody to tell, and often means just what a notice remarks on.
    fn notice(&self, notice: &Notice) {
        if self.detail > Detail::Quiet && io::stderr().is_terminal() {
            self.complain("note", &advice::notice(notice));
        }
        self.progress.pause();
    }

    pub fn could_not_start(&self, error: &anyhow::Error) -> Exit {
        let message = wording::with_causes(error);
        self.progress.clear();
        let of_job = error.downcast_ref::<JobError>();
        if let Some(JobError::Invalid { problems, .. }) = of_job
            && problems.len() > 1
        {
            for problem in problems {
                self.problem(problem);
            }
        }
        self.print_held_back();
        self.complain("error", &message);
        let code = of_job.map_or("usage".to_owned(), |error| code_text(error.code()));
        let stopped = json!({ "reason": "could-not-start", "code": code, "message": message });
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

    /// Prints a line, unless there have been enough of its kind.
    fn print_one_of(&self, stream: Stream, kind: &str, line: impl FnOnce() -> String) {
        let line = lock(&self.repeats).add(stream, kind, self.lines_of_a_kind(), line);
        if let Some(line) = line {
            self.print_to(stream, &line);
        }
    }

    fn print_held_back(&self) {
        for (stream, line) in lock(&self.repeats).finish(self.lines_of_a_kind()) {
            self.print_to(stream, &line);
        }
    }

    fn print_to(&self, stream: Stream, line: &str) {
        match stream {
            Stream::Out => self.print(io::stdout(), line),
            Stream::Err => self.print(io::stderr(), line),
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

    pub fn set_chosen_container(&self, name: ContainerName) {
        self.chosen_container.get_or_init(|| name);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A code, a kind or a reason, as the JSON spells it.
pub fn code_text(code: impl Serialize) -> String {
    json!(code).as_str().unwrap_or_default().to_owned()
}
