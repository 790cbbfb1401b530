//! Each figure beside its peer's, from one run. It needs Linux, GNU time and xmllint.

mod cloud;
mod local;
mod measure;
mod scale;
mod serve;
mod workloads;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use xshell::{Shell, cmd};

use crate::tools::Tools;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Group {
    /// The MD5 kernels
    Md5,
    /// verify and prepare --in-place
    Hash,
    /// prepare, and import to a local store
    Copy,
    /// verify with a cold cache, validate, sparse images, little memory, renames
    Limits,
    /// Import to Azurite and moto
    Cloud,
    /// The serve endpoint
    Serve,
    /// A hundred thousand files and a million
    Scale,
}

struct Bench<'a> {
    sh: &'a Shell,
    tools: Tools,
    binary: PathBuf,
    rounds: u16,
}

pub fn run(sh: &Shell, groups: &[Group], rounds: u16) -> Result<()> {
    let groups = if groups.is_empty() { Group::value_variants() } else { groups };
    let bench =
        Bench { sh, tools: Tools::install(sh)?, binary: crate::release_binary(sh)?, rounds };
    if groups.contains(&Group::Md5) {
        cmd!(sh, "cargo bench --quiet --locked --package drivelift-transfer-engine --bench md5")
            .run()?;
    }
    let _inside = sh.push_dir(sh.create_dir(crate::target_dir(sh).join("bench"))?);
    println!(
        "\n| Work | drivelift | Peer | Result | Target | Peak memory |\n|---|---|---|---|---|---|"
    );
    for group in groups {
        sh.remove_path("out")?;
        sh.create_dir("out")?;
        match group {
            Group::Md5 => {}
            Group::Hash => bench.hashing()?,
            Group::Copy => bench.copying()?,
            Group::Limits => bench.limits()?,
            Group::Cloud => bench.cloud()?,
            Group::Serve => bench.serve()?,
            Group::Scale => bench.scale()?,
        }
    }
    Ok(sh.remove_path("out")?)
}
