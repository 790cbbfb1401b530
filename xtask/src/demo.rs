//! The main job on a real folder.

use std::fs;
use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

pub fn run(sh: &Shell, folder: Option<PathBuf>) -> Result<()> {
    let binary = quick_binary(sh)?;
    let place = crate::target_dir(sh).join("demo-run");
    ensure!(
        folder.as_ref().is_none_or(|folder| !folder.starts_with(&place)),
        "the demo clears {}",
        place.display()
    );
    sh.remove_path(&place)?;
    sh.create_dir(&place)?;
    round_trip(sh, &binary, &place, folder.as_deref())?;
    println!("# The drive, the store and receipt.html are in {}.", place.display());
    Ok(())
}

/// An optimised build with the cloud stores takes many minutes, and the demo needs neither.
fn quick_binary(sh: &Shell) -> Result<PathBuf> {
    cmd!(sh, "cargo build --profile demo --locked --package drivelift --no-default-features")
        .env("CARGO_INCREMENTAL", "0")
        .run()?;
    let binary = crate::target_dir(sh).join("demo/drivelift");
    Ok(binary.with_extension(std::env::consts::EXE_EXTENSION))
}

/// Takes `folder`, or some generated files, to a sealed drive in `place`. Then damages that,
/// imports it, and compares.
pub fn round_trip(sh: &Shell, binary: &Path, place: &Path, folder: Option<&Path>) -> Result<()> {
    let _inside = sh.push_dir(place);
    if folder.is_none() {
        write_samples(&place.join("pictures"))?;
    }
    let source = folder.unwrap_or(Path::new("pictures"));
    let source_text = source.to_string_lossy();
    let run = |arguments: &[&str], status: i32| {
        println!("$ drivelift {}", arguments.join(" "));
        let mut command = Command::from(cmd!(sh, "{binary} {arguments...}"));
        let ended = command.env("XDG_STATE_HOME", place.join("state")).status()?;
        ensure!(ended.code() == Some(status), "drivelift ended with {ended}");
        Ok(())
    };
    run(&["prepare", &source_text, "--drive", "drive", "--to", "photos"], 0)?;
    damage(&place.join("drive"))?;
    run(&["import", "drive", "store", "--report", "receipt.html"], 0)?;
    let files = compare(&place.join(source), &place.join("store/photos"), &place.canonicalize()?)?;
    println!("# The demo has compared all {files} files in store/photos with their sources.");
    Ok(())
}

/// Spoils up to a hundredth of the longest file, and deletes the manifest with its copy.
fn damage(drive: &Path) -> Result<()> {
    let (length, path) = longest_file(&drive.join("photos"))?;
    let spoilt = (length / 100).clamp(1, 1 << 20).min(length);
    let mut file = fs::File::options().write(true).open(&path)?;
    file.seek(SeekFrom::Start((length - spoilt) / 2))?;
    file.write_all(&vec![0xAA; spoilt as usize])?;
    fs::remove_file(drive.join("DriveManifest.xml"))?;
    fs::remove_file(drive.join("DriveManifest.files/manifest.xml"))?;
    let name = path.strip_prefix(drive)?.display();
    println!("# In the post, {spoilt} bytes of {name} go bad, and the manifest is lost.");
    Ok(())
}

fn longest_file(path: &Path) -> Result<(u64, PathBuf)> {
    if !path.is_dir() {
        return Ok((path.metadata()?.len(), path.to_owned()));
    }
    let mut longest = (0, PathBuf::new());
    for entry in fs::read_dir(path)? {
        longest = longest.max(longest_file(&entry?.path())?);
    }
    Ok(longest)
}

fn write_samples(folder: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..3000 {
        let length = if number % 1000 == 0 { 20 << 20 } else { random.usize(1..64 << 10) };
        let mut data = vec![0; length];
        random.fill(&mut data);
        let album = folder.join(format!("album {}", number / 100));
        fs::create_dir_all(&album)?;
        fs::write(album.join(format!("{number}.jpg")), data)?;
    }
    Ok(())
}

/// Returns the number of regular files under `source`, each of which must be in `copy`.
/// The demo's own folder may lie inside the source, and is passed over.
fn compare(source: &Path, copy: &Path, own: &Path) -> Result<usize> {
    let mut count = 0;
    for entry in fs::read_dir(source)? {
        let entry = entry?;
        let (from, to) = (entry.path(), copy.join(entry.file_name()));
        if entry.file_type()?.is_dir() && from.canonicalize()? != own {
            count += compare(&from, &to, own)?;
        } else if entry.file_type()?.is_file() {
            ensure!(
                crate::dist::sha256(&from)? == crate::dist::sha256(&to)?,
                "{} differs from its source",
                to.display()
            );
            count += 1;
        }
    }
    Ok(count)
}
