//! Makes the folders on a drive like their originals, for people who open the drive itself.

use manifest_core::{DrivePath, NodeKind};

use super::target::TargetDrive;
use crate::api::Fault;
use crate::drive::plain_place;

/// Gives the drive's folders their times and modes, and makes the empty ones on the first drive.
/// Returns whether anything has changed.
pub(super) fn copy_folders(target: &TargetDrive) -> Result<bool, Fault> {
    let mut has_changed = false;
    target.nodes.each_seen_folder(|line| {
        let (node, mut place) =
            (&line.node, plain_place(target.handover(), line.node.path.as_str())?);
        let is_there = |place: &DrivePath| {
            Ok::<_, Fault>(target.writer.find(place)?.filter(|found| found.is_dir()))
        };
        if target.index == 0
            && node.kind == (NodeKind::Folder { needs_object: true })
            && is_there(&place)?.is_none()
        {
            match target.make_folder(node.path.as_str()) {
                Ok(made) => place = made,
                // The catalogue has the folder all the same.
                Err(fault) if fault.is_full() => return Ok(()),
                Err(fault) => return Err(fault),
            }
        }
        let Some(found) = is_there(&place)?.map(|found| found.attributes()) else { return Ok(()) };

        if let (Some(found), Some(mode)) = (found.mode, node.attributes.mode)
            && found.is_more_readable_than(mode)
        {
            target.writer.open_folder(&place, Some(mode))?;
        }
        if let (Some(found), Some(time)) = (found.modified, node.attributes.modified)
            && !found.is_rounding_of(time)
        {
            target.writer.set_folder_time(&place, time);
            has_changed = true;
        }
        Ok(())
    })?;
    Ok(has_changed)
}
