//! A manifest's blob as a store has it: under which name, and whether it can be read.

use manifest_core::{Blob, BlobKind, BlobPath, Content, InvalidValue, Md5, Snapshot};

use super::store::Store;
use crate::api::{BlobOutcome, BlobReport, Failure, FailureKind, Fault};
use crate::store::backend::{Availability, BlobInfo, Layout};

/// An import takes the first free number, but some of the blobs may have been deleted since.
pub(crate) const MAX_MISSING_RENAMES: u32 = 3;

/// Why a blob that stands for a folder is skipped.
pub(crate) const NO_FOLDERS: &str = "it stands for a folder, and this store keeps none";

/// The name that a blob gets if that is free. A snapshot never competes with its live blob.
pub(crate) fn first_choice(blob: &Blob) -> Result<BlobPath, InvalidValue> {
    match &blob.snapshot {
        Some(snapshot) => blob.path.for_snapshot(snapshot),
        None => Ok(blob.path.clone()),
    }
}

/// Number 1 is the name itself, and the others are those that a rename gives.
pub(crate) fn numbered(name: &BlobPath, number: u64) -> Result<BlobPath, InvalidValue> {
    if number == 1 { Ok(name.clone()) } else { name.renamed(number) }
}

/// The report for a blob of a manifest that has the name `stored` in the store.
pub(crate) fn blob_report(blob: &Blob, stored: &BlobPath, outcome: BlobOutcome) -> BlobReport {
    let mut report = BlobReport::new(blob.path.as_str(), blob.length, outcome);
    if *stored != blob.path {
        report.renamed_to = Some(stored.to_string());
    }
    report.unverified = matches!(blob.content, Content::Unlisted) && blob.length > 0;
    report
}

impl Store {
    pub fn is_local(&self) -> bool {
        self.backend.folder().is_some()
    }

    /// Whether the service itself has found that a blob has this MD5. A Content-MD5 alone may be
    /// only its writer's word.
    pub async fn has_checked(&self, blob: &BlobInfo, md5: Md5) -> Result<bool, Fault> {
        if self.is_local() || blob.kind == BlobKind::Page || blob.is_append_blob {
            return Ok(false);
        }
        // S3 gives an object of one part its MD5 for a tag.
        if has_tag(blob, &md5.to_string()) {
            return Ok(true);
        }
        // Azure checks the Content-MD5 of a blob that is written in one go, and so has no blocks.
        if !self.capabilities.stages_chunks()
            || blob.attributes.properties.content_md5() != Some(md5)
        {
            return Ok(false);
        }
        Ok(!matches!(self.layout(blob).await?, Layout::Blocks(blocks) if !blocks.is_empty()))
    }

    /// The blob at `path`, if it can be read and has the length that the manifest gives.
    pub async fn copy_of(&self, blob: &Blob, path: &BlobPath) -> Result<BlobInfo, Fault> {
        let fail = |kind, message: String| Err(Failure::new(kind, message).into());
        let Some(stored) = self.stat(path).await? else {
            return fail(FailureKind::Missing, format!("the store has no blob {path}"));
        };
        if stored.length != blob.length {
            let (found, listed) = (stored.length, blob.length);
            let message =
                format!("the store's copy has {found} bytes, but the manifest says {listed}");
            return Err(Failure::new(FailureKind::WrongLength, message)
                .at(found.min(listed))
                .into());
        }
        match stored.availability {
            Availability::Archived => fail(FailureKind::Archived, "the blob is archived".into()),
            Availability::Incomplete(_) => {
                fail(FailureKind::Damaged, "its import did not end".into())
            }
            _ => Ok(stored),
        }
    }

    /// Offers `accept` each stored blob that an import may have made of this one, until it takes
    /// one: `a.jpg`, then `a (2).jpg` and so on. If it takes none, the first failure is returned.
    /// As many names as its `rank` may be free, since they are kept for other files.
    pub async fn find_copy<T>(
        &self,
        blob: &Blob,
        rank: u32,
        accept: impl AsyncFn(BlobInfo) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let wanted = first_choice(blob)?;
        let mut first_failure = None;
        // A store that Microsoft's service has filled knows no ranks.
        for start in if rank == 0 { vec![1] } else { vec![u64::from(rank) + 1, 1] } {
            let mut missing = 0;
            for number in start.. {
                let Ok(name) = numbered(&wanted, number) else { break };
                let found = async { accept(self.copy_of(blob, &name).await?).await };
                let failure = match found.await {
                    Err(Fault::Blob(failure)) => failure,
                    result => return result,
                };
                match failure.kind {
                    _ if number == start => {}
                    FailureKind::Damaged | FailureKind::WrongLength => missing = 0,
                    _ => missing += 1,
                }
                first_failure.get_or_insert(failure);
                if missing == MAX_MISSING_RENAMES {
                    break;
                }
            }
        }
        Err(first_failure.map_or_else(Fault::lost_work, Fault::from))
    }

    /// Offers `look` the blobs under the names that a file of this rank may have got, in order,
    /// until it finds something.
    pub async fn search<T>(
        &self,
        wanted: &BlobPath,
        rank: u32,
        look: impl AsyncFn(BlobInfo) -> Result<Option<T>, Fault>,
    ) -> Result<Option<T>, Fault> {
        let (start, mut missing) = (u64::from(rank) + 1, 0);
        for number in start.. {
            let Ok(name) = numbered(wanted, number) else { break };
            match self.stat(&name).await? {
                Some(stored) => match look(stored).await? {
                    None => missing = 0,
                    found => return Ok(found),
                },
                None => missing += u32::from(number > start),
            }
            if missing == MAX_MISSING_RENAMES {
                break;
            }
        }
        Ok(None)
    }
}

pub(crate) fn has_tag(blob: &BlobInfo, tag: &str) -> bool {
    blob.version.etag.as_str().trim_matches('"').eq_ignore_ascii_case(tag)
}

/// Tells a blob from its snapshots. No path holds a line feed.
pub(crate) fn identity(path: &BlobPath, snapshot: Option<&Snapshot>) -> String {
    match snapshot {
        Some(snapshot) => format!("{path}\n{snapshot}"),
        None => path.as_str().to_owned(),
    }
}
