//! Keeps a mistyped address from becoming a new folder, into which a job would then succeed.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Result, bail};

use crate::shell::quoted;

const HOST_ENDINGS: &[&str] = &[
    "cloud", "cn", "com", "de", "dev", "eu", "internal", "io", "lan", "local", "net", "org", "uk",
];
const FILE_ENDINGS: &[&str] = &["csv", "gz", "html", "json", "log", "tar", "txt", "xml", "zip"];

/// Whether the text may be a URL with a SAS, or a connection string.
pub fn may_hold_secret(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    ["sig=", "signature=", "accountkey="].iter().any(|mark| text.contains(mark))
}

/// Whether the word is one of WAImportExport's flags that hold a secret.
pub fn is_key_flag(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    ["/sk:", "/csas:", "/bk:"].iter().any(|flag| word.starts_with(flag))
}

/// Refuses a folder that would have to be made, if its path looks like something else. `what`
/// is a sentence that says what the path should be.
pub fn require_folder(path: &Path, what: &str) -> Result<()> {
    let text = path.to_string_lossy();
    if path.exists() {
        return Ok(());
    }
    if may_hold_secret(&text) || text.split_once("://").is_some_and(|(_, it)| it.contains('@')) {
        bail!("credentials come from the environment, never from an argument; {what}");
    }
    let Some(likeness) = likeness(&text) else { return Ok(()) };
    let way_out = match path.has_root() {
        true => quoted(format!("{text}/")),
        false => quoted(format!("./{text}")),
    };
    bail!(
        "{text} does not exist, and looks like {likeness}; {what}. To make a folder of this name, \
         write {way_out}"
    )
}

fn likeness(text: &str) -> Option<&'static str> {
    let first = text.split(['/', '\\']).next().unwrap_or_default();
    let ending = |name: &str| Some(name.rsplit_once('.')?.1.to_ascii_lowercase());
    let is_drive_letter =
        matches!(first.as_bytes(), [letter, b':', ..] if letter.is_ascii_alphabetic());
    if matches!(first, "." | "..") {
        return None;
    }
    if !cfg!(windows) && (is_drive_letter || text.starts_with(r"\\")) {
        Some("a Windows path")
    } else if first.contains([':', '@']) && !is_drive_letter {
        Some("a remote address")
    } else if first.starts_with(['~', '$', '%']) {
        Some("something that the shell did not expand")
    } else if first.parse::<Ipv4Addr>().is_ok()
        || ending(first).is_some_and(|it| HOST_ENDINGS.contains(&it.as_str()))
    {
        Some("a host's name")
    } else if ending(text).is_some_and(|it| FILE_ENDINGS.contains(&it.as_str())) {
        Some("a file")
    } else {
        None
    }
}
