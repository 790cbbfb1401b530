//! What a walk of the sources found. The job works from this list, and owes each item an outcome.
//!
//! A source can change while the job runs, so a second walk would not find the same things. The
//! list is kept instead, in memory while it is short and then in a temporary file.

use std::ffi::OsString;
use std::io::{self, BufReader, BufWriter, Seek};

use manifest_core::{FileAttributes, NodeKind};
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use crate::api::JobError;
use crate::base::disk::{FileStamp, NameSum};
use crate::base::records;

#[derive(Serialize, Deserialize)]
pub(super) struct Line {
    /// The index of its source in the job.
    pub source: usize,
    /// The path within the source.
    pub path: OsString,
    pub what: What,
}

#[derive(Serialize, Deserialize)]
pub(super) enum What {
    File(FileStamp),
    Node(NodeKind, FileAttributes),
    /// It has had its outcome already, since it cannot be a blob.
    Rejected,
    Folder(NameSum),
}

pub(super) struct Inventory {
    file: BufWriter<SpooledTempFile>,
    lines: u64,
}

impl Inventory {
    /// It takes at most a sixteenth of `memory`.
    pub fn new(memory: u64) -> Self {
        Self { file: BufWriter::new(SpooledTempFile::new((memory / 32) as usize)), lines: 0 }
    }

    pub fn push(&mut self, line: &Line) -> Result<(), JobError> {
        records::write(&mut self.file, line).map_err(failed)?;
        self.lines += 1;
        Ok(())
    }

    /// Reads the list from its start. Nothing is pushed after this.
    pub fn lines(&mut self) -> Result<impl Iterator<Item = Result<Line, JobError>>, JobError> {
        self.file.rewind().map_err(failed)?;
        let mut input = BufReader::new(self.file.get_mut());
        Ok((0..self.lines).map(move |_| Ok(records::read(&mut input).map_err(failed)?.0)))
    }
}

fn failed(cause: io::Error) -> JobError {
    JobError::io("keep the list of files in", &std::env::temp_dir())(cause)
}
