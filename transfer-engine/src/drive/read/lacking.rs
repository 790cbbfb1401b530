//! Finds what a file that was cut off still lacks.

use std::sync::Arc;

use manifest_core::{DrivePath, Extent};

use crate::api::Fault;
use crate::drive::layout::local_path;
use crate::run::Origin;
use crate::run::pipeline::{InputFile, PathMatcher, Workers};

/// Those of the extents that the file does not have, or cannot give.
pub(crate) async fn lacking_in(
    workers: &Workers,
    files: &Arc<PathMatcher>,
    file: &DrivePath,
    extents: Vec<Extent>,
) -> Result<Vec<Extent>, Fault> {
    let path = local_path(file);
    let Ok(length) = files.file(&path).and_then(|file| Ok(file.metadata()?.len())) else {
        return Ok(extents);
    };
    let (present, cut_off) =
        extents.split_at(extents.partition_point(|it| it.range().end <= length));
    let file = Origin::File(InputFile::listed(files, path, length));
    match file.damaged(workers, 0, present, |_| {}).await {
        Ok(damaged) => Ok([&damaged, cut_off].concat()),
        Err(Fault::Blob(_)) => Ok(extents),
        Err(fault) => Err(fault),
    }
}
