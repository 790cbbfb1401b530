//! Reads a list of hashes that is one file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use manifest_core::{Code, Problem};
use manifest_io::{FileHash, HashKind, ListedChecksum, bagit, mhl, read_checksum_list};

use super::claims::{Claim, Claims, Rest};
use super::history;
use crate::api::{JobError, ProofKind};
use crate::run::Job;

pub(super) fn read(job: &Job, path: &Path) -> Result<Claims, JobError> {
    let unreadable = JobError::io("read the list", path);
    let mut input = BufReader::new(File::open(path).map_err(&unreadable)?);
    let claims = match mhl::is_xml(input.fill_buf().map_err(&unreadable)?) {
        true => history::read_one(job, path, input)?,
        false => read_text(job, path, input)?,
    };
    if claims.paths.is_empty()? && !job.reporter.is_halted() {
        return Err(JobError::invalid(path)(Problem::new(Code::Missing, "it lists no file")));
    }
    Ok(claims)
}

fn read_text(job: &Job, path: &Path, input: impl BufRead) -> Result<Claims, JobError> {
    let (invalid, name) =
        (JobError::invalid(path), path.file_name().unwrap_or_default().to_string_lossy());
    let is_of_bag = bagit::manifest_named(&name).is_some();
    let mut list = read_checksum_list(input).map_err(&invalid)?.named(&name);
    let mut claims = Claims::new(path.to_owned(), ProofKind::List, Rest::Unknown)?;
    for entry in list.by_ref().take_while(|_| !job.reporter.is_halted()) {
        let ListedChecksum { line, path: file, kind, is_guess, hash, .. } =
            entry.map_err(&invalid)?;
        let kinds = HashKind::all_of_length(hash.len()).filter(|it| is_guess || *it == kind);
        let any_of = kinds.map(|kind| FileHash { kind, bytes: hash.clone() }).collect();
        let file = if is_of_bag { bagit::unescaped(&file) } else { file };
        claims.add(file, &Claim { is_guess, ..Claim::new(any_of, path, line) })?;
    }
    Ok(Claims { is_signed: list.is_signed(), ..claims })
}
