//! The last release, which later ones must stay compatible with and are measured against.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

const COMMIT: &str = "f4ca445";
/// In the names of the tests that run the release's binary.
pub const TESTS: &str = "the_release_";
const SEMVER_CHECKS_VERSION: &str = "0.51.0";
const LIBRARIES: &[&str] = &[
    "drivelift-manifest-core",
    "drivelift-manifest-io",
    "drivelift-transfer-engine",
    "drivelift-backend-fs",
    "drivelift-backend-object-store",
];

/// Fails if a program that was written against the release would no longer compile, or if the
/// release cannot read a drive that this code has written.
pub fn check_api(sh: &Shell) -> Result<()> {
    let root = crate::target_dir(sh).join("tools/semver-checks");
    let program = root.join("bin/cargo-semver-checks");
    if !program.exists() {
        // It runs for seconds, and an optimised build would take many minutes longer.
        cmd!(sh, "cargo install --locked --debug --root {root}")
            .arg(format!("cargo-semver-checks@{SEMVER_CHECKS_VERSION}"))
            .run()?;
    }
    let baseline = source(sh)?;
    // Before 1.0 a new minor version may break anything, but our promise allows no break at all.
    cmd!(sh, "{program} semver-checks --all-features --release-type minor")
        .arg("--baseline-root")
        .arg(baseline)
        .args(LIBRARIES.iter().flat_map(|library| ["--package", library]))
        .run()?;
    cmd!(sh, "cargo test --workspace --locked --test e2e -- --ignored {TESTS}")
        .env("DRIVELIFT_TEST_RELEASE", binary(sh)?)
        .run()?;
    Ok(())
}

/// Builds the release's optimised binary, and returns its path.
pub fn binary(sh: &Shell) -> Result<PathBuf> {
    let source = source(sh)?;
    let target = source.join("target");
    let _inside = sh.push_dir(&source);
    cmd!(sh, "cargo build --release --locked --package drivelift --target-dir {target}").run()?;
    Ok(target.join("release/drivelift").with_extension(std::env::consts::EXE_EXTENSION))
}

/// Unpacks the release's source under `target/`, unless it is there.
fn source(sh: &Shell) -> Result<PathBuf> {
    let folder = crate::target_dir(sh).join("released").join(COMMIT);
    if !folder.exists() {
        let archive = cmd!(sh, "git archive {COMMIT}")
            .output()
            .with_context(|| format!("the clone lacks {COMMIT}; run `git fetch --unshallow`"))?;
        let partial = folder.with_extension("partial");
        sh.remove_path(&partial)?;
        tar::Archive::new(&archive.stdout[..]).unpack(sh.create_dir(&partial)?)?;
        std::fs::rename(partial, &folder)?;
    }
    Ok(folder)
}
