//! The flags that several commands have.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgAction, Args, ValueEnum};
use manifest_core::{ContainerName, Credential, Disposition, DriveId, InvalidValue};
use transfer_engine::{
    Destination, DiskType, Disposal, Drive, DriveSet, Filter, JobError, Parity, SealOptions,
};

use crate::shell::quoted;

#[derive(Args, Default)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print JSON Lines, of which the last is the summary
    #[arg(long, global = true)]
    pub json: bool,
    /// Print only failures
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    pub quiet: bool,
    /// Print every blob, error and retry; twice, trace the work
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub verbose: u8,
}

#[derive(Args)]
#[command(next_help_heading = "Filters")]
pub struct FilterArgs {
    /// Take only what matches, such as '*.jpg' or '/2024'
    #[arg(long, value_name = "GLOB")]
    include: Vec<String>,
    /// Leave out what matches, even if it is included
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Let patterns match in any letter case
    #[arg(long)]
    ignore_case: bool,
}

impl FilterArgs {
    pub fn filter(&self) -> Result<Filter, JobError> {
        Ok(Filter::new(&self.include, &self.exclude)?.ignore_case(self.ignore_case))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Job")]
pub struct JobArgs {
    #[command(flatten)]
    pub run: RunArgs,
    #[command(flatten)]
    pub filters: FilterArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Job")]
pub struct RunArgs {
    /// Say what would be done, and write nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Memory for buffers
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = memory)]
    pub memory: u64,
    /// Whether the disks spin, if the system is wrong about that
    #[arg(long, value_name = "TYPE", default_value = "auto", value_parser = disk_type())]
    #[arg(env = "DRIVELIFT_DISK_TYPE", hide_env_values = true)]
    pub disk_type: DiskType,
}

#[derive(Args)]
pub struct SealFlags {
    /// The parity, as a share of the data; 0 for none [default: 3, or more if the drive has more]
    #[arg(long, value_name = "PERCENT")]
    parity: Option<Parity>,
    /// Sign with this OpenSSH key, or with the agent's key whose public half this is
    #[arg(long, value_name = "KEY")]
    sign: Option<PathBuf>,
    /// Also write an ASC MHL history at the drive's top, and carry on those of the sources
    #[arg(long)]
    mhl: bool,
}

impl SealFlags {
    pub fn options(&self) -> SealOptions {
        let mut options = SealOptions::default();
        if let Some(parity) = self.parity {
            options = options.parity(parity);
        }
        if let Some(key) = &self.sign {
            options = options.sign(key);
        }
        if self.mhl { options.mhl() } else { options }
    }
}

/// What becomes of the files of blobs that are taken off a drive.
#[derive(Args)]
pub struct DisposalArgs {
    /// Delete the files, with their older versions and their share of the parity
    #[arg(long, conflicts_with = "set_aside")]
    delete: bool,
    /// Move the files to DriveManifest.files/replaced, where they still travel with the drive
    #[arg(long)]
    set_aside: bool,
}

impl DisposalArgs {
    pub fn given(&self) -> Option<Disposal> {
        match self {
            Self { delete: true, .. } => Some(Disposal::Delete),
            Self { set_aside: true, .. } => Some(Disposal::SetAside),
            _ => None,
        }
    }
}

/// What the recipient of a drive asks for, beyond the manifest's hashes.
#[derive(Args)]
pub struct ProofArgs {
    /// Require a signature by a key in this OpenSSH list, and the signed SHA-256 of each blob
    #[arg(long, value_name = "ALLOWED_SIGNERS")]
    pub trust: Option<PathBuf>,
    /// Write a receipt, as one HTML page
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Store")]
pub struct StoreArgs {
    /// Requests to the store at a time [default: as many as the link can take]
    #[arg(long, value_name = "N")]
    pub concurrency: Option<NonZeroUsize>,
    /// Limit blob data to this many bytes a second, such as 10MB
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    pub bwlimit: Option<NonZeroU64>,
    /// Times to repeat a request after a passing failure
    #[arg(long, value_name = "N", default_value = "8")]
    pub retries: usize,
    #[command(flatten)]
    pub cloud: CloudArgs,
}

/// What is needed to reach a cloud store, beyond its address.
#[derive(Args, Default)]
#[command(next_help_heading = "Store")]
pub struct CloudArgs {
    /// Without another credential, ask the cloud's instance-metadata service
    #[arg(long)]
    pub instance_credentials: bool,
    /// Take all of an S3 bucket or prefix as this one container, with every key as it is
    #[arg(long, value_name = "NAME")]
    pub container: Option<ContainerName>,
    /// Agree to pay for the requests to a requester-pays bucket of S3
    #[arg(long)]
    pub requester_pays: bool,
    /// Only a command line of WAImportExport gives one.
    #[arg(skip)]
    pub credential: Option<Credential>,
}

/// How a store is to keep the blobs that are written to it.
#[derive(Args, Default)]
pub struct StorageArgs {
    /// An Azure access tier (hot, cool, cold, archive) or an S3 storage class
    #[arg(long, value_name = "NAME")]
    pub tier: Option<String>,
    /// Have S3 encrypt the objects in this way [default: the bucket's]
    #[arg(long, value_name = "KIND", ignore_case = true)]
    pub sse: Option<Sse>,
    /// Have S3 encrypt them with this KMS key, named by its id, alias or ARN
    #[arg(long, value_name = "KEY")]
    pub sse_kms_key_id: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Sse {
    #[value(name = "AES256")]
    Aes256,
    #[value(name = "aws:kms")]
    Kms,
}

#[derive(Args)]
pub struct DriveSetArgs {
    /// A mounted drive to fill; give several to fill them in order
    #[arg(long, value_name = "DIR")]
    pub drive: Vec<PathBuf>,
    /// A further disk that gets the same contents as the one --drive, from the same read
    #[arg(long, value_name = "DIR", requires = "drive")]
    pub copy: Vec<PathBuf>,
    /// Fold each drive into this spare, from which any one lost drive can be rebuilt
    #[arg(long, value_name = "DIR", conflicts_with = "no_seal")]
    pub spare: Option<PathBuf>,
    /// The record of the shipment: fill its next drive, with only what its others lack
    #[arg(long, value_name = "FILE")]
    pub shipment: Option<PathBuf>,
    /// Give up the shipment's drive N, and ship its files again
    #[arg(long, value_name = "N")]
    lost: Vec<u32>,
    /// Put at most this much on each drive, such as 4TB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    drive_size: Option<NonZeroU64>,
    /// The id of each drive in order, and then of each copy [default: the disk's serial number]
    #[arg(long, value_name = "ID")]
    drive_id: Vec<DriveId>,
    /// Who sends the drives, for the page on each
    #[arg(long = "from", value_name = "NAME")]
    sender: Option<String>,
    /// A note to the recipient, for that page
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Allow blocks up to 100 MiB, for blobs over 195 GiB (beyond the 2014 format)
    #[arg(long)]
    large_blocks: bool,
    /// Read back what was written, and seal each drive [default]
    #[arg(long, overrides_with = "no_seal")]
    seal: bool,
    /// Only copy: read nothing back, and write no parity
    #[arg(long, conflicts_with_all = ["parity", "sign", "mhl", "bagit"])]
    no_seal: bool,
    /// Make each drive a BagIt bag, with the files under data/
    #[arg(long)]
    bagit: bool,
    #[command(flatten)]
    seal_flags: SealFlags,
}

impl DriveSetArgs {
    /// Every folder that the job writes to.
    pub fn folders(&self) -> impl Iterator<Item = &PathBuf> {
        self.drive.iter().chain(&self.copy).chain(&self.spare)
    }

    pub fn drive_set(&self) -> DriveSet {
        let mut set = DriveSet::new(&self.drive)
            .ids(self.drive_id.iter().cloned())
            .large_blocks(self.large_blocks);
        set = self.copy.iter().fold(set, DriveSet::copy);
        if let Some(folder) = &self.spare {
            set = set.spare(folder);
        }
        if let Some(file) = &self.shipment {
            set = set.shipment(file);
        }
        for &number in &self.lost {
            set = set.lost(number);
        }
        if let Some(name) = &self.sender {
            set = set.sender(name);
        }
        if let Some(text) = &self.note {
            set = set.note(text);
        }
        if self.bagit {
            set = set.bagit();
        }
        let set = if self.no_seal { set.no_seal() } else { set.seal(self.seal_flags.options()) };
        match self.drive_size {
            Some(size) => set.size(size.get()),
            None => set,
        }
    }
}

#[derive(Args)]
pub struct ManifestArg {
    /// The manifest, if it is not DriveManifest.xml or a lone *.manifest
    #[arg(long, value_name = "FILE")]
    pub manifest: Option<PathBuf>,
}

impl ManifestArg {
    pub fn open(&self, drive: &Path) -> Result<Drive, JobError> {
        match &self.manifest {
            Some(manifest) => Drive::with_manifest(drive, manifest),
            None => Drive::open(drive),
        }
    }

    pub fn open_all(&self, drives: &[PathBuf]) -> Result<Vec<Drive>, JobError> {
        drives.iter().map(|drive| self.open(drive)).collect()
    }
}

pub fn disposition() -> impl TypedValueParser<Value = Disposition> {
    PossibleValuesParser::new(["rename", "overwrite", "no-overwrite"]).try_map(|text| text.parse())
}

pub fn destination(text: &str) -> Result<Destination, String> {
    let Some((_, rest)) = text.split_once("://") else {
        return text.parse().map_err(|invalid: InvalidValue| invalid.to_string());
    };
    let path = rest.split('?').next().unwrap_or_default();
    let container = match path.split_once('/') {
        Some((_, inside)) if inside.parse::<Destination>().is_ok() => inside,
        _ => "photos",
    };
    Err(format!(
        "a drive is not bound to a store, which you name when you import it; give only the \
         container here, as in --to {}",
        quoted(container)
    ))
}

fn disk_type() -> impl TypedValueParser<Value = DiskType> {
    PossibleValuesParser::new(["auto", "spinning", "solid"]).map(|text| match text.as_str() {
        "spinning" => DiskType::Spinning,
        "solid" => DiskType::Solid,
        _ => DiskType::Auto,
    })
}

fn size(text: &str) -> Result<NonZeroU64, &'static str> {
    let bytes =
        text.parse::<bytesize::ByteSize>().ok().and_then(|size| NonZeroU64::new(size.as_u64()));
    bytes.ok_or("use a size above zero, like 500GB (powers of 1000) or 64MiB (powers of 1024)")
}

fn rate(text: &str) -> Result<NonZeroU64, &'static str> {
    size(text.trim_end_matches("/s"))
}

fn memory(text: &str) -> Result<u64, &'static str> {
    match size(text)?.get() {
        bytes @ 8_000_000.. => Ok(bytes),
        _ => Err("use at least 8MiB"),
    }
}
