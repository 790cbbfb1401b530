//! A seal on a drive: whether it is that of the drive's manifest, and the state of its own files.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use std::sync::Arc;

use super::healer::Healer;
use crate::disk::Cursor;
use crate::drive::{
    Document, DocumentKind, Drive, PARITY_FOLDER, RecordError, SEAL_RECORD, SealRecord, has_seal,
    is_marked_stale,
};
use crate::job::{Failure, Fault};
use crate::parity::StoredGroup;
use crate::pipeline::PathMatcher;
use crate::run::Job;
use crate::sha256::Sha256;
use crate::shell::quoted;

/// No drive has so many files that a document would be longer.
const MAX_DOCUMENT_LENGTH: u64 = 64 << 30;

pub(crate) struct DriveSeal {
    files: Arc<PathMatcher>,
    pub healer: Healer,
    /// `None` if it is lost for good. The parity can still heal blobs.
    pub record: Option<SealRecord>,
}

pub(super) enum Found {
    Nothing,
    Newer(u32),
    /// It was made for another manifest. Its parity still heals the files that it covers.
    Stale(Healer),
    Current(Box<DriveSeal>),
}

/// A file of the seal that is not as it was written.
pub(crate) struct SealDamage {
    pub path: String,
    pub failure: Failure,
    /// Its bytes, if the parity has them.
    pub healed: Option<File>,
    /// Whether sealing again would make it anew, which takes no key and nothing but the drive.
    pub can_be_remade: bool,
}

pub(crate) fn stale_warning(drive: &Path) -> String {
    format!(
        "the seal of {} is stale, since the manifest has changed or a job did not end; it proves nothing, and heals \
         only the files that it was made for, until you run `drivelift seal {}`, with --sign if it \
         was signed",
        drive.display(),
        quoted(drive)
    )
}

impl DriveSeal {
    /// The seal, which is taken for current unless it is marked as stale.
    pub(super) fn find(job: &Job, drive: &Drive) -> Result<Found, Fault> {
        if !has_seal(&drive.files.tree) {
            return Ok(Found::Nothing);
        }
        let healer = Healer::new(job, drive);
        let record = match SealRecord::read(&drive.files) {
            Err(RecordError::Newer(format)) => return Ok(Found::Newer(format)),
            _ if is_marked_stale(&drive.files.tree) => return Ok(Found::Stale(healer)),
            Ok(record) => Some(record),
            Err(RecordError::Lost(_)) => healed_record(&healer)?.map(|(record, _)| record),
        };
        Ok(Found::Current(Box::new(Self { files: drive.files.clone(), healer, record })))
    }

    /// A document as it was written, from the drive or else from the parity.
    pub fn open_document(&self, kind: DocumentKind) -> Result<Option<File>, Fault> {
        let Some(record) = &self.record else { return Ok(None) };
        let Some(document) = record.document(kind) else { return Ok(None) };
        let path = Path::new(kind.path(record.place));
        if record.check(&self.files, document).is_ok()
            && let Ok((file, _)) = self.files.open(&mut Cursor::default(), path)
        {
            return Ok(Some(file));
        }
        self.heal(record, document)
    }

    fn heal(&self, record: &SealRecord, document: &Document) -> Result<Option<File>, Fault> {
        let limit = document.length.min(MAX_DOCUMENT_LENGTH);
        let Some(mut copy) = self.healer.copy(document.kind.path(record.place), limit)? else {
            return Ok(None);
        };
        let hash = Sha256::of_stream(&copy).map_err(Fault::temporary)?;
        copy.rewind().map_err(Fault::temporary)?;
        Ok(if hash == document.sha256 { Some(copy) } else { None })
    }

    /// What is wrong with the record and the documents.
    pub fn damaged_documents(&self) -> Result<Vec<SealDamage>, Fault> {
        let mut damage = Vec::new();
        if let Err(RecordError::Lost(failure)) = SealRecord::read(&self.files) {
            let healed = healed_record(&self.healer)?.map(|(_, file)| file);
            damage.push(SealDamage {
                path: SEAL_RECORD.into(),
                failure,
                healed,
                can_be_remade: false,
            });
        }
        let Some(record) = &self.record else { return Ok(damage) };
        for document in &record.documents {
            if let Err(failure) = record.check(&self.files, document) {
                damage.push(SealDamage {
                    path: document.kind.path(record.place).into(),
                    failure,
                    healed: self.heal(record, document)?,
                    can_be_remade: !matches!(
                        document.kind,
                        DocumentKind::Signature | DocumentKind::ManifestChecksums
                    ),
                });
            }
        }
        Ok(damage)
    }

    /// What is wrong with the parity, all of which is read.
    pub async fn damaged_parity(&self, job: &Job) -> Vec<SealDamage> {
        let mut damage = Vec::new();
        let groups = self.record.iter().flat_map(|record| &record.groups);
        for &number in groups.take_while(|_| !job.is_halted()) {
            let files = self.files.clone();
            let check = move || StoredGroup::check(&files, PARITY_FOLDER, number);
            for (path, failure) in job.workers.between_reads(check).await {
                damage.push(SealDamage { path, failure, healed: None, can_be_remade: true });
            }
        }
        damage
    }
}

fn healed_record(healer: &Healer) -> Result<Option<(SealRecord, File)>, Fault> {
    let Some(mut copy) = healer.copy(SEAL_RECORD, SealRecord::MAX_LENGTH)? else { return Ok(None) };
    let mut bytes = Vec::new();
    copy.read_to_end(&mut bytes).map_err(Fault::temporary)?;
    copy.rewind().map_err(Fault::temporary)?;
    Ok(SealRecord::parse(&bytes, Path::new(SEAL_RECORD)).ok().map(|record| (record, copy)))
}
