//! The program, and its commands by name.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::commands::*;
use super::shared::OutputArgs;

/// Move bulk data by disk, with every block checked by MD5
#[derive(Parser)]
#[command(name = "drivelift", bin_name = "drivelift", version, max_term_width = 100)]
#[command(after_help = "\
Example:
  drivelift prepare ~/Pictures --drive /mnt/drive --to photos
  drivelift import /mnt/drive azure://myaccount
  drivelift verify /mnt/drive --store azure://myaccount

A STORE is a folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://.
WAImportExport's PrepImport, RepairImport, RepairExport and PreviewExport work too.
Exit status: 0 all done, 1 something failed, 2 could not start, 130 interrupted.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub output: OutputArgs,
}

#[derive(Subcommand)]
pub enum Command {
    Prepare(PrepareArgs),
    Remove(RemoveArgs),
    Seal(SealArgs),
    Validate(ValidateArgs),
    Inspect(InspectArgs),
    Verify(VerifyArgs),
    Import(ImportArgs),
    Export(ExportArgs),
    Status(StatusArgs),
    List(ListArgs),
    /// Rewrite only what is damaged, on a drive or in a store
    #[command(subcommand)]
    #[command(after_help = "Example:\n  drivelift repair drive /mnt/drive --source ~/Pictures")]
    Repair(Repair),
    #[cfg(feature = "serve")]
    Serve(ServeArgs),
    /// Write the man pages, shell completions and reference pages into a folder
    #[command(hide = true)]
    Generate {
        folder: PathBuf,
    },
}

#[derive(Subcommand)]
pub enum Repair {
    Drive(RepairDriveArgs),
    Import(RepairImportArgs),
    Shipment(RepairShipmentArgs),
}

impl Command {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Prepare(_) => "prepare",
            Self::Remove(_) => "remove",
            Self::Seal(_) => "seal",
            Self::Validate(_) => "validate",
            Self::Inspect(_) => "inspect",
            Self::Verify(_) => "verify",
            Self::Import(_) => "import",
            Self::Export(_) => "export",
            Self::Status(_) => "status",
            Self::List(_) => "list",
            Self::Repair(Repair::Drive(_)) => "repair drive",
            Self::Repair(Repair::Import(_)) => "repair import",
            Self::Repair(Repair::Shipment(_)) => "repair shipment",
            #[cfg(feature = "serve")]
            Self::Serve(_) => "serve",
            Self::Generate { .. } => "generate",
        }
    }
}
