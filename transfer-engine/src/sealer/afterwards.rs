//! Seals drives at the end of another job.
//!
//! Sealing divides the memory in its own way, and has its own outcome for each blob. So it is a job
//! within the job, of which the outer one hears only the progress, the warnings and the failures.

use futures::StreamExt;
use futures::channel::mpsc;

use super::{Occasion, SealOptions, seal_all};
use crate::drive::Drive;
use crate::job::{BlobOutcome, BlobReport, DriveReport, Event, Filter, Phase, Stop, StopReason};
use crate::run::{Job, Traffic};

enum News {
    Began(Phase, Option<u64>),
    Advanced(u64),
    Notice(String),
    Warning(String),
    Failed(Box<BlobReport>),
}

/// Returns the drives that were sealed, and stops the job if any was not. No writer of the drives
/// may be open, and the job's workers run nothing after this.
pub(crate) async fn seal_afterwards(
    job: &Job,
    drives: Vec<Drive>,
    options: SealOptions,
    occasion: Occasion,
) -> Vec<DriveReport> {
    job.workers.shut_down().await;
    let (sender, mut news) = mpsc::unbounded();
    let inner = job.options.clone().filter(Filter::default()).on_event(move |event| {
        let _ = sender.unbounded_send(match event {
            Event::Phase { phase, bytes } => News::Began(phase, bytes),
            Event::Advanced(bytes) => News::Advanced(bytes),
            Event::Notice(message) => News::Notice(message.to_owned()),
            Event::Warning(message) => News::Warning(message.to_owned()),
            Event::Blob(blob @ BlobReport { outcome: BlobOutcome::Failed(_), .. }) => {
                News::Failed(Box::new(blob.clone()))
            }
            _ => return,
        });
    });
    let seal = Job::run("seal", Traffic::Sealing, inner, async move |inner| {
        seal_all(inner, drives, &options, occasion).await
    });
    let pass_on = async {
        while let Some(news) = news.next().await {
            match news {
                News::Began(phase, bytes) => {
                    job.emit(Event::Planned { blobs: 0, bytes: bytes.unwrap_or(0) });
                    job.emit(Event::Phase { phase, bytes });
                }
                News::Advanced(bytes) => job.emit(Event::Advanced(bytes)),
                News::Notice(message) => job.notice(&message),
                News::Warning(message) => job.warn(&message),
                News::Failed(blob) => job.reject(&blob.name, blob.outcome),
            }
        }
    };
    // An interrupt reaches the inner job too, which must have ended before this one does.
    let (result, ()) = futures::join!(seal, pass_on);
    match result {
        Ok(report) => {
            job.add_finding(|found| found.read_from_cache |= report.findings.read_from_cache);
            if let Some(stop) = report.stopped {
                job.stop(stop);
            }
            report.drives
        }
        Err(error) => {
            job.stop(Stop::new(StopReason::NotSealed, error.to_string()));
            Vec::new()
        }
    }
}
