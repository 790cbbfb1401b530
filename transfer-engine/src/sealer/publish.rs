//! Puts a staged seal in the place of the old one.
//!
//! The old documents go before the record that shows them to be ours, and the new ones come after
//! theirs. So no kill leaves a file at the root that a later job would take for the user's.

use super::documents::{RECORD, is_listed};
use super::keep::GroupFiles;
use super::plan::{Plan, Work};
use crate::drive::{
    DocumentKind, PARITY_FOLDER, Place, SEAL_RECORD, SEAL_STAGING, SealRecord, SealWriter,
};
use crate::job::Fault;
use crate::parity::Half;
use crate::threads::blocking;

pub(super) async fn publish(
    plan: &Plan,
    work: &Work,
    record: &SealRecord,
    writer: &SealWriter,
) -> Result<(), Fault> {
    let old_documents = old_documents(plan)?;
    let (kept, outdated) = (work.groups.kept.clone(), work.groups.outdated.clone());
    let (record, writer) = (record.clone(), writer.clone());
    blocking(move || {
        let is_in_place =
            |number| kept.iter().any(|kept| (kept.folder, kept.number) == (PARITY_FOLDER, number));
        let mut staged = Vec::new();
        for &number in record.groups.iter().filter(|&&number| !is_in_place(number)) {
            staged.extend(Half::BOTH.map(|half| half.file_name(number)));
        }
        for group in kept.iter().filter(|group| group.folder == SEAL_STAGING) {
            for half in Half::BOTH {
                writer.adopt(&half.file_name(group.number))?;
            }
        }
        writer.sync()?;

        for path in old_documents {
            writer.remove(path)?;
        }
        remove_groups(&writer, &outdated)?;
        for name in &staged {
            writer.publish(name, &format!("{PARITY_FOLDER}/{name}"))?;
        }
        writer.publish(RECORD, SEAL_RECORD)?;
        for document in &record.documents {
            if document.kind != DocumentKind::ManifestChecksums {
                writer.publish(document.kind.file_name(), document.kind.path(record.place))?;
            }
        }
        writer.unmark_stale()?;
        writer.remove_folder_if_empty(PARITY_FOLDER);
        writer.clear_staging()?;
        writer.sync()
    })
    .await
}

pub(super) fn remove_groups(writer: &SealWriter, groups: &[GroupFiles]) -> Result<(), Fault> {
    for GroupFiles { folder, number } in groups {
        for half in Half::BOTH {
            writer.remove(&format!("{folder}/{}", half.file_name(*number)))?;
        }
    }
    Ok(())
}

fn old_documents(plan: &Plan) -> Result<Vec<&'static str>, Fault> {
    let mut paths = Vec::new();
    for kind in DocumentKind::FOR_PEOPLE {
        paths.push(kind.path(Place::SideFolder));
        if let Some(old) = &plan.old
            && old.place == Place::Root
            && old.has_intact(&plan.drive.files, kind)
            && !is_listed(plan, kind)?
        {
            paths.push(kind.path(Place::Root));
        }
    }
    Ok(paths)
}
