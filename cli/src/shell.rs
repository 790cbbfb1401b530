//! Words as a user must type them, for messages that suggest a command.

use std::ffi::OsStr;

/// The word as it is, or in the quotes that the system's shell needs.
pub fn quoted(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    let is_plain =
        |c: char| c.is_alphanumeric() || "/._-+:,=@".contains(c) || c == std::path::MAIN_SEPARATOR;
    if !word.is_empty() && word.chars().all(is_plain) {
        word.into_owned()
    } else if cfg!(windows) {
        // A backslash before the closing quote would escape it.
        let extra = if word.ends_with('\\') { "\\" } else { "" };
        format!("\"{word}{extra}\"")
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
