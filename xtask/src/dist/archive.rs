//! Archives whose bytes depend on nothing but the files' names and contents.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use sha2::{Digest, Sha256};
use zip::write::SimpleFileOptions;

/// 2000-01-01. Some tools take a time of zero for damage.
pub const FIXED_TIME: u64 = 946_684_800;

/// Puts `contents` under the folder `top` of a zip or a tar.gz, as the archive's name says.
pub fn pack(contents: &Path, top: &str, executable: &Path, archive: &Path) -> Result<()> {
    if is_zip(archive) {
        pack_zip(contents, top, archive)
    } else {
        pack_tar(contents, top, executable, archive)
    }
}

pub fn unpack(archive: &Path, folder: &Path) -> Result<()> {
    let file = File::open(archive)?;
    if is_zip(archive) {
        zip::ZipArchive::new(file)?.extract(folder)?;
    } else {
        tar::Archive::new(GzDecoder::new(file)).unpack(folder)?;
    }
    Ok(())
}

fn is_zip(archive: &Path) -> bool {
    archive.extension().is_some_and(|extension| extension == "zip")
}

fn pack_zip(contents: &Path, top: &str, archive: &Path) -> Result<()> {
    let mut writer = zip::ZipWriter::new(File::create(archive)?);
    let options = SimpleFileOptions::default().last_modified_time(zip::DateTime::default());
    for file in files_in(contents, Path::new(""))? {
        writer.start_file_from_path(Path::new(top).join(&file), options)?;
        writer.write_all(&fs::read(contents.join(file))?)?;
    }
    writer.finish()?;
    Ok(())
}

fn pack_tar(contents: &Path, top: &str, executable: &Path, archive: &Path) -> Result<()> {
    let mut builder =
        tar::Builder::new(GzEncoder::new(File::create(archive)?, Compression::default()));
    for file in files_in(contents, Path::new(""))? {
        let data = fs::read(contents.join(&file))?;
        let mut header = tar::Header::new_gnu();
        header.set_size(data.len() as u64);
        header.set_mode(if file == executable { 0o755 } else { 0o644 });
        header.set_mtime(FIXED_TIME);
        header.set_uid(0);
        header.set_gid(0);
        builder.append_data(&mut header, Path::new(top).join(file), &data[..])?;
    }
    builder.into_inner()?.finish()?;
    Ok(())
}

/// The files under `root/folder`, relative to `root` and in order.
pub fn files_in(root: &Path, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(root.join(folder))? {
        let path = folder.join(entry?.file_name());
        if root.join(&path).is_dir() {
            files.extend(files_in(root, &path)?)
        } else {
            files.push(path)
        }
    }
    files.sort();
    Ok(files)
}

/// The lines that `sha256sum --check` reads.
pub fn sums(root: &Path, files: &[PathBuf]) -> Result<String> {
    files
        .iter()
        .map(|file| Ok(format!("{}  {}\n", sha256(&root.join(file))?, file.display())))
        .collect()
}

pub fn sha256(path: &Path) -> Result<String> {
    let mut file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hex::encode(hasher.finalize())),
            length => hasher.update(&buffer[..length]),
        }
    }
}
