//! The drivelift command that one of WAImportExport's means.

use std::ffi::OsString;

use anyhow::{Result, bail};
use manifest_core::Credential;

use crate::args::{self, Cli, Command, Repair};
use crate::output::{Console, Exit};
use crate::shell::quoted;

/// A drivelift command.
pub(super) struct Translation {
    pub words: Vec<String>,
    pub credential: Option<Credential>,
}

impl Translation {
    pub fn line(&self) -> String {
        let words: Vec<_> = self.words.iter().map(quoted).collect();
        format!("drivelift {}", words.join(" "))
    }

    pub fn parse(&self) -> Result<Cli> {
        let words = ["drivelift"].into_iter().chain(self.words.iter().map(String::as_str));
        let mut cli = match args::parse(words.map(OsString::from).collect()) {
            Ok(cli) => cli,
            Err(usage) => {
                let text = usage.to_string();
                let cause = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
                bail!("that means `{}`, which is refused: {cause}", self.line())
            }
        };
        let credential = self.credential.clone();
        match &mut cli.command {
            Command::Prepare(args) => args.credential = credential,
            Command::Export(args) => args.link.cloud.credential = credential,
            Command::Repair(Repair::Drive(args)) => args.link.cloud.credential = credential,
            Command::Repair(Repair::Import(args)) => args.link.cloud.credential = credential,
            _ => bail!("`{}` is no command of WAImportExport's", self.line()),
        }
        Ok(cli)
    }

    pub fn run(&self, cli: Cli, console: &Console) -> Exit {
        console.say(&self.line());
        crate::command::run(cli)
    }
}

/// Adds an option with its value, if there is one.
pub(super) fn add_option(words: &mut Vec<String>, option: &str, value: Option<String>) {
    match value {
        Some(value) if value.starts_with('-') => words.push(format!("{option}={value}")),
        Some(value) => words.extend([option.to_owned(), value]),
        None => {}
    }
}

/// A path as an operand, which must not look like an option.
pub(super) fn operand(path: String) -> String {
    if path.starts_with('-') { format!("./{path}") } else { path }
}
