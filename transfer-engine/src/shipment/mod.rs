//! A shipment: a numbered series of drives, and the versions of files that they hold.
//!
//! Each drive's catalogue and the sender's file give an `account` of it, which may be out of date.
//! A job `gather`s those that it has into one table of `versions`: for every drive, the latest
//! record wins. A changed file follows its earlier versions. Its blob says so in a `mark`, which is
//! how an import knows, with no state of its own, that a later drive has been there.

mod account;
mod bare;
mod bytes;
mod file;
mod gather;
mod in_store;
mod known;
mod mark;
mod received;
mod versions;

pub(crate) use account::{Account, refuse_others};
pub(crate) use bytes::which_has;
pub(crate) use file::ShipmentFile;
pub(crate) use gather::{Depth, gather};
pub(crate) use in_store::{
    Check, StoredLink, find_followed, has_version, is_followed_by, stored_link,
};
pub(crate) use known::Shipment;
pub(crate) use mark::VersionMark;
pub(crate) use received::{Received, add_report, note_shipment};
pub(crate) use versions::{Finding, Version};
