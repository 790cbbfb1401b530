//! Hands out a job's files in the order that suits the disks that they are on.

use std::iter::Peekable;
use std::path::PathBuf;

use futures::{Stream, StreamExt, stream};

use super::inventory::{Line, What};
use super::open_source::OpenSource;
use crate::api::JobError;
use crate::base::disk::FileStamp;
use crate::run::pipeline::Workers;
use crate::run::{Job, Window, rearranged};

pub(super) struct SourceFile {
    /// The index of its source in the job.
    pub source: usize,
    pub path: PathBuf,
    pub stamp: FileStamp,
}

/// The files as the walk found them, or on a spinning disk in their order there. Sources keep
/// their order, since that decides between two blobs of one name.
pub(super) fn in_disk_order(
    job: &Job,
    sources: &[OpenSource],
    lines: impl Iterator<Item = Result<Line, JobError>>,
) -> impl Stream<Item = SourceFile> {
    let file = |line| match line {
        Ok(Line { source, path, what: What::File(stamp) }) => {
            Some(SourceFile { source, path: path.into(), stamp })
        }
        Ok(_) => None,
        Err(error) => {
            job.reporter.stop(error);
            None
        }
    };
    let mut files = lines.filter_map(file).peekable();
    let windows = std::iter::from_fn(move || next_window(&job.workers, sources, &mut files));
    let sort = async |window: Vec<SourceFile>| {
        let [first, _, ..] = &window[..] else { return window };
        let source = &sources[first.source];
        let paths = window.iter().map(|file| source.base.join(&file.path)).collect();
        let order = job.workers.reading_order(&source.tree, paths).await;
        rearranged(window, &order)
    };
    stream::iter(windows).then(sort).flat_map(stream::iter)
}

/// A file on a disk that does not spin is a window by itself.
fn next_window(
    workers: &Workers,
    sources: &[OpenSource],
    files: &mut Peekable<impl Iterator<Item = SourceFile>>,
) -> Option<Vec<SourceFile>> {
    let first = files.next()?;
    let source = first.source;
    let mut taken = vec![first];
    let mut window = Window::new(workers.memory);
    while workers.spins(&sources[source].tree)
        && !window.is_full()
        && let Some(next) = files.next_if(|next| next.source == source)
    {
        window.add(next.path.as_os_str().len(), 0);
        taken.push(next);
    }
    Some(taken)
}
