//! Reading a drive with the help of its seal, if it has one.
//!
//! A seal heals, and it proves. The two are kept apart: whatever the parity gives must match the
//! manifest's MD5, and under trust whatever is read, healed or not, must match the signed SHA-256.

mod healer;
mod manifest;
mod open_drive;
mod reader;
mod seal;
mod ssh;
mod trust;

pub(crate) use healer::Healer;
pub(crate) use open_drive::{IfChanged, OpenDrive};
pub(crate) use reader::{BlobReader, Reading};
pub(crate) use seal::{DriveSeal, SealDamage};
pub(crate) use ssh::SigningKey;
pub(crate) use trust::AllowedSigners;
