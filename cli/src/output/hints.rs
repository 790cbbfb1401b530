//! What to do next, after a job in which blobs failed.
//!
//! A hint is chosen by the failures that really happened, and is left out if none fits. Its command
//! has the user's own paths, so that it can be pasted, and the hint says what it would replace.

use std::collections::BTreeMap;
use std::error::Error;
use std::path::{Path, PathBuf};

use transfer_engine::backend::BackendError;
use transfer_engine::shell::quoted;
use transfer_engine::{BlobReport, Failure, FailureKind};

use crate::args::{ManifestArg, VerifyArgs};

/// A longer list of names would not be read before it is pasted.
const MAX_NAMES: usize = 10;

/// The kind of job, with the words of its command line that a hint repeats.
pub enum Hint {
    /// It filled drives.
    RunAgain,
    /// It read these drives.
    Repair(Vec<String>),
    /// It imported these drives.
    RepairAndImport(Vec<String>),
    /// It compared a store with drives. This is the command that imports them there.
    ImportAgain(String),
}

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

impl Hint {
    pub fn repair(drives: &[PathBuf], manifest: &ManifestArg) -> Self {
        Self::Repair(drive_words(drives, manifest))
    }

    pub fn repair_and_import(drives: &[PathBuf], manifest: &ManifestArg) -> Self {
        Self::RepairAndImport(drive_words(drives, manifest))
    }

    pub fn import_again(verify: &VerifyArgs, store: &Path) -> Self {
        let mut words = vec!["drivelift import".to_owned()];
        words.extend(verify.drives.iter().map(quoted));
        words.push(quoted(store));
        let cloud = &verify.link.cloud;
        let container = cloud.container.as_ref().map(|name| Path::new(name.as_str()));
        for (flag, value) in [
            ("--manifest", verify.manifest.manifest.as_deref()),
            ("--trust", verify.proof.trust.as_deref()),
            ("--container", container),
        ] {
            words.extend(value.map(|value| format!("{flag} {}", quoted(value))));
        }
        for (flag, is_given) in [
            ("--instance-credentials", cloud.instance_credentials),
            ("--requester-pays", cloud.requester_pays),
        ] {
            if is_given {
                words.push(flag.to_owned());
            }
        }
        Self::ImportAgain(words.join(" "))
    }

    pub(super) fn lines(&self, failures: &Failures) -> Vec<String> {
        match self {
            Self::RunAgain if failures.passing > 0 => {
                vec![
                    "once the causes are gone, run the same command again to add what failed"
                        .into(),
                ]
            }
            Self::RunAgain => Vec::new(),
            Self::Repair(drives) => repairs(drives, failures),
            Self::RepairAndImport(drives) => {
                let mut lines = repairs(drives, failures);
                if !lines.is_empty() {
                    lines
                        .push("then run the import again, which sends only what is missing".into());
                } else if failures.of_store > 0 {
                    let line = "once the store accepts them, run the same command again to send \
                                only the blobs that failed";
                    lines.push(line.into());
                }
                lines
            }
            Self::ImportAgain(command) => Vec::from_iter(import_again(command, failures)),
        }
    }
}

fn drive_words(drives: &[PathBuf], manifest: &ManifestArg) -> Vec<String> {
    let words = |drive| match &manifest.manifest {
        Some(manifest) => format!("{} --manifest {}", quoted(drive), quoted(manifest)),
        None => quoted(drive),
    };
    drives.iter().map(words).collect()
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
            let include = |name: &String| format!("--include {}", quoted(exact_pattern(name)));
            Vec::from_iter(failures.names.iter().map(include)).join(" ")
        }
        _ if failures.wrong == 0 => "--skip-identical".to_owned(),
        _ => "--include PATTERN".to_owned(),
    };
    let mut line =
        format!("to send these blobs again, run `{command} {choice} --disposition rename`");
    if failures.wrong > 0 {
        line += ", which keeps the store's blobs beside them. With `--disposition overwrite`, it \
                 destroys the blobs that have those names now, whoever wrote them";
    }
    Some(line)
}

/// The pattern that matches this blob's name, whatever characters it has.
fn exact_pattern(name: &str) -> String {
    let mut pattern = "/".to_owned();
    for c in name.chars() {
        match c {
            '*' | '?' | '[' | ']' | '{' | '}' | '\\' => pattern.extend(['[', c, ']']),
            _ => pattern.push(c),
        }
    }
    pattern
}
