//! Reads a source, and fails all of it that the shipment does not hold.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::{StreamExt, stream};
use manifest_core::NodeKind;
use manifest_io::companions::Shipped;

use super::held::{Held, Holding};
use super::walk::{Found, Walk, What};
use crate::api::{
    BlobOutcome, BlobReport, Event, Failure, FailureKind, Fault, JobError, Phase, Report,
};
use crate::base::disk::{FileStamp, NameSum, Tree, real_path};
use crate::run::pipeline::InputFile;
use crate::run::{Job, Origin, Progress, Window, Work, each_blob, rearranged};
use crate::seal::html::Receipt;
use crate::shipment::which_has;

struct SourceFile {
    shown: String,
    path: PathBuf,
    stamp: FileStamp,
}

impl Work for SourceFile {
    fn name(&self) -> &str {
        &self.shown
    }

    fn length(&self) -> u64 {
        self.stamp.length
    }

    fn extent_count(&self) -> usize {
        0
    }
}

struct Checker<'a> {
    job: &'a Job,
    held: &'a Held,
    tree: Arc<Tree>,
    /// A file that is named by itself may have got any name.
    is_one_file: bool,
    receipt: Option<&'a Receipt>,
}

pub(super) async fn check(
    job: &Job,
    held: &Held,
    source: &Path,
    receipt: Option<&Receipt>,
) -> Result<(), Fault> {
    let unreadable = JobError::io("read the source", source);
    let real = real_path(source).map_err(&unreadable)?;
    let (folder, file) = match (real.parent(), real.file_name()) {
        (Some(folder), Some(name)) if !real.is_dir() => (folder, Some(name.to_owned())),
        _ => (real.as_path(), None),
    };
    let tree = Arc::new(Tree::open(folder).map_err(&unreadable)?);
    job.reporter.watch(&tree);
    let walk = || Walk::new(&tree, file.clone()).map_err(&unreadable);
    let checker = Checker { job, held, tree: tree.clone(), is_one_file: file.is_some(), receipt };

    let (seen, holds_data) = (Cell::new(NameSum::default()), Cell::new(false));
    let found = walk()?.inspect(|found| {
        seen.set(with(seen.get(), found));
        holds_data
            .set(holds_data.get() || !matches!(found.what, What::EmptyFolder | What::Skipped(_)));
    });
    checker.check_all(found.filter_map(|found| checker.unless_done(found))).await;
    if job.reporter.is_halted() {
        return Ok(());
    }
    // Reading takes long, and people erase the source as soon as this has succeeded.
    if walk()?.fold(NameSum::default(), |sum, found| with(sum, &found)) != seen.get() {
        let message = "it has changed while it was read; run the same command again";
        checker
            .fail(&real.display().to_string(), Failure::new(FailureKind::Changed, message).into());
    }
    if !holds_data.get() {
        // This is what a mount point looks like when its disk is not mounted.
        return Err(JobError::NothingSelected { why: "the source holds no file" }.into());
    }
    Ok(())
}

fn with(mut sum: NameSum, Found { path, what }: &Found) -> NameSum {
    match what {
        What::File(stamp) => sum.add((path, stamp.length, stamp.modified, stamp.changed)),
        What::Link(target) => sum.add((path, target)),
        _ => sum.add(path),
    }
    sum
}

impl Checker<'_> {
    /// Deals with all but a file.
    fn unless_done(&self, Found { path, what }: Found) -> Option<SourceFile> {
        let (reporter, shown) = (&self.job.reporter, self.tree.path_of(&path));
        let checked = match what {
            What::File(stamp) => {
                reporter.plan(1, stamp.length);
                return Some(SourceFile { shown: shown.display().to_string(), path, stamp });
            }
            What::Link(target) => self.check_node(&path, |kind| {
                matches!(kind, NodeKind::Link { target: shipped } if target == shipped.as_str())
            }),
            What::EmptyFolder => self.check_node(&path, |kind| matches!(kind, NodeKind::Folder { .. })),
            What::Skipped(reason) => {
                reporter.reject(&shown.display().to_string(), BlobOutcome::skipped(reason));
                Ok(())
            }
            What::Unreadable(error) => Err(Failure::io(&shown, &error).into()),
        };
        if let Err(fault) = checked {
            self.fail(&shown.display().to_string(), fault);
        }
        None
    }

    async fn check_all(&self, mut files: impl Iterator<Item = SourceFile>) {
        let (job, spins) = (self.job, self.job.workers.spins(&self.tree));
        let windows = std::iter::from_fn(|| {
            let (mut taken, mut window) = (vec![files.next()?], Window::new(job.workers.memory));
            while spins
                && !window.is_full()
                && let Some(next) = files.next()
            {
                window.add(2 * next.shown.len(), 0);
                taken.push(next);
            }
            Some(taken)
        });
        let sort = async |window: Vec<SourceFile>| {
            if !spins {
                return window;
            }
            let paths = window.iter().map(|file| file.path.clone()).collect();
            rearranged(window, &job.workers.reading_order(&self.tree, paths).await)
        };
        let priority = Cell::new(0);
        let check = async |file: &SourceFile, _: &Progress<'_>| {
            let checked = self.check_file(file, priority.replace(priority.get() + 1)).await;
            checked.inspect_err(|fault| self.note(&file.shown, fault))
        };
        job.reporter.emit(Event::Phase { phase: Phase::Checking, bytes: None });
        each_blob(job, stream::iter(windows).then(sort).flat_map(stream::iter), check).await;
    }

    async fn check_file(&self, file: &SourceFile, priority: u64) -> Result<BlobReport, Fault> {
        let length = file.stamp.length;
        let mut alike = match self.is_one_file {
            true => self.held.of_length(length)?,
            false => self.like(&file.path, Some(length))?,
        };
        alike.retain(|holding| holding.line.contents().is_some());
        let versions = Vec::from_iter(alike.iter().filter_map(|holding| holding.line.contents()));
        let origin = Origin::File(InputFile::source(&self.tree, file.path.clone(), file.stamp));
        let index = which_has(&self.job.workers, priority, &origin, length, &versions).await?;
        let drive = self.require(index.map(|index| &alike[index]))?;
        let mut report = BlobReport::new(&file.shown, length, BlobOutcome::Safe);
        report.drive = Some(drive as usize);
        Ok(report)
    }

    fn check_node(&self, path: &Path, is_it: impl Fn(&NodeKind) -> bool) -> Result<(), Fault> {
        let is_it =
            |holding: &&Holding| matches!(&holding.line.what, Shipped::Node(kind) if is_it(kind));
        self.require(self.like(path, None)?.iter().find(is_it)).map(drop)
    }

    fn like(&self, path: &Path, length: Option<u64>) -> Result<Vec<Holding>, Fault> {
        match path.to_str() {
            Some(path) => self.held.like(&path.replace(std::path::MAIN_SEPARATOR, "/"), length),
            None => Ok(Vec::new()),
        }
    }

    fn fail(&self, name: &str, fault: Fault) {
        self.note(name, &fault);
        self.job.reporter.plan(1, 0);
        self.job.reporter.record(name, 0, Err(fault));
    }

    fn note(&self, name: &str, fault: &Fault) {
        if let (Some(receipt), Fault::Blob(failure)) = (self.receipt, fault) {
            receipt.add_file(name, failure);
        }
    }

    /// Returns the number of its drive.
    fn require(&self, holding: Option<&Holding>) -> Result<u32, Fault> {
        let doubt = match holding {
            Some(Holding { line, doubt: None, copies }) => {
                let note = |report: &mut Report| {
                    report.least_copies = Some(report.least_copies.unwrap_or(u32::MAX).min(*copies))
                };
                self.job.reporter.update(note);
                return Ok(line.drive);
            }
            Some(Holding { doubt: Some(doubt), .. }) => doubt,
            None => "erasing would lose it, since no drive has it as it is now",
        };
        Err(Failure::new(FailureKind::Missing, doubt).into())
    }
}
