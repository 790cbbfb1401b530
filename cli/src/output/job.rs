//! Shows the events of a job.

use std::io;
use std::sync::Arc;

use manifest_core::BlobKind;
use serde::Serialize;
use transfer_engine::backend::{Availability, BlobInfo};
use transfer_engine::{BlobOutcome, BlobReport, Event, Interrupt, Report};

use super::hints::hints;
use super::repeats::Stream;
use super::verdict::{Verdict, doubt_of_changes};
use super::{Console, Detail, Task, advice, lock, proofs, redundancy, shipments, wording};

impl Console {
    pub fn observer(
        self: &Arc<Self>,
        is_dry_run: bool,
        task: Task,
        interrupt: Interrupt,
    ) -> impl Fn(Event<'_>) + Send + Sync + use<> {
        let console = self.clone();
        move |event| match event {
            Event::Phase { phase, bytes, .. } => console.progress.begin(phase, bytes),
            Event::Advanced(bytes) => console.progress.advance(bytes),
            Event::Blob(blob) if task.only_lists_versions() => console.version(blob),
            Event::Blob(blob) if blob.remedy.is_some() => {
                console.blob(&with_advice(blob), is_dry_run)
            }
            Event::Blob(blob) => console.blob(blob, is_dry_run),
            Event::Listed(blob) => console.listed(blob),
            Event::Problem(problem) => console.problem(problem),
            Event::Warning(warning) => console.job_warning(warning),
            Event::Notice(notice) => console.notice(notice),
            Event::Finished(report) => {
                console.finished(report, is_dry_run, &task);
                if console.write_error.get().is_some() {
                    // The command will fail, so an import must keep its state for the next run.
                    interrupt.trigger();
                }
            }
            _ => {}
        }
    }

    fn blob(&self, blob: &BlobReport, is_dry_run: bool) {
        self.progress.count_blob();
        let name = &blob.name;
        match &blob.outcome {
            BlobOutcome::Failed(_) if self.is_json => self.json("blob", blob),
            BlobOutcome::Failed(failure) => {
                lock(&self.failures).add(blob, failure);
                let outlook = if failure.healable { "; the seal can heal it" } else { "" };
                let kind = format!("{:?}{outlook}", failure.kind);
                self.print_one_of(Stream::Err, &kind, || {
                    format!("error: {name}: {failure}{outlook}")
                });
            }
            BlobOutcome::Remaining if !self.is_json && !is_dry_run => {
                self.print_one_of(Stream::Err, "left", || {
                    format!("left: {name}: no drive has room for it")
                });
            }
            BlobOutcome::Listed => {}
            _ if self.detail == Detail::Quiet => {}
            _ if self.is_json => self.json("blob", blob),
            BlobOutcome::Skipped { reason } => {
                self.print_one_of(Stream::Err, reason, || format!("skipped: {name}: {reason}"));
            }
            outcome => {
                let is_news = matches!(
                    outcome,
                    BlobOutcome::Gone | BlobOutcome::Removed | BlobOutcome::Overwritten
                ) || (is_dry_run && *outcome != BlobOutcome::Unchanged)
                    || blob.renamed_to.is_some()
                    || blob.unverified
                    || blob.healed
                    || blob.changed
                    || blob.stored_at.is_some();
                if is_news || self.detail == Detail::Verbose {
                    let moved = (blob.renamed_to.is_some(), blob.stored_at.is_some());
                    let kind = (outcome, moved, blob.unverified, blob.healed, blob.changed);
                    let line = || wording::blob_line(self.command, blob, is_dry_run);
                    self.print_one_of(Stream::Out, &format!("{kind:?}"), line);
                }
            }
        }
    }

    /// Says which drive holds a file, for every file that was asked for.
    fn version(&self, blob: &BlobReport) {
        let remark = match &blob.outcome {
            BlobOutcome::Failed(_) => return self.blob(blob, false),
            _ if self.is_json => return self.json("blob", blob),
            BlobOutcome::Superseded => " (an older version)",
            BlobOutcome::Gone => " (since deleted by the sender)",
            _ => "",
        };
        self.say(&format!("{}: drive {}{remark}", blob.name, blob.drive.unwrap_or_default()));
    }

    /// A listing is what `list` is for, so all of it is printed.
    fn listed(&self, blob: &BlobInfo) {
        #[derive(Serialize)]
        struct Listed<'a> {
            name: &'a str,
            length: u64,
            blob_type: BlobKind,
            modified: &'a str,
            etag: &'a str,
            archived: bool,
            incomplete: bool,
        }
        let modified = jiff::Timestamp::try_from(blob.version.modified).unwrap_or_default();
        let modified = format!("{modified:.0}");
        let listed = Listed {
            name: blob.path.as_str(),
            length: blob.length,
            blob_type: blob.kind,
            modified: &modified,
            etag: blob.version.etag.as_str(),
            archived: blob.availability == Availability::Archived,
            incomplete: matches!(blob.availability, Availability::Incomplete(_)),
        };
        let remark = match blob.availability {
            Availability::Archived => "  (archived)",
            Availability::Incomplete(_) => "  (its import did not end)",
            _ => "",
        };
        if self.is_json {
            self.json("blob", &listed);
        } else {
            self.print(
                io::stdout(),
                &format!("{:>14}  {modified}  {}{remark}", blob.length, blob.path),
            );
        }
    }

    fn finished(&self, report: &Report, is_dry_run: bool, task: &Task) {
        #[derive(Serialize)]
        struct Finished<'a> {
            #[serde(flatten)]
            report: &'a Report,
            #[serde(skip_serializing_if = "Option::is_none")]
            store: Option<&'a str>,
            #[serde(skip_serializing_if = "Option::is_none")]
            container: Option<&'a str>,
            dry_run: bool,
            seconds: f64,
            #[serde(skip_serializing_if = "Option::is_none")]
            verdict: Option<&'a Verdict>,
        }
        let mut report = report.clone();
        let of_copies = report.copies.iter_mut().filter_map(|copy| copy.stopped.as_mut());
        for stop in report.stopped.iter_mut().chain(of_copies) {
            stop.message = advice::error(&stop.error);
        }
        let report = &report;
        let (elapsed, store) = (self.started.elapsed(), self.store.get().map(String::as_str));
        let seconds = elapsed.as_millis() as f64 / 1000.0;
        let verdict = Verdict::of(task, report, is_dry_run);
        let container = self.chosen_container.get().map(|name| name.as_str());
        let fields = Finished {
            report,
            store,
            container,
            dry_run: is_dry_run,
            seconds,
            verdict: verdict.as_ref(),
        };
        let is_filling = matches!(task, Task::Prepare | Task::ListInPlace | Task::Export)
            && !report.is_success();
        // A job that has just left something says so in its own words.
        let part_lines =
            if is_filling { Vec::new() } else { shipments::part_lines(&report.shipments) };
        let mut lines = match *task {
            Task::Status { has_store, has_source } => {
                shipments::status_lines(report, has_store, has_source)
            }
            Task::VerifyDrives { .. } if report.spare.is_some() && report.blobs == 0 => {
                report.spare.iter().flat_map(redundancy::spare_lines).collect()
            }
            _ => [
                wording::summary(self.command, report, store, is_dry_run, elapsed),
                proofs::proof_lines(&report.proofs),
                redundancy::copy_lines(&report.copies),
                report.spare.iter().flat_map(redundancy::spare_lines).collect(),
                part_lines.clone(),
            ]
            .concat(),
        };
        lines.extend(container.map(|name| {
            format!("The container is {name}, after the folder's name; --to chooses another.")
        }));
        lines.extend(wording::not_carried_line(report));
        self.summary(&fields, &lines);
        if self.is_json {
            return;
        }
        if let Some(stop) = &report.stopped {
            self.complain("error", &wording::stop_line(stop));
        } else {
            for line in hints(task, &lock(&self.failures)) {
                self.complain("hint", &line);
            }
        }
        if self.detail == Detail::Quiet {
            // Nothing fails for these, so even a quiet job must say them.
            let system_disks = report.drives.iter().filter_map(wording::system_disk_line);
            let copies = report.copies.iter().filter(|it| !it.counts()).map(redundancy::copy_line);
            for line in system_disks
                .chain(copies)
                .chain(wording::not_carried_line(report))
                .chain(part_lines)
            {
                self.complain("warning", &line);
            }
            if report.changed > 0 {
                self.complain("warning", &doubt_of_changes(report));
            }
        } else {
            for line in verdict.iter().flat_map(Verdict::lines) {
                self.say(&line);
            }
        }
    }
}

fn with_advice(blob: &BlobReport) -> BlobReport {
    let mut blob = blob.clone();
    if let BlobOutcome::Failed(failure) = &mut blob.outcome {
        failure.message += advice::remedy(blob.remedy);
    }
    blob
}
