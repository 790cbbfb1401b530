//! What `certutil -hashfile` prints in English or German, for any number of files.

use manifest_core::Problem;

use super::fields::{Fields, expected, is_hex};

const HASH: &str = "the hash that certutil prints after a file's name";

#[derive(Default)]
pub(super) struct Reader {
    /// The function and the path whose hash comes next.
    named: Option<(String, String)>,
}

/// The function and the path of a line such as `SHA256 hash of a.iso:`.
pub(super) fn heading(text: &str) -> Option<(&str, &str)> {
    let text = text.trim().strip_suffix(':')?;
    let (label, path) = text.split_once(" hash of ").or_else(|| text.split_once("-Hash von "))?;
    (!label.contains(' ')).then_some((label, path))
}

impl Reader {
    pub fn take(&mut self, line: u64, text: &str) -> Result<Option<Fields>, Problem> {
        let Some((label, path)) = self.named.take() else {
            match heading(text) {
                Some((label, path)) => self.named = Some((label.into(), path.into())),
                // A failure is given with its code.
                None if text.starts_with("CertUtil:") && !text.contains("0x") => {}
                None => return Err(expected("`SHA256 hash of PATH:`, as certutil prints it")),
            }
            return Ok(None);
        };
        let hash = text.replace(' ', "");
        // The versions that put spaces between the bytes also say "hash of file".
        let is_old = text.trim().contains(' ');
        let path = path.strip_prefix("file ").filter(|_| is_old).unwrap_or(&path);
        if is_hex(&hash) {
            Ok(Some(Fields::new(line, Some(&label), &hash, path)))
        } else {
            Err(expected(HASH))
        }
    }

    pub fn end(self) -> Result<(), Problem> {
        if self.named.is_some() { Err(expected(HASH)) } else { Ok(()) }
    }
}
