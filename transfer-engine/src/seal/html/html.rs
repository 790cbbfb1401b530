//! The parts that all pages are made of. Whatever is given as text is escaped here.

use std::fmt::Write;

use bytesize::ByteSize;
use manifest_core::printable;

const STYLE: &str = include_str!("style.css");
/// A longer name loses its middle.
const MAX_NAME_CHARACTERS: usize = 160;

pub(super) struct Html {
    text: String,
}

impl Html {
    /// The start of every page of a kind, by which an older one is known.
    pub fn start_of(kind: &str) -> String {
        format!("<!DOCTYPE html>\n<html lang=\"en\" data-drivelift=\"{kind}\">\n")
    }

    pub fn new(kind: &str, title: &str) -> Self {
        let mut html = Self { text: Self::start_of(kind) };
        html.markup(
            "<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" \
             content=\"default-src 'none'; style-src 'unsafe-inline'\">",
        );
        html.element("title", title);
        html.markup(&format!("<style>\n{STYLE}</style>"));
        html.element("h1", title);
        html
    }

    /// Adds a line that holds nothing from outside the program.
    pub fn markup(&mut self, markup: &str) {
        let _ = writeln!(self.text, "{markup}");
    }

    /// `tag` may have attributes after its name.
    pub fn element(&mut self, tag: &str, text: &str) {
        let name = tag.split(' ').next().unwrap_or(tag);
        let lines: Vec<_> = match name {
            "pre" => text.lines().map(printable).collect(),
            _ => vec![printable(text)],
        };
        let text = lines.join("\n");
        let _ = writeln!(self.text, "<{tag}>{}</{name}>", html_escape::encode_safe(&text));
    }

    pub fn facts(&mut self, facts: &[(&str, String)]) {
        self.markup("<dl>");
        for (name, value) in facts {
            self.element("dt", name);
            self.element("dd", value);
        }
        self.markup("</dl>");
    }

    /// A table whose `class` says which columns hold numbers.
    pub fn table<const N: usize>(
        &mut self,
        class: &str,
        headings: [&str; N],
        rows: &[[String; N]],
    ) {
        self.markup(&format!("<table class=\"{class}\"><thead><tr>"));
        for heading in headings {
            self.element("th", heading);
        }
        self.markup("</tr></thead>");
        for row in rows {
            self.markup("<tr>");
            for cell in row {
                self.element("td", cell);
            }
            self.markup("</tr>");
        }
        self.markup("</table>");
    }

    pub fn finish(mut self) -> String {
        self.element("footer", concat!("Written by drivelift ", env!("CARGO_PKG_VERSION"), "."));
        self.text + "</html>\n"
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
pub(super) fn number(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", self::number(thousands), number % 1000),
    }
}

/// "1.5 MiB".
pub(super) fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// "3 blobs, 1.5 MiB (1,572,864 bytes)".
pub(super) fn amount(blobs: u64, bytes: u64) -> String {
    let noun = if blobs == 1 { "blob" } else { "blobs" };
    format!("{} {noun}, {} ({} bytes)", number(blobs), size(bytes), number(bytes))
}

/// "2026-01-31 17:05:09 UTC".
pub(super) fn time(time: jiff::Timestamp) -> String {
    format!("{time:.0}").replace('T', " ").replace('Z', " UTC")
}
