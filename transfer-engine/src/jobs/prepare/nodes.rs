//! Enters the links and folders of the sources in the drives' catalogues.

use std::path::Path;

use manifest_core::{Node, NodeKind};

use super::inventory::{Inventory, Line, What};
use super::open_source::OpenSource;
use crate::api::JobError;
use crate::fill::Drives;
use crate::run::Reporter;

/// It comes before the files, so that a private folder on the drive is private from the start.
pub(super) fn add_nodes(
    reporter: &Reporter,
    sources: &[OpenSource],
    drives: &Drives,
    inventory: &mut Inventory,
) -> Result<(), JobError> {
    for line in inventory.lines()?.take_while(|_| !reporter.is_halted()) {
        let Line { source, path, what: What::Node(kind, attributes) } = line? else { continue };
        let (source, path) = (&sources[source], Path::new(&path));
        match source.node_path(path) {
            Ok(path) => drives.add_node(reporter, &source.group, Node { path, kind, attributes }),
            // What it holds fails for the same cause.
            Err(_) if kind == (NodeKind::Folder { needs_object: false }) => {}
            Err(fault) => {
                reporter.plan(1, 0);
                reporter.record(&source.shown(path), 0, Err(fault));
            }
        }
    }
    Ok(())
}
