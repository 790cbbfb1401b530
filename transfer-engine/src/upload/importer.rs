//! What the blobs of an import share, and what each has of its own.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;

use manifest_core::{Attributes, Blob, BlobPath, Content, Disposition, Extent};
use manifest_io::Effect;
use manifest_io::companions::{DriveKey, FileFacts, History, ShipmentId};

use super::claims::Claims;
use super::containers::Containers;
use super::hard_links::HardLinks;
use crate::api::{BlobReport, Fault};
use crate::base::name_locks::NameLocks;
use crate::drive::read::{ChosenNodes, FoundCatalogue, ManifestEntry, SideFailure};
use crate::run::client::{Owners, Store, Wanted, first_choice};
use crate::run::{Job, Progress};
use crate::seal::read::BlobReader;

/// What an import does with a blob whose bytes are in the store.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum IfIdentical {
    /// It applies the disposition, as the format says.
    Write,
    Skip,
}

/// What gives a drive's versions their ids.
#[derive(Clone, Copy)]
pub(crate) struct DriveInShipment {
    pub key: DriveKey,
    pub shipment: Option<ShipmentId>,
    /// Without its catalogue, nobody knows which version an entry that overwrites was meant for.
    has_lost_catalogue: bool,
}

impl DriveInShipment {
    pub fn new(key: DriveKey, catalogue: &FoundCatalogue) -> Self {
        let shipment = catalogue.get().and_then(|it| Some(it.header.shipment.as_ref()?.id));
        Self { key, shipment, has_lost_catalogue: matches!(catalogue, FoundCatalogue::Lost(_)) }
    }
}

pub(crate) struct Importer<'a> {
    pub(super) drive: DriveInShipment,
    pub(super) job: &'a Job,
    pub(super) store: &'a Rc<Store>,
    pub nodes: &'a ChosenNodes,
    pub hard_links: &'a HardLinks,
    pub claims: Claims,
    pub(super) disposition: Option<Disposition>,
    pub if_identical: IfIdentical,
    pub owners: Owners,
    pub(super) has_warned_of_duplicates: Cell<bool>,
    pub(super) has_warned_of_hidden_blobs: Cell<bool>,
    pub(super) containers: Containers,
    pub(super) name_locks: NameLocks,
}

/// Where a blob's bytes and attributes come from.
pub(crate) struct BlobSource<'a> {
    pub reader: &'a BlobReader<'a>,
    pub attributes: Result<Attributes, SideFailure>,
    pub facts: &'a FileFacts,
}

/// What a log says of an earlier, failed import of a blob.
pub(crate) struct LoggedAttempt {
    pub name: BlobPath,
    pub disposition: Option<Disposition>,
    /// The bytes that were staged, in order.
    pub staged: Vec<Range<u64>>,
}

/// What the log needs to know beyond the outcome.
#[derive(Default)]
pub(crate) struct ImportDetails {
    pub disposition: Disposition,
    pub name: Option<BlobPath>,
    pub effect: Option<Effect>,
    /// A blob in the way that has the same bytes.
    pub duplicate_of: Option<BlobPath>,
    pub damaged: Vec<Extent>,
    pub staged: Vec<Range<u64>>,
    pub side_failure: Option<SideFailure>,
}

/// One blob on its way.
pub(super) struct BlobImport<'a> {
    pub importer: &'a Importer<'a>,
    pub index: u64,
    pub priority: u64,
    pub blob: &'a Blob,
    /// The blob's hashes, which are computed first if the manifest has none.
    pub content: Cow<'a, Content>,
    pub reader: &'a BlobReader<'a>,
    pub wanted: Wanted<'a>,
    pub history: &'a History,
    /// The names under which it has found a blob that is none of its versions.
    pub taken_names: RefCell<HashSet<BlobPath>>,
    pub disposition: Disposition,
    pub logged_attempt: Option<Box<LoggedAttempt>>,
    pub progress: &'a Progress<'a>,
    pub details: RefCell<ImportDetails>,
}

impl<'a> Importer<'a> {
    pub fn new(
        job: &'a Job,
        store: &'a Rc<Store>,
        drive: DriveInShipment,
        nodes: &'a ChosenNodes,
        hard_links: &'a HardLinks,
        claims: Claims,
        disposition: Option<Disposition>,
    ) -> Self {
        Self {
            job,
            store,
            drive,
            nodes,
            hard_links,
            claims,
            disposition,
            owners: Owners::Dropped,
            if_identical: IfIdentical::Write,
            has_warned_of_duplicates: Cell::new(false),
            has_warned_of_hidden_blobs: Cell::new(false),
            containers: Containers::default(),
            name_locks: NameLocks::default(),
        }
    }

    /// An entry that overwrites only the versions that it follows keeps any other blob, as `rename` does.
    pub(super) fn disposition_of(&self, entry: &ManifestEntry) -> Disposition {
        let is_implied = entry.history.implies_overwrite || self.drive.has_lost_catalogue;
        let listed =
            entry.blob.disposition.filter(|&it| !(is_implied && it == Disposition::Overwrite));
        self.disposition.or(listed).unwrap_or_default()
    }

    /// What the log needs to know of a blob that this run did not finish.
    pub fn details_of_unfinished(&self, entry: &ManifestEntry) -> Result<ImportDetails, Fault> {
        let disposition = self.disposition_of(entry);
        let name = match first_choice(&entry.blob) {
            Ok(wanted) => self.claims.claim_of(entry.index, &wanted)?.map(|claim| claim.name),
            Err(_) => None,
        };
        Ok(ImportDetails { disposition, name, ..ImportDetails::default() })
    }

    /// Where a blob that has arrived lies in a local store, if not under its name.
    pub fn place_of(&self, report: &BlobReport, details: &ImportDetails) -> Option<String> {
        if !report.has_arrived() {
            return None;
        }
        Some(self.store.backend.unusual_place(details.name.as_ref()?)?.display().to_string())
    }
}
