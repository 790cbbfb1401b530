//! Reads a text file one line at a time, whichever system saved it.

use std::io::Read;

use manifest_core::{Code, Problem};

use crate::encoding::Decoded;

/// Twice the longest path that Windows has.
const MAX_LINE_LENGTH: usize = 64 << 10;
/// A hole in a sparse file reads as blank lines, and may be of any length.
const MAX_BLANK_LINES: u64 = 1 << 20;

/// A line that is not blank, without its end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Line {
    /// Its number, counted from 1.
    pub number: u64,
    /// Its text.
    pub text: String,
}

/// Reads a list of paths, one to a line. Blank lines are passed over.
///
/// A line ends with LF, CR LF or CR. If the list has a NUL near its start, as that of
/// `find -print0` does, only a NUL ends one. The first problem is the last item.
pub fn read_lines(
    input: impl Read,
) -> Result<impl Iterator<Item = Result<Line, Problem>>, Problem> {
    Lines::new(input, encoding_rs::UTF_8)
}

pub(crate) struct Lines<R> {
    input: Decoded<R>,
    /// The decoded text, of which the part from `start` on is unread.
    stretch: String,
    start: usize,
    separator: Option<Separator>,
    /// Whether the last line ended with a CR, to which an LF may yet belong.
    is_after_cr: bool,
    number: u64,
    has_ended: bool,
}

#[derive(Clone, Copy)]
enum Separator {
    LineEnd,
    Nul,
}

impl<R: Read> Lines<R> {
    /// `unmarked` is the encoding of a file that announces none.
    pub fn new(input: R, unmarked: &'static encoding_rs::Encoding) -> Result<Self, Problem> {
        Ok(Self {
            input: Decoded::new(input, unmarked)?,
            stretch: String::new(),
            start: 0,
            separator: None,
            is_after_cr: false,
            number: 0,
            has_ended: false,
        })
    }

    fn read_line(&mut self) -> Result<String, Problem> {
        let mut line = String::new();
        loop {
            if self.start == self.stretch.len() {
                self.start = 0;
                self.input.next_into(&mut self.stretch)?;
                if self.stretch.is_empty() {
                    self.has_ended = true;
                    return Ok(line);
                }
            }
            if std::mem::take(&mut self.is_after_cr) && self.stretch[self.start..].starts_with('\n')
            {
                self.start += 1;
            }
            let rest = &self.stretch[self.start..];
            let separator = self.separator.get_or_insert_with(|| {
                if rest.contains('\0') { Separator::Nul } else { Separator::LineEnd }
            });
            let end = match separator {
                Separator::LineEnd => rest.find(['\n', '\r']),
                Separator::Nul => rest.find('\0'),
            };
            line.push_str(&rest[..end.unwrap_or(rest.len())]);
            if line.len() > MAX_LINE_LENGTH {
                return Err(Problem::new(Code::ParserLimit, "the line is over 64 KiB"));
            }
            let Some(end) = end else {
                self.start = self.stretch.len();
                continue;
            };
            self.is_after_cr = rest[end..].starts_with('\r');
            self.start += end + 1;
            return Ok(line);
        }
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<Line, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        let first_blank = self.number + 1;
        while !self.has_ended {
            self.number += 1;
            match self.read_line() {
                Ok(_) if self.number - first_blank > MAX_BLANK_LINES => {
                    self.has_ended = true;
                    let message = "over a million lines in a row are blank, so this is no list";
                    return Some(Err(Problem::new(Code::ParserLimit, message).at(first_blank)));
                }
                Ok(text) if text.trim().is_empty() => {}
                Ok(text) => return Some(Ok(Line { number: self.number, text })),
                Err(problem) => {
                    self.has_ended = true;
                    return Some(Err(problem.at(self.number)));
                }
            }
        }
        None
    }
}
