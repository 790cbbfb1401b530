//! Makes the seal's documents and its record, and stages them with their parity.
//!
//! They are written anew by every seal. So they get a group of their own, and the groups of the
//! files can stay.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use manifest_io::companions::{
    CATALOGUE, CHECKSUMS, Document, DocumentKind, Place, SealRecord, SealedManifest, Sha256,
    SumLine,
};
use tempfile::TempPath;

use super::digest::{Digester, GroupWriter};
use super::handover;
use super::sizes::{LEAST_GROUP, document_geometry, max_entry_length, max_record_length};
use super::subject::Subject;
use super::workload::Workload;
use crate::api::{Fault, JobError, Notice, Warning};
use crate::base::disk::SECTOR;
use crate::base::threads::blocking;
use crate::drive::SEAL_RECORD;
use crate::drive::read::{check_document, has_intact, recorded_md5};
use crate::drive::write::SealWriter;
use crate::run::pipeline::{PathMatcher, SLAB_LENGTH};
use crate::run::{Job, Reporter};
use crate::seal::read::Healer;

/// The name of the record in the staging folder.
pub(super) const RECORD: &str = "seal.json";

/// The documents that are made so far, each in a temporary file.
pub(super) struct Documents {
    made: Vec<(Document, Content)>,
    place: Place,
}

enum Content {
    Open(File),
    /// A drive may have more histories than a process may have open files.
    Closed(Arc<TempPath>),
}

impl Documents {
    pub async fn stage(
        job: &Job,
        subject: &Subject,
        work: &Workload,
        writer: &SealWriter,
        digester: Digester,
    ) -> Result<SealRecord, Fault> {
        let mut documents = Self { made: Vec::new(), place: work.place };
        documents.add(DocumentKind::PackedManifest, work.manifest.file.try_clone())?;
        if recorded_md5(&subject.drive.files) == Some(subject.survey.md5) {
            documents
                .add(DocumentKind::ManifestChecksums, copy_of(&subject.drive.files, CHECKSUMS))?;
        }
        let catalogue = subject
            .catalogue
            .as_ref()
            .map(|it| documents.add(DocumentKind::Catalogue, file_with(it.reader())));
        let catalogue = catalogue.transpose()?;
        documents.carry_unknown(job, subject)?;
        let folder = tempfile::tempdir().map_err(Fault::temporary)?;
        let sums_path = folder.path().join(DocumentKind::Sums.file_name());
        write_sums(subject, &work.manifest.sealed, catalogue, &sums_path)?;
        let sums = documents.add(DocumentKind::Sums, File::open(&sums_path))?;
        let key = documents.add_signature(&job.reporter, subject, &sums_path, sums).await?;

        let now = jiff::Timestamp::now();
        let new_reach = work.fit.geometry.filter(|it| !it.heals_all()).map(|it| it.reach());
        let reach = new_reach.into_iter().chain(work.groups.reach).min();
        let reach = reach.unwrap_or(subject.files.folders.total().bytes);
        let page = subject.report_page(now, reach, key.as_deref(), work.place);
        documents.add(DocumentKind::Report, file_with(page.as_bytes()))?;

        let made = handover::make(job, subject, &work.manifest.sealed, now)?;
        documents.made.extend(made.into_iter().map(|it| (it.document, Content::Closed(it.file))));

        let mut groups: Vec<_> = work.groups.kept.iter().map(|group| group.number).collect();
        let mut next_number = work.groups.next_number;
        if let Some(of_files) = digester.groups {
            groups.extend(of_files.numbers.clone());
            next_number = of_files.numbers.end;
            blocking(move || of_files.finish()).await?;
        }
        let sectors: u64 = documents.made.iter().map(|(it, _)| it.length.div_ceil(SECTOR)).sum();
        let most_groups = groups.len() as u64 + 1 + sectors / LEAST_GROUP;
        let further =
            documents.made.iter().map(|(it, _)| it).filter(|it| it.known_kind().is_none());
        let record_length = max_record_length(&work.manifest.sealed, most_groups)
            + further.map(max_entry_length).sum::<u64>();
        let sectors = sectors + record_length.div_ceil(SECTOR);
        let geometry = document_geometry(job.options.memory, subject.parity, sectors);
        let own_groups = geometry
            .map(|geometry| GroupWriter::new(writer, geometry, next_number, work.groups.drive));
        groups.extend(own_groups.iter().flat_map(|own| own.numbers.clone()));
        let record = SealRecord {
            format: SealRecord::FORMAT,
            read_features: Vec::new(),
            write_features: SealRecord::write_features_of(subject.handover),
            drive: Some(work.groups.drive),
            sealed_at: format!("{now:.0}"),
            parity: subject.parity,
            manifest: work.manifest.sealed.clone(),
            files: subject.files.digest(),
            holes_hold_data: subject
                .files
                .table
                .any("SELECT 1 FROM files WHERE on_disk IS NOT NULL", [])?,
            key,
            place: work.place,
            documents: documents.made.iter().map(|(document, _)| document.clone()).collect(),
            groups,
        };
        let (writer, text) = (writer.clone(), record.to_text());
        if text.len() as u64 > SealRecord::MAX_LENGTH {
            let (drive, why) = (subject.drive.path().to_owned(), "they have too many files".into());
            return Err(
                JobError::CannotHandOver { drive, what: "carry its histories on", why }.into()
            );
        }
        blocking(move || documents.write(&writer, &text, own_groups)).await?;
        Ok(record)
    }

    fn add(&mut self, kind: DocumentKind, file: io::Result<File>) -> Result<Sha256, Fault> {
        let measure = || {
            let mut file = file?;
            file.rewind()?;
            let (sha256, length) = (Sha256::of_stream(&file)?, file.metadata()?.len());
            let (kind, path) = (kind.name().to_owned(), kind.path(self.place).to_owned());
            Ok((Document { kind, path, length, sha256 }, file))
        };
        let (document, file) = measure().map_err(Fault::temporary)?;
        let sha256 = document.sha256;
        self.made.push((document, Content::Open(file)));
        Ok(sha256)
    }

    /// Takes over the old seal's documents of kinds that only a later release knows.
    fn carry_unknown(&mut self, job: &Job, subject: &Subject) -> Result<(), Fault> {
        let (Some(old), files) = (&subject.old, &subject.drive.files) else { return Ok(()) };
        for document in old.documents.iter().filter(|it| it.is_unknown()) {
            let file = match check_document(files, document) {
                Ok(()) => Some(copy_of(files, &document.path).map_err(Fault::temporary)?),
                Err(_) => Healer::new(&job.workers, files, old.drive).document(document)?,
            };
            match file {
                Some(file) => self.made.push((document.clone(), Content::Open(file))),
                None => job
                    .reporter
                    .warn(Warning::DocumentDropped { file: subject.drive.path_of(&document.path) }),
            }
        }
        Ok(())
    }

    /// Returns the fingerprint of the key, if the sums end up signed.
    async fn add_signature(
        &mut self,
        reporter: &Reporter,
        subject: &Subject,
        path: &Path,
        sums: Sha256,
    ) -> Result<Option<String>, Fault> {
        let drive = subject.drive.path().to_owned();
        if let Some(key) = &subject.key {
            reporter.notice(Notice::Signing { drive, key: key.fingerprint.clone() });
            let (signer, file) = (key.clone(), path.to_owned());
            blocking(move || signer.sign(&file)).await?;
            self.add(DocumentKind::Signature, File::open(path.with_added_extension("sig")))?;
            return Ok(Some(key.fingerprint.clone()));
        }
        let Some(old) = subject.old.as_ref().filter(|old| old.key.is_some()) else {
            return Ok(None);
        };
        if old.document(DocumentKind::Sums).is_some_and(|old| old.sha256 == sums)
            && has_intact(old, &subject.drive.files, DocumentKind::Signature)
        {
            self.add(
                DocumentKind::Signature,
                copy_of(&subject.drive.files, DocumentKind::Signature.path(old.place)),
            )?;
            return Ok(old.key.clone());
        }
        reporter.warn(Warning::SignatureDropped { drive });
        Ok(None)
    }

    fn write(
        self,
        writer: &SealWriter,
        record: &str,
        mut groups: Option<GroupWriter>,
    ) -> Result<(), Fault> {
        for (document, content) in self.made {
            let mut file = match &content {
                Content::Open(file) => file.try_clone(),
                Content::Closed(path) => File::open(&**path),
            }
            .map_err(Fault::temporary)?;
            if !document.goes_with_the_manifest() {
                writer.stage(&document.unique_name(), |output| {
                    file.rewind().and_then(|()| io::copy(&mut file, output).map(drop))
                })?;
            }
            if let Some(groups) = &mut groups {
                file.rewind().map_err(Fault::temporary)?;
                add_member(groups, &document.path, document.sha256, file)?;
            }
        }
        writer.stage(RECORD, |output| output.write_all(record.as_bytes()))?;
        let Some(mut groups) = groups else { return Ok(()) };
        add_member(&mut groups, SEAL_RECORD, Sha256::of(record.as_bytes()), record.as_bytes())?;
        groups.finish()
    }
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

/// The manifest and its catalogue come first, and the rest by path, so the same files always give
/// the same text.
fn write_sums(
    subject: &Subject,
    manifest: &SealedManifest,
    catalogue: Option<Sha256>,
    path: &Path,
) -> Result<(), Fault> {
    let mut output = BufWriter::new(File::create(path).map_err(Fault::temporary)?);
    let mut write = |sum, path: &str, is_as_imported| {
        let line = SumLine { sum: Sha256(sum), path: path.to_owned(), is_as_imported };
        writeln!(output, "{line}").map_err(Fault::temporary)
    };
    write(manifest.sha256.0, &manifest.path, false)?;
    if let Some(Sha256(sum)) = catalogue {
        write(sum, CATALOGUE, false)?;
    }
    let query = "SELECT coalesce(spelling, path), sum, on_disk FROM files WHERE path IS NOT NULL ORDER BY path";
    subject.files.table.for_each(query, [], |row| {
        let (path, sum, on_disk): (String, _, Option<_>) = row.try_into()?;
        write(on_disk.unwrap_or(sum), &path, false)?;
        if on_disk.is_some() { write(sum, &path, true) } else { Ok(()) }
    })?;
    output.flush().map_err(Fault::temporary)
}

/// A temporary copy of a document that the drive has already.
fn copy_of(files: &PathMatcher, path: &str) -> io::Result<File> {
    file_with(files.file(path)?)
}

fn file_with(mut content: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut content, &mut file)?;
    Ok(file)
}
