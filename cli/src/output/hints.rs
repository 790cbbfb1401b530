//! What to do next, after a job in which blobs failed.
//!
//! A hint is chosen by the failures that really happened, and is left out if none fits. Its command
//! has the user's own paths, so that it can be pasted, and the hint says what it would replace.

use std::collections::BTreeMap;
use std::error::Error;

use transfer_engine::backend::BackendError;
use transfer_engine::{BlobReport, Failure, FailureKind, Filter};

use super::task::Task;
use crate::shell::quoted;

/// A longer list of names would not be read before it is pasted.
const MAX_NAMES: usize = 10;

/// The failures of a job, as far as hints depend on them.
#[derive(Default)]
pub(super) struct Failures {
    /// The drives with damage, by their index, and whether the seal can heal all of it.
    damaged_drives: BTreeMap<usize, bool>,
    /// Those that a store caused, by refusing or by failing a request.
    of_store: u64,
    /// Those that a later run may overcome, whatever the cause.
    passing: u64,
    /// The first few blobs whose bytes are wrong or absent.
    names: Vec<String>,
    /// The blobs that are there, with other bytes.
    wrong: u64,
}

impl Failures {
    pub fn add(&mut self, blob: &BlobReport, failure: &Failure) {
        use FailureKind::{Archived, Changed, Damaged, Denied, Io, Missing, Store, WrongLength};
        self.passing += u64::from(matches!(failure.kind, Archived | Changed | Denied | Io | Store));
        if failure.source().is_some_and(|cause| cause.is::<BackendError>()) {
            self.of_store += u64::from(matches!(failure.kind, Denied | Store));
            return;
        }
        match failure.kind {
            Missing => {}
            Damaged | WrongLength => self.wrong += 1,
            Io if failure.healable || !failure.unreadable.is_empty() => {}
            _ => return,
        }
        let drive = blob.drive.map_or(0, |number| number - 1);
        *self.damaged_drives.entry(drive).or_insert(true) &= failure.healable;
        if self.names.len() <= MAX_NAMES {
            self.names.push(blob.name.clone());
        }
    }
}

pub(super) fn hints(task: &Task, failures: &Failures) -> Vec<String> {
    match task {
        Task::Prepare | Task::ListInPlace | Task::Export if failures.passing > 0 => {
            vec!["once the causes are gone, run the same command again to add what failed".into()]
        }
        Task::VerifyDrives { drives } => repairs(drives, failures),
        Task::Import { drives, .. } => {
            let mut lines = repairs(drives, failures);
            if !lines.is_empty() {
                lines.push("then run the import again, which sends only what is missing".into());
            } else if failures.of_store > 0 {
                let line = "once the store accepts them, run the same command again to send only \
                            the blobs that failed";
                lines.push(line.into());
            }
            lines
        }
        Task::VerifyStore { import } => Vec::from_iter(import_again(import, failures)),
        _ => Vec::new(),
    }
}

fn repairs(drives: &[String], failures: &Failures) -> Vec<String> {
    let mut lines = Vec::new();
    for (&index, &can_heal) in &failures.damaged_drives {
        let Some(drive) = drives.get(index) else { continue };
        lines.push(if can_heal {
            format!(
                "to heal the drive from its seal, run `drivelift repair drive {drive}`, which sets \
                 aside the bytes that it replaces. An import heals as it reads, without that"
            )
        } else {
            format!(
                "to restore the damaged files, run `drivelift repair drive {drive} --source \
                 FOLDER`, where FOLDER holds the originals; it sets aside the bytes that it \
                 replaces. If you changed the files on purpose, prepare the drive again instead"
            )
        });
    }
    lines
}

fn import_again(command: &str, failures: &Failures) -> Option<String> {
    let choice = match failures.names.len() {
        0 => return None,
        1..=MAX_NAMES => {
            let exactly = |name: &String| quoted(format!("/{}", Filter::escape(name)));
            failures.names.iter().map(|name| format!(" --include {}", exactly(name))).collect()
        }
        _ => String::new(),
    };
    let mut line =
        format!("to send these blobs again, run `{command}{choice} --disposition rename`");
    if failures.wrong > 0 {
        line += ", which keeps the store's blobs beside them. With `--disposition overwrite`, it \
                 destroys the blobs that have those names now, whoever wrote them";
    }
    if command.split(' ').any(|word| word == "DRIVE") {
        line += ". DRIVE is where the drive of that manifest is mounted";
    }
    Some(line)
}
