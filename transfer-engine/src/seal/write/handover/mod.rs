//! The documents that make a drive a bag, and give it ASC MHL histories.
//!
//! Before the drive is read, `find` gathers the histories that it has, which settles the hash
//! functions. Afterwards `tree` hashes its folders, `generation` adds to each history, and `bag` lists
//! the payload. `in_the_way` then frees their places.

mod bag;
mod find;
mod generation;
mod in_the_way;
mod made;
mod patterns;
mod tree;

use manifest_io::companions::{HandoverKind, SealedManifest};

pub(super) use self::in_the_way::InTheWay;
use self::made::Made;
use super::subject::Subject;
use crate::api::{Fault, JobError};
use crate::run::Job;

/// Writes nothing.
pub(super) fn plan(job: &Job, subject: &mut Subject) -> Result<(), JobError> {
    for name in HandoverKind::BAG_FILES.into_iter().filter(|_| subject.handover.bagit) {
        if subject.lists(name)? {
            let (drive, why) =
                (subject.drive.path().to_owned(), format!("its manifest lists {name}"));
            return Err(JobError::CannotHandOver { drive, what: "stay a bag", why });
        }
    }
    if subject.handover.mhl {
        subject.histories = find::find_histories(job, subject)?;
    }
    Ok(())
}

/// Every file must have its sum and its hashes.
pub(super) fn make(
    job: &Job,
    subject: &Subject,
    manifest: &SealedManifest,
    now: jiff::Timestamp,
) -> Result<Vec<Made>, Fault> {
    let mut made = Vec::new();
    if subject.handover.mhl {
        made = generation::carry_on(job, subject, now)?;
    }
    if subject.handover.bagit {
        made.extend(bag::tag_files(&job.reporter, subject, manifest, &made, now)?);
    }
    Ok(made)
}
