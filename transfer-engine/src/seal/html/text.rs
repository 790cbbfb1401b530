//! Names, numbers and times as the pages show them.

use std::borrow::Borrow;
use std::fmt;

use bytesize::ByteSize;
use manifest_core::printable;
use manifest_io::companions::LeftWork;

/// A longer name loses its middle.
const MAX_NAME_CHARACTERS: usize = 160;

/// Every value in a template passes it, as `askama.toml` says.
#[derive(Clone, Copy)]
pub(super) struct Escaper;

impl askama::filters::Escaper for Escaper {
    fn write_escaped_str<W: fmt::Write>(&self, mut page: W, text: &str) -> fmt::Result {
        page.write_str(&html_escape::encode_safe(&printable(text)))
    }
}

pub(super) fn shortened(name: &str) -> String {
    let characters: Vec<_> = name.chars().collect();
    if characters.len() <= MAX_NAME_CHARACTERS {
        return name.to_owned();
    }
    let half = MAX_NAME_CHARACTERS / 2;
    let (start, end) = (&characters[..half], &characters[characters.len() - half..]);
    start.iter().chain(&['…']).chain(end).collect()
}

/// "1,200".
pub(super) fn number(number: impl Borrow<u64>) -> String {
    let number = *number.borrow();
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", self::number(thousands), number % 1000),
    }
}

/// "1.5 MiB".
pub(super) fn size(bytes: impl Borrow<u64>) -> String {
    ByteSize(*bytes.borrow()).display().iec().to_string()
}

/// "1 file", "1,200 files".
pub(super) fn count(amount: impl Borrow<u64>, noun: &str) -> String {
    let amount = *amount.borrow();
    format!("{} {noun}{}", number(amount), if amount == 1 { "" } else { "s" })
}

/// "3 blobs, 1.5 MiB (1,572,864 bytes)".
pub(super) fn amount(blobs: u64, bytes: u64) -> String {
    format!("{}, {} ({} bytes)", count(blobs, "blob"), size(bytes), number(bytes))
}

/// "2026-01-31 17:05:09 UTC".
pub(super) fn time(time: jiff::Timestamp) -> String {
    format!("{time:.0}").replace('T', " ").replace('Z', " UTC")
}

/// "4 files (1.5 MiB) had not been copied yet, and 1 file had failed".
pub(super) fn left(work: impl Borrow<LeftWork>) -> String {
    let LeftWork { blobs, bytes, failed } = *work.borrow();
    let not_copied = format!("{} ({}) had not been copied yet", count(blobs, "file"), size(bytes));
    match (blobs, failed) {
        (0, 0) => "the copy had not ended".to_owned(),
        (_, 0) => not_copied,
        (0, _) => format!("{} had failed", count(failed, "file")),
        _ => format!("{not_copied}, and {} had failed", count(failed, "file")),
    }
}
