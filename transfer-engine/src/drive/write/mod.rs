//! Changing a drive: the one writer, and the gate that a new manifest must pass.

mod attributes;
mod catalogue;
mod folders;
mod gate;
mod output;
mod partial;
mod read_back;
mod replace;
mod seal_writer;
mod set_aside;
mod writer;

pub(crate) use catalogue::{NewCatalogue, WrittenCatalogue};
pub(crate) use gate::{CheckedManifest, NewManifest};
pub(crate) use output::{OutputFile, Twin, WritePieces};
pub(crate) use replace::{
    CurrentManifest, abandon_manifest, accept_manifest, current_manifest, finish_replacement,
    replace_manifest, restore_copy, restore_manifest,
};
pub(crate) use seal_writer::SealWriter;
pub(crate) use set_aside::{Likeness, without_marks};
pub(crate) use writer::DriveWriter;
