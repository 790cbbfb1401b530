//! The lines of `SHA256SUMS`, in the form of `sha256sum`.

use std::fmt;
use std::io::{self, BufRead, BufReader, Read};

use super::sha256::Sha256;

/// Starts a line that `sha256sum` takes for a comment.
const IMPORTED_MARK: &str = "# imported ";
const MAX_LINE_LENGTH: u64 = 1 << 20;

#[derive(Debug, PartialEq)]
pub struct SumLine {
    pub sum: Sha256,
    /// From the drive's root, with `/` between the segments.
    pub path: String,
    /// Set if the sum is of a page blob with zeros in its holes, where its file has other bytes.
    pub is_as_imported: bool,
}

impl SumLine {
    /// An upper bound on the length of a line for this path.
    pub fn max_length(path: &str) -> u64 {
        (80 + path.len() + path.matches(['\\', '\n', '\r']).count()) as u64
    }

    fn parse(line: &str) -> Option<Self> {
        let imported = line.strip_prefix(IMPORTED_MARK);
        let line = imported.unwrap_or(line);
        let escaped = line.strip_prefix('\\');
        let (sum, path) = escaped.unwrap_or(line).split_once("  ")?;
        let path = path.strip_prefix("./").unwrap_or(path);
        let path = match escaped {
            Some(_) => unescape(path),
            None => path.to_owned(),
        };
        Some(Self { sum: Sha256::parse(sum).ok()?, path, is_as_imported: imported.is_some() })
    }
}

impl fmt::Display for SumLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sum, path, is_as_imported } = self;
        if *is_as_imported {
            f.write_str(IMPORTED_MARK)?;
        }
        if path.contains(['\\', '\n', '\r']) {
            let path = path.replace('\\', r"\\").replace('\n', r"\n").replace('\r', r"\r");
            write!(f, "\\{sum}  {path}")
        } else if path == "-" {
            // It would stand for the standard input.
            write!(f, "{sum}  ./-")
        } else {
            write!(f, "{sum}  {path}")
        }
    }
}

fn unescape(path: &str) -> String {
    let parts = path.split(r"\\").map(|part| part.replace(r"\n", "\n").replace(r"\r", "\r"));
    Vec::from_iter(parts).join("\\")
}

/// A line in any other form is an error of the kind `InvalidData`.
pub fn read_sums(input: impl Read) -> impl Iterator<Item = io::Result<SumLine>> {
    let mut input = BufReader::new(input);
    std::iter::from_fn(move || {
        let mut line = String::new();
        match input.by_ref().take(MAX_LINE_LENGTH).read_line(&mut line) {
            Ok(0) => None,
            Ok(_) => {
                let parsed = line.strip_suffix('\n').and_then(SumLine::parse);
                Some(parsed.ok_or(io::Error::new(io::ErrorKind::InvalidData, "it is damaged")))
            }
            Err(error) => Some(Err(error)),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_comes_back_as_it_was() {
        for path in ["a b", " *a", "-", "a\nb\r", r"a\n", "\\\n", "é/#  x"] {
            for is_as_imported in [false, true] {
                let line = SumLine { sum: Sha256::of(b""), path: path.into(), is_as_imported };
                let text = format!("{line}\n");
                assert!(text.len() as u64 <= SumLine::max_length(path));
                assert_eq!(Vec::from_iter(read_sums(text.as_bytes()).flatten()), [line]);
            }
        }
    }
}
