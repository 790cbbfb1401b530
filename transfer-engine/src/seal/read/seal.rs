//! A seal on a drive: whether it is that of the drive's manifest, and the state of its own files.

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::Arc;

use manifest_io::companions::{Document, DocumentKind, HandoverKind, RecordError, SealRecord};
use manifest_io::mhl;

use super::healer::Healer;
use crate::api::{Failure, Fault};
use crate::drive::read::{Drive, NoRecord, check_document, has_seal, is_marked_stale, read_record};
use crate::drive::{PARITY_FOLDER, SEAL_RECORD};
use crate::run::Job;
use crate::run::pipeline::{PathMatcher, Workers};
use crate::seal::parity::GroupFolder;

pub(crate) struct DriveSeal {
    files: Arc<PathMatcher>,
    pub healer: Healer,
    /// `None` if it is lost for good. The parity can still heal blobs.
    pub record: Option<SealRecord>,
}

pub(super) enum FoundSeal {
    Nothing,
    /// The text names what it has that this release does not know.
    Newer(String),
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

impl DriveSeal {
    /// The seal, which is taken for current unless it is marked as stale.
    pub(super) fn find(workers: &Workers, drive: &Drive) -> Result<FoundSeal, Fault> {
        if !has_seal(&drive.files.tree) {
            return Ok(FoundSeal::Nothing);
        }
        let healer = |tag| Healer::new(workers, &drive.files, tag);
        let record = match read_record(&drive.files) {
            Err(NoRecord::Newer(needs)) => return Ok(FoundSeal::Newer(needs)),
            _ if is_marked_stale(&drive.files.tree) => return Ok(FoundSeal::Stale(healer(None))),
            Ok(record) => Some(record),
            Err(NoRecord::Lost(_)) => match healed_record(&healer(None))?.map(|(record, _)| record)
            {
                Some(Err(RecordError::Newer(needs))) => return Ok(FoundSeal::Newer(needs)),
                healed => healed.and_then(Result::ok),
            },
        };
        let healer = healer(record.as_ref().and_then(|record| record.drive));
        Ok(FoundSeal::Current(Box::new(Self { files: drive.files.clone(), healer, record })))
    }

    /// A document as it was written, from the drive or else from the parity.
    pub fn open_document(&self, kind: DocumentKind) -> Result<Option<File>, Fault> {
        let Some(record) = &self.record else { return Ok(None) };
        let Some(document) = record.document(kind) else { return Ok(None) };
        if check_document(&self.files, document).is_ok()
            && let Ok(file) = self.files.file(&document.path)
        {
            return Ok(Some(file));
        }
        self.healer.document(document)
    }

    /// What is wrong with the record and the documents.
    pub fn damaged_documents(&self) -> Result<Vec<SealDamage>, Fault> {
        let mut damage = Vec::new();
        if let Err(NoRecord::Lost(failure)) = read_record(&self.files) {
            let healed =
                healed_record(&self.healer)?.and_then(|(record, file)| record.ok().map(|_| file));
            damage.push(SealDamage {
                path: SEAL_RECORD.into(),
                failure,
                healed,
                can_be_remade: false,
            });
        }
        let Some(record) = &self.record else { return Ok(damage) };
        // The catalogue goes by the manifest's hash of it, with or without a seal.
        let is_catalogue =
            |document: &Document| document.known_kind() == Some(DocumentKind::Catalogue);
        for document in record.documents.iter().filter(|it| !is_catalogue(it)) {
            if let Err(failure) = check_document(&self.files, document) {
                if self.is_longer_chain(document)? {
                    continue;
                }
                damage.push(SealDamage {
                    path: document.path.clone(),
                    failure,
                    healed: self.healer.document(document)?,
                    can_be_remade: can_be_remade(document),
                });
            }
        }
        Ok(damage)
    }

    /// Whoever checks a drive with an MHL tool adds a generation to its history, which is no damage.
    fn is_longer_chain(&self, document: &Document) -> Result<bool, Fault> {
        let links = |file: Option<File>| mhl::read_chain(file?).ok();
        if document.file_name() == mhl::CHAIN
            && let Some(found) = links(self.files.file(&document.path).ok())
            && let Some(sealed) = links(self.healer.document(document)?)
        {
            return Ok(found.len() > sealed.len() && found.starts_with(&sealed));
        }
        Ok(false)
    }

    pub fn groups(&self) -> GroupFolder {
        GroupFolder::new(&self.files, PARITY_FOLDER, self.record.as_ref().and_then(|it| it.drive))
    }

    /// What is wrong with the parity, all of which is read.
    pub async fn damaged_parity(&self, job: &Job) -> Vec<SealDamage> {
        let mut damage = Vec::new();
        let groups = self.record.iter().flat_map(|record| &record.groups);
        for &number in groups.take_while(|_| !job.reporter.is_halted()) {
            let folder = self.groups();
            let check = move || folder.check(number);
            for (path, failure) in job.workers.between_reads(check).await {
                damage.push(SealDamage { path, failure, healed: None, can_be_remade: true });
            }
        }
        damage
    }
}

fn can_be_remade(document: &Document) -> bool {
    match document.known_kind() {
        Some(kind) => kind != DocumentKind::Signature && !document.goes_with_the_manifest(),
        None => matches!(document.handover_kind(), Some(HandoverKind::Bag | HandoverKind::History)),
    }
}

/// What the parity has of the record, and a file with those bytes.
type HealedRecord = (Result<SealRecord, RecordError>, File);

fn healed_record(healer: &Healer) -> Result<Option<HealedRecord>, Fault> {
    let Some(mut copy) = healer.copy(SEAL_RECORD, SealRecord::MAX_LENGTH)? else { return Ok(None) };
    let mut bytes = Vec::new();
    copy.read_to_end(&mut bytes).map_err(Fault::temporary)?;
    copy.rewind().map_err(Fault::temporary)?;
    Ok(Some((SealRecord::parse(&bytes), copy)))
}
