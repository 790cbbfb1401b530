//! A strict pull reader. `quick-xml` tokenises; depth, truncation, limits and lines are kept here.
//!
//! No error quotes the document's text, which may be a credential.

use std::borrow::Cow;
use std::io::{BufRead, Read};

use manifest_core::{Code, Problem};
use quick_xml::XmlVersion;
use quick_xml::errors::{Error, IllFormedError};
use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesRef, Event};

use super::leaf::Leaf;
use super::source::Source;
use crate::encoding::Decoded;

const MAX_DEPTH: usize = 32;
const MAX_VALUE_LENGTH: usize = 64 << 10;

pub(crate) struct XmlReader<R> {
    tokens: quick_xml::Reader<Source<R>>,
    buffer: Vec<u8>,
    /// The inside of the last start tag, and where its local name lies.
    tag: String,
    name: std::ops::Range<usize>,
    tag_line: u64,
    /// Whether that element was read whole, so that `leaf_text` and its end are still to be reported.
    is_read_ahead: bool,
    leaf_text: String,
    text: String,
    next_line: u64,
    depth: usize,
}

#[derive(PartialEq)]
enum Token {
    Start,
    /// The end of the current element or, outside any, of the file.
    End,
    /// Text, which has been added to `text`.
    Text,
}

impl<R: Read> XmlReader<R> {
    pub fn new(input: R) -> Result<Self, Problem> {
        let source = Source::new(Decoded::new(input, encoding_rs::UTF_8)?);
        Ok(Self {
            tokens: quick_xml::Reader::from_reader(source),
            buffer: Vec::new(),
            tag: String::new(),
            name: 0..0,
            tag_line: 1,
            is_read_ahead: false,
            leaf_text: String::new(),
            text: String::new(),
            next_line: 1,
            depth: 0,
        })
    }

    /// Opens a document whose root element must be `root`.
    pub fn open(input: R, root: &str) -> Result<Self, Problem> {
        let mut xml = Self::new(input)?;
        if !xml.next_child()? {
            return Err(xml.problem(Code::Truncated, format!("the file has no <{root}> element")));
        }
        if xml.name() != root {
            let message = format!("expected <{root}>, but this is a <{}> document", xml.name());
            return Err(xml.problem(Code::WrongDocument, message));
        }
        Ok(xml)
    }

    /// Checks that nothing follows the root element.
    pub fn finish(&mut self) -> Result<(), Problem> {
        match self.next_child()? {
            true => Err(self.problem(Code::Syntax, "an element follows the root element")),
            false => Ok(()),
        }
    }

    /// Enters the next child of the current element, or leaves that element and returns `false`.
    pub fn next_child(&mut self) -> Result<bool, Problem> {
        self.skip_white_space();
        if self.enter_leaf() {
            return Ok(true);
        }
        loop {
            let line = self.next_line;
            self.text.clear();
            match self.token()? {
                Token::Text if self.text.trim_ascii().is_empty() => self.skip_white_space(),
                Token::Text => return Err(self.stray_text().at(line)),
                token => return Ok(token == Token::Start),
            }
        }
    }

    /// Reads the current element to its end, as untrimmed text.
    pub fn text(&mut self) -> Result<&str, Problem> {
        self.text.clear();
        loop {
            match self.token()? {
                Token::Text => {}
                Token::End => return Ok(&self.text),
                Token::Start => {
                    let message = format!("<{}> stands where only text may", self.name());
                    return Err(self.problem(Code::Syntax, message));
                }
            }
        }
    }

    /// Passes over the rest of the current element.
    pub fn skip(&mut self) -> Result<(), Problem> {
        let depth = self.depth;
        while depth > 0 && self.depth >= depth {
            self.text.clear();
            self.token()?;
        }
        Ok(())
    }

    /// The local name of the element last entered.
    pub fn name(&self) -> &str {
        &self.tag[self.name.clone()]
    }

    /// The line of the element last entered.
    pub fn line(&self) -> u64 {
        self.tag_line
    }

    /// A problem on the line of the element last entered.
    pub fn problem(&self, code: Code, message: impl Into<String>) -> Problem {
        Problem::new(code, message).at(self.tag_line)
    }

    /// The values of the `wanted` attributes of the element last entered. The names of any others
    /// go to `unknown`, apart from namespace declarations and their like.
    pub fn attributes<const N: usize>(
        &self,
        wanted: [&str; N],
        mut unknown: impl FnMut(&str),
    ) -> Result<[Option<Cow<'_, str>>; N], Problem> {
        let malformed = || {
            let message = format!("<{}> has a malformed or repeated attribute", self.name());
            self.problem(Code::Syntax, message)
        };
        let mut values = [const { None }; N];
        if self.tag.len() == self.name.end {
            return Ok(values);
        }
        for attribute in Attributes::new(&self.tag, self.name.end).with_checks(false) {
            let attribute = attribute.map_err(|_| malformed())?;
            let name = attribute.key.into_inner();
            let value =
                attribute.normalized_value(XmlVersion::Implicit1_0).map_err(|_| malformed())?;
            if value.len() > MAX_VALUE_LENGTH {
                return Err(value_too_long().at(self.tag_line));
            }
            match wanted.iter().position(|wanted| *wanted == name) {
                Some(index) if values[index].is_none() => values[index] = Some(value),
                Some(_) => return Err(malformed()),
                None if name == "xmlns" || name.contains(':') => {}
                None => unknown(name),
            }
        }
        Ok(values)
    }

    /// Indentation is half of a manifest's tokens, and needs no tokeniser.
    fn skip_white_space(&mut self) {
        if self.is_read_ahead {
            return;
        }
        let source = self.tokens.get_mut();
        while let Ok(rest) = source.fill_buf() {
            let blank = rest.iter().take_while(|byte| byte.is_ascii_whitespace());
            let length = blank.inspect(|&&byte| self.next_line += u64::from(byte == b'\n')).count();
            let goes_on = length > 0 && length == rest.len();
            source.consume(length);
            source.token_length = 0;
            if !goes_on {
                break;
            }
        }
    }

    /// Takes a whole [`Leaf`] from under the tokeniser, which has just read a tag.
    fn enter_leaf(&mut self) -> bool {
        let source = self.tokens.get_mut();
        let is_allowed = !self.is_read_ahead && (1..MAX_DEPTH).contains(&self.depth);
        let leaf = Leaf::at_start_of(source.at_hand());
        let Some(leaf) = leaf.filter(|leaf| is_allowed && leaf.length() <= MAX_VALUE_LENGTH) else {
            return false;
        };
        leaf.name.clone_into(&mut self.tag);
        leaf.text.clone_into(&mut self.leaf_text);
        source.consume(leaf.length());
        (self.name, self.tag_line) = (0..self.tag.len(), self.next_line);
        (self.depth, self.is_read_ahead) = (self.depth + 1, true);
        true
    }

    fn token(&mut self) -> Result<Token, Problem> {
        if !self.leaf_text.is_empty() {
            self.text.push_str(&self.leaf_text);
            self.leaf_text.clear();
            return Ok(Token::Text);
        }
        if std::mem::take(&mut self.is_read_ahead) {
            self.depth -= 1;
            return Ok(Token::End);
        }
        loop {
            let line = self.next_line;
            self.buffer.clear();
            self.tokens.get_mut().token_length = 0;
            let token = self.read_event();
            self.next_line += memchr::memchr_iter(b'\n', &self.buffer).count() as u64;
            match token {
                Ok(Some(token)) => return Ok(token),
                Ok(None) => {}
                Err(problem) if problem.code == Code::Encoding => {
                    return Err(problem.at(self.next_line));
                }
                Err(problem) => return Err(problem.at(line)),
            }
        }
    }

    fn read_event(&mut self) -> Result<Option<Token>, Problem> {
        let event = match self.tokens.read_event_into(&mut self.buffer) {
            Ok(event) => event,
            Err(error) => return Err(explain(&error, self.tokens.get_mut())),
        };
        match &event {
            Event::Start(tag) | Event::Empty(tag) => {
                self.depth += 1;
                if self.depth > MAX_DEPTH {
                    return Err(Problem::new(Code::ParserLimit, "elements nest over 32 deep"));
                }
                let name = tag.name().into_inner();
                self.name = name.bytes().position(|b| b == b':').map_or(0, |at| at + 1)..name.len();
                self.tag.clear();
                self.tag.push_str(tag);
                self.tag_line = self.next_line;
                self.is_read_ahead = matches!(event, Event::Empty(_));
                return Ok(Some(Token::Start));
            }
            Event::End(_) => {
                self.depth = self.depth.saturating_sub(1);
                return Ok(Some(Token::End));
            }
            Event::Eof if self.depth == 0 => return Ok(Some(Token::End)),
            Event::Eof => return Err(truncated()),
            Event::DocType(_) => return Err(Problem::new(Code::ParserLimit, "a DTD is refused")),
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => return Ok(None),
            Event::Text(text) => push_text(&mut self.text, &text.xml10_content())?,
            Event::CData(text) => push_text(&mut self.text, &text.xml10_content())?,
            Event::GeneralRef(reference) => {
                push_text(&mut self.text, resolve(reference)?.encode_utf8(&mut [0; 4]))?;
            }
        }
        Ok(Some(Token::Text))
    }

    fn stray_text(&self) -> Problem {
        let text = self.text.trim();
        let message = if text.starts_with("---") || text.starts_with("...") || text == ". . ." {
            "a part of the file was cut out here; use the whole file"
        } else if self.depth == 0 {
            "there is text outside any element: this is not an XML file, or has been added to"
        } else {
            "there is text where only elements may stand"
        };
        Problem::new(Code::Syntax, message)
    }
}

/// Reads a length or offset.
pub(crate) fn number(what: &str, text: &str) -> Result<u64, Problem> {
    text.trim().parse().map_err(|_| {
        Problem::new(Code::Number, format!("{what} must be a number of bytes, not {text:?}"))
    })
}

fn push_text(all: &mut String, piece: &str) -> Result<(), Problem> {
    if all.len() + piece.len() > MAX_VALUE_LENGTH {
        return Err(value_too_long());
    }
    let control = piece.bytes().any(|b| b < b' ' && !matches!(b, b'\t' | b'\n' | b'\r'));
    if control || (!piece.is_ascii() && piece.contains(['\u{fffe}', '\u{ffff}'])) {
        return Err(Problem::new(Code::Syntax, "XML cannot hold this control character"));
    }
    all.push_str(piece);
    Ok(())
}

fn resolve(reference: &BytesRef<'_>) -> Result<char, Problem> {
    match &**reference {
        "amp" => Ok('&'),
        "lt" => Ok('<'),
        "gt" => Ok('>'),
        "quot" => Ok('"'),
        "apos" => Ok('\''),
        _ => reference.resolve_char_ref().ok().flatten().ok_or_else(bare_ampersand),
    }
}

fn explain<R: Read>(error: &Error, source: &mut Source<R>) -> Problem {
    if let Some(failure) = source.failure.take() {
        return failure;
    }
    match error {
        Error::IllFormed(IllFormedError::UnclosedReference) => bare_ampersand(),
        Error::Syntax(_) if source.fill_buf().is_ok_and(<[u8]>::is_empty) => truncated(),
        _ => Problem::new(Code::Syntax, error.to_string()),
    }
}

fn bare_ampersand() -> Problem {
    Problem::new(Code::Syntax, "an '&' starts no known reference; write it as &amp;")
}

fn truncated() -> Problem {
    Problem::new(Code::Truncated, "the file ends too early; it was cut short")
}

fn value_too_long() -> Problem {
    Problem::new(Code::ParserLimit, "a value is over 64 KiB")
}
