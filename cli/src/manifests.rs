//! `validate` and `inspect`, which read no blob.

use anyhow::Result;
use manifest_core::{Blob, BlobKind, Code, Header, Md5, Rules};
use manifest_io::ManifestItem;
use serde::Serialize;
use transfer_engine::{Drive, Filter, FilterTally, ShipmentReport};

use crate::args::{InspectArgs, JobKind, ValidateArgs};
use crate::output::{Console, Exit, after_change, amount, count, part_lines};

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
    let (totals, _) = read(&drive, rules, Filter::default(), console, |_| {})?;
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
    console.summary(&totals, &[text + "."]);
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
    let drive = args.manifest.open(&args.drive)?;
    let (totals, header) =
        read(&drive, Rules::General, args.filters.filter()?, console, |blob| list(blob, console))?;
    let manifest = drive.manifest_path();
    let manifest_path = match manifest.strip_prefix(drive.path()) {
        Ok(inside) => inside.iter().map(|segment| format!("\\{}", segment.display())).collect(),
        Err(_) => manifest.display().to_string(),
    };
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
            if problem.is_error() {
                totals.failed += 1;
            } else {
                totals.warnings += 1;
            }
            totals.is_over_limit |= problem.code == Code::ParserLimit;
            console.problem(&problem);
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
    fn exit(&self) -> Exit {
        if self.failed == 0 { Exit::Done } else { Exit::Failed }
    }
}
