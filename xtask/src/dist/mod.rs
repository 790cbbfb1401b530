//! The release archives. The same commit and toolchain give the same bytes.

mod archive;
mod needs;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

pub use self::archive::sha256;
use self::archive::{FIXED_TIME, files_in, sums};
use crate::cross::{Emulator, Platform};

#[derive(clap::Args, Default)]
pub struct Options {
    /// Build for this platform, and try the archive under its emulator [default: this machine]
    #[arg(long)]
    target: Option<Platform>,
    /// Build twice from scratch, in two folders, and fail unless the archives are the same
    #[arg(long)]
    twice: bool,
}

/// What is built, and for which platform.
struct Dist {
    /// The archive's name without its ending, and the folder in it.
    name: String,
    triple: String,
    /// `None` for this machine.
    emulator: Option<Emulator>,
}

pub fn run(sh: &Shell, options: &Options) -> Result<()> {
    let emulator = options.target.map(|platform| Emulator::install(sh, platform)).transpose()?;
    let triple = match options.target {
        Some(platform) => platform.triple().to_owned(),
        None => cmd!(sh, "rustc --print host-tuple").read()?,
    };
    let release = format!("drivelift-{}-", crate::release::current_version(sh)?);
    let dist = Dist { name: format!("{release}{triple}"), triple, emulator };

    // The flags differ from those of other builds, so this one has a folder of its own.
    let build_folder = crate::target_dir(sh).join("dist-build");
    if options.twice {
        sh.remove_path(&build_folder)?;
    }
    let scratch = tempfile::tempdir_in(crate::target_dir(sh))?;
    let binary = dist.build(sh, &build_folder)?;
    let archive = dist.pack(sh, &binary, &scratch.path().join("first"))?;
    dist.try_out(sh, &archive, &binary, &scratch.path().join("elsewhere"))?;
    if options.twice {
        let binary = dist.build(sh, &scratch.path().join("build"))?;
        let again = dist.pack(sh, &binary, &scratch.path().join("second"))?;
        ensure!(sha256(&archive)? == sha256(&again)?, "two builds gave different archives");
        println!("Two builds gave the same archive.");
    }

    // The other platforms' archives of this version stay.
    let folder = sh.create_dir(crate::target_dir(sh).join("dist"))?;
    for old in files_in(&folder, Path::new(""))? {
        if !old.to_string_lossy().starts_with(&release) {
            sh.remove_path(folder.join(old))?;
        }
    }
    sh.copy_file(&archive, &folder)?;
    sh.write_file(folder.join("SHA256SUMS"), sums(&folder, &files_in(&folder, Path::new(""))?)?)?;
    println!("Built {}", folder.join(dist.file_name()).display());
    Ok(())
}

impl Dist {
    fn is_for_windows(&self) -> bool {
        self.triple.contains("windows")
    }

    fn file_name(&self) -> String {
        format!("{}.{}", self.name, if self.is_for_windows() { "zip" } else { "tar.gz" })
    }

    fn program(&self) -> &'static Path {
        Path::new(if self.is_for_windows() { "drivelift.exe" } else { "drivelift" })
    }

    /// What to run here for that binary.
    fn runnable(&self, sh: &Shell, binary: &Path) -> Result<PathBuf> {
        match &self.emulator {
            Some(emulator) => emulator.launcher(sh, binary),
            None => Ok(binary.to_owned()),
        }
    }

    /// Builds without this machine's paths.
    fn build(&self, sh: &Shell, target: &Path) -> Result<PathBuf> {
        let home = || std::env::home_dir().map(|home| home.join(".cargo"));
        let cargo_home =
            sh.var_os("CARGO_HOME").map(PathBuf::from).or_else(home).context("no Cargo home")?;
        let places = [
            (cargo_home, "/cargo"),
            (sh.current_dir(), "/drivelift"),
            (target.to_owned(), "/target"),
        ];
        let flags = |flag: &str, separator| {
            places
                .each_ref()
                .map(|(from, to)| format!("{flag}={}={to}", from.display()))
                .join(separator)
        };
        let triple = &self.triple;
        cmd!(sh, "cargo build --release --locked --package drivelift --target {triple}")
            .args([Path::new("--target-dir"), target])
            .envs(self.emulator.iter().flat_map(Emulator::cargo_variables))
            .env("CARGO_ENCODED_RUSTFLAGS", flags("--remap-path-prefix", "\x1f"))
            .env("CFLAGS", flags("-ffile-prefix-map", " "))
            // mimalloc compiles the date and time in, and so does the linker for Windows.
            .env("SOURCE_DATE_EPOCH", FIXED_TIME.to_string())
            .run()?;
        Ok(target.join(triple).join("release").join(self.program()))
    }

    /// Makes the archive in `folder`, and returns its path.
    fn pack(&self, sh: &Shell, binary: &Path, folder: &Path) -> Result<PathBuf> {
        let contents = sh.create_dir(folder.join("contents"))?;
        {
            let _inside = sh.push_dir(&contents);
            sh.cmd(self.runnable(sh, binary)?).args(["generate", "."]).run()?;
            ["commands.md", "codes.md"].iter().try_for_each(|page| sh.remove_path(page))?;
        }
        sh.copy_file(binary, &contents)?;
        for file in ["README.md", "LICENSE-APACHE", "LICENSE-MIT"] {
            sh.copy_file(file, &contents)?;
        }
        let docs = sh.create_dir(contents.join("docs"))?;
        sh.read_dir("docs")?.iter().try_for_each(|page| sh.copy_file(page, &docs))?;
        let all = files_in(&contents, Path::new(""))?;
        sh.write_file(contents.join("SHA256SUMS"), sums(&contents, &all)?)?;

        let archive = folder.join(self.file_name());
        archive::pack(&contents, &self.name, self.program(), &archive)?;
        Ok(archive)
    }

    fn try_out(&self, sh: &Shell, archive: &Path, binary: &Path, folder: &Path) -> Result<()> {
        archive::unpack(archive, folder)?;
        let unpacked = folder.join(&self.name).join(self.program());
        ensure!(
            sha256(&unpacked)? == sha256(binary)?,
            "the archive does not hold the binary that was built"
        );
        if self.triple.ends_with("windows-gnu") {
            needs::check_windows(sh, &unpacked)?;
        } else if self.triple.ends_with("linux-gnu") {
            needs::check_linux(sh, &unpacked)?;
        }
        crate::demo::round_trip(sh, &self.runnable(sh, &unpacked)?, folder, None)
    }
}
