//! The MD5 of a whole blob: recorded on request, and checked where somebody has claimed one.

use manifest_core::{Blob, Content, Md5};
use manifest_io::HashKind;

use super::entry::Entry;
use super::expected::Check;
use super::item::{Item, SideContents};
use super::target::TargetDrive;
use crate::api::{Failure, FailureKind, Fault, Remedy, Warning};
use crate::run::pipeline::{KeepHashes, Request};
use crate::run::{Job, groups, mismatched};

/// A page blob's Content-MD5 is worth only a warning, and its holes must be hashed too.
const LONGEST_CHECKED_PAGE_BLOB: u64 = 4 << 30;

/// Returns what shows a stored blob to be damaged. A source file that contradicts the
/// Content-MD5 that it was to get fails instead, since no good would come of listing it.
pub(super) async fn check_content_md5(
    job: &Job,
    priority: u64,
    item: &Item,
    target: &TargetDrive,
    entry: &mut Entry,
) -> Result<Option<Failure>, Fault> {
    let extents = entry.blob.content.extents();
    if let Some(offset) = item.shape.first_rotten(extents) {
        let message = "the store's block no longer has the MD5 it was written with";
        return Ok(Some(Failure::new(FailureKind::Damaged, message).at(offset)));
    }
    let is_pages = item.shape.is_pages();
    let mut claimed = item.properties.content_md5().or(item.group.claimed_md5);
    if item.is_download() {
        let is_proven = extents.len() > 1 && item.shape.proves(extents);
        if is_proven || (is_pages && item.length > LONGEST_CHECKED_PAGE_BLOB) {
            claimed = None;
        }
    }
    // An import takes the Content-MD5 of a single block from the manifest.
    let is_wanted = item.group.wants_content_md5 && !is_pages && extents.len() > 1;
    if claimed.is_none() && !is_wanted {
        return Ok(None);
    }
    let actual = match &entry.blob.content {
        Content::Blocks(blocks) if blocks.len() == 1 => blocks[0].hash,
        _ => Box::pin(whole_md5(job, priority, target, &entry.blob)).await?,
    };
    if is_wanted {
        let mut properties = item.properties.clone();
        properties.set_content_md5(actual);
        let bytes = SideContents { metadata: None, properties: item.properties_file(&properties) };
        entry.blob.side_files.properties =
            target.write_side_files(&job.reporter, &bytes)?.properties;
    }
    let Some(claimed) = claimed else { return Ok(None) };
    if claimed == actual {
        return Ok(None);
    }
    let (claimed, actual) = (claimed.to_base64(), actual.to_base64());
    if !item.is_download() {
        return Err(Failure::refused(format!(
            "the properties file gives it the Content-MD5 {claimed}, but its own is {actual}"
        ))
        .remedy(Remedy::ComputeContentMd5)
        .into());
    }
    let message = "its Content-MD5 is not that of its bytes";
    if is_pages {
        // Writing pages leaves the property as it was.
        job.reporter.warn(Warning::StaleContentMd5 { blob: item.path.to_string() });
        return Ok(None);
    }
    Ok(Some(Failure::new(FailureKind::Damaged, message)))
}

/// Reads the file back from the drive. One MD5 is serial, so it takes a pass of its own.
async fn whole_md5(
    job: &Job,
    priority: u64,
    target: &TargetDrive,
    blob: &Blob,
) -> Result<Md5, Fault> {
    let file = target.file_of(blob).ok_or_else(Fault::lost_work)?;
    let check = Check::new(&job.reporter, &[HashKind::Md5], false);
    for group in groups(blob.content.extents(), |extent| extent.length) {
        let request = Request::of_extents(priority, group);
        let found = file.read(&job.workers, request, check.before(KeepHashes)).await?;
        file.require_intact(&mismatched(group, &found))?;
    }
    let hash = check.hashes(blob.length).await?.remove(0).bytes;
    Ok(Md5::from_bytes(hash.try_into().map_err(|_| Fault::lost_work())?))
}
