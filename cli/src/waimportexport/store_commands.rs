//! The three commands that reach a storage account.

use std::path::Path;

use anyhow::{Context, Result, bail};
use transfer_engine::Drive;

use super::drives;
use super::flags::Flags;
use super::translation::{Translation, add_option, operand};
use crate::output::Console;

const LOG: &str = "the job's copy log";

pub fn repair_import(mut flags: Flags, console: &Console) -> Result<Translation> {
    let mut words = vec!["repair".into(), "import".into(), store(&mut flags)?];
    let log = flags.required("CopyLogFile", LOG)?;
    let mut folders = Vec::new();
    for folder in flags.required("d", "the folders of the original files")?.split(';') {
        if !folder.is_empty() {
            folders.push(drives::folder(folder)?);
        }
    }
    let manifest = match flags.optional("ManifestFile")? {
        Some(manifest) => manifest,
        None => find_manifest(&folders, log.as_ref())?,
    };
    add_option(&mut words, "--manifest", Some(manifest));
    add_option(&mut words, "--log", Some(log));
    add_option(&mut words, "--path-map", flags.optional("PathMapFile")?);
    words.push("--source".into());
    words.extend(folders.into_iter().map(operand));
    finish_repair(words, flags, console)
}

/// A log names only what has failed, so the rest of each blob is known only from the manifest.
fn find_manifest(folders: &[String], log: &Path) -> Result<String> {
    let beside_log = log.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new("."));
    let mut places = folders.iter().map(Path::new).chain([beside_log]);
    let place = places.find(|folder| folder.is_dir() && Drive::open(folder).is_ok()).context(
        "drivelift needs the drive's manifest too, and there is none in a /d: folder or beside \
         the log; name it, or the service's backup of it, with /ManifestFile:",
    )?;
    Ok(place.display().to_string())
}

pub fn repair_export(mut flags: Flags, console: &Console) -> Result<Translation> {
    let drive = drives::folder(&flags.required("d", "the drive")?)?;
    let mut words = vec!["repair".into(), "drive".into(), operand(drive)];
    add_option(&mut words, "--store", Some(store(&mut flags)?));
    let log = flags.optional("CopyLogFile")?;
    match flags.optional("ManifestFile")? {
        // With a manifest, WAImportExport checks every file, and that finds what the log lists too.
        Some(manifest) => add_option(&mut words, "--manifest", Some(manifest)),
        None => add_option(&mut words, "--log", log),
    }
    finish_repair(words, flags, console)
}

fn finish_repair(words: Vec<String>, mut flags: Flags, console: &Console) -> Result<Translation> {
    // A repair needs no file of progress, since it looks at what is there.
    flags.optional("r")?;
    finish(words, flags, console)
}

pub fn preview_export(mut flags: Flags, console: &Console) -> Result<Translation> {
    let mut words = vec!["export".into(), store(&mut flags)?, "--dry-run".into()];
    let list = flags.required("ExportBlobListFile", "the list of blobs")?;
    add_option(&mut words, "--blob-list", Some(list));
    let size = flags.required("DriveSize", "the size of one drive, such as 1.5TB")?;
    add_option(&mut words, "--drive-size", Some(size));
    finish(words, flags, console)
}

fn finish(words: Vec<String>, mut flags: Flags, console: &Console) -> Result<Translation> {
    let credential = flags.credential(console)?;
    flags.finish(console)?;
    Ok(Translation { words, credential })
}

fn store(flags: &mut Flags) -> Result<String> {
    if flags.optional("Cloud")?.is_some_and(|cloud| !cloud.eq_ignore_ascii_case("public")) {
        bail!(
            "drivelift knows only /Cloud:Public; for another, leave the flag out, and set \
             AZURE_STORAGE_ENDPOINT to the account's blob endpoint"
        );
    }
    let account = flags.required("sn", "the storage account")?.to_ascii_lowercase();
    if account.len() > 24 || !account.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        bail!("/sn: takes the storage account's name, of up to 24 letters and digits");
    }
    Ok(format!("azure://{account}"))
}
