//! Reads a new manifest back from its file, on another thread, while it is still being written.
//!
//! Parsing a manifest takes as long as writing it, and nothing else is left for a job to do by then.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use manifest_core::{Blob, BlobList, Problem, Rules};
use manifest_io::{ManifestItem, ManifestReader};

/// Stands for a manifest's lists and blobs, in order.
#[derive(Default)]
pub(super) struct Digest {
    hasher: DefaultHasher,
}

impl Digest {
    pub fn add_list(&mut self, list: &BlobList) {
        list.hash(&mut self.hasher);
    }

    pub fn add_blob(&mut self, blob: &Blob) {
        blob.hash(&mut self.hasher);
    }
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        self.hasher.finish() == other.hasher.finish()
    }
}

/// The reading thread. It reaches the file's end once the [`FollowedFile`] is gone.
pub(super) struct ReadBack {
    thread: JoinHandle<Result<Digest, Problem>>,
}

impl ReadBack {
    /// `output` and `input` are two handles of one file, each with a position of its own.
    pub fn start(output: File, input: File) -> io::Result<(FollowedFile, Self)> {
        let (has_grown, growth) = sync_channel(1);
        let thread = std::thread::Builder::new()
            .spawn(move || digest_of(Follower { file: input, growth }))?;
        Ok((FollowedFile { file: output, has_grown }, Self { thread }))
    }

    /// What the file holds, or the error that makes it invalid.
    pub fn finish(self) -> Result<Digest, Problem> {
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn digest_of(manifest: impl Read) -> Result<Digest, Problem> {
    let mut digest = Digest::default();
    for item in ManifestReader::new(manifest, Rules::General) {
        match item {
            ManifestItem::List(list) => digest.add_list(&list),
            ManifestItem::Blob(blob) => digest.add_blob(&blob),
            ManifestItem::Problem(problem) if problem.is_error() => return Err(problem),
            _ => {}
        }
    }
    Ok(digest)
}

/// The writing side, which wakes the reader after each write.
pub(super) struct FollowedFile {
    file: File,
    has_grown: SyncSender<()>,
}

impl FollowedFile {
    pub fn into_file(self) -> File {
        self.file
    }
}

impl Write for FollowedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.file.write(bytes)?;
        // A signal that is still waiting serves for this write too.
        let _ = self.has_grown.try_send(());
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

struct Follower {
    file: File,
    growth: Receiver<()>,
}

impl Read for Follower {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.file.read(buffer)?;
            if length > 0 {
                return Ok(length);
            }
            if self.growth.recv().is_err() {
                return self.file.read(buffer);
            }
        }
    }
}
