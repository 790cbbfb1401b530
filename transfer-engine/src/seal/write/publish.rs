//! Reads a staged seal back, and puts it in the place of the old one.
//!
//! The old documents go before the record that shows them to be ours, and the new ones come after
//! theirs. So no kill leaves a file at the root that a later job would take for the user's.

use std::path::Path;
use std::sync::Arc;

use manifest_io::companions::{DocumentKind, Place, SealRecord, Sha256};

use super::documents::RECORD;
use super::handover::InTheWay;
use super::keep::GroupFiles;
use super::list_hashes;
use super::release::remove_group;
use super::subject::Subject;
use super::versions::SealedVersions;
use super::workload::Workload;
use crate::api::{Fault, JobError};
use crate::base::threads::blocking;
use crate::drive::read::empty_cache;
use crate::drive::write::SealWriter;
use crate::drive::{PARITY_FOLDER, SEAL_RECORD, SEAL_STAGING, STALE_MARK};
use crate::run::Job;
use crate::run::pipeline::PathMatcher;
use crate::seal::parity::{GroupFolder, Half};

pub(super) async fn publish(
    in_the_way: &InTheWay<'_>,
    work: &Workload,
    record: &SealRecord,
) -> Result<(), Fault> {
    let InTheWay { job: Job { workers, .. }, subject, writer, .. } = *in_the_way;
    let kept = &work.groups.kept;
    let is_in_place =
        |number| kept.iter().any(|kept| (kept.folder, kept.number) == (PARITY_FOLDER, number));
    let staged: Vec<_> = record.groups.iter().copied().filter(|&it| !is_in_place(it)).collect();
    for group in kept.iter().filter(|group| group.folder == SEAL_STAGING) {
        for half in Half::BOTH {
            writer.adopt(&half.file_name(group.number))?;
        }
    }
    sync(writer).await?;

    empty_cache(&subject.drive.files.tree).await;
    let (files, numbers, copy) = (subject.drive.files.clone(), staged.clone(), record.clone());
    if let Some(cause) = workers.between_reads(move || damage(&files, &numbers, &copy)).await {
        writer.clear_staging()?;
        return Err(JobError::SealNotKept { drive: subject.drive.path().to_owned(), cause }.into());
    }

    if subject.old.is_none() {
        writer.mark_unfinished()?;
    }
    for path in old_documents(subject)? {
        writer.remove(path)?;
    }
    let unchanged = in_the_way.clear_for(record)?;
    remove_groups(writer, &work.groups.outdated)?;
    if subject.has_private_files()? {
        writer.hide_parity()?;
    }
    for name in staged.iter().flat_map(|&number| Half::BOTH.map(|half| half.file_name(number))) {
        writer.publish(&name, &format!("{PARITY_FOLDER}/{name}"))?;
    }
    writer.publish(RECORD, SEAL_RECORD)?;
    for document in &record.documents {
        if !document.goes_with_the_manifest() && !unchanged.contains(&document.path) {
            writer.publish(&document.unique_name(), &document.path)?;
        }
    }
    writer.remove(STALE_MARK)?;
    if let Some(sums) = record.document(DocumentKind::Sums) {
        SealedVersions::record(writer, sums.sha256, &subject.files)?;
    }
    if subject.handover.mhl {
        list_hashes::save(writer, &subject.files)?;
    }
    writer.remove_folder_if_empty(PARITY_FOLDER);
    writer.clear_staging()?;
    sync(writer).await
}

async fn sync(writer: &SealWriter) -> Result<(), Fault> {
    let writer = writer.clone();
    blocking(move || writer.sync()).await
}

/// What is wrong with the first staged file that the disk does not give back as it was written.
fn damage(files: &Arc<PathMatcher>, groups: &[u32], record: &SealRecord) -> Option<String> {
    for &number in groups {
        if let Some((_, failure)) =
            GroupFolder::new(files, SEAL_STAGING, record.drive).check(number).pop()
        {
            return Some(failure.to_string());
        }
    }
    let documents = record.documents.iter().filter(|it| !it.goes_with_the_manifest());
    let documents = documents.map(|document| (document.unique_name(), document.sha256));
    for (name, sha256) in
        documents.chain([(RECORD.into(), Sha256::of(record.to_text().as_bytes()))])
    {
        match files.file(Path::new(SEAL_STAGING).join(&name)).and_then(Sha256::of_stream) {
            Ok(found) if found == sha256 => {}
            Ok(_) => return Some(format!("{name} does not read back as it was written")),
            Err(error) => return Some(format!("{name} cannot be read: {error}")),
        }
    }
    None
}

pub(super) fn remove_groups(writer: &SealWriter, groups: &[GroupFiles]) -> Result<(), Fault> {
    groups.iter().try_for_each(|group| remove_group(writer, group.folder, group.number))
}

fn old_documents(subject: &Subject) -> Result<Vec<&'static str>, Fault> {
    let mut paths = Vec::new();
    for kind in DocumentKind::FOR_PEOPLE {
        paths.push(kind.path(Place::SideFolder));
        if subject.has_own_at_root(kind) && !subject.lists(kind.file_name())? {
            paths.push(kind.path(Place::Root));
        }
    }
    Ok(paths)
}
