//! What every format of list gives for a file.

use manifest_core::{Code, Problem};

pub(super) struct Fields {
    pub line: u64,
    /// What the list calls its function.
    pub label: Option<String>,
    pub hash: String,
    /// `None` for a lone hash.
    pub path: Option<String>,
}

impl Fields {
    pub fn new(line: u64, label: Option<&str>, hash: &str, path: &str) -> Self {
        Self { line, label: label.map(Into::into), hash: hash.into(), path: Some(path.into()) }
    }
}

pub(super) fn is_hex(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub(super) fn expected(form: &str) -> Problem {
    Problem::new(Code::Syntax, format!("expected {form}"))
}
