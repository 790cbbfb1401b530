//! The hashes that came with the sources: the lists that the user names, and the histories and bags
//! that the walk finds. Each is read into `claims`, whose paths are then found among the sources.

mod bag;
mod claims;
mod guess;
mod history;
mod list;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use manifest_io::{bagit, mhl};

use self::claims::{Claim, Claims, Folder, Rest};
use super::inventory::{Inventory, Line, What};
use super::lists::{Locator, Start};
use super::open_source::OpenSource;
use crate::api::{BlobOutcome, Failure, FailureKind, Fault, JobError, Proof, ProofKind, Warning};
use crate::base::disk::{future_path, read_limited, real_path};
use crate::base::file_count::FileCount;
use crate::base::records::{pack, unpack};
use crate::fill::ExpectedHash;
use crate::run::{Database, Job};

/// `hash` is null where a proof only names the file.
const TABLE: &str = "
    CREATE TABLE hashes (source, path TEXT, proof, place TEXT, hash BLOB, is_seen);
    CREATE INDEX by_path ON hashes (source, path)";

pub(super) struct Expectations<'a> {
    job: &'a Job,
    sources: &'a [OpenSource],
    locator: Locator<'a>,
    table: Database,
    proofs: Vec<Loaded>,
    /// The proofs that speak for all of a folder, by its source and its path there.
    covered: HashMap<(usize, PathBuf), Vec<usize>>,
}

struct Loaded {
    /// Its real path.
    path: PathBuf,
    kind: ProofKind,
    rest: Rest,
    is_asked_for: bool,
    /// The files in its folder that it lacks.
    unlisted: FileCount,
}

/// A folder that may have a proof of its own.
pub(super) struct Lead {
    pub source: usize,
    pub folder: PathBuf,
    pub kind: ProofKind,
}

impl<'a> Expectations<'a> {
    pub fn load(
        job: &'a Job,
        lists: &[PathBuf],
        sources: &'a [OpenSource],
    ) -> Result<Self, JobError> {
        let (table, locator) = (Database::temporary(TABLE)?, Locator::new(job, sources));
        let mut expectations =
            Self { job, sources, locator, table, proofs: Vec::new(), covered: HashMap::new() };
        for list in lists {
            let claims = read_named(job, list)?;
            let name = list.display().to_string();
            let start = expectations.locator.find_start(&claims.paths, &claims.path, &name)?;
            expectations.add(claims, &start, true)?;
        }
        Ok(expectations)
    }

    /// Adds the proofs that a walk has come upon.
    pub fn follow(&mut self, leads: Vec<Lead>) -> Result<(), JobError> {
        let mut known =
            HashSet::<_>::from_iter(self.proofs.iter().map(|it| (it.path.clone(), it.kind)));
        for Lead { source, folder, kind } in leads {
            let top = self.sources[source].root.join(&folder);
            let folder = Folder::in_source(&self.sources[source], &folder);
            let (claims, what) = match kind {
                _ if self.job.reporter.is_halted() => break,
                ProofKind::Bag
                    if bag::is_in(&folder)
                        && known.insert((future_path(&bag::path_in(&folder)), kind)) =>
                {
                    (bag::read(self.job, &folder), "a bag's proof")
                }
                ProofKind::History
                    if history::is_in(&folder)
                        && known.insert((future_path(&history::path_in(&folder)), kind)) =>
                {
                    (history::read(self.job, &folder), "an ASC MHL history")
                }
                _ => continue,
            };
            let unusable = |cause: JobError| JobError::UnusableProof {
                folder: folder.shown.clone(),
                what,
                cause: cause.to_string(),
            };
            self.add(claims.map_err(unusable)?, &Start::at(top), false)?;
        }
        Ok(())
    }

    fn add(&mut self, claims: Claims, start: &Start, is_asked_for: bool) -> Result<(), JobError> {
        let (reporter, index) = (&self.job.reporter, self.proofs.len());
        let name = claims.shown();
        let functions = guess::settle(reporter, &claims, |text| self.short_file(start, text))?;
        let (mut found, mut hashed) = (0u64, 0);
        let (mut outside, mut missing) = (FileCount::default(), Vec::new());
        let mut last_path = String::new();
        claims.each(reporter, |text, Claim { any_of, is_guess, place }| {
            let located = self.locator.locate(start, text);
            match (located.in_sources.is_empty(), located.exists) {
                (true, true) => outside.add(text),
                (true, false) if missing.is_empty() => missing.push(text.to_owned()),
                (false, true) => {
                    found += 1;
                    hashed += u64::from(!any_of.is_empty() && last_path != text);
                }
                _ => {}
            }
            text.clone_into(&mut last_path);
            let mut hash = ExpectedHash { any_of, is_guess, is_asked_for, place };
            functions.narrow(&mut hash);
            let packed = if hash.any_of.is_empty() { None } else { Some(pack(&hash)?) };
            for (source, file) in located.in_sources {
                let row = (source, file.to_string_lossy(), index, &hash.place, &packed);
                self.table.write("INSERT INTO hashes VALUES (?, ?, ?, ?, ?, FALSE)", row)?;
            }
            Ok(())
        })?;
        if found == 0 && is_asked_for && !reporter.is_halted() {
            return Err(JobError::ListOutsideSources {
                list: name,
                example: outside.described().or(missing.pop()),
            });
        }
        if let Some(files) = outside.described() {
            reporter.warn(Warning::ListedOutsideSources { list: name.clone(), files });
        }
        if !missing.is_empty() {
            self.fail_missing_outside(&claims, start)?;
        }
        if let Some(folder) = claims.rest.folder() {
            for place in self.locator.locate(start, folder).in_sources {
                self.covered.entry(place).or_default().push(index);
            }
        }
        let Claims { path, kind, rest, is_signed, .. } = claims;
        let proof = Proof { path: name, kind, files: hashed, unchecked_signature: is_signed };
        reporter.update(|report| report.proofs.push(proof));
        self.proofs.push(Loaded {
            path: future_path(&path),
            kind,
            rest,
            is_asked_for,
            unlisted: FileCount::default(),
        });
        Ok(())
    }

    /// The bytes of a listed file, if they are few.
    fn short_file(&self, start: &Start, text: &str) -> Option<Vec<u8>> {
        let (source, file) = self.locator.locate(start, text).in_sources.pop()?;
        let (tree, inside) = self.sources[source].locate(&file).ok()?;
        let is_short = tree.metadata(&inside).ok()?.length <= guess::LONGEST_SAMPLE;
        read_limited(tree.file(&inside).ok().filter(|_| is_short)?, guess::LONGEST_SAMPLE).ok()
    }

    /// Those that are missing inside the sources fail once the walk has not found them.
    fn fail_missing_outside(&self, claims: &Claims, start: &Start) -> Result<(), Fault> {
        claims.each(&self.job.reporter, |text, Claim { place, .. }| {
            let located = self.locator.locate(start, text);
            if located.in_sources.is_empty() && !located.exists {
                let failure = Failure::new(
                    FailureKind::Missing,
                    format!("{place} names it, but it does not exist"),
                );
                self.job
                    .reporter
                    .reject(&located.path.to_string_lossy(), BlobOutcome::Failed(failure));
            }
            Ok(())
        })
    }

    pub fn is_empty(&self) -> bool {
        self.proofs.is_empty()
    }

    /// The hashes that a file of a source must have.
    pub fn of(&self, source: usize, file: &Path) -> Result<Vec<ExpectedHash>, Fault> {
        if self.proofs.is_empty() {
            return Ok(Vec::new());
        }
        let query = "SELECT hash FROM hashes WHERE source = ? AND path = ? AND hash IS NOT NULL";
        self.table.rows(query, (source, file.to_string_lossy()), unpack)
    }

    /// Fails each listed file that the walk did not find, and tells of the files that a proof lacks.
    /// If the walk `is_partial` on purpose, a file that exists does not fail.
    pub fn compare_with(
        &mut self,
        found: &mut Inventory,
        is_partial: bool,
    ) -> Result<(), JobError> {
        if self.proofs.is_empty() {
            return Ok(());
        }
        let Self { job, sources, .. } = *self;
        let has_lists = self.proofs.iter().any(|it| it.is_asked_for && it.kind == ProofKind::List);
        let mut unlisted = FileCount::default();
        for line in found.lines()?.take_while(|_| !job.reporter.is_halted()) {
            let Line { source, path, what } = line?;
            let path = Path::new(&path);
            if matches!(what, What::File(_)) && !self.note_seen(source, path)? && has_lists {
                let whole = sources[source].path_of(path);
                if !self.proofs.iter().any(|it| it.is_asked_for && it.path == whole) {
                    unlisted.add(&sources[source].shown(path));
                }
            }
        }
        if job.reporter.is_halted() {
            return Ok(());
        }
        if let Some(files) = unlisted.described() {
            job.reporter.warn(Warning::NotInLists { files });
        }
        self.proofs.iter().for_each(|proof| proof.tell_of_unlisted(job));
        let query = "SELECT source, path, MIN(proof), place FROM hashes WHERE NOT is_seen GROUP BY source, path";
        Ok(self.table.for_each(query, [], |row| {
            let (source, path, proof, place): (usize, String, usize, String) = row.try_into()?;
            let (source, file) = (&sources[source], Path::new(&path));
            // A card's own history may well have what its file system keeps there.
            let may_be_passed_over = is_partial || !self.proofs[proof].is_asked_for;
            if job.options.filter.admits(&path) && (!may_be_passed_over || source.lacks(file)) {
                let failure = source.not_taken(file, &place);
                job.reporter.reject(&source.shown(file), BlobOutcome::Failed(failure));
            }
            Ok(())
        })?)
    }

    /// Returns whether any proof accounts for the file.
    fn note_seen(&mut self, source: usize, file: &Path) -> Result<bool, Fault> {
        let update = "UPDATE hashes SET is_seen = TRUE WHERE source = ? AND path = ? RETURNING proof, hash IS NOT NULL";
        let rows = self
            .table
            .rows(update, (source, file.to_string_lossy()), |row| <(usize, bool)>::try_from(row))?;
        let mut is_accounted_for = rows.iter().any(|(_, has_hash)| *has_hash);
        for folder in file.ancestors().skip(1).filter(|_| !self.covered.is_empty()) {
            for &index in self.covered.get(&(source, folder.to_owned())).into_iter().flatten() {
                let proof = &mut self.proofs[index];
                let is_lacking = match &proof.rest {
                    Rest::Forbidden => !rows.iter().any(|(other, _)| *other == index),
                    Rest::Unchecked(ignored) => {
                        let inside = file.strip_prefix(folder).unwrap_or(file);
                        !is_accounted_for
                            && !ignored.matched_path_or_any_parents(inside, false).is_ignore()
                    }
                    Rest::Unknown => false,
                };
                if is_lacking {
                    proof.unlisted.add(&self.sources[source].shown(file));
                }
                is_accounted_for = true;
            }
        }
        Ok(is_accounted_for)
    }
}

impl Loaded {
    fn tell_of_unlisted(&self, job: &Job) {
        let Some(files) = self.unlisted.described() else { return };
        if self.kind == ProofKind::History {
            return job
                .reporter
                .warn(Warning::NotInHistory { history: self.path.display().to_string(), files });
        }
        let failure = Failure::new(
            FailureKind::Missing,
            format!("the bag is not valid, since its manifests lack {files}"),
        );
        job.reporter.reject(&self.path.to_string_lossy(), BlobOutcome::Failed(failure));
    }
}

/// A history or a bag may be named by its folder, or by the file that marks it.
fn read_named(job: &Job, path: &Path) -> Result<Claims, JobError> {
    let real = real_path(path).unwrap_or_else(|_| path.to_owned());
    let folder_above = |levels| Folder::named(real.ancestors().nth(levels).unwrap_or(&real));
    match real.file_name().and_then(OsStr::to_str) {
        Some(mhl::CHAIN) => history::read(job, &folder_above(2)),
        Some(mhl::FOLDER) => history::read(job, &folder_above(1)),
        Some(bagit::DECLARATION) => bag::read(job, &folder_above(1)),
        _ if bag::is_in(&folder_above(0)) => bag::read(job, &folder_above(0)),
        _ if history::is_in(&folder_above(0)) => history::read(job, &folder_above(0)),
        _ => list::read(job, path),
    }
}
