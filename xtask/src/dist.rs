//! The release archive. The same commit and toolchain give the same bytes.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use sha2::{Digest, Sha256};
use xshell::{Shell, cmd};

/// 2000-01-01. Some tools take a time of zero for damage.
const FIXED_TIME: u64 = 946_684_800;

pub fn run(sh: &Shell) -> Result<()> {
    let host = cmd!(sh, "rustc --print host-tuple").read()?;
    let name = format!("drivelift-{}-{host}", crate::release::current_version(sh)?);
    let binary = build(sh)?;
    let binary_name = binary.file_name().context("the binary has no name")?;

    let scratch = tempfile::tempdir()?;
    let contents = scratch.path().join("contents");
    cmd!(sh, "{binary} generate {contents}").run()?;
    ["commands.md", "codes.md"].iter().try_for_each(|page| sh.remove_path(contents.join(page)))?;
    for file in
        [&binary, Path::new("README.md"), Path::new("LICENSE-APACHE"), Path::new("LICENSE-MIT")]
    {
        sh.copy_file(file, &contents)?;
    }
    let docs = sh.create_dir(contents.join("docs"))?;
    sh.read_dir("docs")?.iter().try_for_each(|page| sh.copy_file(page, &docs))?;
    sh.write_file(
        contents.join("SHA256SUMS"),
        sums(&contents, &files_in(&contents, Path::new(""))?)?,
    )?;

    let folder = crate::target_dir(sh).join("dist");
    sh.remove_path(&folder)?;
    sh.create_dir(&folder)?;
    let archive = PathBuf::from(format!("{name}.tar.gz"));
    pack(&contents, &name, binary_name.as_ref(), &folder.join(&archive))?;
    sh.write_file(folder.join("SHA256SUMS"), sums(&folder, std::slice::from_ref(&archive))?)?;

    let elsewhere = scratch.path().join("elsewhere");
    tar::Archive::new(GzDecoder::new(File::open(folder.join(&archive))?)).unpack(&elsewhere)?;
    let unpacked = elsewhere.join(&name).join(binary_name);
    ensure!(
        sha256(&unpacked)? == sha256(&binary)?,
        "the archive does not hold the binary that was built"
    );
    crate::demo::round_trip(sh, &unpacked, &elsewhere, None)?;
    println!("Built {}", folder.join(archive).display());
    Ok(())
}

/// Builds without this machine's paths, in a folder of its own since the flags differ.
fn build(sh: &Shell) -> Result<PathBuf> {
    let target = crate::target_dir(sh).join("dist-build");
    let home = || std::env::home_dir().map(|home| home.join(".cargo"));
    let cargo_home =
        sh.var_os("CARGO_HOME").map(PathBuf::from).or_else(home).context("no Cargo home")?;
    let places =
        [(cargo_home, "/cargo"), (sh.current_dir(), "/drivelift"), (target.clone(), "/target")];
    let flags = |flag: &str, separator| {
        places
            .each_ref()
            .map(|(from, to)| format!("{flag}={}={to}", from.display()))
            .join(separator)
    };
    cmd!(sh, "cargo build --release --locked --package drivelift --target-dir {target}")
        .env("CARGO_ENCODED_RUSTFLAGS", flags("--remap-path-prefix", "\x1f"))
        .env("CFLAGS", flags("-ffile-prefix-map", " "))
        // mimalloc compiles the date and time in.
        .env("SOURCE_DATE_EPOCH", FIXED_TIME.to_string())
        .run()?;
    Ok(target.join("release/drivelift").with_extension(std::env::consts::EXE_EXTENSION))
}

fn pack(contents: &Path, top: &str, executable: &Path, archive: &Path) -> Result<()> {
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
fn files_in(root: &Path, folder: &Path) -> Result<Vec<PathBuf>> {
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
fn sums(root: &Path, files: &[PathBuf]) -> Result<String> {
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
