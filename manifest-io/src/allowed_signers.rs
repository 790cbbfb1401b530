//! OpenSSH's list of the keys whose signatures are trusted.

use std::io::Read;

use manifest_core::{Code, Problem};

use crate::encoding::read_text;

const MAX_LENGTH: usize = 16 << 20;

/// Reads the list in whatever encoding and with whatever line ends it was saved, and returns it as
/// `ssh-keygen` needs it. That program is left to understand the lines.
pub fn read_allowed_signers(input: impl Read) -> Result<String, Problem> {
    let text = read_text(input, encoding_rs::UTF_8, MAX_LENGTH)?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n") + "\n";
    let mut has_key = false;
    for (number, line) in (1..).zip(text.lines()) {
        let words: Vec<_> = line.split_whitespace().collect();
        if words.first().is_none_or(|first| first.starts_with('#')) {
            continue;
        }
        // Every public key starts with the four-byte length of its type's name.
        if !words.iter().skip(2).any(|word| word.starts_with("AAAA")) {
            let message = "a line needs a name and then a public key, as in \
                           `sender@example.com ssh-ed25519 AAAA...`";
            return Err(Problem::new(Code::Syntax, message).at(number));
        }
        has_key = true;
    }
    if has_key { Ok(text) } else { Err(Problem::new(Code::Syntax, "the file lists no key")) }
}
