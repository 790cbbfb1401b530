//! Each figure beside its peer's, from one run. It needs Linux, GNU time and xmllint.

mod baseline;
mod cloud;
mod disk;
mod distant;
mod handover;
mod link;
mod local;
mod measure;
mod redundancy;
mod rows;
mod s3;
mod scale;
mod seal;
mod serve;
mod shipment;
mod workloads;

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;
use xshell::{Shell, cmd};

use self::disk::FileSystem;
use crate::tools::Tools;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Group {
    /// Every job on a modelled spinning disk with ext4; needs root
    Ext4,
    /// The same with NTFS
    Ntfs,
    /// prepare with its seal on that disk, and a later sitting
    Default,
    /// The MD5 kernels
    Md5,
    /// verify and prepare --in-place
    Hash,
    /// prepare without its seal, and import and export with a local store
    Copy,
    /// prepare with its seal, on the machine's own disk; needs root
    Safe,
    /// verify with a cold cache, validate, sparse images, little memory, renames
    Limits,
    /// seal beside par2cmdline-turbo
    Seal,
    /// seal beside verify on the modelled disk; needs root
    SealDisk,
    /// The memory of seal, and of healing, at a million files
    SealScale,
    /// Copies and folding on three modelled disks; needs root
    Redundancy,
    /// The spare beside SnapRAID; needs root and snapraid
    Spare,
    /// prepare --mhl and --bagit beside the tools of those formats; needs root
    Handover,
    /// Import to Azurite
    Cloud,
    /// Import to SeaweedFS
    S3,
    /// Import and export over a distant link, and over a slow one
    Distant,
    /// The serve endpoint
    Serve,
    /// A hundred thousand files and a million
    Scale,
    /// A million files on ten drives
    Shipment,
}

#[derive(clap::Args)]
pub struct Options {
    /// The groups of rows [default: all]
    groups: Vec<Group>,
    /// The runs of which each figure is the median
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Also measure this commit, in turns with the working tree
    #[arg(long, value_name = "COMMIT")]
    against: Option<String>,
}

struct Bench<'a> {
    sh: &'a Shell,
    tools: &'a Tools,
    binary: &'a Path,
    /// Scripts get it as `$BUILD`, to keep each binary's drives and stores apart.
    build: &'static str,
    /// The binary to compare with.
    baseline: Option<&'a Path>,
    rounds: u16,
}

pub fn run(sh: &Shell, options: &Options) -> Result<()> {
    let groups = if options.groups.is_empty() { Group::value_variants() } else { &options.groups };
    let tools = &Tools::install(sh)?;
    let binary = &crate::release_binary(sh)?;
    let baseline =
        options.against.as_ref().map(|commit| baseline::binary(sh, commit)).transpose()?;
    let baseline = baseline.as_deref();
    let bench = Bench { sh, tools, binary, build: "ours", baseline, rounds: options.rounds };
    if groups.contains(&Group::Md5) {
        cmd!(sh, "cargo bench --quiet --locked --package drivelift-transfer-engine --bench md5")
            .run()?;
    }
    let _inside = sh.push_dir(sh.create_dir(crate::target_dir(sh).join("bench"))?);
    rows::print_heading(baseline.is_some());
    for &group in groups {
        bench.run_group(group)?;
    }
    Ok(sh.remove_path("spent")?)
}

impl Bench<'_> {
    fn run_group(&self, group: Group) -> Result<()> {
        self.sh.remove_path("out")?;
        self.sh.create_dir("out")?;
        match group {
            Group::Ext4 => self.spinning_disk(FileSystem::Ext4),
            Group::Ntfs => self.spinning_disk(FileSystem::Ntfs),
            Group::Default => self.default_prepare(),
            Group::Md5 => Ok(()),
            Group::Hash => self.hashing(),
            Group::Copy => self.copying(),
            Group::Safe => self.safe_copying(),
            Group::Limits => self.limits(),
            Group::Seal => self.sealing(),
            Group::SealDisk => self.sealing_on_disk(),
            Group::SealScale => self.sealing_at_scale(),
            Group::Redundancy => self.alone().redundancy_on_disks(),
            Group::Spare => self.alone().spare(),
            Group::Handover => self.alone().handover(),
            Group::Cloud => self.cloud(),
            Group::S3 => self.s3(),
            Group::Distant => self.alone().distant(),
            Group::Serve => self.serve(),
            Group::Scale => self.scale(),
            Group::Shipment => self.alone().shipment(),
        }?;
        // ext4 is slow to reuse the inodes of files just deleted, so small files stay for now.
        self.shell("find out -size +16M -delete; mkdir -p spent; mv out $(mktemp -d -p spent)")?;
        Ok(())
    }
}
