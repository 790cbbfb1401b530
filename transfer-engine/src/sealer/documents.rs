//! Makes the seal's documents and its record, and stages them with their parity.
//!
//! They are written anew by every seal. So they get a group of their own, and the groups of the
//! files can stay.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use manifest_core::Md5;

use super::digest::{Digester, GroupWriter};
use super::keep::Groups;
use super::plan::Plan;
use super::work::{Work, parity_memory};
use crate::disk::{Cursor, FileStamp, SECTOR, if_found};
use crate::drive::{
    Document, DocumentKind, Drive, Place, SEAL_RECORD, SealRecord, SealWriter, SealedManifest,
};
use crate::job::{Fault, JobError, Parity, Stop, StopReason};
use crate::mtime;
use crate::page::DriveReportPage;
use crate::parity::Geometry;
use crate::pipeline::SLAB_LENGTH;
use crate::run::Job;
use crate::sealed::SumLine;
use crate::sha256::Sha256;
use crate::threads::blocking;

/// The name of the record in the staging folder.
pub(super) const RECORD: &str = "seal.json";
const MAX_SIGNATURE_LENGTH: u64 = 16 << 10;
/// The smallest group that is planned has more than this many sectors of data.
const LEAST_GROUP: u64 = 1000;
/// What the report may gain once its reach is known.
const REPORT_SLACK: u64 = 100;
/// The record's length without the manifest's path and the numbers of the groups.
const RECORD_BASE: u64 = 2048;
const RECORD_PER_GROUP: u64 = 16;
/// The most bytes that JSON spends on one.
const JSON_ESCAPE: u64 = 6;

/// The manifest in gzip form. It is too long to be healed whole from the parity of small files.
pub(super) struct PackedManifest {
    file: File,
    length: u64,
    sealed: SealedManifest,
}

impl PackedManifest {
    pub async fn of(drive: &Drive, md5: Md5) -> Result<Self, JobError> {
        let inside = drive.manifest_path().strip_prefix(drive.path()).ok();
        let segments = inside.and_then(|path| path.iter().map(|name| name.to_str()).collect());
        let Some(segments): Option<Vec<_>> = segments else {
            let (manifest, drive) = (drive.manifest_path().display(), drive.path().display());
            return Err(JobError::Refused(format!(
                "{manifest} must be on {drive} to be sealed with it"
            )));
        };
        let (path, manifest) = (segments.join("/"), drive.open_manifest()?);
        let pack = move || {
            let stamp = FileStamp::of(&manifest)?;
            let mut output = GzEncoder::new(tempfile::tempfile()?, Compression::new(3));
            let sha256 = Sha256::of_copy(manifest, &mut output)?;
            let (file, modified) = (output.finish()?, mtime::nanoseconds(stamp.modified));
            let sealed = SealedManifest { path, length: stamp.length, modified, md5, sha256 };
            Ok(Self { length: file.metadata()?.len(), file, sealed })
        };
        blocking(pack)
            .await
            .map_err(JobError::io("make a temporary copy of", drive.manifest_path()))
    }
}

/// The root, unless the user has a file there by one of the names that the seal needs.
pub(super) fn choose_place(job: &Job, plan: &Plan) -> Result<Place, JobError> {
    let Plan { drive, old, .. } = plan;
    for kind in DocumentKind::FOR_PEOPLE {
        let name = Path::new(kind.file_name());
        let found = drive
            .files
            .resolve(name)
            .and_then(|name| if_found(Cursor::default().metadata(&drive.files.tree, &name)));
        let is_there = found.map_err(JobError::io("read the drive", drive.path()))?.is_some();
        let is_ours = old
            .as_ref()
            .is_some_and(|old| old.place == Place::Root && old.has_intact(&drive.files, kind));
        if is_listed(plan, kind)? || (is_there && !is_ours) {
            job.warn(&format!(
                "{} is not the seal's and is left as it is, so the seal's sums are {}",
                drive.path_of(name).display(),
                DocumentKind::Sums.path(Place::SideFolder)
            ));
            return Ok(Place::SideFolder);
        }
    }
    Ok(Place::Root)
}

/// Whether the manifest names a file at the root by the name of this document.
pub(super) fn is_listed(plan: &Plan, kind: DocumentKind) -> Result<bool, Fault> {
    let query = "SELECT 1 FROM files WHERE path = ? COLLATE NOCASE";
    plan.files.table.any(query, [kind.file_name()])
}

/// The documents that are made so far, each in a temporary file.
pub(super) struct Documents {
    made: Vec<(Document, File)>,
}

impl Documents {
    /// An upper bound on the sectors of all documents, where the data has `data_sectors`.
    pub fn max_sectors(
        plan: &Plan,
        manifest: &PackedManifest,
        sums: u64,
        data_sectors: u64,
        groups: &Groups,
    ) -> u64 {
        let checksums = DocumentKind::ManifestChecksums.path(Place::Root);
        let checksums = Cursor::default().metadata(&plan.drive.files.tree, Path::new(checksums));
        let longest =
            report(plan, jiff::Timestamp::now(), 0, Some(&"k".repeat(100)), Place::SideFolder);
        let group_count = groups.kept.len() as u64 + (data_sectors + sums / SECTOR) / LEAST_GROUP;
        let manifest_path = SumLine::max_length(&manifest.sealed.path);
        let lengths = [
            manifest.length,
            checksums.map_or(0, |found| found.length),
            sums + manifest_path,
            MAX_SIGNATURE_LENGTH,
            longest.len() as u64 + REPORT_SLACK,
            max_record_length(&manifest.sealed, group_count),
        ];
        lengths.iter().map(|length| length.div_ceil(SECTOR)).sum()
    }

    /// The parity for documents of this many sectors. It can stand in for all of them.
    pub fn geometry(job: &Job, parity: Parity, sectors: u64) -> Option<Geometry> {
        Geometry::plan(parity, sectors, parity_memory(job), u64::MAX)
    }

    pub async fn stage(
        job: &Job,
        plan: &Plan,
        work: &Work,
        writer: &SealWriter,
        digester: Digester,
    ) -> Result<SealRecord, Fault> {
        let mut documents = Self { made: Vec::new() };
        documents.add(DocumentKind::PackedManifest, work.manifest.file.try_clone())?;
        if plan.drive.recorded_md5() == Some(plan.survey.md5) {
            documents.add(
                DocumentKind::ManifestChecksums,
                copy_of(plan, DocumentKind::ManifestChecksums),
            )?;
        }
        let folder = tempfile::tempdir().map_err(Fault::temporary)?;
        let sums_path = folder.path().join(DocumentKind::Sums.file_name());
        write_sums(plan, &work.manifest.sealed, &sums_path)?;
        let sums = documents.add(DocumentKind::Sums, File::open(&sums_path))?;
        let key = documents.add_signature(job, plan, &sums_path, sums).await?;

        let now = jiff::Timestamp::now();
        let new_reach = work.geometry.filter(|it| !it.heals_all()).map(|it| it.reach());
        let reach = new_reach.into_iter().chain(work.groups.reach).min();
        let reach = reach.unwrap_or(plan.files.folders.total().bytes);
        let page = report(plan, now, reach, key.as_deref(), work.place);
        documents.add(DocumentKind::Report, file_with(page.as_bytes()))?;

        let mut groups: Vec<_> = work.groups.kept.iter().map(|group| group.number).collect();
        let mut next_number = work.groups.next_number;
        if let Some(of_files) = digester.groups {
            groups.extend(of_files.numbers.clone());
            next_number = of_files.numbers.end;
            blocking(move || of_files.finish()).await?;
        }
        let sectors: u64 = documents.made.iter().map(|(it, _)| it.length.div_ceil(SECTOR)).sum();
        let most_groups = groups.len() as u64 + 1 + sectors / LEAST_GROUP;
        let sectors =
            sectors + max_record_length(&work.manifest.sealed, most_groups).div_ceil(SECTOR);
        let geometry = Self::geometry(job, plan.parity, sectors);
        let own_groups = geometry.map(|geometry| GroupWriter::new(writer, geometry, next_number));
        groups.extend(own_groups.iter().flat_map(|own| own.numbers.clone()));
        let record = SealRecord {
            format: SealRecord::FORMAT,
            sealed_at: format!("{now:.0}"),
            parity: plan.parity,
            manifest: work.manifest.sealed.clone(),
            files: plan.files.digest(),
            holes_hold_data: plan
                .files
                .table
                .any("SELECT 1 FROM files WHERE on_disk IS NOT NULL", [])?,
            key,
            place: work.place,
            documents: documents.made.iter().map(|(document, _)| *document).collect(),
            groups,
        };
        let (writer, place, text) = (writer.clone(), work.place, record.to_text());
        blocking(move || documents.write(&writer, place, &text, own_groups)).await?;
        Ok(record)
    }

    fn add(&mut self, kind: DocumentKind, file: io::Result<File>) -> Result<Sha256, Fault> {
        let measure = || {
            let mut file = file?;
            file.rewind()?;
            let (sha256, length) = (Sha256::of_stream(&file)?, file.metadata()?.len());
            Ok((Document { kind, length, sha256 }, file))
        };
        let (document, file) = measure().map_err(Fault::temporary)?;
        self.made.push((document, file));
        Ok(document.sha256)
    }

    /// Returns the fingerprint of the key, if the sums end up signed.
    async fn add_signature(
        &mut self,
        job: &Job,
        plan: &Plan,
        path: &Path,
        sums: Sha256,
    ) -> Result<Option<String>, Fault> {
        let drive = plan.drive.path().display();
        if let Some(key) = &plan.key {
            job.notice(&format!("signing the sums of {drive} with the key {}", key.fingerprint));
            let (signer, file) = (key.clone(), path.to_owned());
            blocking(move || signer.sign(&file))
                .await
                .map_err(|error| Fault::Job(Stop::new(StopReason::NotSealed, error.to_string())))?;
            self.add(DocumentKind::Signature, File::open(path.with_added_extension("sig")))?;
            return Ok(Some(key.fingerprint.clone()));
        }
        let Some(old) = plan.old.as_ref().filter(|old| old.key.is_some()) else { return Ok(None) };
        if old.document(DocumentKind::Sums).is_some_and(|old| old.sha256 == sums)
            && old.has_intact(&plan.drive.files, DocumentKind::Signature)
        {
            self.add(DocumentKind::Signature, copy_of(plan, DocumentKind::Signature))?;
            return Ok(old.key.clone());
        }
        job.warn(&format!(
            "{drive} was signed and no longer is; seal it with --sign to sign it again"
        ));
        Ok(None)
    }

    fn write(
        self,
        writer: &SealWriter,
        place: Place,
        record: &str,
        mut groups: Option<GroupWriter>,
    ) -> Result<(), Fault> {
        for (Document { kind, sha256, .. }, mut file) in self.made {
            if kind != DocumentKind::ManifestChecksums {
                writer.stage(kind.file_name(), |output| {
                    file.rewind().and_then(|()| io::copy(&mut file, output).map(drop))
                })?;
            }
            if let Some(groups) = &mut groups {
                file.rewind().map_err(Fault::temporary)?;
                add_member(groups, kind.path(place), sha256, file)?;
            }
        }
        writer.stage(RECORD, |output| output.write_all(record.as_bytes()))?;
        let Some(mut groups) = groups else { return Ok(()) };
        add_member(&mut groups, SEAL_RECORD, Sha256::of(record.as_bytes()), record.as_bytes())?;
        groups.finish()
    }
}

fn max_record_length(manifest: &SealedManifest, groups: u64) -> u64 {
    RECORD_BASE + JSON_ESCAPE * SumLine::max_length(&manifest.path) + RECORD_PER_GROUP * groups
}

fn add_member(
    groups: &mut GroupWriter,
    path: &str,
    hash: Sha256,
    mut input: impl Read,
) -> Result<(), Fault> {
    let mut offset = 0;
    loop {
        let mut bytes = Vec::new();
        let length =
            input.by_ref().take(SLAB_LENGTH).read_to_end(&mut bytes).map_err(Fault::temporary)?;
        if length == 0 {
            return Ok(());
        }
        groups.add(path, hash.half(), offset, bytes.into())?;
        groups.flush();
        offset += length as u64;
    }
}

/// The manifest comes first, and the rest by path, so the same files always give the same text.
fn write_sums(plan: &Plan, manifest: &SealedManifest, path: &Path) -> Result<(), Fault> {
    let mut output = BufWriter::new(File::create(path).map_err(Fault::temporary)?);
    let mut write = |sum, path: &str, is_as_imported| {
        let line = SumLine { sum: Sha256(sum), path: path.to_owned(), is_as_imported };
        writeln!(output, "{line}").map_err(Fault::temporary)
    };
    write(manifest.sha256.0, &manifest.path, false)?;
    let query = "SELECT coalesce(spelling, path), sum, on_disk FROM files WHERE path IS NOT NULL ORDER BY path";
    plan.files.table.for_each(query, [], |row| {
        let (path, sum, on_disk): (String, _, Option<_>) = row.try_into()?;
        write(on_disk.unwrap_or(sum), &path, false)?;
        if on_disk.is_some() { write(sum, &path, true) } else { Ok(()) }
    })?;
    output.flush().map_err(Fault::temporary)
}

fn report(
    plan: &Plan,
    sealed_at: jiff::Timestamp,
    reach: u64,
    key: Option<&str>,
    place: Place,
) -> String {
    let Plan { survey, files, parity, .. } = plan;
    let (drive_id, folders) = (&survey.header.drive_id, &files.folders);
    DriveReportPage {
        drive_id,
        manifest_md5: survey.md5,
        folders,
        sealed_at,
        parity: *parity,
        reach,
        key,
        place,
    }
    .to_html()
}

/// A temporary copy of a document that the drive has already.
fn copy_of(plan: &Plan, kind: DocumentKind) -> io::Result<File> {
    let path = kind.path(plan.old.as_ref().map_or(Place::Root, |old| old.place));
    let (mut file, _) = plan.drive.files.open(&mut Cursor::default(), Path::new(path))?;
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut file, &mut copy)?;
    Ok(copy)
}

fn file_with(bytes: &[u8]) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    file.write_all(bytes)?;
    Ok(file)
}
