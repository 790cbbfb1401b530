//! What must hold of the source, apart from its tests.

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

/// Each backend alone, and the command line with and without its parts.
const FEATURE_SETS: &[(&str, &str)] = &[
    ("drivelift-backend-fs", ""),
    ("drivelift-backend-object-store", "adapter"),
    ("drivelift-backend-object-store", "azure"),
    ("drivelift-backend-object-store", "s3"),
    ("drivelift", ""),
    ("drivelift", "serve"),
];
const NETWORK_CRATES: &[&str] = &["rustls", "reqwest", "object_store", "aws-lc-rs"];

pub fn all(sh: &Shell) -> Result<()> {
    lint(sh)?;
    crate::test::all(sh, &[])
}

pub fn lint(sh: &Shell) -> Result<()> {
    cmd!(sh, "cargo fmt --all --check").run()?;
    crate::layers::check(&sh.current_dir())?;
    cmd!(sh, "cargo clippy --workspace --all-targets --all-features --locked -- -D warnings")
        .run()?;
    cmd!(sh, "cargo check --workspace --all-features --locked").run()?;
    for (package, features) in FEATURE_SETS {
        let selection =
            ["--locked", "--package", package, "--no-default-features", "--features", features];
        cmd!(sh, "cargo clippy {selection...} -- -D warnings").run()?;
        if !matches!(*features, "adapter" | "azure" | "s3") {
            let tree = cmd!(sh, "cargo tree {selection...} --edges normal --prefix none").read()?;
            let found = tree
                .lines()
                .filter_map(|line| line.split(' ').next())
                .find(|name| NETWORK_CRATES.contains(name));
            ensure!(
                found.is_none(),
                "{package} with [{features}] depends on {}",
                found.unwrap_or_default()
            );
        }
    }
    Ok(cmd!(sh, "cargo doc --workspace --all-features --no-deps --locked")
        .env("RUSTDOCFLAGS", "-D warnings")
        .run()?)
}

/// A test fails while these pages are stale.
pub fn write_docs(sh: &Shell) -> Result<()> {
    let folder = crate::target_dir(sh).join("generated");
    cmd!(sh, "cargo run --quiet --package drivelift -- generate {folder}").run()?;
    ["commands.md", "codes.md"]
        .iter()
        .try_for_each(|page| Ok(sh.copy_file(folder.join(page), "docs")?))
}
