//! Feeds decoded text to the tokeniser, and stops it from gathering an endless token.

use std::io::{self, BufRead, Read};

use manifest_core::{Code, Problem};

use crate::encoding::Decoded;

/// Room for the longest legal value written wholly in character references, or a long comment.
const MAX_TOKEN_LENGTH: usize = 1 << 20;

pub(super) struct Source<R> {
    decoded: Decoded<R>,
    text: String,
    position: usize,
    /// The bytes taken since the reader last set this to zero.
    pub token_length: usize,
    /// The cause of the I/O error that ended the input.
    pub failure: Option<Problem>,
}

impl<R: Read> Source<R> {
    pub fn new(decoded: Decoded<R>) -> Self {
        Self { decoded, text: String::new(), position: 0, token_length: 0, failure: None }
    }

    /// The text that is decoded already, and not yet taken.
    pub fn at_hand(&self) -> &str {
        self.text.get(self.position..).unwrap_or_default()
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.position = 0;
        let result = if let Some(failure) = self.failure.take() {
            Err(failure)
        } else if self.token_length > MAX_TOKEN_LENGTH {
            self.text.clear();
            Err(Problem::new(Code::ParserLimit, "a value, tag or comment is far over 64 KiB"))
        } else {
            self.decoded.next_into(&mut self.text)
        };
        result.map_err(|problem| {
            self.failure = Some(problem);
            io::ErrorKind::InvalidData.into()
        })
    }
}

impl<R: Read> BufRead for Source<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position == self.text.len() {
            self.refill()?;
        }
        Ok(&self.text.as_bytes()[self.position..])
    }

    #[inline]
    fn consume(&mut self, amount: usize) {
        self.position += amount;
        self.token_length += amount;
    }
}

impl<R: Read> Read for Source<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(out)?;
        self.consume(length);
        Ok(length)
    }
}
