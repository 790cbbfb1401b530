//! The file that `/j:` names, in which drivelift remembers the drives and the sessions.
//!
//! It holds no key and no progress, which each drive keeps for itself.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use transfer_engine::disk::{Dir, if_found, system};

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
}
