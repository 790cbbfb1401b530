//! The last release, which a benchmark can be compared with.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

const COMMIT: &str = "f4ca445";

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
