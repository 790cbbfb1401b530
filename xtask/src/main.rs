//! Development tasks, run as `cargo xtask TASK`.

mod bench;
mod checks;
mod cross;
mod demo;
#[cfg(target_os = "linux")]
mod disk;
mod dist;
mod layers;
mod release;
mod servers;
mod test;
mod tools;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Parser;
use xshell::{Shell, cmd};

/// Development tasks of drivelift
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Take a folder onto a drive and into a store, printing each command
    Demo {
        /// The folder, which is only read [default: some generated files]
        folder: Option<PathBuf>,
    },
    /// Run every test, against Azurite and moto too
    Test {
        /// Only the tests whose names hold one of these
        filters: Vec<String>,
    },
    /// Check formatting, the modules' layers, lints, and the docs
    Lint,
    /// Lint each backend alone, and the command line with and without its parts
    Features,
    /// Lint, check each set of features, then test
    Ci,
    /// Regenerate the reference pages in docs/
    Docs,
    /// Measure drivelift beside its peers
    Bench(bench::Options),
    /// Work a modelled spinning disk, which can fail
    #[cfg(target_os = "linux")]
    Disk(disk::Options),
    /// Run the jobs under many random faults, and play long random histories
    Soak {
        /// The least number of faults
        #[arg(long, default_value = "1000")]
        faults: u32,
        /// The least number of steps in the histories
        #[arg(long, default_value = "10000")]
        steps: u32,
        /// The seed of the first round
        #[arg(long, default_value = "1")]
        seed: u64,
    },
    /// Feed the readers mutated input
    Fuzz {
        /// For how long, for each reader
        #[arg(long, default_value = "600")]
        seconds: u32,
    },
    /// Build for Windows and ARM, and run the tests under Wine and qemu
    Cross {
        /// Only this platform
        platform: Option<cross::Platform>,
        /// Only the platform's own tests whose names hold one of these
        filters: Vec<String>,
    },
    /// Build and try the release archive, in target/dist
    Dist(dist::Options),
    /// Check, set the version, package, build the archive, commit and tag
    Release(release::Options),
}

fn main() -> Result<()> {
    let task = Task::parse();
    // The tests call this one from folders of their own.
    #[cfg(target_os = "linux")]
    if let Task::Disk(options) = &task {
        return disk::run(options);
    }
    let sh = Shell::new()?;
    let started_in = sh.current_dir();
    sh.change_dir(workspace_root(&started_in)?);
    match task {
        Task::Demo { folder } => demo::run(&sh, folder.map(|folder| started_in.join(folder))),
        Task::Test { filters } => test::all(&sh, &filters),
        Task::Lint => checks::lint(&sh),
        Task::Features => checks::features(&sh),
        Task::Ci => checks::all(&sh),
        Task::Docs => checks::write_docs(&sh),
        Task::Bench(options) => bench::run(&sh, &options),
        #[cfg(target_os = "linux")]
        Task::Disk(_) => Ok(()),
        Task::Soak { faults, steps, seed } => test::soak(&sh, faults, steps, seed),
        Task::Fuzz { seconds } => test::fuzz(&sh, seconds),
        Task::Cross { platform, filters } => cross::run(&sh, platform, &filters),
        Task::Dist(options) => dist::run(&sh, &options),
        Task::Release(options) => release::run(&sh, &options),
    }
}

/// Found at run time, since one build of this program may serve several checkouts.
fn workspace_root(start: &Path) -> Result<&Path> {
    start
        .ancestors()
        .find(|folder| folder.join("xtask/Cargo.toml").exists())
        .context("run this inside the drivelift repository")
}

fn target_dir(sh: &Shell) -> PathBuf {
    sh.current_dir().join(sh.var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Builds the optimised binary, and returns its path.
fn release_binary(sh: &Shell) -> Result<PathBuf> {
    cmd!(sh, "cargo build --release --locked --package drivelift").run()?;
    Ok(target_dir(sh).join("release/drivelift").with_extension(std::env::consts::EXE_EXTENSION))
}
