//! The MD5 of a file that is read or written as a stream.

use std::io::{self, Read, Write};

use manifest_core::Md5;
use md5::Digest;

pub(crate) fn md5_of(input: impl Read) -> io::Result<Md5> {
    let mut hasher = Hashing::new(io::sink());
    io::copy(&mut io::BufReader::with_capacity(1 << 16, input), &mut hasher)?;
    let (_, hash) = hasher.finish();
    Ok(hash)
}

/// A writer that also takes the MD5 of what passes.
pub(crate) struct Hashing<W> {
    output: W,
    hasher: md5::Md5,
}

impl<W> Hashing<W> {
    pub fn new(output: W) -> Self {
        Self { output, hasher: md5::Md5::new() }
    }

    pub fn finish(self) -> (W, Md5) {
        (self.output, Md5::from_bytes(self.hasher.finalize().into()))
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = self.output.write(bytes)?;
        self.hasher.update(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
