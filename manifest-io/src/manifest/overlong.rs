//! Spares the passes over a whole manifest those bytes that no parser will get to.

use std::io::{self, Read};

/// The parser gives up long before a value or a tag is this long.
const LONGEST_STRETCH: u64 = 16 << 20;

/// Reads a manifest, and ends early after a stretch without any markup.
#[derive(Debug)]
pub struct UntilOverlong<R> {
    input: R,
    stretch: u64,
}

impl<R> UntilOverlong<R> {
    /// Reads `input` from where it is.
    pub fn new(input: R) -> Self {
        Self { input, stretch: 0 }
    }

    /// Whether the rest of the manifest was left unread.
    pub fn has_given_up(&self) -> bool {
        self.stretch > LONGEST_STRETCH
    }
}

impl<R: Read> Read for UntilOverlong<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.has_given_up() {
            return Ok(0);
        }
        let length = self.input.read(buffer)?;
        self.stretch = match memchr::memrchr(b'<', &buffer[..length]) {
            Some(at) => (length - at) as u64,
            None => self.stretch + length as u64,
        };
        Ok(length)
    }
}
