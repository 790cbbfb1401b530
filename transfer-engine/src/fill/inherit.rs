//! An entry whose bytes are unchanged keeps whatever this run does not set.

use manifest_core::{Md5, Properties, SideFile};
use manifest_io::{mtime, read_metadata, read_properties, write_metadata};

use super::entry::Entry;
use super::item::{Item, SideContents};
use super::target::TargetDrive;
use crate::api::Fault;
use crate::run::{Origin, Reporter};

/// `entry` is the item's, and `old` the listed one with the same bytes.
pub(super) fn inherit(
    reporter: &Reporter,
    item: &Item,
    target: &TargetDrive,
    entry: &mut Entry,
    old: &Entry,
) -> Result<(), Fault> {
    entry.blob.disposition = entry.blob.disposition.or(old.chosen_disposition());
    if let Origin::Blob(_, stored) = &item.origin {
        // The store has the last word on all but the time that an earlier run added.
        let mut with_time = item.metadata.clone();
        if with_time.get(mtime::NAME).is_none()
            && let Some(time) = mtime::format(
                item.facts.attributes.modified.unwrap_or(stored.version.modified.into()),
            )
            && with_time.set(mtime::NAME, &time).is_ok()
            && let Some(file) = &old.blob.side_files.metadata
            && file.hash == Md5::of(&write_metadata(&with_time))
        {
            let bytes =
                SideContents { metadata: Some(write_metadata(&with_time)), properties: None };
            entry.blob.side_files.metadata = target.write_side_files(reporter, &bytes)?.metadata;
        }
        return Ok(());
    }
    keep(&mut entry.list.side_files.metadata, &old.list.side_files.metadata);
    keep(&mut entry.list.side_files.properties, &old.list.side_files.properties);
    if entry.blob.side_files.metadata.is_none() {
        entry.blob.side_files.metadata =
            with_present_time(reporter, item, target, &old.blob.side_files.metadata)?;
    }
    inherit_own_properties(reporter, item, target, entry, old)
}

/// A time that an earlier run put in the metadata would outvote the catalogue's, so it moves too.
fn with_present_time(
    reporter: &Reporter,
    item: &Item,
    target: &TargetDrive,
    old: &Option<SideFile>,
) -> Result<Option<SideFile>, Fault> {
    let bytes = old
        .as_ref()
        .zip(target.side_file_reader.as_ref())
        .and_then(|(file, reader)| reader.bytes(file).ok());
    let metadata = bytes.and_then(|bytes| read_metadata(&bytes).ok());
    let (Some(mut metadata), Some(now)) = (metadata, item.facts.attributes.modified) else {
        return Ok(old.clone());
    };
    let is_outdated =
        metadata.get(mtime::NAME).and_then(mtime::parse_exactly).is_some_and(|time| time != now);
    let Some(text) = mtime::format(now).filter(|_| is_outdated) else { return Ok(old.clone()) };
    metadata.set(mtime::NAME, &text)?;
    let bytes = SideContents { metadata: Some(write_metadata(&metadata)), properties: None };
    Ok(target.write_side_files(reporter, &bytes)?.metadata)
}

/// A blob's own properties are a guessed content type, which gives way to that of a list, and
/// a Content-MD5.
fn inherit_own_properties(
    reporter: &Reporter,
    item: &Item,
    target: &TargetDrive,
    entry: &mut Entry,
    old: &Entry,
) -> Result<(), Fault> {
    let (new_file, old_file) = (&entry.blob.side_files.properties, &old.blob.side_files.properties);
    let (Some(new), Some(old)) = (read(target, new_file), read(target, old_file)) else {
        return Ok(());
    };
    let content_md5 = new.content_md5().or(old.content_md5());
    let sets_properties = item.group.side_files.properties.is_some();
    let mut properties = if sets_properties { new } else { old.clone() };
    if let Some(md5) = content_md5 {
        properties.set_content_md5(md5);
    }
    entry.blob.side_files.properties = if properties == old {
        old_file.clone()
    } else {
        let bytes = SideContents { metadata: None, properties: item.properties_file(&properties) };
        target.write_side_files(reporter, &bytes)?.properties
    };
    Ok(())
}

fn keep(new: &mut Option<SideFile>, old: &Option<SideFile>) {
    if new.is_none() {
        new.clone_from(old);
    }
}

/// `None` if the file is damaged, or in a dry run has not been written.
fn read(target: &TargetDrive, file: &Option<SideFile>) -> Option<Properties> {
    let Some(file) = file else { return Some(Properties::default()) };
    let bytes = target.side_file_reader.as_ref()?.bytes(file).ok()?;
    Some(read_properties(&bytes).ok()?.0)
}
