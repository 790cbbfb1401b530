//! Writes indented XML in which every value reads back exactly.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};

use manifest_core::steers_terminal;
use quick_xml::escape::escape;

pub(crate) type Attribute<'a> = (&'a str, &'a dyn Display);

/// Gathers text until [`XmlWriter::drain_into`] or [`XmlWriter::into_bytes`] takes it.
#[derive(Debug)]
pub(crate) struct XmlWriter {
    text: String,
    open: Vec<&'static str>,
}

impl XmlWriter {
    pub fn new() -> Self {
        let text = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n".to_owned();
        Self { text, open: Vec::new() }
    }

    pub fn start(&mut self, name: &'static str, attributes: &[Attribute<'_>]) {
        self.tag(name, attributes);
        self.text.push_str(">\n");
        self.open.push(name);
    }

    pub fn end(&mut self) {
        if let Some(name) = self.open.pop() {
            self.indent();
            self.text.extend(["</", name, ">\n"]);
        }
    }

    /// Ends elements until only `depth` are open.
    pub fn end_to(&mut self, depth: usize) {
        while self.open.len() > depth {
            self.end();
        }
    }

    pub fn depth(&self) -> usize {
        self.open.len()
    }

    pub fn empty(&mut self, name: &str, attributes: &[Attribute<'_>]) {
        self.tag(name, attributes);
        self.text.push_str("/>\n");
    }

    pub fn leaf(&mut self, name: &str, attributes: &[Attribute<'_>], value: &dyn Display) {
        self.tag(name, attributes);
        self.text.push('>');
        self.escaped(value);
        self.text.extend(["</", name, ">\n"]);
    }

    /// Writes `<name>value</name>` if there is a value.
    pub fn optional(&mut self, name: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.leaf(name, &[], &value);
        }
    }

    /// Hands on the text once there is enough for an efficient write.
    pub fn drain_into(&mut self, output: &mut impl Write) -> io::Result<()> {
        if self.text.len() >= 64 << 10 {
            output.write_all(self.text.as_bytes())?;
            self.text.clear();
        }
        Ok(())
    }

    /// Ends the document, and returns what has not been drained.
    pub fn into_bytes(mut self) -> Vec<u8> {
        self.end_to(0);
        self.text.into_bytes()
    }

    fn tag(&mut self, name: &str, attributes: &[Attribute<'_>]) {
        self.indent();
        self.text.extend(["<", name]);
        for (name, value) in attributes {
            self.text.extend([" ", name, "=\""]);
            self.escaped(value);
            self.text.push('"');
        }
    }

    fn indent(&mut self) {
        const SPACES: &str = "                ";
        self.text.push_str(&SPACES[..SPACES.len().min(2 * self.open.len())]);
    }

    fn escaped(&mut self, value: &dyn Display) {
        let start = self.text.len();
        // Writing to a String cannot fail.
        let _ = write!(self.text, "{value}");
        let needs_care = |byte| {
            !(b' '..=b'~').contains(&byte) | matches!(byte, b'&' | b'<' | b'>' | b'"' | b'\'')
        };
        if !self.text.as_bytes()[start..].iter().fold(false, |any, &byte| any | needs_care(byte)) {
            return;
        }
        for c in escape(self.text.split_off(start)).chars() {
            match c {
                // A reader would turn these into spaces or line feeds.
                '\t' => self.text.push_str("&#9;"),
                '\n' => self.text.push_str("&#10;"),
                '\r' => self.text.push_str("&#13;"),
                // Only free text such as a comment can hold these; checked types refuse them.
                '\0'..' ' | '\u{fffe}' | '\u{ffff}' => self.text.push('\u{fffd}'),
                // They would steer a terminal that shows the file.
                _ if steers_terminal(c) => _ = write!(self.text, "&#{};", u32::from(c)),
                _ => self.text.push(c),
            }
        }
    }
}
