//! Turns the bytes of a saved file into UTF-8. Nothing is guessed, and no byte is replaced.

use std::io::{self, Chain, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use manifest_core::{Code, Problem};

const BUFFER_LENGTH: usize = 64 << 10;
/// An XML declaration ends within this many bytes.
const HEAD_LENGTH: u64 = 256;

/// A source of UTF-8, decoded from what a byte-order mark or an XML declaration announces.
pub(crate) struct Decoded<R> {
    input: Chain<Cursor<Vec<u8>>, R>,
    decoder: Decoder,
    raw: Vec<u8>,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Reading,
    Ended,
    /// The text before the bad bytes is handed out first, so that the error gets the right line.
    Malformed,
}

impl<R: Read> Decoded<R> {
    /// `unmarked` is the encoding of a file that announces none.
    pub fn new(mut input: R, unmarked: &'static Encoding) -> Result<Self, Problem> {
        let mut head = Vec::new();
        input.by_ref().take(HEAD_LENGTH).read_to_end(&mut head).map_err(unreadable)?;
        let decoder = announced(&head)?.unwrap_or(unmarked).new_decoder_with_bom_removal();
        let input = Cursor::new(head).chain(input);
        Ok(Self { input, decoder, raw: Vec::new(), state: State::Reading })
    }

    /// Replaces `text` with the next stretch of the file. It is left empty only at the end.
    pub fn next_into(&mut self, text: &mut String) -> Result<(), Problem> {
        text.clear();
        while text.is_empty() && self.state == State::Reading {
            self.raw.clear();
            let mut stretch = self.input.by_ref().take(BUFFER_LENGTH as u64);
            let last = stretch.read_to_end(&mut self.raw).map_err(unreadable)? < BUFFER_LENGTH;
            let room = self.decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
            text.reserve(room.unwrap_or(4 * BUFFER_LENGTH));
            match self.decoder.decode_to_string_without_replacement(&self.raw, text, last).0 {
                DecoderResult::InputEmpty if last => self.state = State::Ended,
                DecoderResult::InputEmpty => {}
                _ => self.state = State::Malformed,
            }
        }
        if text.is_empty() && self.state == State::Malformed {
            let encoding = self.decoder.encoding().name();
            let message = format!(
                "the text is not valid {encoding}, so the file has another encoding, such as \
                 windows-1252; save it as UTF-8"
            );
            return Err(Problem::new(Code::Encoding, message));
        }
        Ok(())
    }
}

/// Reads a whole text file of at most `max_length` bytes.
pub(crate) fn read_text(
    input: impl Read,
    unmarked: &'static Encoding,
    max_length: usize,
) -> Result<String, Problem> {
    let mut decoded = Decoded::new(input, unmarked)?;
    let (mut all, mut stretch) = (String::new(), String::new());
    loop {
        let line = |all: &str| all.matches('\n').count() as u64 + 1;
        decoded.next_into(&mut stretch).map_err(|problem| problem.at(line(&all)))?;
        if stretch.is_empty() {
            return Ok(all);
        }
        all.push_str(&stretch);
        if all.len() > max_length {
            let message = format!("the file is over {} MiB", max_length >> 20);
            return Err(Problem::new(Code::ParserLimit, message));
        }
    }
}

fn unreadable(error: io::Error) -> Problem {
    Problem::new(Code::Unreadable, format!("the file cannot be read: {error}"))
}

fn announced(head: &[u8]) -> Result<Option<&'static Encoding>, Problem> {
    let unknown = |name: &str| {
        let message = format!("the encoding {name} is not supported; save the file as UTF-8");
        Problem::new(Code::Encoding, message).at(1)
    };
    Ok(Some(match head {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => return Err(unknown("UTF-32")),
        [0xEF, 0xBB, 0xBF, ..] => UTF_8,
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => UTF_16LE,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => UTF_16BE,
        _ => match declared(&String::from_utf8_lossy(head)) {
            // A declaration that reads as ASCII is not in UTF-16, whatever it says.
            Some(name) => Encoding::for_label_no_replacement(name.as_bytes())
                .ok_or_else(|| unknown(name))?
                .output_encoding(),
            None => return Ok(None),
        },
    }))
}

fn declared(head: &str) -> Option<&str> {
    let (declaration, _) = head.trim_start().strip_prefix("<?xml")?.split_once("?>")?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}
