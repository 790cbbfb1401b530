//! Reads a new manifest back from its file, on another thread, while it is still being written.
//!
//! Parsing a manifest takes as long as writing it, and nothing else is left for a job to do by then.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use manifest_core::{Problem, Rules};
use manifest_io::{ManifestItem, ManifestReader};

/// The reading thread. It reaches the file's end once the [`FollowedFile`] is gone.
pub(super) struct ReadBack {
    thread: JoinHandle<Result<u64, Problem>>,
}

impl ReadBack {
    /// `output` and `input` are two handles of one file, each with a position of its own.
    pub fn start(output: File, input: File) -> io::Result<(FollowedFile, Self)> {
        let (has_grown, growth) = sync_channel(1);
        let thread = std::thread::Builder::new()
            .spawn(move || digest_of(Follower { file: input, growth }))?;
        Ok((FollowedFile { file: output, has_grown }, Self { thread }))
    }

    /// The hash of the file's lists and blobs, or the error that makes it invalid.
    pub fn finish(self) -> Result<u64, Problem> {
        self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

fn digest_of(manifest: impl Read) -> Result<u64, Problem> {
    let mut digest = DefaultHasher::new();
    for item in ManifestReader::new(manifest, Rules::General) {
        match item {
            ManifestItem::List(list) => list.hash(&mut digest),
            ManifestItem::Blob(blob) => blob.hash(&mut digest),
            ManifestItem::Problem(problem) if problem.is_error() => return Err(problem),
            _ => {}
        }
    }
    Ok(digest.finish())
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
