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
mod translation;

use std::ffi::OsString;

use anyhow::{Result, bail};

use self::flags::Flags;
use crate::args::OutputArgs;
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
