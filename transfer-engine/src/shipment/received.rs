//! The shipments of the drives that a job reads.

use std::rc::Rc;

use manifest_core::Node;
use manifest_io::companions::{Contents, DriveKey, History, NodeLine, VersionId};

use super::account::Account;
use super::gather::{Depth, gather};
use super::in_store::{Check, has_version};
use super::known::{Shipment, report_of};
use super::versions::Version;
use crate::api::{BlobOutcome, Fault, JobError, ShipmentReport};
use crate::drive::read::{Catalogue, Drive, FoundCatalogue, ManifestEntry};
use crate::run::client::{Store, identity};
use crate::run::{Job, Reporter};
use crate::seal::read::OpenDrive;

pub(crate) struct Received {
    /// Only those that are more than one whole drive.
    pub shipments: Vec<Shipment>,
    /// The key of each of the job's drives.
    pub keys: Vec<DriveKey>,
}

impl Received {
    pub fn of(
        reporter: &Reporter,
        drives: &[OpenDrive],
        catalogues: &[FoundCatalogue],
    ) -> Result<Self, JobError> {
        let (mut keys, mut groups) = (Vec::new(), Vec::<Vec<Account>>::new());
        for (open, catalogue) in drives.iter().zip(catalogues) {
            let account = Account::of_drive(open, catalogue.get())?;
            keys.extend(account.key());
            if account.shipment().is_none() {
                continue;
            }
            let is_akin =
                |group: &mut Vec<Account>| group.iter().any(|it| !it.is_foreign_to(&account));
            let mut group: Vec<_> = groups.extract_if(.., is_akin).flatten().collect();
            group.push(account);
            groups.push(group);
        }
        let mut shipments = Vec::new();
        for group in groups {
            let mut headers = group.iter().filter_map(Account::shipment);
            if headers.clone().any(|header| header.tells_of_others()) {
                shipments.push(gather(reporter, &group, Depth::Files)?);
            } else if headers.any(|header| header.left_work().is_some()) {
                shipments.push(gather(reporter, &group, Depth::Drives)?);
            }
        }
        Ok(Self { shipments, keys })
    }

    /// What the catalogues say has become of an entry of the drive with this index: it has been
    /// deleted, or another of the job's drives has a version that follows it.
    pub fn fate_of(
        &self,
        drive: usize,
        entry: &ManifestEntry,
    ) -> Result<Option<BlobOutcome>, Fault> {
        let Some(shipment) = self.shipment_of(drive) else { return Ok(None) };
        let Some(contents) = Contents::of(&entry.blob) else { return Ok(None) };
        let id = VersionId::of_file(self.keys[drive], contents.digest);
        let name = identity(&entry.blob.path, entry.blob.snapshot.as_ref());
        let first = entry.history.first.unwrap_or(id);
        let versions = shipment.versions.all_of(&name, entry.history.rank, first)?;
        let follower = versions.first().filter(|newest| newest.line.history.has_ancestor(id));
        Ok(follower.and_then(|follower| self.fate_by(shipment, follower, &entry.history)))
    }

    /// Like [`Received::fate_of`], for a link or a folder.
    pub fn fate_of_node(
        &self,
        drive: usize,
        line: &NodeLine,
    ) -> Result<Option<BlobOutcome>, Fault> {
        let Some(shipment) = self.shipment_of(drive) else { return Ok(None) };
        let (Node { path, .. }, first) = (&line.node, Shipment::first_of_node(line.source));
        let versions = shipment.versions.all_of(path.as_str(), line.history.rank, first)?;
        let follower = versions.first().filter(|newest| newest.line.source == line.source);
        Ok(follower.and_then(|follower| self.fate_by(shipment, follower, &line.history)))
    }

    fn fate_by(
        &self,
        shipment: &Shipment,
        follower: &Version,
        own: &History,
    ) -> Option<BlobOutcome> {
        if follower.line.history.listed_at <= own.listed_at {
            None
        } else if follower.line.is_gone {
            Some(BlobOutcome::Gone)
        } else {
            let is_given = self.keys.contains(&shipment.drive(follower.line.drive)?.key);
            is_given.then_some(BlobOutcome::Superseded)
        }
    }

    /// The index of the job's drive that has the latest news of a shipment.
    pub fn newest_drive_of(&self, shipment: &Shipment) -> Option<usize> {
        let header = shipment.header.borrow();
        let revision = |key: &DriveKey| Some(header.drive_with(*key)?.revision);
        let revisions =
            self.keys.iter().enumerate().filter_map(|(index, key)| Some((revision(key)?, index)));
        Some(revisions.max()?.1)
    }

    fn shipment_of(&self, drive: usize) -> Option<&Shipment> {
        self.shipments.iter().find(|shipment| shipment.number_of(self.keys[drive]).is_some())
    }

    /// Tells the job's report which other drives are needed. With a store, a drive has arrived if
    /// its first and its last file seem to be there.
    pub async fn report(&self, job: &Job, store: Option<&Rc<Store>>) -> Result<(), Fault> {
        for shipment in &self.shipments {
            let mut report = shipment.report(&self.keys);
            let others = report.drives.iter().filter(|drive| !drive.given);
            for number in Vec::from_iter(others.map(|drive| drive.number)) {
                if job.reporter.is_halted() || !has_arrived(job, store, shipment, number).await? {
                    for version in shipment.versions.newest_on(number) {
                        report.add_missing(number, version?.line.path.as_str());
                    }
                }
            }
            add_report(&job.reporter, report);
        }
        Ok(())
    }
}

async fn has_arrived(
    job: &Job,
    store: Option<&Rc<Store>>,
    shipment: &Shipment,
    number: u32,
) -> Result<bool, Fault> {
    let Some(store) = store else { return Ok(false) };
    let mut versions = shipment.versions.newest_on(number);
    for version in versions.next().into_iter().chain(versions.last()) {
        match has_version(job, store, &version?.line, Check::Glance).await {
            Ok(true) => {}
            // This is only a hint, and the credential may not be allowed to look.
            Ok(false) | Err(_) => return Ok(false),
        }
    }
    Ok(true)
}

/// Tells the job's report what one catalogue says of its shipment.
pub(crate) fn note_shipment(reporter: &Reporter, catalogue: Option<&Catalogue>) {
    let Some(header) = catalogue.map(|catalogue| &catalogue.header) else { return };
    if let Some(shipment) = &header.shipment {
        add_report(reporter, report_of(shipment, header.drive.as_slice()));
    }
}

impl Drive {
    /// What its own catalogue says of its shipment, if it has one that is whole.
    pub fn shipment(&self) -> Option<ShipmentReport> {
        let header = self.own_catalogue()?.header;
        Some(report_of(header.shipment.as_ref()?, header.drive.as_slice()))
    }
}

pub(crate) fn add_report(reporter: &Reporter, shipment: ShipmentReport) {
    reporter.update(|report| {
        report.shipments.retain(|other| other.id != shipment.id);
        if shipment.drives.len() > 1 || shipment.left.is_some() {
            report.shipments.push(shipment);
        }
    });
}
