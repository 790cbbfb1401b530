//! Each figure beside its peer's, from one run. It needs Linux, GNU time and xmllint.

mod against_release;
mod cloud;
mod local;
mod measure;
mod rows;
mod scale;
mod serve;
mod workloads;

use std::cell::RefCell;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use xshell::{Shell, cmd};

use self::rows::Row;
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

#[derive(clap::Args)]
pub struct Options {
    /// The groups of rows [default: all]
    groups: Vec<Group>,
    /// The runs of which each figure is the median
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Also measure the last release, in turns with this code
    #[arg(long)]
    against_release: bool,
}

struct Bench<'a> {
    sh: &'a Shell,
    tools: &'a Tools,
    binary: PathBuf,
    rounds: u16,
    skips_peers: bool,
    /// The results of the group that is under way.
    rows: RefCell<Vec<Row>>,
}

pub fn run(sh: &Shell, options: &Options) -> Result<()> {
    let groups = if options.groups.is_empty() { Group::value_variants() } else { &options.groups };
    let tools = &Tools::install(sh)?;
    let binary = crate::release_binary(sh)?;
    let bench = Bench {
        sh,
        tools,
        binary,
        rounds: options.rounds,
        skips_peers: false,
        rows: RefCell::default(),
    };
    let release = if options.against_release { Some(crate::released::binary(sh)?) } else { None };
    if groups.contains(&Group::Md5) && release.is_none() {
        cmd!(sh, "cargo bench --quiet --locked --package drivelift-transfer-engine --bench md5")
            .run()?;
    }
    let _inside = sh.push_dir(sh.create_dir(crate::target_dir(sh).join("bench"))?);
    rows::print_heading(release.is_some());
    for &group in groups {
        match &release {
            Some(release) => bench.against_release(group, release)?,
            None => {
                for row in bench.run_group(group)? {
                    row.print(None);
                }
            }
        }
    }
    Ok(sh.remove_path("out")?)
}

impl Bench<'_> {
    fn run_group(&self, group: Group) -> Result<Vec<Row>> {
        self.sh.remove_path("out")?;
        self.sh.create_dir("out")?;
        match group {
            Group::Md5 => Ok(()),
            Group::Hash => self.hashing(),
            Group::Copy => self.copying(),
            Group::Limits => self.limits(),
            Group::Cloud => self.cloud(),
            Group::Serve => self.serve(),
            Group::Scale => self.scale(),
        }?;
        Ok(self.rows.take())
    }
}
