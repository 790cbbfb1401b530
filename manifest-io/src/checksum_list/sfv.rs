//! Simple File Verification: a path, and then its CRC-32.

use manifest_core::Problem;

use super::fields::{Fields, expected, is_hex};

pub(super) fn read(line: u64, text: &str) -> Result<Fields, Problem> {
    match text.trim_end().rsplit_once([' ', '\t']) {
        Some((path, crc)) if crc.len() == 8 && is_hex(crc) && !path.trim().is_empty() => {
            Ok(Fields::new(line, Some("CRC32"), crc, path.trim_end()))
        }
        _ => Err(expected("a path and 8 hex digits, as in an SFV file")),
    }
}
