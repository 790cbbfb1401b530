//! Hands out a manifest's blobs one at a time, in the order that suits the drive's disk. So no job
//! holds a manifest in memory.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::PathBuf;

use futures::{Stream, StreamExt, stream};
use manifest_core::Rules;
use manifest_io::MAX_SIDE_FILE_LENGTH;

use super::catalogue::{Catalogue, described};
use super::drive::Drive;
use super::entry::{ManifestEntry, entries_in};
use super::side_files::SideFileReader;
use crate::api::JobError;
use crate::base::disk::{Cursor, read_limited, reading_order};
use crate::drive::layout::local_path;
use crate::run::pipeline::{PathMatcher, Workers};
use crate::run::{Job, Window, Work, rearranged};

/// The blobs that pass the job's filter, from a manifest that was surveyed.
pub(crate) fn chosen_entries<'a>(
    drive: &Drive,
    catalogue: Option<&Catalogue>,
    job: &'a Job,
) -> Result<impl Iterator<Item = ManifestEntry> + use<'a>, JobError> {
    let entries = entries_in(drive.read_manifest(Rules::General)?);
    let entries =
        entries.map(|entry| entry.map_err(|problem| JobError::ManifestReplaced { problem }));
    let valid = |entry: Result<_, JobError>| entry.map_err(|error| job.reporter.stop(error)).ok();
    let entries = described(entries, catalogue)?.filter_map(valid);
    Ok(entries.filter(|entry: &ManifestEntry| job.options.filter.admits(entry.blob.path.as_str())))
}

/// The entries as they come, or on a spinning disk in the order of their files there.
pub(crate) fn in_reading_order(
    drive: &Drive,
    workers: &Workers,
    mut entries: impl Iterator<Item = ManifestEntry>,
) -> impl Stream<Item = ManifestEntry> {
    if !workers.spins(&drive.files.tree) {
        return stream::iter(entries).left_stream();
    }
    let windows = std::iter::from_fn(move || next_window(workers, &mut entries));
    let sorted = stream::iter(windows).then(|window| sort(drive, workers, window));
    sorted.flat_map(stream::iter).right_stream()
}

/// The reader to use with [`in_reading_order`].
pub(crate) fn side_file_reader(drive: &Drive, workers: &Workers) -> SideFileReader {
    if workers.spins(&drive.files.tree) {
        // Each window's side files have just been read from the disk, so the cache will do.
        SideFileReader::new(&PathMatcher::new(drive.files.tree.clone()))
    } else {
        SideFileReader::new(&drive.files)
    }
}

async fn sort(drive: &Drive, workers: &Workers, window: Vec<ManifestEntry>) -> Vec<ManifestEntry> {
    cache_side_files(drive, workers, &window).await;
    let paths = window.iter().map(|entry| local_path(&entry.blob.file)).collect();
    let mut order = workers.reading_order(&drive.files.tree, paths).await;
    let names: Vec<_> = window.iter().map(|entry| entry.name()).collect();
    keep_order_of_equal_names(&mut order, &names);

    let priorities: Vec<_> = window.iter().map(|entry| entry.priority).collect();
    let mut sorted = rearranged(window, &order);
    for (entry, priority) in sorted.iter_mut().zip(priorities) {
        entry.priority = priority;
    }
    sorted
}

/// Reads side files in one sweep, since each would otherwise cost two seeks amid the blobs.
async fn cache_side_files(drive: &Drive, workers: &Workers, entries: &[ManifestEntry]) {
    let mut paths = BTreeSet::new();
    for ManifestEntry { list, blob, .. } in entries {
        paths.extend(list.side_files.iter().map(|file| local_path(&file.path)));
        paths.extend(blob.side_files.iter().map(|file| local_path(&file.path)));
    }
    let paths: Vec<PathBuf> = paths.into_iter().collect();
    let (files, halt) = (drive.files.clone(), workers.halt.clone());
    let read_all = move || {
        let order = reading_order(&files.tree, &paths, || halt.is_cancelled());
        let mut cursor = Cursor::default();
        for index in order.into_iter().take_while(|_| !halt.is_cancelled()) {
            // Each blob meets any error again, and reports it.
            if let Ok((file, _)) = files.open(&mut cursor, &paths[index]) {
                let _ = read_limited(file, MAX_SIDE_FILE_LENGTH);
            }
        }
    };
    workers.between_reads(read_all).await;
}

fn next_window(
    workers: &Workers,
    entries: &mut impl Iterator<Item = ManifestEntry>,
) -> Option<Vec<ManifestEntry>> {
    let mut window = Window::new(workers.memory);
    let mut taken = Vec::new();
    while !window.is_full()
        && let Some(next) = entries.next()
    {
        window.add(next.name().len(), next.extent_count());
        taken.push(next);
    }
    if taken.is_empty() { None } else { Some(taken) }
}

/// Of the blobs that want one name, the manifest's order decides which gets it.
fn keep_order_of_equal_names(order: &mut [usize], names: &[&str]) {
    let mut by_name: HashMap<&str, VecDeque<usize>> = HashMap::new();
    for (index, name) in names.iter().enumerate() {
        by_name.entry(name).or_default().push_back(index);
    }
    for index in order {
        if let Some(earliest) = by_name.get_mut(names[*index]).and_then(VecDeque::pop_front) {
            *index = earliest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blobs_of_one_name_swap_places_to_keep_their_order() {
        let mut order = [4, 3, 2, 1, 0];
        keep_order_of_equal_names(&mut order, &["a", "b", "a", "c", "a"]);
        assert_eq!(order, [0, 3, 2, 1, 4]);
    }
}
