//! The links and folders of a catalogue that a job's filter chooses.

use std::collections::HashMap;

use manifest_core::{BlobPath, Mode, NodeKind, NodePath};
use manifest_io::companions::NodeLine;

use super::catalogue::{Catalogue, FoundCatalogue};
use super::drive::Drive;
use super::entries::chosen_entries;
use crate::api::{Fault, JobError};
use crate::base::records::{pack, unpack};
use crate::run::{Database, Job};

/// Several sources may have a folder of one name, or a link. `target` is that of [`key_of`].
const TABLE: &str = "CREATE TABLE nodes (path TEXT, target TEXT, is_chosen, line BLOB, PRIMARY KEY (path, target)) WITHOUT ROWID";

pub(crate) struct ChosenNodes {
    table: Database,
    /// The containers whose folders do not have the usual mode.
    container_modes: HashMap<String, Mode>,
}

impl ChosenNodes {
    /// A folder is also chosen if anything in it is, since its mode may keep others from that.
    pub fn of(drive: &Drive, catalogue: Option<&Catalogue>, job: &Job) -> Result<Self, JobError> {
        let mut nodes =
            Self { table: Database::temporary(TABLE)?, container_modes: HashMap::new() };
        let Some(catalogue) = catalogue else { return Ok(nodes) };
        for line in catalogue.nodes()?.take_while(|_| !job.reporter.is_halted()) {
            nodes.add(line?, job)?;
        }
        if !job.options.filter.is_empty() {
            for line in nodes.in_order("is_chosen", Order::Down) {
                nodes.choose_folders_of(line?.node.path.as_str())?;
            }
            for entry in chosen_entries(drive, None, job)? {
                nodes.choose_folders_of(entry.blob.path.as_str())?;
            }
        }
        Ok(nodes)
    }

    fn add(&mut self, mut line: NodeLine, job: &Job) -> Result<(), Fault> {
        let query = "SELECT line FROM nodes WHERE path = ? AND target = ?";
        if let Some(NodeLine { node: other, .. }) = self.table.row(query, key_of(&line), unpack)? {
            let (own, other) = (&mut line.node.attributes, other.attributes);
            own.modified = own.modified.max(other.modified);
            own.mode = own.mode.into_iter().chain(other.mode).reduce(Mode::and);
        }
        let (path, target) = key_of(&line);
        let is_chosen = match &line.node.kind {
            NodeKind::Link { .. } | NodeKind::Folder { needs_object: true } => {
                job.filter.admits(path)
            }
            NodeKind::Folder { needs_object: false } => job.options.filter.admits(path),
        };
        if let (NodePath::Container(_), Some(mode)) = (&line.node.path, line.node.attributes.mode)
            && mode != Mode::USUAL_FOLDER
        {
            self.container_modes.insert(path.to_owned(), mode);
        }
        self.table.write(
            "REPLACE INTO nodes VALUES (?, ?, ?, ?)",
            (path, target, is_chosen, pack(&line)?),
        )
    }

    fn choose_folders_of(&self, path: &str) -> Result<(), Fault> {
        let choose =
            "UPDATE nodes SET is_chosen = TRUE WHERE path = ? AND target = '' AND NOT is_chosen";
        path.match_indices('/').try_for_each(|(end, _)| self.table.write(choose, [&path[..end]]))
    }

    /// Those of each drive. It stops a job whose filter is ambiguous, or has chosen nothing on any.
    pub fn of_all(
        drives: &[Drive],
        catalogues: &[FoundCatalogue],
        job: &Job,
    ) -> Result<Vec<Self>, JobError> {
        let mut all = Vec::new();
        for (drive, catalogue) in drives.iter().zip(catalogues) {
            all.push(Self::of(drive, catalogue.get(), job)?);
        }
        Self::end_selection(job, &all)?;
        Ok(all)
    }

    fn end_selection(job: &Job, of_drives: &[Self]) -> Result<(), JobError> {
        job.filter.check()?;
        if job.options.filter.is_empty() {
            return Ok(());
        }
        for nodes in of_drives {
            if nodes.table.any("SELECT 1 FROM nodes WHERE is_chosen", [])? {
                job.warn_of_filter(job.filter.warnings());
                return Ok(());
            }
        }
        job.end_selection("no blob of the manifest passes the filters");
        Ok(())
    }

    pub fn folder_mode(&self, path: &str) -> Result<Option<Mode>, Fault> {
        let query = "SELECT line FROM nodes WHERE path = ? AND target = ''";
        Ok(self
            .table
            .row(query, [path], unpack::<NodeLine>)?
            .and_then(|line| line.node.attributes.mode))
    }

    pub fn container_mode(&self, path: &BlobPath) -> Option<Mode> {
        self.container_modes.get(path.container_str()).copied()
    }

    pub fn links(&self) -> impl Iterator<Item = Result<NodeLine, Fault>> {
        self.in_order("is_chosen AND target != ''", Order::Down)
    }

    pub fn folders(&self, order: Order) -> impl Iterator<Item = Result<NodeLine, Fault>> {
        self.in_order("is_chosen AND target = ''", order)
    }

    fn in_order(
        &self,
        condition: &str,
        order: Order,
    ) -> impl Iterator<Item = Result<NodeLine, Fault>> + use<'_> {
        // No container's name starts with a tilde, or with anything after it.
        let (first, beyond, direction) = match order {
            Order::Down => ("", ">", "ASC"),
            Order::Up => ("~", "<", "DESC"),
        };
        let query = format!(
            "SELECT line FROM nodes WHERE (path, target) {beyond} (?, ?) AND {condition}
            ORDER BY path {direction}, target {direction}"
        );
        let mut last = (first.to_owned(), String::new());
        std::iter::from_fn(move || {
            let line = self.table.row(&query, (&last.0, &last.1), unpack).transpose()?;
            Some(line.inspect(|line| {
                let (path, target) = key_of(line);
                last = (path.to_owned(), target);
            }))
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Order {
    /// Each folder comes before what it holds.
    Down,
    Up,
}

/// The second part is empty for a folder. Links of two ranks are two links, even with one target.
fn key_of(line: &NodeLine) -> (&str, String) {
    let target = match &line.node.kind {
        NodeKind::Link { target } => format!("{:010} {target}", line.history.rank),
        NodeKind::Folder { .. } => String::new(),
    };
    (line.node.path.as_str(), target)
}
