//! Hands out a manifest's blobs in the order that suits the drive's disk.

use std::borrow::BorrowMut;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::PathBuf;

use futures::{Stream, StreamExt, stream};
use manifest_io::MAX_SIDE_FILE_LENGTH;

use super::layout::local_path;
use super::manifest::Drive;
use super::side_files::{SideFileReader, read_limited};
use super::survey::ManifestEntry;
use crate::disk::{Cursor, reading_order};
use crate::pipeline::PathMatcher;
use crate::run::{Job, Window, Work, rearranged};

impl Drive {
    /// The entries as they come, or on a spinning disk in the order of their files there.
    pub(crate) fn in_reading_order<T: BorrowMut<ManifestEntry>>(
        &self,
        job: &Job,
        mut entries: impl Iterator<Item = T>,
    ) -> impl Stream<Item = T> {
        if !job.spins(&self.files.tree) {
            return stream::iter(entries).left_stream();
        }
        let windows = std::iter::from_fn(move || next_window(job, &mut entries));
        let sorted = stream::iter(windows).then(|window| self.sort(job, window));
        sorted.flat_map(stream::iter).right_stream()
    }

    /// The reader to use with [`Drive::in_reading_order`].
    pub(crate) fn side_file_reader(&self, job: &Job) -> SideFileReader {
        if job.spins(&self.files.tree) {
            // Each window's side files have just been read from the disk, so the cache will do.
            SideFileReader::new(&PathMatcher::new(self.files.tree.clone()))
        } else {
            SideFileReader::new(&self.files)
        }
    }

    async fn sort<T: BorrowMut<ManifestEntry>>(&self, job: &Job, window: Vec<T>) -> Vec<T> {
        let entries: Vec<&ManifestEntry> = window.iter().map(T::borrow).collect();
        self.cache_side_files(job, &entries).await;
        let paths = entries.iter().map(|entry| local_path(&entry.blob.file)).collect();
        let mut order = job.reading_order(&self.files.tree, paths).await;
        let names: Vec<_> = entries.iter().map(|entry| entry.name()).collect();
        keep_order_of_equal_names(&mut order, &names);

        let priorities: Vec<_> = entries.iter().map(|entry| entry.priority).collect();
        let mut sorted = rearranged(window, &order);
        for (entry, priority) in sorted.iter_mut().zip(priorities) {
            entry.borrow_mut().priority = priority;
        }
        sorted
    }

    /// Reads side files in one sweep, since each would otherwise cost two seeks amid the blobs.
    async fn cache_side_files(&self, job: &Job, entries: &[&ManifestEntry]) {
        let mut paths = BTreeSet::new();
        for ManifestEntry { list, blob, .. } in entries {
            paths.extend(list.side_files.iter().map(|file| local_path(&file.path)));
            paths.extend(blob.side_files.iter().map(|file| local_path(&file.path)));
        }
        let paths: Vec<PathBuf> = paths.into_iter().collect();
        let (files, halt) = (self.files.clone(), job.halt_signal());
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
        job.workers.between_reads(read_all).await;
    }
}

fn next_window<T: BorrowMut<ManifestEntry>>(
    job: &Job,
    entries: &mut impl Iterator<Item = T>,
) -> Option<Vec<T>> {
    let mut window = Window::new(job);
    let mut taken = Vec::new();
    while !window.is_full()
        && let Some(next) = entries.next()
    {
        let entry: &ManifestEntry = next.borrow();
        window.add(entry.name().len(), entry.extent_count());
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
