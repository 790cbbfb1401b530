//! The arguments of each command.

use std::path::PathBuf;

use clap::{ArgGroup, Args, ValueEnum};
use manifest_core::{Credential, Disposition};
use transfer_engine::{Destination, Selector};

use super::shared::*;

/// Copy files onto drives, read them back, and seal each drive
///
/// Run it again to carry on, or to add sources. With --shipment, the same command fills the next disk.
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift prepare ~/Pictures --drive /mnt/drive\n  drivelift prepare ~/Pictures --drive /mnt/drive --to photos/2024"
)]
#[command(group(ArgGroup::new("what").required(true).multiple(true).args(["sources", "in_place", "dataset"])))]
#[command(group(ArgGroup::new("disposal").args(["delete", "set_aside"]).requires("prune")))]
pub struct PrepareArgs {
    /// Files, or folders whose contents are taken without the folder's own name
    #[arg(value_name = "SOURCE")]
    pub sources: Vec<PathBuf>,
    /// The container, and the folder in it, that an import will put the blobs in [default: the one source folder's name]
    #[arg(long, value_name = "CONTAINER[/PREFIX]", value_parser = destination)]
    #[arg(required_unless_present_any = ["dataset", "sources"], conflicts_with = "dataset")]
    pub to: Option<Destination>,
    /// The blob's name under --to, if the one source is a file [default: the file's name]
    #[arg(long, value_name = "NAME", requires = "sources")]
    pub name: Option<String>,
    /// Copy nothing; list the files that are on the drive already, or just the sources among them
    #[arg(long, requires = "drive")]
    pub in_place: bool,
    /// Take sources and destinations from a WAImportExport dataset.csv
    #[arg(long, value_name = "FILE", conflicts_with_all = ["sources", "in_place"])]
    pub dataset: Option<PathBuf>,
    /// The dataset's code page if it is not Unicode, such as windows-1252
    #[arg(long, value_name = "NAME", requires = "dataset")]
    pub dataset_encoding: Option<String>,
    /// Take only the paths in this file, one to a line; - reads standard input
    #[arg(long, value_name = "FILE")]
    pub files_from: Option<PathBuf>,
    /// Take what symbolic links lead to, in place of the links themselves
    #[arg(long, conflicts_with = "in_place")]
    pub follow_links: bool,
    /// Check the files against this list of hashes, in any usual format
    #[arg(long, value_name = "FILE")]
    pub expect: Vec<PathBuf>,
    /// Do not check the ASC MHL histories and the bags that lie in the sources
    #[arg(long)]
    pub no_expect: bool,
    /// Take only what is new or changed since the newest earlier drive, or since these manifests
    #[arg(long, value_name = "OLD", num_args = 1.., conflicts_with = "in_place")]
    pub since: Vec<PathBuf>,
    /// Take blobs off the drives if their files are gone from the source; needs --delete or --set-aside
    #[arg(long)]
    pub prune: bool,
    #[command(flatten)]
    pub disposal: DisposalArgs,
    #[command(flatten)]
    pub drives: DriveSetArgs,
    /// The type of blob; auto makes page blobs of .vhd and .vhdx disk images
    #[arg(long, value_name = "TYPE", default_value = "auto")]
    pub blob_type: BlobType,
    /// What an import does if a name is taken [default: replace an earlier version, else rename]
    #[arg(long, value_name = "RULE", value_parser = disposition())]
    pub disposition: Option<Disposition>,
    /// A metadata file for all blobs
    #[arg(long, value_name = "FILE")]
    pub metadata: Option<PathBuf>,
    /// A properties file for all blobs
    #[arg(long, value_name = "FILE")]
    pub properties: Option<PathBuf>,
    /// Also record the MD5 of each whole file over 4 MiB, which is slower
    #[arg(long)]
    pub content_md5: bool,
    /// Also write times as blob metadata, for Microsoft's service, which reads no catalogue
    #[arg(long)]
    pub preserve_mtime: bool,
    /// Write the Azure key or SAS from the environment into the manifest
    #[arg(long)]
    pub embed_credential: bool,
    /// The one to embed, if a command line of WAImportExport gave it.
    #[arg(skip)]
    pub credential: Option<Credential>,
    #[command(flatten)]
    pub job: JobArgs,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum BlobType {
    Auto,
    Block,
    Page,
}

/// Take blobs off a drive, and delete their files or set them aside
///
/// A pattern is matched against CONTAINER/NAME at any depth, or from the top if it starts with /.
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift remove /mnt/drive /photos/drafts --delete")]
pub struct RemoveArgs {
    /// The drive
    pub drive: PathBuf,
    /// The blobs to remove, such as '/photos' or '*.tmp'
    #[arg(value_name = "PATTERN", required = true)]
    pub patterns: Vec<String>,
    #[command(flatten)]
    pub disposal: DisposalArgs,
    /// Sign the renewed seal with this OpenSSH key
    #[arg(long, value_name = "KEY")]
    pub sign: Option<PathBuf>,
    /// Bring this file of the drive's shipment up to date too
    #[arg(long, value_name = "FILE")]
    pub shipment: Option<PathBuf>,
    /// Keep what matches this, even if a PATTERN matches it too
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<String>,
    /// Let patterns match in any letter case
    #[arg(long)]
    pub ignore_case: bool,
    #[command(flatten)]
    pub run: RunArgs,
}

/// Read all of each drive back, and add parity, SHA-256 sums, a signature and a report
///
/// prepare and export seal a drive themselves. Use this to sign it later, or to seal any other drive.
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift seal /mnt/drive --sign ~/.ssh/id_ed25519")]
pub struct SealArgs {
    /// The drives
    #[arg(value_name = "DRIVE", required = true)]
    pub drives: Vec<PathBuf>,
    #[command(flatten)]
    pub seal: SealFlags,
    /// Also fold the drives into this spare, from which any one lost drive can be rebuilt
    #[arg(long, value_name = "DIR")]
    pub spare: Option<PathBuf>,
    /// Take a manifest that has changed since drivelift wrote it as your own edit
    #[arg(long)]
    pub accept_manifest: bool,
    #[command(flatten)]
    pub manifest: ManifestArg,
    #[command(flatten)]
    pub run: RunArgs,
}

/// Check a manifest against the format's rules, without reading any data
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift validate /mnt/drive --for import")]
pub struct ValidateArgs {
    /// A drive, or a manifest file
    #[arg(value_name = "MANIFEST|DRIVE")]
    pub drive: PathBuf,
    /// Also apply the rules of this kind of Azure job, and for an import those for a mounted disk
    #[arg(long = "for", value_name = "JOB")]
    pub job: Option<JobKind>,
    #[command(flatten)]
    pub manifest: ManifestArg,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum JobKind {
    Import,
    Export,
}

/// Show a manifest's blobs, its totals, and the values that a job form asks for
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift inspect /mnt/drive\n  drivelift inspect /mnt/one /mnt/two --azure-order"
)]
pub struct InspectArgs {
    /// A drive, or a manifest file; an order takes several
    #[arg(value_name = "MANIFEST|DRIVE", required = true)]
    pub drives: Vec<PathBuf>,
    /// Print the JSON body of an Azure Data Box order for these disks
    #[arg(long, conflicts_with_all = ["include", "exclude"])]
    pub azure_order: bool,
    #[command(flatten)]
    pub manifest: ManifestArg,
    #[command(flatten)]
    pub filters: FilterArgs,
}

/// Check drives, or a store's copy of them, against their manifests
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift verify /mnt/drive\n  \
    drivelift verify /mnt/drive --store s3://backups --log import.xml")]
pub struct VerifyArgs {
    /// The drives, or a spare
    #[arg(value_name = "DRIVE", required = true)]
    pub drives: Vec<PathBuf>,
    /// Read this store's copy back, instead of the drive's
    #[arg(long, value_name = "STORE")]
    pub store: Option<PathBuf>,
    /// The import's log, which says under which name each blob arrived
    #[arg(long, value_name = "FILE", requires = "store")]
    pub log: Option<PathBuf>,
    /// Also compare the users and groups of files in a local store
    #[arg(long, requires = "store")]
    pub owners: bool,
    /// Take bytes from the system's cache, which is faster but does not test the disk
    #[arg(long, conflicts_with = "store")]
    pub allow_cache: bool,
    #[command(flatten)]
    pub proof: ProofArgs,
    #[command(flatten)]
    pub manifest: ManifestArg,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub job: JobArgs,
}

/// Copy drives into a store, checking every block and healing what a seal can
///
/// A blob whose bytes the store has is left alone, so the same command carries on and adds nothing twice.
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift import /mnt/drive azure://myaccount --log import.xml"
)]
pub struct ImportArgs {
    /// The drives
    #[arg(value_name = "DRIVE", required = true)]
    pub drives: Vec<PathBuf>,
    /// A folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://
    pub store: PathBuf,
    /// What to do if a name is taken [default: the manifest's rule, or rename]
    #[arg(long, value_name = "RULE", value_parser = disposition())]
    pub disposition: Option<Disposition>,
    /// Delete the unchanged blobs that this shipment delivered and its sender has since deleted or renamed
    #[arg(long)]
    pub prune: bool,
    /// Leave alone a blob whose bytes the store has, under its name or a renamed one [default]
    #[arg(long, overrides_with = "no_skip_identical")]
    skip_identical: bool,
    /// Apply the disposition even to such a blob, as Microsoft's service does
    #[arg(long)]
    pub no_skip_identical: bool,
    /// Give files in a local store their users and groups, by number, which needs root
    #[arg(long)]
    pub owners: bool,
    /// On S3, keep block lists in the bucket, and send only the changed parts of a blob that has one
    #[arg(long)]
    pub delta: bool,
    /// Write a DriveLog of the blobs that failed, were renamed, overwritten, skipped or not reached
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// Put every blob and block in the log
    #[arg(long, requires = "log")]
    pub verbose_log: bool,
    /// Where progress is kept [default: the user's state folder]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    #[command(flatten)]
    pub proof: ProofArgs,
    #[command(flatten)]
    pub storage: StorageArgs,
    #[command(flatten)]
    pub manifest: ManifestArg,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub job: JobArgs,
}

/// Copy blobs from a store onto drives, read them back, and seal each drive
///
/// Run it again to carry on. With --shipment, the same command fills the next disk.
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift export s3://backups photos/2024 --drive /mnt/drive\n  \
    drivelift export azure://myaccount --dry-run --drive-size 4TB"
)]
pub struct ExportArgs {
    /// A folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://
    pub store: PathBuf,
    /// CONTAINER or CONTAINER/PREFIX [default: the whole store]
    #[arg(value_name = "SELECTOR")]
    pub selectors: Vec<Selector>,
    /// An export blob list of paths, prefixes and snapshots
    #[arg(long, value_name = "FILE")]
    pub blob_list: Option<PathBuf>,
    /// Take only what is new or changed since the newest earlier drive, or since these manifests
    #[arg(long, value_name = "OLD", num_args = 1..)]
    pub since: Vec<PathBuf>,
    /// What an import does if a name is taken [default: replace an earlier version, else rename]
    #[arg(long, value_name = "RULE", value_parser = disposition())]
    pub disposition: Option<Disposition>,
    #[command(flatten)]
    pub drives: DriveSetArgs,
    /// Also write times as blob metadata, for Microsoft's service, which reads no catalogue
    #[arg(long)]
    pub preserve_mtime: bool,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub job: JobArgs,
}

/// Say where a shipment stands, and whether its source may be erased
///
/// Alone, it lists the drives. With --include, it says which drive holds a file.
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift status ~/photos.shipment --source ~/Pictures\n  \
    drivelift status /mnt/drive --store s3://backups")]
pub struct StatusArgs {
    /// The shipment's file, its newest drive or its spare, or several of those
    #[arg(value_name = "DRIVE|FILE", required = true)]
    pub paths: Vec<PathBuf>,
    /// Succeed only if this store has the newest version of every file
    #[arg(long, value_name = "STORE")]
    pub store: Option<PathBuf>,
    /// Succeed only if erasing this loses nothing: all of it is on drives that were read back, or in the --store
    #[arg(long, value_name = "DIR", num_args = 1..)]
    pub source: Vec<PathBuf>,
    /// Succeed only if all of the source is on this many disks; the --store counts as one
    #[arg(long, value_name = "N", requires = "source", value_parser = clap::value_parser!(u32).range(1..))]
    pub min_copies: Option<u32>,
    /// Write a receipt for the whole shipment, as one HTML page
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub job: JobArgs,
}

/// List the blobs in a store, with their lengths and times
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift list azure://myaccount photos/2024/")]
pub struct ListArgs {
    /// A folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://
    pub store: PathBuf,
    /// CONTAINER or CONTAINER/PREFIX [default: the whole store]
    #[arg(value_name = "SELECTOR")]
    pub selectors: Vec<Selector>,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub filters: FilterArgs,
}

/// Rewrite a drive's damaged ranges, from its seal, a store or the original files
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift repair drive /mnt/drive\n  drivelift repair drive /mnt/drive --source ~/Pictures"
)]
#[command(group(ArgGroup::new("from").args(["store", "source"])))]
pub struct RepairDriveArgs {
    /// The drive
    pub drive: PathBuf,
    /// Take what the seal cannot heal from this store
    #[arg(long, value_name = "STORE")]
    pub store: Option<PathBuf>,
    /// Take what the seal cannot heal from the original files in these folders, or from other copies of the drive
    #[arg(long, value_name = "DIR", num_args = 1..)]
    pub source: Vec<PathBuf>,
    /// Look only at what this log lists as failed, rather than hash everything
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// Lines of drive path, tab, real path; files not found are added to it
    #[arg(long, value_name = "FILE", requires = "source")]
    pub path_map: Option<PathBuf>,
    #[command(flatten)]
    pub manifest: ManifestArg,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub job: JobArgs,
}

/// Rebuild a lost drive from the spare and the other drives
///
/// Give it all the others at once, or some in each run. It exits with 1 while it needs more.
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift repair shipment /mnt/spare /mnt/one /mnt/three --onto /mnt/new"
)]
pub struct RepairShipmentArgs {
    /// The spare
    pub spare: PathBuf,
    /// The drives that are not lost, or any copy of each
    #[arg(value_name = "DRIVE")]
    pub drives: Vec<PathBuf>,
    /// The disk that is to become the lost drive
    #[arg(long, value_name = "DIR")]
    pub onto: PathBuf,
    /// Say which drive is lost, so that the new disk needs room only for that; of several, the first is rebuilt as far as it can be
    #[arg(long, value_name = "N")]
    pub lost: Vec<u32>,
    #[command(flatten)]
    pub run: RunArgs,
}

/// Finish the blobs that a log lists as failed, from the original files
#[derive(Args)]
#[command(
    after_help = "Example:\n  drivelift repair import azure://myaccount --manifest DriveManifest.xml \\\n    \
    --log import.xml --source ~/Pictures"
)]
pub struct RepairImportArgs {
    /// A folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://
    pub store: PathBuf,
    /// The drive's manifest, or a copy of it
    #[arg(long, value_name = "FILE")]
    pub manifest: PathBuf,
    /// The import's log, from drivelift or from Microsoft's service
    #[arg(long, value_name = "FILE")]
    pub log: PathBuf,
    /// The folders that hold the original files
    #[arg(long, value_name = "DIR", num_args = 1.., required_unless_present = "path_map")]
    pub source: Vec<PathBuf>,
    /// Lines of drive path, tab, real path; files not found are added to it
    #[arg(long, value_name = "FILE")]
    pub path_map: Option<PathBuf>,
    /// Give files in a local store their users and groups, by number, which needs root
    #[arg(long)]
    pub owners: bool,

    #[command(flatten)]
    pub storage: StorageArgs,
    #[command(flatten)]
    pub link: StoreArgs,
    #[command(flatten)]
    pub job: JobArgs,
}

/// Offer a store over the Azure Blob API
///
/// The account and key come from DRIVELIFT_SERVE_ACCOUNT and DRIVELIFT_SERVE_KEY. Without a key,
/// one is made and a connection string is printed once.
#[cfg(feature = "serve")]
#[derive(Args)]
#[command(after_help = "Example:\n  drivelift serve /srv/blobs --listen 127.0.0.1:10000")]
pub struct ServeArgs {
    /// A folder, azure://ACCOUNT, s3://BUCKET[/PREFIX] or s3://
    pub store: PathBuf,
    /// The address and port; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:10000")]
    pub listen: String,
    /// Refuse every write
    #[arg(long)]
    pub read_only: bool,
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Connections at a time; further ones wait
    #[arg(long, value_name = "N", default_value = "256", value_parser = clap::value_parser!(u16).range(1..))]
    pub max_connections: u16,
    /// Close a connection that is silent for this long
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = clap::value_parser!(u32).range(1..))]
    pub idle_timeout: u32,
    #[command(flatten)]
    pub storage: StorageArgs,
    #[command(flatten)]
    pub cloud: CloudArgs,
}
