//! The command lines of Microsoft's WAImportExport, so that scripts written for it keep working.
//!
//! Each is turned into the words of a drivelift command, which is printed and then run like any
//! other. A key never becomes one of those words. It is handed to the parsed command instead.

mod drives;
mod fingerprint;
mod flags;
mod journal;
mod prep_import;
mod store_commands;

use std::ffi::OsString;

use crate::output::quoted;
use anyhow::{Result, bail};
use manifest_core::Credential;

use self::flags::Flags;
use crate::args::{self, Cli, Command, OutputArgs, Repair};
use crate::output::{Console, Exit};

const HELP: &str = "\
drivelift takes WAImportExport's command lines. It prints the drivelift command that one means, and runs it.

  PrepImport    /j:FILE /t:DRIVE /srcdir:DIR /dstdir:CONTAINER/ [/skipwrite] [/sk:KEY]
  PrepImport    /j:FILE /InitialDriveSet:FILE /DataSet:FILE
  RepairImport  /d:DIR /sn:ACCOUNT /sk:KEY /CopyLogFile:FILE [/ManifestFile:FILE]
  RepairExport  /d:DRIVE /sn:ACCOUNT /sk:KEY /CopyLogFile:FILE [/ManifestFile:FILE]
  PreviewExport /sn:ACCOUNT /sk:KEY /ExportBlobListFile:FILE /DriveSize:SIZE

A DRIVE is a letter or a folder. waimportexport.md in the manual has every flag.";

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    PrepImport,
    RepairImport,
    RepairExport,
    PreviewExport,
    Unlock,
}

impl Verb {
    /// The verb that the program's arguments begin with, if they are WAImportExport's.
    pub fn of(words: &[OsString]) -> Option<Self> {
        match words.get(1)?.to_str()?.to_ascii_lowercase().as_str() {
            "prepimport" => Some(Self::PrepImport),
            "repairimport" => Some(Self::RepairImport),
            "repairexport" => Some(Self::RepairExport),
            "previewexport" => Some(Self::PreviewExport),
            "unlock" => Some(Self::Unlock),
            _ => None,
        }
    }
}

pub fn run(verb: Verb, arguments: &[OsString]) -> Exit {
    let console = Console::new(&OutputArgs::default(), "");
    let result = translate_and_run(verb, arguments, &console);
    console.exit(result.unwrap_or_else(|error| console.could_not_start(&error)))
}

fn translate_and_run(verb: Verb, arguments: &[OsString], console: &Console) -> Result<Exit> {
    if arguments.iter().any(|word| ["/?", "--help", "-h"].iter().any(|help| word == help)) {
        HELP.lines().for_each(|line| console.say(line));
        return Ok(Exit::Done);
    }
    let flags = Flags::parse(arguments)?;
    let translation = match verb {
        Verb::PrepImport => return prep_import::run(flags, console),
        Verb::RepairImport => store_commands::repair_import(flags, console)?,
        Verb::RepairExport => store_commands::repair_export(flags, console)?,
        Verb::PreviewExport => store_commands::preview_export(flags, console)?,
        Verb::Unlock => bail!(
            "drivelift does not unlock disks; use `manage-bde -unlock`, or cryptsetup on Linux"
        ),
    };
    let cli = translation.parse()?;
    Ok(translation.run(cli, console))
}

/// A drivelift command.
struct Translation {
    words: Vec<String>,
    credential: Option<Credential>,
}

impl Translation {
    fn line(&self) -> String {
        let words: Vec<_> = self.words.iter().map(quoted).collect();
        format!("drivelift {}", words.join(" "))
    }

    fn parse(&self) -> Result<Cli> {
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

    fn run(&self, cli: Cli, console: &Console) -> Exit {
        console.say(&self.line());
        crate::run(cli)
    }
}

/// Adds an option with its value, if there is one.
fn add_option(words: &mut Vec<String>, option: &str, value: Option<String>) {
    match value {
        Some(value) if value.starts_with('-') => words.push(format!("{option}={value}")),
        Some(value) => words.extend([option.to_owned(), value]),
        None => {}
    }
}

/// A path as an operand, which must not look like an option.
fn operand(path: String) -> String {
    if path.starts_with('-') { format!("./{path}") } else { path }
}
