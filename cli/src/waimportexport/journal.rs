//! The file that `/j:` names, in which drivelift remembers the drives and the sessions.
//!
//! It holds no key and no progress, which each drive keeps for itself.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use transfer_engine::Drive;
use transfer_engine::base::disk::{Dir, if_found, system};

use super::fingerprint::Fingerprint;

/// It also tells our file from any other, so it must never change.
const NOTE: &str =
    "Written by drivelift. This is not a WAImportExport journal, and Azure will not accept it.";
const FORMAT: u32 = 1;
const MAX_LENGTH: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub struct Journal {
    note: String,
    format: u32,
    /// Absolute paths, in the order in which they are filled.
    pub drives: Vec<String>,
    /// By the drive's path. An older file has none.
    #[serde(default)]
    fingerprints: BTreeMap<String, Fingerprint>,
    pub sessions: Vec<Session>,
}

/// One run of `PrepImport`.
#[derive(Serialize, Deserialize)]
pub struct Session {
    pub id: String,
    /// The arguments of `prepare`, without its drives, and with absolute paths.
    pub arguments: Vec<String>,
    pub is_finished: bool,
}

impl Session {
    /// Every session matches if no id is given.
    fn matches(&self, id: Option<&str>) -> bool {
        id.is_none_or(|id| id.eq_ignore_ascii_case(&self.id))
    }
}

impl Journal {
    /// An empty one if there is no file. Any other program's file is an error.
    pub fn load(path: &Path) -> Result<Self> {
        let shown = path.display();
        let mut bytes = Vec::new();
        if_found(File::open(path).and_then(|file| file.take(MAX_LENGTH).read_to_end(&mut bytes)))
            .with_context(|| format!("cannot read {shown}"))?;
        if bytes.is_empty() {
            return Ok(Self {
                note: NOTE.into(),
                format: FORMAT,
                drives: Vec::new(),
                fingerprints: BTreeMap::new(),
                sessions: Vec::new(),
            });
        }
        // An editor may have put a byte-order mark in front. No error quotes the file, since
        // Microsoft's holds keys.
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let value: serde_json::Value = serde_json::from_slice(text).unwrap_or_default();
        ensure!(
            value["note"] == NOTE,
            "{shown} is not a file that drivelift can read. If it is WAImportExport's journal, keep \
             it; name a new file with /j:, and the drive with /t:"
        );
        let is_newer = value["format"].as_u64().is_some_and(|format| format > FORMAT.into());
        ensure!(!is_newer, "{shown} is from a newer drivelift; upgrade to use it");
        match serde_json::from_value(value) {
            Ok(journal) => Ok(journal),
            Err(_) => bail!("{shown} is damaged; name a new file with /j:, and the drive with /t:"),
        }
    }

    /// Replaces the file in one step.
    pub fn save(&self, path: &Path) -> Result<()> {
        let write = || {
            let path = system::real_path(path).or_else(|_| std::path::absolute(path))?;
            let folder = path.parent().context("it is no file")?;
            std::fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            writeln!(file, "{}", serde_json::to_string_pretty(self)?)?;
            system::sync_file(file.as_file())?;
            file.persist(&path)?;
            anyhow::Ok(system::sync_folder(&Dir::open_root(folder)?)?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// The index of the latest unfinished session, among those with this id if one is given.
    pub fn latest_unfinished(&self, id: Option<&str>) -> Option<usize> {
        self.sessions.iter().rposition(|session| session.matches(id) && !session.is_finished)
    }

    /// The session that `/ResumeSession` or `/AdditionalDriveSet:` means.
    pub fn session_to_resume(&self, id: Option<&str>) -> Option<&Session> {
        let index = self
            .latest_unfinished(id)
            .or_else(|| self.sessions.iter().rposition(|session| session.matches(id)))
            // A script may give each of its lines a new id.
            .or_else(|| self.latest_unfinished(None))?;
        self.sessions.get(index)
    }

    /// Enters a session as unfinished, in the place of any with the same arguments. Returns its index.
    pub fn begin_session(&mut self, id: Option<String>, arguments: Vec<String>) -> usize {
        match self.sessions.iter().position(|session| session.arguments == arguments) {
            Some(index) => {
                let id = id.unwrap_or_else(|| self.sessions[index].id.clone());
                self.sessions[index] = Session { id, arguments, is_finished: false };
                index
            }
            None => {
                let index = self.sessions.len();
                let id = id.unwrap_or_else(|| format!("session#{}", index + 1));
                self.sessions.push(Session { id, arguments, is_finished: false });
                index
            }
        }
    }

    pub fn forget_drives(&mut self) {
        self.drives.clear();
        self.fingerprints.clear();
    }

    /// Fails unless each drive is in the place where it was last seen.
    pub fn require_mounted(&self) -> Result<()> {
        let first = self.drives.first().context("name the drive, with /t: or /InitialDriveSet:")?;
        // Without fingerprints, all that is known is that a finished session left a manifest.
        if self.fingerprints.is_empty()
            && self.sessions.iter().any(|session| session.is_finished)
            && self.drives.iter().all(|drive| Drive::open(drive).is_err())
        {
            return Err(not_in_place(first, "has no manifest"));
        }
        for drive in &self.drives {
            if let Some(earlier) = self.fingerprints.get(drive)
                && let Some(difference) = earlier.difference(&Fingerprint::of(drive))
            {
                return Err(not_in_place(drive, &difference));
            }
        }
        Ok(())
    }

    /// A drive that has been unplugged meanwhile keeps its old fingerprint.
    pub fn take_fingerprints(&mut self) {
        for drive in &self.drives {
            let now = Fingerprint::of(drive);
            let earlier = self.fingerprints.get(drive);
            if earlier.is_none_or(|earlier| earlier.difference(&now).is_none()) {
                self.fingerprints.insert(drive.clone(), now);
            }
        }
    }
}

fn not_in_place(drive: &str, difference: &str) -> anyhow::Error {
    anyhow!(
        "{drive} {difference}, so it is not the drive of the earlier sessions; mount that there, \
         or name the drives again with /t: or /InitialDriveSet:"
    )
}
