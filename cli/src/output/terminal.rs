//! The terminal as the progress bar draws on it.

use std::io;

use console::Term;
use indicatif::TermLike;

/// Standard error, with the cursor kept at the start of the bar's line.
///
/// The bar fills its line. With the cursor at the end, the terminal's echo of Ctrl-C would wrap to
/// the next line, and the bar above it would never be erased.
#[derive(Debug)]
pub(super) struct Terminal {
    term: Term,
}

impl Terminal {
    /// `None` if standard error is not a terminal that can redraw a line.
    pub fn open() -> Option<Self> {
        let term = Term::buffered_stderr();
        let is_dumb = std::env::var_os("TERM").is_some_and(|kind| kind == "dumb");
        if term.is_term() && !is_dumb { Some(Self { term }) } else { None }
    }
}

impl TermLike for Terminal {
    fn flush(&self) -> io::Result<()> {
        self.term.write_str("\r")?;
        self.term.flush()
    }

    fn width(&self) -> u16 {
        self.term.width()
    }

    fn height(&self) -> u16 {
        self.term.height()
    }

    fn move_cursor_up(&self, lines: usize) -> io::Result<()> {
        self.term.move_cursor_up(lines)
    }

    fn move_cursor_down(&self, lines: usize) -> io::Result<()> {
        self.term.move_cursor_down(lines)
    }

    fn move_cursor_right(&self, columns: usize) -> io::Result<()> {
        self.term.move_cursor_right(columns)
    }

    fn move_cursor_left(&self, columns: usize) -> io::Result<()> {
        self.term.move_cursor_left(columns)
    }

    fn write_line(&self, text: &str) -> io::Result<()> {
        self.term.write_line(text)
    }

    fn write_str(&self, text: &str) -> io::Result<()> {
        self.term.write_str(text)
    }

    fn clear_line(&self) -> io::Result<()> {
        self.term.clear_line()
    }
}
