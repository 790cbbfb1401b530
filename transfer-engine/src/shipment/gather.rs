//! Makes one shipment of several accounts, whatever their order.

use std::cmp::Reverse;
use std::collections::HashMap;

use manifest_io::companions::{CatalogueLine, DriveRecord, DriveState, ShipmentHeader, ShipmentId};

use super::account::Account;
use super::bare::{add_bare_drives, line_of};
use super::known::Shipment;
use crate::api::{Fault, JobError};
use crate::base::disk::FileSystem;
use crate::drive::read::{Catalogue, described};
use crate::run::Reporter;

/// How much of a shipment a job needs.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Depth {
    Drives,
    Files,
}

/// What a drive of one account is to the shipment.
#[derive(Clone, Copy)]
struct Place {
    number: u32,
    /// Whether this account has the latest record of it.
    is_latest: bool,
}

/// Without any account, it starts a new shipment. Of two that are as new, the first counts.
pub(crate) fn gather(
    reporter: &Reporter,
    accounts: &[Account],
    depth: Depth,
) -> Result<Shipment, JobError> {
    let mut told = Vec::from_iter(accounts.iter().filter_map(|it| Some((it, it.shipment()?))));
    told.sort_by_key(|(_, header)| Reverse(header.revision));
    let id = told.first().map_or_else(|| ShipmentId(fastrand::u64(..)), |(_, header)| header.id);
    let mut shipment = Shipment::new(id)?;
    for (index, (account, header)) in told.into_iter().enumerate() {
        let Some(catalogue) = &account.catalogue else { continue };
        shipment.mounts.get_mut().extend(&catalogue.header.mounts);
        let places = merge(shipment.header.get_mut(), header);
        if depth == Depth::Files && (index == 0 || places.values().any(|place| place.is_latest)) {
            add_lines(reporter, &shipment, account, catalogue, &places)?;
        }
    }
    add_bare_drives(reporter, &shipment, accounts, depth == Depth::Files)?;
    for account in accounts {
        note_own_state(shipment.header.get_mut(), account, accounts);
    }
    if reporter.is_halted() { Err(JobError::Interrupted) } else { Ok(shipment) }
}

/// Returns the places of the other's drives, by the numbers that it gives them.
fn merge(all: &mut ShipmentHeader, other: &ShipmentHeader) -> HashMap<u32, Place> {
    all.revision = all.revision.max(other.revision);
    all.is_series |= other.is_series;
    all.has_file |= other.has_file;
    for left in &other.left {
        match all.left.iter_mut().find(|it| (&it.sources, it.part) == (&left.sources, left.part)) {
            Some(known) if known.revision >= left.revision => {}
            Some(known) => *known = left.clone(),
            None => all.left.push(left.clone()),
        }
    }
    let known: HashMap<_, _> = all.drives.iter().map(|drive| (drive.key, drive.number)).collect();
    let mut places = HashMap::new();
    for drive in &other.drives {
        let index = known
            .get(&drive.key)
            .and_then(|number| all.drives.binary_search_by_key(number, |drive| drive.number).ok());
        let place = match index {
            Some(index) => update(&mut all.drives[index], drive),
            None => Place { number: all.add(drive.clone()), is_latest: true },
        };
        places.insert(drive.number, place);
    }
    places
}

fn update(known: &mut DriveRecord, other: &DriveRecord) -> Place {
    let (number, is_latest) = (known.number, other.revision > known.revision);
    if is_latest {
        *known = DriveRecord { number, ..other.clone() };
    } else if other.revision == known.revision {
        known.is_lost |= other.is_lost;
        if known.state == DriveState::Written {
            (known.state, known.copies) = (other.state, other.copies);
        }
    }
    Place { number, is_latest }
}

fn add_lines(
    reporter: &Reporter,
    shipment: &Shipment,
    account: &Account,
    catalogue: &Catalogue,
    places: &HashMap<u32, Place>,
) -> Result<(), Fault> {
    for place in places.values().filter(|place| place.is_latest) {
        shipment.versions.clear_drive(place.number)?;
    }
    let Some(header) = account.shipment() else { return Ok(()) };
    let own = catalogue.header.drive.and_then(|key| header.drive_with(key));
    let own = own.map(|drive| places[&drive.number]).filter(|place| place.is_latest);
    let own = own.filter(|_| account.own.as_ref().is_none_or(|drive| !drive.is_filled));
    if !header.tells_of_others() && own.is_none() {
        return Ok(());
    }
    for line in catalogue.lines()?.take_while(|_| !reporter.is_halted()) {
        match (line?, own) {
            (CatalogueLine::Node(line), Some(own)) => shipment.add(&line.on_drive(own.number))?,
            (CatalogueLine::File(line), Some(own)) if account.own.is_none() => {
                shipment.add(&line.on_drive(own.number))?
            }
            (CatalogueLine::Shipped(mut line), _) => {
                let unknown = || catalogue.invalid(&format!("it lacks drive {}", line.drive));
                let place = places.get(&line.drive).ok_or_else(unknown)?;
                line.drive = place.number;
                if place.is_latest || line.is_gone || !line.is_file() {
                    shipment.add(&line)?;
                }
            }
            _ => {}
        }
    }
    // The manifest has the last word on what a drive holds, since a user may have edited it.
    if let (Some(drive), Some(own)) = (account.drive(), own) {
        let entries = described(drive.listed()?, Some(catalogue))?;
        for entry in entries.take_while(|_| !reporter.is_halted()) {
            shipment.add(&line_of(entry?, own.number))?;
        }
    }
    Ok(())
}

/// A drive that is at hand is not lost, and its seal shows that it was read back.
fn note_own_state(header: &mut ShipmentHeader, account: &Account, all: &[Account]) {
    let Some(drive) = account.key().and_then(|key| header.drive_with_mut(key)) else { return };
    let sealed = all.iter().filter_map(|it| it.own.as_ref()).filter(|own| {
        own.key == drive.key && own.is_sealed && own.revision.is_none_or(|it| it == drive.revision)
    });
    let mut disks: Vec<&FileSystem> = Vec::new();
    for disk in sealed.map(|own| own.drive.files.tree.file_system()) {
        if !disks.iter().any(|other| other.shares_a_disk_with(disk)) {
            disks.push(disk);
        }
    }
    if !disks.is_empty() {
        drive.state = DriveState::ReadBack;
        drive.is_lost = false;
        drive.copies = drive.copies.max(Some(disks.len() as u32).filter(|&count| count > 1));
    }
}
