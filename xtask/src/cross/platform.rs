//! The other platforms, and what it takes to build for them and run their programs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use super::wine;
use crate::tools::works;

/// With qemu's own `-L`, a program that opens `/` would get the folder of the libraries.
const QEMU: &str = r#"libraries=/usr/aarch64-linux-gnu/lib
exec qemu-aarch64 $libraries/ld-linux-aarch64.so.1 --library-path $libraries "$@""#;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Platform {
    /// Windows on x86-64, run under Wine
    #[value(alias = "x86_64-pc-windows-gnu")]
    Windows,
    /// Linux on 64-bit ARM, run under qemu
    #[value(alias = "aarch64-unknown-linux-gnu")]
    Arm,
}

impl Platform {
    pub fn triple(self) -> &'static str {
        match self {
            Self::Windows => "x86_64-pc-windows-gnu",
            Self::Arm => "aarch64-unknown-linux-gnu",
        }
    }

    /// The file name of a program.
    pub fn program(self, name: &str) -> String {
        match self {
            Self::Windows => format!("{name}.exe"),
            Self::Arm => name.to_owned(),
        }
    }

    fn compiler(self) -> &'static str {
        match self {
            Self::Windows => "x86_64-w64-mingw32-gcc",
            Self::Arm => "aarch64-linux-gnu-gcc",
        }
    }

    /// Debian's and Ubuntu's.
    fn packages(self) -> &'static [&'static str] {
        match self {
            Self::Windows => &["gcc-mingw-w64-x86-64-win32", "nasm", "wine", "wine64", "iproute2"],
            Self::Arm => &["gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "qemu-user"],
        }
    }
}

/// Wine or qemu, ready to run a platform's programs.
pub struct Emulator {
    pub platform: Platform,
    pub folder: PathBuf,
}

impl Emulator {
    /// Also installs the platform's compiler and standard library.
    pub fn install(sh: &Shell, platform: Platform) -> Result<Self> {
        ensure!(cfg!(target_os = "linux"), "this needs Debian or Ubuntu");
        install_packages(sh, platform.packages())?;
        let triple = platform.triple();
        let library = cmd!(sh, "rustc --print target-libdir --target {triple}").read()?;
        if !Path::new(&library).exists() {
            cmd!(sh, "rustup target add {triple}")
                .run()
                .with_context(|| format!("Rust's standard library for {triple} is needed"))?;
        }

        let folder = sh.create_dir(crate::target_dir(sh).join("emulators").join(triple))?;
        let emulator = Self { platform, folder };
        let script = match platform {
            Platform::Windows => wine::script(&emulator.folder)?,
            Platform::Arm => QEMU.to_owned(),
        };
        write_script(sh, &emulator.runner(), &script)?;
        if platform == Platform::Windows {
            wine::set_up(sh, &emulator.folder, &emulator.runner(), platform.compiler())?;
        }
        Ok(emulator)
    }

    /// A script that takes a program and its arguments.
    fn runner(&self) -> PathBuf {
        self.folder.join("run")
    }

    /// A script that stands for one program.
    pub fn launcher(&self, sh: &Shell, program: &Path) -> Result<PathBuf> {
        let path = self.folder.join(program.file_stem().context("the program has no name")?);
        let script = format!(r#"exec {} {} "$@""#, quoted(&self.runner())?, quoted(program)?);
        write_script(sh, &path, &script)?;
        Ok(path)
    }

    pub fn cargo_variables(&self) -> [(String, PathBuf); 2] {
        let target = self.platform.triple().to_uppercase().replace('-', "_");
        [
            (format!("CARGO_TARGET_{target}_LINKER"), self.platform.compiler().into()),
            (format!("CARGO_TARGET_{target}_RUNNER"), self.runner()),
        ]
    }
}

fn install_packages(sh: &Shell, packages: &[&str]) -> Result<()> {
    if works(sh, "dpkg", &[&["--status"], packages].concat()) {
        return Ok(());
    }
    let as_root = if cmd!(sh, "id -u").read()? == "0" { "env" } else { "sudo" };
    cmd!(sh, "{as_root} apt-get update -qq").run()?;
    let install = cmd!(sh, "{as_root} env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq");
    Ok(install.arg("--no-install-recommends").args(packages).run()?)
}

fn write_script(sh: &Shell, path: &Path, body: &str) -> Result<()> {
    sh.write_file(path, format!("#!/bin/sh\n{body}\n"))?;
    Ok(cmd!(sh, "chmod +x {path}").quiet().run()?)
}

/// As a word of a script.
pub fn quoted(path: &Path) -> Result<String> {
    Ok(shlex::try_quote(&path.to_string_lossy())?.into_owned())
}
