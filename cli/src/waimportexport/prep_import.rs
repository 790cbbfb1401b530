//! `PrepImport`, which is `prepare`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use transfer_engine::base::disk::real_path;

use super::drives::{self, INSTEAD_OF_ENCRYPT, INSTEAD_OF_FORMAT};
use super::flags::Flags;
use super::journal::{Journal, Session};
use super::translation::{Translation, add_option};
use crate::output::{Console, Exit, Remark};
use crate::paths::require_folder;

pub fn run(mut flags: Flags, console: &Console) -> Result<Exit> {
    flags.refuse("format", &format!("{INSTEAD_OF_FORMAT}, then leave the flag out"))?;
    flags.refuse("encrypt", &format!("{INSTEAD_OF_ENCRYPT}, then leave the flag out"))?;
    let path = PathBuf::from(flags.required("j", "the file that remembers the drives")?);
    let id = flags.optional("id")?;
    let mut journal = Journal::load(&path)?;

    if flags.switch("ListDrives")? {
        flags.finish(console)?;
        journal.drives.iter().for_each(|drive| console.say(drive));
    } else if flags.switch("ListCopySessions")? {
        flags.finish(console)?;
        for Session { id, is_finished, .. } in &journal.sessions {
            console.say(&format!("{id}: {}", if *is_finished { "finished" } else { "unfinished" }));
        }
    } else if flags.switch("AbortSession")? {
        flags.finish(console)?;
        let index = journal.latest_unfinished(id.as_deref());
        let index =
            index.context("there is no unfinished session to abort, or none with that /id:")?;
        let session = journal.sessions.remove(index);
        journal.save(&path)?;
        console.say(&format!(
            "{} is forgotten. Blobs that it added to a manifest stay there; `drivelift inspect` \
             shows them, and `drivelift remove --delete` takes them off.",
            session.id
        ));
    } else {
        return prepare(flags, id, journal, &path, console);
    }
    Ok(Exit::Done)
}

fn prepare(
    mut flags: Flags,
    id: Option<String>,
    mut journal: Journal,
    path: &Path,
    console: &Console,
) -> Result<Exit> {
    let is_new_journal = journal.drives.is_empty();
    let more_drives = flags.optional("AdditionalDriveSet")?;
    let may_resume = flags.switch("ResumeSession")? || more_drives.is_some();
    choose_drives(&mut flags, more_drives, &mut journal)?;
    let arguments = match arguments_of_session(&mut flags)? {
        Some(arguments) => arguments,
        None if may_resume => {
            let session = journal.session_to_resume(id.as_deref());
            session
                .context("there is no session to resume, or none with that /id:")?
                .arguments
                .clone()
        }
        None => bail!("name what to copy, with /srcdir:, /srcfile: or /DataSet:"),
    };
    let credential = flags.credential(console)?;
    flags.finish(console)?;
    if arguments.iter().any(|word| word == "--in-place") {
        refuse_journal_among(&arguments[0], path)?;
    }

    let mut words = [&["prepare".to_owned()], &arguments[..]].concat();
    for drive in &journal.drives {
        add_option(&mut words, "--drive", Some(drive.clone()));
    }
    if credential.is_some() {
        words.push("--embed-credential".into());
        console.warning(
            Remark::ExposedSecret,
            "the key goes into the drive's manifest, so keep the drive encrypted",
        );
    }
    let translation = Translation { words, credential };
    let cli = translation.parse()?;

    let index = journal.begin_session(id, arguments);
    journal.take_fingerprints();
    journal.save(path)?;
    if is_new_journal {
        console.warning(
            Remark::Journal,
            &format!(
                "{} only remembers the drives. It is not Microsoft's journal, and Azure's portal \
                 will not take it; `drivelift inspect` shows what a job needs to know of a drive",
                path.display()
            ),
        );
    }
    let exit = translation.run(cli, console);
    journal.sessions[index].is_finished = exit == Exit::Done;
    journal.take_fingerprints();
    if let Err(error) = journal.save(path) {
        console.warning(Remark::Journal, &format!("{error:#}"));
    }
    if exit == Exit::Done {
        warn_of_unfinished(&journal, console);
    }
    Ok(exit)
}

/// The exit status speaks only for the last line of a script.
fn warn_of_unfinished(journal: &Journal, console: &Console) {
    for Session { id, .. } in journal.sessions.iter().filter(|session| !session.is_finished) {
        console.warning(
            Remark::Journal,
            &format!(
                "the session {id} is unfinished, so some of its files may not be on a drive; \
                 carry it on with /id:{id} /ResumeSession"
            ),
        );
    }
}

/// Drives that are named take the place of those that are remembered, since letters change.
fn choose_drives(flags: &mut Flags, more: Option<String>, journal: &mut Journal) -> Result<()> {
    let mut named = match (flags.optional("t")?, flags.optional("InitialDriveSet")?) {
        (Some(_), Some(_)) => bail!("give /t: or /InitialDriveSet:, and not both"),
        (Some(drive), None) => vec![drives::folder(&drive)?],
        (None, Some(drive_set)) => drives::of_drive_set(&drive_set)?,
        (None, None) => Vec::new(),
    };
    if named.is_empty() {
        journal.require_mounted()?;
    } else {
        journal.forget_drives();
    }
    if let Some(drive_set) = more {
        named.extend(drives::of_drive_set(&drive_set)?);
    }
    for drive in named {
        require_folder(
            drive.as_ref(),
            "a drive is a letter, or the folder where a disk is mounted",
        )?;
        let drive = absolute(&drive)?;
        if !journal.drives.contains(&drive) {
            journal.drives.push(drive);
        }
    }
    Ok(())
}

/// `None` if no source is named. A source comes first.
fn arguments_of_session(flags: &mut Flags) -> Result<Option<Vec<String>>> {
    let mut words = Vec::new();
    match (flags.optional("srcdir")?, flags.optional("srcfile")?, flags.optional("DataSet")?) {
        (None, None, None) => return Ok(None),
        (None, None, Some(dataset)) => {
            return Ok(Some(vec!["--dataset".into(), absolute(&dataset)?]));
        }
        (Some(folder), None, None) => {
            words.push(source(&folder)?);
            let to = flags.required("dstdir", "the container, as in /dstdir:photos/")?;
            add_option(&mut words, "--to", Some(to));
        }
        (None, Some(file), None) => {
            words.push(source(&file)?);
            let blob = flags.required("dstblob", "the blob, as in /dstblob:photos/a.jpg")?;
            let (container, name) = blob.split_once('/').unwrap_or((&blob, ""));
            ensure!(
                !name.is_empty() && !name.ends_with('/'),
                "/dstblob: takes a container and the blob's whole name, as in photos/a.jpg"
            );
            add_option(&mut words, "--to", Some(container.into()));
            add_option(&mut words, "--name", Some(name.into()));
        }
        _ => bail!("give only one of /srcdir:, /srcfile: and /DataSet:"),
    }
    if flags.switch("skipwrite")? {
        words.push("--in-place".into());
    }
    let kind = match flags.optional("BlobType")?.map(|kind| kind.to_ascii_lowercase()).as_deref() {
        None | Some("blockblob") => "block",
        Some("pageblob") => "page",
        Some(_) => bail!("/BlobType: must be BlockBlob or PageBlob"),
    };
    add_option(&mut words, "--blob-type", Some(kind.into()));
    let disposition = flags.optional("Disposition")?.map(|rule| rule.to_ascii_lowercase());
    add_option(&mut words, "--disposition", disposition);
    for (flag, option) in [("MetadataFile", "--metadata"), ("PropertyFile", "--properties")] {
        add_option(&mut words, option, flags.optional(flag)?.as_deref().map(absolute).transpose()?);
    }
    if flags.switch("enablecontentmd5")? {
        words.push("--content-md5".into());
    }
    Ok(Some(words))
}

fn source(path: &str) -> Result<String> {
    let path = if path.contains(':') { drives::folder(path)? } else { path.to_owned() };
    Path::new(&path).metadata().with_context(|| format!("cannot read the source {path}"))?;
    absolute(&path)
}

/// A later run may start in another folder.
fn absolute(path: &str) -> Result<String> {
    let absolute = std::path::absolute(path)?.into_os_string().into_string();
    absolute.ok().with_context(|| format!("the whole path of {path} is not Unicode"))
}

/// The file would be listed as a blob, and then change.
fn refuse_journal_among(source: &str, journal: &Path) -> Result<()> {
    let absolute = std::path::absolute(journal)?;
    let place = absolute.ancestors().find_map(|folder| real_path(folder).ok());
    if let (Some(place), Ok(source)) = (place, real_path(source)) {
        ensure!(
            !place.starts_with(source),
            "{} lies among the files that /skipwrite lists; name a file elsewhere with /j:",
            journal.display()
        );
    }
    Ok(())
}
