//! The receipt of a `verify`, an `import` or a `status`.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use askama::Template;
use manifest_core::Md5;
use manifest_io::companions::SealRecord;

use super::folders::FolderTotals;
use super::map::{CellState, DamageMap};
use super::text::{amount, count, left, number, shortened, size, time};
use crate::api::{
    BlobOutcome, BlobReport, Failure, Fault, JobError, JobOptions, Report, ShipmentDrive,
    ShipmentReport, Signer,
};
use crate::base::disk::system;
use crate::drive::check_output_path;
use crate::drive::read::{Drive, ManifestEntry, Survey};
use crate::run::Job;

const MAX_NAMED: usize = 100;

pub(crate) struct Receipt {
    path: PathBuf,
    file: File,
    /// What the job did, as in "Verification".
    title: &'static str,
    /// The address of the store, if the job has one.
    store: Option<String>,
    sheets: RefCell<Vec<Sheet>>,
    /// What has failed in a job that reads no drive.
    others: RefCell<Names>,
}

/// The part about one drive.
struct Sheet {
    facts: Vec<(&'static str, String)>,
    folders: FolderTotals,
    map: DamageMap,
    names: Names,
}

/// The first blobs and files that were damaged or failed: name, state and cause.
#[derive(Default)]
struct Names {
    named: Vec<[String; 3]>,
    unnamed: u64,
}

#[derive(Template)]
#[template(path = "receipt.html")]
struct ReceiptTemplate<'a> {
    title: &'a str,
    report: &'a Report,
    facts: Vec<(&'a str, String)>,
    sheets: &'a [Sheet],
    others: &'a Names,
    has_store: bool,
}

impl Receipt {
    /// Empties the file now, so that a job that is killed leaves no older receipt in its place.
    /// There is none in a dry run.
    pub fn create<'a>(
        options: &JobOptions,
        path: Option<&Path>,
        drives: impl IntoIterator<Item = &'a Drive>,
        title: &'static str,
        store: Option<String>,
    ) -> Result<Option<Self>, JobError> {
        let Some(path) = path else { return Ok(None) };
        check_output_path(path, drives, "receipt", is_receipt)?;
        if options.dry_run {
            return Ok(None);
        }
        let file = File::create(path).map_err(JobError::io("write the receipt", path))?;
        Ok(Some(Self {
            path: path.to_owned(),
            file,
            title,
            store,
            sheets: RefCell::default(),
            others: RefCell::default(),
        }))
    }

    /// Starts the part that later calls add to.
    pub fn start_drive(&self, survey: &Survey, seal: Option<&SealRecord>, signer: Option<&Signer>) {
        let sheet = Sheet {
            facts: facts(survey.header.drive_id.as_str(), survey.md5, seal, signer),
            folders: FolderTotals::default(),
            map: DamageMap::new(survey.length),
            names: Names::default(),
        };
        self.sheets.borrow_mut().push(sheet);
    }

    /// `healed` is the damage that was made good on the way, and `damaged` where any was found.
    pub fn add_blob(
        &self,
        entry: &ManifestEntry,
        result: &Result<BlobReport, Fault>,
        healed: Option<&Failure>,
        mut damaged: Vec<Range<u64>>,
    ) {
        let mut sheets = self.sheets.borrow_mut();
        let Some(sheet) = sheets.last_mut() else { return };
        let (name, length) = (entry.blob.path.as_str(), entry.blob.length);
        let (failure, label) = match result {
            Err(Fault::Job(_)) => return,
            Ok(BlobReport { outcome: BlobOutcome::Skipped { reason }, .. }) => {
                return sheet.names.add(name, "Skipped", reason);
            }
            Ok(report) if !report.has_arrived() => return,
            Ok(report) => {
                sheet.folders.add(name, length);
                if let Some(place) = &report.stored_at {
                    let cause = format!("Its name cannot be a file's there, so it is {place}");
                    sheet.names.add(name, "Stored elsewhere", &cause);
                }
                (healed, "Healed")
            }
            Err(Fault::Blob(failure)) => (Some(failure), label_of(failure)),
        };
        let placed = |range: &Range<u64>| {
            entry.position.saturating_add(range.start)..entry.position.saturating_add(range.end)
        };
        let Some(failure) = failure else {
            return sheet.map.mark(&placed(&(0..length)), CellState::Good);
        };
        sheet.names.add(name, label, &failure.to_string());
        let state = if result.is_ok() || failure.healable {
            CellState::Healable
        } else {
            CellState::Failed
        };
        damaged.extend_from_slice(&failure.unreadable);
        if damaged.is_empty() {
            damaged.push(0..length);
        }
        sheet.map.mark(&placed(&(0..length)), CellState::Good);
        for range in &damaged {
            sheet.map.mark(&placed(range), state);
        }
    }

    /// A file of the drive that is no blob.
    pub fn add_file(&self, name: &str, failure: &Failure) {
        let (mut sheets, mut others) = (self.sheets.borrow_mut(), self.others.borrow_mut());
        let names = sheets.last_mut().map_or(&mut *others, |sheet| &mut sheet.names);
        names.add(name, label_of(failure), &failure.to_string());
    }

    /// Writes the page. The job stops if that fails.
    pub fn finish(&self, job: &Job) {
        let mut report = job.reporter.report();
        if job.reporter.is_halted() {
            report.stopped.get_or_insert_with(|| JobError::Interrupted.into());
        }
        if let Err(error) = self.write(&self.to_html(&report, &job.options)) {
            job.reporter.stop(Fault::writing(&self.path, &error));
        }
    }

    fn write(&self, page: &str) -> io::Result<()> {
        (&self.file).write_all(page.as_bytes())?;
        if self.file.metadata()?.is_file() { system::sync_file(&self.file) } else { Ok(()) }
    }

    fn to_html(&self, report: &Report, options: &JobOptions) -> String {
        let mut facts = vec![("Finished", time(jiff::Timestamp::now()))];
        facts.extend(self.store.as_ref().map(|store| ("Store", shortened(store))));
        if !options.filter.is_empty() {
            facts.push(("Scope", "Only the blobs that the filters chose".to_owned()));
        }
        facts.push(("Done", amount(report.blobs, report.bytes)));
        for (name, amount) in [
            ("Healed", report.healed),
            ("Renamed", report.renamed),
            ("Overwritten", report.overwritten),
            ("In the store already", report.identical),
            ("Stored elsewhere than under their names", report.stored_elsewhere),
            ("Files of the source that are safe", report.safe),
            ("Older versions, for which the store has a later one", report.superseded),
            ("Deleted by the sender", report.gone),
            ("Pruned", report.removed),
            ("Skipped", report.skipped),
            ("Unlisted files, which no import takes", report.findings.unlisted_files),
            ("Set-aside files, which no import takes", report.findings.set_aside_files),
            ("Drives that hold a credential", report.findings.drives_with_credential),
            ("Signatures that were not checked", report.findings.unchecked_signatures),
            ("Without hashes", report.unverified),
            ("Failed", report.failed),
            ("Not reached", report.remaining),
            ("Warnings", report.warnings),
        ] {
            if amount > 0 {
                facts.push((name, number(amount)));
            }
        }
        let (title, sheets) = (self.title, &self.sheets.borrow());
        ReceiptTemplate {
            title,
            report,
            facts,
            sheets,
            others: &self.others.borrow(),
            has_store: self.store.is_some(),
        }
        .to_string()
    }
}

impl ReceiptTemplate<'_> {
    fn is_whole(&self) -> bool {
        self.report.shipments.iter().all(ShipmentReport::is_whole)
    }
}

fn state_of(drive: &ShipmentDrive, has_store: bool) -> String {
    let state = match drive {
        ShipmentDrive { lost: true, .. } => "Lost",
        ShipmentDrive { missing: 1.., .. } => "Missing",
        ShipmentDrive { given: true, .. } => "Here",
        _ if has_store => "In the store",
        _ => "Elsewhere",
    };
    let stands_in = drive.stands_in_for.iter().map(|lost| format!(", in place of drive {lost}"));
    state.to_owned() + &String::from_iter(stands_in)
}

impl Names {
    fn add(&mut self, name: &str, label: &str, cause: &str) {
        if self.named.len() < MAX_NAMED {
            self.named.push([shortened(name), label.to_owned(), shortened(cause)]);
        } else {
            self.unnamed += 1;
        }
    }
}

fn facts(
    id: &str,
    manifest_md5: Md5,
    seal: Option<&SealRecord>,
    signer: Option<&Signer>,
) -> Vec<(&'static str, String)> {
    let seal = match seal {
        Some(SealRecord { parity, sealed_at, .. }) => match sealed_at.parse() {
            Ok(sealed_at) => format!("{parity} parity, made {}", time(sealed_at)),
            Err(_) => format!("{parity} parity"),
        },
        None => "None that is current".to_owned(),
    };
    let signer = match signer {
        Some(Signer { principal, key }) => format!("{}, with the key {key}", shortened(principal)),
        None => "Not checked".to_owned(),
    };
    vec![
        ("Drive id", shortened(id)),
        ("Manifest MD5", manifest_md5.to_string()),
        ("Seal", seal),
        ("Signed by", signer),
    ]
}

fn label_of(failure: &Failure) -> &'static str {
    if failure.healable { "Can be healed" } else { "Failed" }
}

fn is_receipt(file: File) -> bool {
    let start = "<!DOCTYPE html>\n<html lang=\"en\" data-drivelift=\"receipt\">\n";
    let mut found = Vec::new();
    file.take(start.len() as u64).read_to_end(&mut found).is_ok() && found == start.as_bytes()
}
