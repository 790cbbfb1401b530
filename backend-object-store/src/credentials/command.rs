//! Runs a command that prints a credential as JSON, such as a cloud vendor's own.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use serde::de::DeserializeOwned;
use transfer_engine::backend::{BackendError, ErrorKind, Result};

use crate::variables::Variables;

/// Long enough for a person to type a code at the terminal.
const TIME_LIMIT: Duration = Duration::from_secs(300);
const LONGEST_QUOTE: usize = 400;
/// No ordinary word is as long as this, and every key and token is.
const SHORTEST_SECRET: usize = 20;

pub(crate) struct CredentialCommand {
    /// What errors call it. Its arguments may hold a secret.
    label: String,
    program: PathBuf,
    arguments: Vec<String>,
    variables: Variables,
}

impl CredentialCommand {
    /// `None` if the `PATH` in `variables` has no such program.
    pub fn find(label: String, words: &[&str], variables: Variables) -> Option<Self> {
        let (program, arguments) = words.split_first()?;
        let program = which::which_in(program, variables.first(&["PATH"]), ".").ok()?;
        let arguments = arguments.iter().map(|&word| word.to_owned()).collect();
        Some(Self { label, program, arguments, variables })
    }

    pub async fn run<T: DeserializeOwned>(&self) -> Result<T> {
        let mut command = tokio::process::Command::new(&self.program);
        command.args(&self.arguments).env_clear().envs(self.variables.all());
        // It may ask for a code.
        let running = command.stdin(Stdio::inherit()).kill_on_drop(true).output();
        let output = match tokio::time::timeout(TIME_LIMIT, running).await {
            Ok(Ok(output)) => output,
            Ok(Err(error)) => return Err(self.error(&format!("cannot be started: {error}"))),
            Err(_) => return Err(self.error("gave no answer in five minutes")),
        };
        if !output.status.success() {
            let complaint = without_secrets(&String::from_utf8_lossy(&output.stderr));
            let why = format!("ended with {}: {complaint}", output.status);
            return Err(self.error(why.trim_end_matches([':', ' ', '.'])));
        }
        // The parser's own error may quote a secret.
        serde_json::from_slice(&output.stdout).map_err(|_| self.unusable_output())
    }

    pub fn unusable_output(&self) -> BackendError {
        self.error("did not print a credential in the JSON that is expected of it")
    }

    fn error(&self, what: &str) -> BackendError {
        let message = format!("no credential could be had, since {} {what}", self.label);
        BackendError::new(ErrorKind::Denied, message)
    }
}

/// The start of a command's complaint, on one line. Such commands are not to print secrets there,
/// but a careless one may.
pub(crate) fn without_secrets(text: &str) -> String {
    let is_token_like = |run: &str| {
        run.len() >= SHORTEST_SECRET && run.contains(|c: char| c.is_ascii_digit() || c == '+')
    };
    let mut words = Vec::new();
    for word in text.split_whitespace() {
        let mut runs = word.split(|c: char| !c.is_ascii_alphanumeric() && !"+/_".contains(c));
        words.push(if runs.any(is_token_like) { "…" } else { word });
    }
    words.join(" ").chars().take(LONGEST_QUOTE).collect()
}
