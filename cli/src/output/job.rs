//! Shows the events of a job.

use std::io;
use std::sync::Arc;

use manifest_core::BlobKind;
use serde::Serialize;
use transfer_engine::backend::{Availability, BlobInfo};
use transfer_engine::{BlobOutcome, BlobReport, Event, Interrupt, Report};

use super::repeats::Stream;
use super::{Console, Detail, Hint, lock, wording};

impl Console {
    /// `hint` is for a job in which blobs failed.
    pub fn observer(
        self: &Arc<Self>,
        is_dry_run: bool,
        hint: Option<Hint>,
        interrupt: Interrupt,
    ) -> impl Fn(Event<'_>) + Send + Sync + use<> {
        let console = self.clone();
        move |event| match event {
            Event::Planned { blobs, bytes, .. } => console.progress.plan(blobs, bytes),
            Event::Advanced(bytes) => console.progress.advance(bytes),
            Event::Blob(blob) => console.blob(blob, is_dry_run),
            Event::Listed(blob) => console.listed(blob),
            Event::Problem(problem) => console.problem(problem),
            Event::Warning(message) => console.warning(message),
            Event::Notice(message) => console.notice(message),
            Event::Finished(report) => {
                console.finished(report, is_dry_run, hint.as_ref());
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
                let is_news = matches!(outcome, BlobOutcome::Gone | BlobOutcome::Removed)
                    || (is_dry_run && *outcome != BlobOutcome::Unchanged)
                    || blob.renamed_to.is_some()
                    || blob.unverified
                    || blob.healed;
                if is_news || self.detail == Detail::Verbose {
                    let kind = (outcome, blob.renamed_to.is_some(), blob.unverified, blob.healed);
                    let line = || wording::blob_line(self.command, blob, is_dry_run);
                    self.print_one_of(Stream::Out, &format!("{kind:?}"), line);
                }
            }
        }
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

    fn finished(&self, report: &Report, is_dry_run: bool, hint: Option<&Hint>) {
        #[derive(Serialize)]
        struct Finished<'a> {
            #[serde(flatten)]
            report: &'a Report,
            #[serde(skip_serializing_if = "Option::is_none")]
            store: Option<&'a str>,
            dry_run: bool,
            seconds: f64,
        }
        let (elapsed, store) = (self.started.elapsed(), self.store.get().map(String::as_str));
        let seconds = elapsed.as_millis() as f64 / 1000.0;
        let fields = Finished { report, store, dry_run: is_dry_run, seconds };
        self.summary(&fields, &wording::summary(self.command, report, store, is_dry_run, elapsed));
        if self.is_json {
            return;
        }
        if let Some(stop) = &report.stopped {
            self.complain("error", &wording::stop_line(stop));
        } else if let Some(hint) = hint {
            for line in hint.lines(&lock(&self.failures)) {
                self.complain("hint", &line);
            }
        }
    }
}
