//! Reads a drive's catalogue beside its manifest.
//!
//! A drive may answer differently each time it is read. So the catalogue is copied off it once, and
//! that copy is used if it has the hash that the manifest gives.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use manifest_core::DrivePath;
use manifest_io::companions::{
    CATALOGUE, CatalogueHeader, CatalogueLine, CatalogueReader, FileLine, NodeLine, Sha256,
};

use super::drive::Drive;
use super::entry::ManifestEntry;
use crate::api::{BlobOutcome, Failure, FailureKind, Fault, JobError, Warning};
use crate::base::disk::system;
use crate::base::records::{pack, unpack};
use crate::drive::layout::partial;
use crate::run::{Database, Reporter};

#[derive(Clone)]
pub(crate) struct Catalogue {
    pub header: CatalogueHeader,
    copy: Arc<File>,
    shown: PathBuf,
}

/// The state of a drive's catalogue.
pub(crate) enum FoundCatalogue {
    /// The manifest names none.
    Absent,
    Whole(Catalogue),
    /// The drive's file has failed, and this one is from the seal.
    Healed(Catalogue, Failure),
    Lost(Failure),
}

impl FoundCatalogue {
    pub fn get(&self) -> Option<&Catalogue> {
        match self {
            Self::Whole(catalogue) | Self::Healed(catalogue, _) => Some(catalogue),
            Self::Absent | Self::Lost(_) => None,
        }
    }

    /// Warns if it is from the seal, and fails the job if it is lost. `consequence` says what that means.
    pub fn report(&self, reporter: &Reporter, consequence: &str) {
        match self {
            Self::Healed(_, failure) => {
                reporter.warn(Warning::CatalogueFromSeal { failure: failure.clone() })
            }
            Self::Lost(failure) => {
                let mut failure = failure.clone();
                failure.message += &format!(", so {consequence}");
                reporter.reject(CATALOGUE, BlobOutcome::Failed(failure));
            }
            Self::Absent | Self::Whole(_) => {}
        }
    }
}

/// Fails the job if a drive has files whose folders and links were lost with an earlier catalogue.
pub(crate) fn report_bare_files(reporter: &Reporter, drive: &Path, header: &CatalogueHeader) {
    if header.bare_files > 0 {
        let message = format!(
            "{} has {} files whose folders and links were lost with an earlier one; they stay \
             private until the sender has prepared their source again",
            drive.display(),
            header.bare_files
        );
        reporter
            .reject(CATALOGUE, BlobOutcome::Failed(Failure::new(FailureKind::Missing, message)));
    }
}

type Lines = Box<dyn Iterator<Item = io::Result<CatalogueLine>>>;

impl Catalogue {
    /// Enough for some hundred million files.
    pub const MAX_LENGTH: u64 = 8 << 30;

    /// A copy of the drive's file, if that has this hash. After a crash it may still have its
    /// partial name.
    pub fn copy_off(drive: &Drive, hash: Sha256) -> Result<File, Fault> {
        copy_if_intact(drive, CATALOGUE, hash)
            .or_else(|fault| copy_if_intact(drive, &partial(CATALOGUE), hash).map_err(|_| fault))
    }

    /// `copy` has been found to have the manifest's hash.
    pub fn new(drive: &Drive, copy: File) -> Result<Self, JobError> {
        Self::in_file(drive.path_of(CATALOGUE), copy)
    }

    /// The drive's number in its shipment, unless it is all of that.
    pub fn number_among_others(&self) -> Option<u32> {
        let shipment = self
            .header
            .shipment
            .as_ref()
            .filter(|it| it.drives.len() > 1 || it.left_work().is_some())?;
        Some(shipment.drive_with(self.header.drive?)?.number)
    }

    pub fn in_file(shown: PathBuf, file: File) -> Result<Self, JobError> {
        let mut catalogue =
            Self { header: CatalogueHeader::default(), copy: Arc::new(file), shown };
        (catalogue.header, _) = catalogue.open()?;
        Ok(catalogue)
    }

    /// Its bytes.
    pub fn reader(&self) -> impl Read + use<> {
        system::reader(self.copy.clone())
    }

    /// Its links and folders.
    pub fn nodes(
        &self,
    ) -> Result<impl Iterator<Item = Result<NodeLine, JobError>> + use<'_>, JobError> {
        Ok(self.open()?.1.map_while(|line| match line {
            Ok(CatalogueLine::Node(node)) => Some(Ok(node)),
            Ok(_) => None,
            Err(error) => Some(Err(self.invalid(&error))),
        }))
    }

    pub fn lines(
        &self,
    ) -> Result<impl Iterator<Item = Result<CatalogueLine, JobError>> + use<'_>, JobError> {
        Ok(self.open()?.1.map(|line| line.map_err(|error| self.invalid(&error))))
    }

    fn open(&self) -> Result<(CatalogueHeader, Lines), JobError> {
        let (header, lines) =
            CatalogueReader::new(self.reader()).map_err(|error| self.invalid(&error))?;
        Ok((header, Box::new(lines)))
    }

    pub fn invalid(&self, cause: &impl ToString) -> JobError {
        JobError::InvalidCatalogue { catalogue: self.shown.clone(), cause: cause.to_string() }
    }
}

impl Drive {
    /// Its catalogue, if that is whole.
    pub(crate) fn own_catalogue(&self) -> Option<Catalogue> {
        let copy = Catalogue::copy_off(self, self.catalogue_hash().ok()??).ok()?;
        Catalogue::new(self, copy).ok()
    }
}

fn copy_if_intact(drive: &Drive, path: &str, hash: Sha256) -> Result<File, Fault> {
    let shown = drive.path_of(path);
    let unreadable = |error| Failure::io(&shown, &error);
    let file = drive.files.file(path).map_err(unreadable)?;
    let length = file.metadata().map_err(unreadable)?.len();
    let copy = tempfile::tempfile().map_err(Fault::temporary)?;
    let damaged = || Failure::new(FailureKind::Damaged, format!("{} is damaged", shown.display()));
    if length > Catalogue::MAX_LENGTH {
        return Err(damaged().into());
    }
    match Sha256::of_copy(file.take(length), &copy) {
        Ok(found) if found == hash => Ok(copy),
        Ok(_) => Err(damaged().into()),
        Err(error) if system::is_full(&error) => Err(Fault::temporary(error)),
        Err(error) => Err(unreadable(error).into()),
    }
}

/// Gives each entry of a manifest its line of the catalogue, if there is one.
pub(crate) fn described<E: Iterator<Item = Result<ManifestEntry, JobError>>>(
    entries: E,
    catalogue: Option<&Catalogue>,
) -> Result<impl Iterator<Item = Result<ManifestEntry, JobError>> + use<E>, JobError> {
    let mut lines = catalogue.map(FileLines::of).transpose()?;
    Ok(entries.map(move |entry| {
        let mut entry = entry?;
        if let Some(lines) = &mut lines
            && let Some(line) = lines.take(&entry.blob.file)?
        {
            (entry.source, entry.facts) = (Some(line.source), line.facts);
            (entry.history, entry.stamp) = (line.history, line.stamp);
        }
        Ok(entry)
    }))
}

/// The lines come in the manifest's order, unless somebody has edited that. Those that are passed
/// over on the way to an entry's line are then kept in a table.
struct FileLines {
    catalogue: Catalogue,
    rest: Lines,
    passed: Option<Database>,
}

impl FileLines {
    fn of(catalogue: &Catalogue) -> Result<Self, JobError> {
        Ok(Self { catalogue: catalogue.clone(), rest: catalogue.open()?.1, passed: None })
    }

    fn take(&mut self, file: &DrivePath) -> Result<Option<FileLine>, Fault> {
        if let Some(passed) = &self.passed
            && let Some(line) =
                passed.row("SELECT line FROM lines WHERE file = ?", [file.as_str()], unpack)?
        {
            return Ok(Some(line));
        }
        for line in self.rest.by_ref() {
            let CatalogueLine::File(line) = line.map_err(|error| self.catalogue.invalid(&error))?
            else {
                continue;
            };
            if line.file == *file {
                return Ok(Some(line));
            }
            let passed = match &mut self.passed {
                Some(passed) => passed,
                unmade => unmade.insert(Database::temporary(
                    "CREATE TABLE lines (file TEXT PRIMARY KEY, line BLOB)",
                )?),
            };
            passed.write("REPLACE INTO lines VALUES (?, ?)", (line.file.as_str(), pack(&line)?))?;
        }
        Ok(None)
    }
}
