//! Reads a bag's manifests, and holds them to RFC 8493. Its files are checked as they are copied.

use std::path::PathBuf;

use manifest_core::{Code, Problem};
use manifest_io::bagit::{self, BagEntry, Declaration, Part};
use manifest_io::{HashKind, Line};

use super::claims::{Claim, Claims, Folder, Rest};
use crate::api::{Fault, JobError, ProofKind, Warning};
use crate::base::records::{pack, unpack};
use crate::run::{Database, Job};

const TABLE: &str = "
    CREATE TABLE entries (path TEXT, manifest TEXT, is_payload, claim BLOB);
    CREATE INDEX by_path ON entries (path, manifest)";

struct Bag<'a> {
    job: &'a Job,
    top: &'a Folder<'a>,
    declaration: Declaration,
    table: Database,
}

/// One file of such a name is not enough, and a bag that has lost its declaration is one still.
pub(super) fn is_in(top: &Folder) -> bool {
    let has_manifest = manifests(top, Part::Payload).is_ok_and(|names| !names.is_empty());
    let signs = [has_manifest, top.shown.join(bagit::PAYLOAD).is_dir(), path_in(top).exists()];
    signs.into_iter().filter(|&is_there| is_there).count() > 1
}

pub(super) fn path_in(top: &Folder) -> PathBuf {
    top.shown.join(bagit::DECLARATION)
}

fn manifests(top: &Folder, part: Part) -> Result<Vec<String>, JobError> {
    let is_one = |name: &str| bagit::manifest_named(name).is_some_and(|(found, _)| found == part);
    top.names("", is_one).map_err(JobError::io("read", &top.shown))
}

pub(super) fn read(job: &Job, top: &Folder) -> Result<Claims, JobError> {
    let declaration = Declaration::read(top.open(bagit::DECLARATION.as_ref())?);
    let declaration = declaration.map_err(JobError::invalid(&path_in(top)))?;
    let bag = Bag { job, top, declaration, table: Database::temporary(TABLE)? };
    let (of_payload, of_tags) = (bag.read_all(Part::Payload)?, bag.read_all(Part::Tags)?);
    if of_payload.is_empty() {
        return Err(bag.lacks("", "manifest by a supported function"));
    }
    if !top.shown.join(bagit::PAYLOAD).is_dir() {
        return Err(bag.lacks("", "folder data"));
    }
    if !job.reporter.is_halted() {
        bag.check_fetch()?;
    }
    if !declaration.is_draft && !job.reporter.is_halted() {
        bag.check_completeness(&of_payload, &of_tags)?;
    }
    let mut claims = Claims::new(path_in(top), ProofKind::Bag, Rest::Forbidden)?;
    bag.table.for_each("SELECT claim, path FROM entries ORDER BY path", [], |row| {
        claims.add(row.get(1)?, &unpack(row)?)
    })?;
    Ok(claims)
}

impl Bag<'_> {
    fn lacks(&self, file: &str, what: &str) -> JobError {
        let path = self.top.shown.join(file).components().collect::<PathBuf>();
        JobError::invalid(&path)(Problem::new(Code::Missing, format!("it has no {what}")))
    }

    fn lists(&self, manifest: &str, path: &str) -> Result<bool, JobError> {
        Ok(self
            .table
            .any("SELECT 1 FROM entries WHERE path = ? AND manifest = ?", [path, manifest])?)
    }

    /// Returns the names of the manifests that it has read.
    fn read_all(&self, part: Part) -> Result<Vec<String>, JobError> {
        let mut names = Vec::new();
        for name in manifests(self.top, part)? {
            match bagit::manifest_named(&name).and_then(|(_, label)| HashKind::of_label(label)) {
                Some(kind) => {
                    self.read_manifest(&name, part, kind)?;
                    names.push(name);
                }
                None => self
                    .job
                    .reporter
                    .warn(Warning::ManifestNotChecked { manifest: self.top.shown.join(name) }),
            }
        }
        Ok(names)
    }

    fn read_manifest(&self, name: &str, part: Part, kind: HashKind) -> Result<(), JobError> {
        let shown = self.top.shown.join(name);
        let invalid = JobError::invalid(&shown);
        let entries = self.declaration.read_manifest(self.top.open(name.as_ref())?, part, kind);
        for entry in entries.map_err(&invalid)?.take_while(|_| !self.job.reporter.is_halted()) {
            let BagEntry { line, written, mut path, hash } = entry.map_err(&invalid)?;
            // Some programs write a % as it is.
            let exists = |path: &str| self.top.shown.join(path).exists();
            if written != path && !exists(&path) && exists(&written) {
                path = written;
            }
            if !self.declaration.is_draft && self.lists(name, &path)? {
                return Err(invalid(
                    Problem::new(Code::Repeated, format!("{path} is listed twice")).at(line),
                ));
            }
            let claim = pack(&Claim::new(vec![hash], &shown, line)).map_err(Fault::from)?;
            self.table.write(
                "INSERT INTO entries VALUES (?, ?, ?, ?)",
                (path, name, part == Part::Payload, claim),
            )?;
        }
        Ok(())
    }

    fn check_fetch(&self) -> Result<(), JobError> {
        let shown = self.top.shown.join(bagit::FETCH);
        if !shown.exists() {
            return Ok(());
        }
        let (invalid, file) = (JobError::invalid(&shown), self.top.open(bagit::FETCH.as_ref())?);
        for line in self.declaration.read_fetch(file).map_err(&invalid)? {
            let Line { number, text } = line.map_err(&invalid)?;
            if !self.table.any("SELECT 1 FROM entries WHERE path = ?", [&text])? {
                return Err(invalid(
                    Problem::new(Code::Missing, format!("no manifest has {text}")).at(number),
                ));
            }
        }
        Ok(())
    }

    /// Every manifest must list all the payload, and every tag manifest all manifests.
    fn check_completeness(
        &self,
        of_payload: &[String],
        of_tags: &[String],
    ) -> Result<(), JobError> {
        let query = "SELECT path FROM entries WHERE is_payload GROUP BY path HAVING count(*) < ?";
        let rare: Option<String> = self.table.row(query, [of_payload.len()], |row| row.get(0))?;
        for (manifests, paths) in [(of_payload, rare.as_slice()), (of_tags, of_payload)] {
            for manifest in manifests {
                for path in paths {
                    if !self.lists(manifest, path)? {
                        return Err(self.lacks(manifest, &format!("line for {path}")));
                    }
                }
            }
        }
        Ok(())
    }
}
