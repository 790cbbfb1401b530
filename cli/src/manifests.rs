//! `validate` and `inspect`, which read no blob.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use manifest_core::{Blob, BlobKind, Code, Header, Md5, Problem, Rules};
use manifest_io::ManifestItem;
use manifest_io::azure_order::{API_VERSION, MARK, MAX_DISKS, OrderedDisk, order_for};
use serde::Serialize;
use transfer_engine::{Drive, Filter, FilterTally, ShipmentReport};

use crate::args::{InspectArgs, JobKind, ValidateArgs};
use crate::output::{Console, Exit, Remark, after_change, amount, count, part_lines};

const UNTESTED: &str = "no drive or order from drivelift has been sent to Microsoft, so whether its service takes one is untested";

#[derive(Default, Serialize)]
struct Totals {
    blobs: u64,
    bytes: u64,
    page_blobs: u64,
    blob_lists: u64,
    /// The number of errors.
    failed: u64,
    warnings: u64,
    drives_with_credential: usize,
    /// Set if the parser gave up, so that the rest of the file is not worth reading.
    #[serde(skip)]
    is_over_limit: bool,
}

pub fn validate(args: &ValidateArgs, console: &Console) -> Result<Exit> {
    let rules = match args.job {
        None => Rules::General,
        Some(JobKind::Import) => Rules::Import,
        Some(JobKind::Export) => Rules::Export,
    };
    let drive = args.manifest.open(&args.drive)?;
    let (mut totals, _) = read(&drive, rules, Filter::default(), console, |_| {})?;
    let mut unchecked = None;
    if rules == Rules::Import {
        let has_seen_disk = totals.check_disk(&drive, &args.drive, console);
        let drives =
            drive.shipment().map_or(1, |it| it.drives.iter().filter(|it| !it.lost).count());
        if drives > MAX_DISKS {
            let message =
                format!("its shipment has {drives} disks, and one order takes {MAX_DISKS}");
            totals.add(&Problem::new(Code::TooManyDisks, message), console);
        }
        let needs =
            if has_seen_disk { "BitLocker" } else { "NTFS, sectors of 512 bytes and BitLocker" };
        unchecked =
            Some(format!("Not checked: that it is a bare SATA disk with {needs}; {UNTESTED}."));
    }
    let mut text = match totals.failed {
        0 => format!("Valid: {}", amount(totals.blobs, totals.bytes)),
        errors => format!("Invalid: {}", count(errors, "error")),
    };
    if totals.warnings > 0 {
        text += &format!(", {}", count(totals.warnings, "warning"));
    }
    if totals.drives_with_credential > 0 {
        text += "; the manifest holds a credential";
    }
    console.summary(&totals, &Vec::from_iter([text + "."].into_iter().chain(unchecked)));
    Ok(totals.exit())
}

pub fn inspect(args: &InspectArgs, console: &Console) -> Result<Exit> {
    #[derive(Serialize)]
    struct Summary<'a> {
        #[serde(flatten)]
        totals: &'a Totals,
        drive_id: Option<&'a str>,
        manifest_path: &'a str,
        manifest_md5: Option<Md5>,
        credential: Option<&'a str>,
        shipments: Vec<ShipmentReport>,
    }
    let drive = match &args.drives[..] {
        _ if args.azure_order => return print_order(args, console),
        [drive] => args.manifest.open(drive)?,
        _ => bail!("inspect takes one drive, unless it is given --azure-order"),
    };
    let (totals, header) =
        read(&drive, Rules::General, args.filters.filter()?, console, |blob| list(blob, console))?;
    let manifest_path = manifest_path_of(&drive);
    let credential = header.as_ref().and_then(|header| header.credential.as_ref());
    let summary = Summary {
        totals: &totals,
        drive_id: header.as_ref().map(|header| header.drive_id.as_str()),
        manifest_path: &manifest_path,
        manifest_md5: if totals.is_over_limit { None } else { Some(drive.manifest_md5()?) },
        credential: credential
            .map(|it| if it.container().is_some() { "container-sas" } else { "account-key" }),
        shipments: Vec::from_iter(drive.shipment()),
    };
    let mut lines = vec![
        format!("Drive id:      {}", summary.drive_id.unwrap_or("none")),
        format!("Manifest:      {manifest_path}"),
        format!(
            "Manifest MD5:  {}",
            summary.manifest_md5.map_or("not computed".into(), |md5| md5.to_string())
        ),
        format!("Credential:    {}", summary.credential.unwrap_or("none")),
        format!(
            "Contents:      {} in {}",
            amount(totals.blobs, totals.bytes),
            count(totals.blob_lists, "list")
        ),
    ];
    for shipment in &summary.shipments {
        let own = shipment.drives.iter().filter(|drive| drive.given);
        lines.extend(
            own.map(|drive| format!("Shipment:      {}, drive {}", shipment.id, drive.number)),
        );
    }
    lines.extend(part_lines(&summary.shipments));
    console.summary(&summary, &lines);
    Ok(totals.exit())
}

/// As a job's form asks for it.
fn manifest_path_of(drive: &Drive) -> String {
    let manifest = drive.manifest_path();
    match manifest.strip_prefix(drive.path()) {
        Ok(inside) => inside.iter().map(|segment| format!("\\{}", segment.display())).collect(),
        Err(_) => manifest.display().to_string(),
    }
}

/// There is none for a drive that the service would refuse.
fn print_order(args: &InspectArgs, console: &Console) -> Result<Exit> {
    #[derive(Serialize)]
    struct Summary {
        failed: u64,
        order: Option<serde_json::Value>,
    }
    ensure!(args.drives.len() <= MAX_DISKS, "one order takes {MAX_DISKS} disks, so make several");
    let (mut disks, mut failed) = (Vec::<OrderedDisk>::new(), 0);
    for path in &args.drives {
        let drive = args.manifest.open(path)?;
        let (mut totals, header) = read(&drive, Rules::Import, Filter::default(), console, |_| {})?;
        totals.check_disk(&drive, path, console);
        failed += totals.failed;
        let Some(Header { drive_id: id, .. }) = header.filter(|_| totals.failed == 0) else {
            continue;
        };
        ensure!(
            disks.iter().all(|disk| disk.id != id),
            "two of the drives have the id {id}; prepare each with its disk's serial number as --drive-id"
        );
        disks.push(OrderedDisk {
            id,
            manifest_path: manifest_path_of(&drive),
            manifest_md5: drive.manifest_md5()?,
        });
    }
    let order = (failed == 0).then(|| order_for(&disks));
    if order.is_some() {
        let message = format!(
            "{UNTESTED}. Replace each value that starts with {MARK}, check that each disk is named \
             by its serial number, and PUT it to Microsoft.DataBox/jobs/NAME, version {API_VERSION}"
        );
        console.warning(Remark::UntestedOrder, &message);
    }
    let text = order.as_ref().map(|order| format!("{order:#}")).unwrap_or_default();
    console.summary(&Summary { failed, order }, &Vec::from_iter(text.lines().map(String::from)));
    Ok(if failed == 0 { Exit::Done } else { Exit::Failed })
}

fn list(blob: &Blob, console: &Console) {
    #[derive(Serialize)]
    struct Listed<'a> {
        name: &'a str,
        file: &'a str,
        length: u64,
        blob_type: BlobKind,
        ranges: usize,
        disposition: Option<manifest_core::Disposition>,
        snapshot: Option<&'a manifest_core::Snapshot>,
    }
    let listed = Listed {
        name: blob.path.as_str(),
        file: blob.file.as_str(),
        length: blob.length,
        blob_type: blob.content.kind(),
        ranges: blob.content.extents().len(),
        disposition: blob.disposition,
        snapshot: blob.snapshot.as_ref(),
    };
    console.result("blob", &listed, || {
        let kind = if listed.blob_type == BlobKind::Page { "page" } else { "block" };
        let snapshot = listed.snapshot.map(|time| format!(" at {time}")).unwrap_or_default();
        format!("{:>14}  {kind:5}  {}{snapshot}", blob.length, blob.path)
    });
}

fn read(
    drive: &Drive,
    rules: Rules,
    filter: Filter,
    console: &Console,
    each: impl Fn(&Blob),
) -> Result<(Totals, Option<Header>)> {
    let mut totals = Totals::default();
    let filter = FilterTally::new(filter);
    let header = drive.validate(rules, |item| match item {
        ManifestItem::List(_) => totals.blob_lists += 1,
        ManifestItem::Blob(blob) if filter.admits(blob.path.as_str()) => {
            totals.blobs += 1;
            totals.bytes = totals.bytes.saturating_add(blob.length);
            totals.page_blobs += u64::from(blob.content.kind() == BlobKind::Page);
            each(&blob);
        }
        ManifestItem::Problem(mut problem) => {
            if problem.code == Code::ManifestChanged {
                problem.message += &after_change(&drive.name(), drive.has_sound_copy());
            }
            totals.add(&problem, console);
        }
        _ => {}
    })?;
    totals.drives_with_credential = header.iter().filter(|it| it.credential.is_some()).count();
    filter.check()?;
    for warning in filter.warnings() {
        totals.warnings += 1;
        console.job_warning(&warning);
    }
    Ok((totals, header))
}

impl Totals {
    fn add(&mut self, problem: &Problem, console: &Console) {
        if problem.is_error() {
            self.failed += 1;
        } else {
            self.warnings += 1;
        }
        self.is_over_limit |= problem.code == Code::ParserLimit;
        console.problem(problem);
    }

    /// Returns whether the drive was `given` as a mounted disk.
    fn check_disk(&mut self, drive: &Drive, given: &Path, console: &Console) -> bool {
        let problems = drive.disk_problems().filter(|_| given.is_dir());
        problems.iter().flatten().for_each(|problem| self.add(problem, console));
        problems.is_some()
    }

    fn exit(&self) -> Exit {
        if self.failed == 0 { Exit::Done } else { Exit::Failed }
    }
}
