//! A manifest's blob as a store has it.

use manifest_core::{Blob, BlobPath, Content, InvalidValue};

use super::store::Store;
use crate::backend::{Availability, BlobInfo};
use crate::job::{BlobOutcome, BlobReport, Failure, FailureKind, Fault};

/// The name that a blob gets if that is free. A snapshot never competes with its live blob.
pub(crate) fn first_choice(blob: &Blob) -> Result<BlobPath, InvalidValue> {
    blob.snapshot.as_ref().map_or_else(|| Ok(blob.path.clone()), |at| blob.path.for_snapshot(at))
}

/// The blob at `path`, if it can be read and has the length that the manifest gives.
pub(crate) async fn stored_copy(
    store: &Store,
    path: &BlobPath,
    blob: &Blob,
) -> Result<BlobInfo, Fault> {
    let fail = |kind, message: String| Err(Failure::new(kind, message).into());
    let Some(stored) = store.stat(path).await? else {
        return fail(FailureKind::Missing, format!("the store has no blob {path}"));
    };
    if stored.length != blob.length {
        let (found, listed) = (stored.length, blob.length);
        let message = format!("the store's copy has {found} bytes, but the manifest says {listed}");
        return Err(Failure::new(FailureKind::WrongLength, message).at(found.min(listed)).into());
    }
    match stored.availability {
        Availability::Archived => fail(FailureKind::Archived, "the blob is archived".into()),
        Availability::Incomplete(_) => fail(FailureKind::Damaged, "its import did not end".into()),
        _ => Ok(stored),
    }
}

/// The report for a blob of a manifest that has the name `stored` in the store.
pub(crate) fn report(blob: &Blob, stored: &BlobPath, outcome: BlobOutcome) -> BlobReport {
    let mut report = BlobReport::new(blob.path.as_str(), blob.length, outcome);
    report.renamed_to = (*stored != blob.path).then(|| stored.to_string());
    report.unverified = matches!(blob.content, Content::Unlisted) && blob.length > 0;
    report
}
