//! The blobs whose files have gone from the sources: those of earlier shipments, which are only
//! reported, and those on the job's drives, which are pruned on request.

use std::cell::RefCell;
use std::path::PathBuf;

use manifest_core::BlobPath;

use super::file_count::FileCount;
use super::open_source::OpenSource;
use crate::job::Fault;
use crate::pack::{Disposal, Packer};
use crate::run::Job;

/// Whether the blob is one that these sources would give, and none of them has its file.
pub(super) fn is_gone(job: &Job, sources: &[OpenSource], path: &BlobPath) -> bool {
    let mut is_covered = false;
    for source in sources {
        if let Some(file) = admitted_file(job, source, path) {
            is_covered = true;
            if !source.lacks(&file) {
                return false;
            }
        }
    }
    is_covered
}

fn admitted_file(job: &Job, source: &OpenSource, path: &BlobPath) -> Option<PathBuf> {
    let file = source.file_of(path)?;
    if job.options.filter.admits(&file.to_string_lossy()) { Some(file) } else { None }
}

/// Takes off the drives each blob that came from one of the sources, which now lacks its file.
pub(super) fn prune(
    job: &Job,
    packer: &Packer<'_>,
    sources: &[OpenSource],
    disposal: Disposal,
) -> Result<(), Fault> {
    let mut pruned = Vec::new();
    for source in sources {
        // This is what a mount point looks like when its disk is not mounted.
        if source.is_empty() {
            let folder = source.tree.path().display();
            job.warn(&format!(
                "{folder} is empty, so nothing of it is pruned; is its disk mounted?"
            ));
        } else {
            pruned.push(source);
        }
    }
    let of_other_sources = RefCell::new(FileCount::default());
    packer.remove(disposal, |blob, from| {
        let is_its_source = |source: &&OpenSource| source.group.source.is_same_as(from);
        if let Some(source) = pruned.iter().copied().find(is_its_source) {
            return admitted_file(job, source, &blob.path).is_some_and(|file| source.lacks(&file));
        }
        if !sources.iter().any(|source| is_its_source(&source)) && is_gone(job, sources, &blob.path)
        {
            of_other_sources.borrow_mut().add(blob.path.as_str());
        }
        false
    })?;
    if let Some(blobs) = of_other_sources.borrow().described() {
        job.warn(&format!(
            "--prune leaves {blobs}, which came from another source; the command remove takes \
             blobs off a drive by name"
        ));
    }
    Ok(())
}
