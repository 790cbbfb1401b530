//! Parses the arguments, and makes sense of those that clap alone would misread.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use transfer_engine::Drive;

use super::cli::{Cli, Command};
use crate::paths::is_key_flag;
use crate::shell::quoted;

/// The options that take one value, to which a shell's wildcard may give several.
const TAKE_ONE_VALUE: &[&str] = &[
    "--drive",
    "--exclude",
    "--expect",
    "--files-from",
    "--include",
    "--metadata",
    "--properties",
    "--shipment",
];

pub fn parse(words: Vec<OsString>) -> Result<Cli, clap::Error> {
    if words.iter().any(|word| is_key_flag(&word.to_string_lossy())) {
        let message = "/sk:, /csas: and /bk: go only with PrepImport, RepairImport, RepairExport and \
                       PreviewExport; other commands take credentials from the environment\n";
        return Err(clap::Error::raw(ErrorKind::UnknownArgument, message));
    }
    let words = Vec::from_iter(words.into_iter().map(with_root_of_drive));
    let error = match Cli::try_parse_from(&words) {
        Ok(cli) => return refuse_spilt_values(&cli, &words).map(|()| cli),
        Err(error) if error.kind() == ErrorKind::MissingRequiredArgument => error,
        Err(error) => return Err(without_secrets(error)),
    };
    if let Some(Ok(cli)) = with_operands_first(&words).map(Cli::try_parse_from) {
        return Ok(cli);
    }
    Err(missing_store(words).unwrap_or(error))
}

/// In `--expect *.md5`, a second list would become a source, and in `--exclude *.jpg` a second name
/// would become a pattern to remove.
fn refuse_spilt_values(cli: &Cli, words: &[OsString]) -> Result<(), clap::Error> {
    let (kind, operands): (_, Vec<&OsStr>) = match &cli.command {
        Command::Prepare(args) => ("source", args.sources.iter().map(AsRef::as_ref).collect()),
        Command::Remove(args) => ("pattern", args.patterns.iter().map(AsRef::as_ref).collect()),
        _ => return Ok(()),
    };
    let [first, _, ..] = operands[..] else { return Ok(()) };
    for [option, value, next] in words.array_windows() {
        let Some(option) = TAKE_ONE_VALUE.iter().find(|known| option == **known) else { continue };
        let are_files = || Path::new(value).is_file() && Path::new(next).is_file();
        if operands.contains(&next.as_os_str()) && (next != first || are_files()) {
            let next = quoted(next);
            let message = format!(
                "{option} takes one value, so {next} would be taken for a {kind}. If it is meant \
                 for {option}, write {option} before each value, or quote the pattern; if it is a \
                 {kind}, write it beside the others, before the options\n"
            );
            return Err(clap::Error::raw(ErrorKind::TooManyValues, message));
        }
    }
    Ok(())
}

/// To Windows, `E:` is whichever folder was last current on that drive. People mean its root.
fn with_root_of_drive(mut word: OsString) -> OsString {
    let text = word.to_string_lossy();
    let value = match text.split_once('=') {
        Some((flag, value)) if flag.starts_with("--") => value,
        _ => &text,
    };
    if cfg!(windows) && matches!(value.as_bytes(), [letter, b':'] if letter.is_ascii_alphabetic()) {
        word.push("\\");
    }
    word
}

/// `--source` and `--since` take every word that follows, even the command's own operands. This
/// moves those in front of the option.
fn with_operands_first(words: &[OsString]) -> Option<Vec<OsString>> {
    let option = words.iter().rposition(|word| word == "--source" || word == "--since")?;
    let is_value = |word: &&OsString| !word.as_encoded_bytes().starts_with(b"-");
    let end = option + 1 + words[option + 1..].iter().take_while(is_value).count();
    let first_operand = if words[option] == "--source" {
        end - 1
    } else {
        (option + 2..end).find(|&index| !has_manifest(&words[index]))?
    };
    let mut moved = words.to_vec();
    moved[option..end].rotate_right(end - first_operand);
    Some(moved)
}

fn has_manifest(path: &OsString) -> bool {
    matches!(Drive::open(path).and_then(|drive| drive.header()), Ok(Some(_)))
}

/// Clap gives a lone operand of `import` to the store, and would ask for the drive.
fn missing_store(mut words: Vec<OsString>) -> Option<clap::Error> {
    words.push("STORE".into());
    let Command::Import(import) = Cli::try_parse_from(words).ok()?.command else { return None };
    let drive = import.drives.first().filter(|drive| drive.exists())?;
    let message = format!(
        "the store is missing; name it after the drive, as in `drivelift import {} STORE`, where \
         STORE is a folder, azure://ACCOUNT or s3://BUCKET\n",
        quoted(drive)
    );
    Some(clap::Error::raw(ErrorKind::MissingRequiredArgument, message))
}

/// Clap quotes the word that it refuses, and a URL or a connection string may hold a key.
fn without_secrets(mut error: clap::Error) -> clap::Error {
    for kind in [ContextKind::InvalidValue, ContextKind::InvalidArg, ContextKind::InvalidSubcommand]
    {
        if let Some(ContextValue::String(word)) = error.get(kind)
            && crate::paths::may_hold_secret(word)
        {
            let start = word.split(['?', '=']).next().unwrap_or_default();
            error.insert(kind, ContextValue::String(format!("{start}...")));
        }
    }
    error
}
