//! What must hold of the source, apart from its tests.

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

/// A package, and the only feature that it is built with.
type FeatureSet = (&'static str, &'static str);

/// It has all the code that `--all-features` leaves out.
const SERVE_ALONE: FeatureSet = ("drivelift", "serve");
const OFFLINE_SETS: &[FeatureSet] = &[("drivelift-backend-fs", ""), ("drivelift", ""), SERVE_ALONE];
const CLOUD_SETS: &[FeatureSet] = &[
    ("drivelift-backend-object-store", "adapter"),
    ("drivelift-backend-object-store", "azure"),
    ("drivelift-backend-object-store", "s3"),
];
const NETWORK_CRATES: &[&str] = &["rustls", "reqwest", "object_store", "aws-lc-rs"];

pub fn all(sh: &Shell) -> Result<()> {
    lint(sh)?;
    features(sh)?;
    crate::test::all(sh, &[])
}

pub fn lint(sh: &Shell) -> Result<()> {
    cmd!(sh, "cargo fmt --all --check").run()?;
    crate::layers::check(&sh.current_dir())?;
    for &set in OFFLINE_SETS {
        require_no_network_crate(sh, set)?;
    }
    cmd!(sh, "cargo clippy --workspace --all-targets --all-features --locked -- -D warnings")
        .run()?;
    cmd!(sh, "cargo check --workspace --all-features --locked").run()?;
    clippy(sh, SERVE_ALONE)?;
    Ok(cmd!(sh, "cargo doc --workspace --all-features --no-deps --locked")
        .env("RUSTDOCFLAGS", "-D warnings")
        .run()?)
}

/// Each set has the engine and most dependencies checked anew, so `lint` takes only one of them.
pub fn features(sh: &Shell) -> Result<()> {
    OFFLINE_SETS.iter().chain(CLOUD_SETS).try_for_each(|&set| clippy(sh, set))
}

fn clippy(sh: &Shell, set: FeatureSet) -> Result<()> {
    let selection = selection_of(set);
    // SQLite is compiled anew too, though nothing runs it.
    let quickly = ["--no-deps", "--config=profile.dev.package.libsqlite3-sys.opt-level=0"];
    Ok(cmd!(sh, "cargo clippy {selection...} {quickly...} -- -D warnings").run()?)
}

fn require_no_network_crate(sh: &Shell, set: FeatureSet) -> Result<()> {
    let selection = selection_of(set);
    let tree = cmd!(sh, "cargo tree {selection...} --edges normal --prefix none").read()?;
    for name in tree.lines().filter_map(|line| line.split(' ').next()) {
        ensure!(!NETWORK_CRATES.contains(&name), "{} with [{}] depends on {name}", set.0, set.1);
    }
    Ok(())
}

fn selection_of((package, feature): FeatureSet) -> [&'static str; 6] {
    ["--locked", "--package", package, "--no-default-features", "--features", feature]
}

/// A test fails while these pages are stale.
pub fn write_docs(sh: &Shell) -> Result<()> {
    let folder = crate::target_dir(sh).join("generated");
    cmd!(sh, "cargo run --quiet --package drivelift -- generate {folder}").run()?;
    ["commands.md", "codes.md"]
        .iter()
        .try_for_each(|page| Ok(sh.copy_file(folder.join(page), "docs")?))
}
