//! The links and folders of a drive's next catalogue: those of its last one, and this run's.
//!
//! Every drive of a job gets all of them, so that any drive can be imported first, and its files
//! still land behind folders with the right modes.

use std::cell::Cell;

use manifest_core::{Mode, NodeKind};
use manifest_io::companions::{NodeLine, ShippedLine, SourceId};

use crate::api::{Fault, JobError};
use crate::base::records::{pack, unpack};
use crate::drive::read::Catalogue;
use crate::run::Database;

/// `source` is that of [`key_of`]. `is_seen` is set for what this run has found in its sources.
const TABLE: &str = "CREATE TABLE nodes (path TEXT, source TEXT, is_seen, line BLOB, PRIMARY KEY (path, source)) WITHOUT ROWID";
const SELECT: &str = "SELECT line FROM nodes WHERE path = ? AND source = ?";
const DELETE: &str = "DELETE FROM nodes WHERE path = ? AND source = ?";

pub(super) struct Nodes {
    table: Database,
    has_earlier: bool,
    /// Whether any folder has a mode of its own, which is then worth looking for.
    has_unusual_mode: Cell<bool>,
    pub has_lost_any: Cell<bool>,
}

/// How a node compares with what the drive had.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Addition {
    New,
    Changed,
    Same,
}

impl Nodes {
    pub fn of(catalogue: Option<&Catalogue>) -> Result<Self, JobError> {
        let (has_unusual_mode, has_lost_any) = Default::default();
        let nodes = Self {
            table: Database::temporary(TABLE)?,
            has_earlier: catalogue.is_some(),
            has_unusual_mode,
            has_lost_any,
        };
        for line in catalogue.map(Catalogue::nodes).transpose()?.into_iter().flatten() {
            nodes.save(&line?, false)?;
        }
        Ok(nodes)
    }

    pub fn add(&self, line: &NodeLine) -> Result<Addition, Fault> {
        let old: Option<NodeLine> = self.table.row(SELECT, key_of(line), unpack)?;
        self.save(line, true)?;
        Ok(match old {
            None => Addition::New,
            Some(old) if old == *line => Addition::Same,
            Some(_) => Addition::Changed,
        })
    }

    pub fn get(&self, path: &str, source: SourceId) -> Result<Option<NodeLine>, Fault> {
        self.table.row(SELECT, (path, source.to_string()), unpack)
    }

    /// Whether this run has added the node before.
    pub fn has_seen(&self, path: &str, source: SourceId) -> Result<bool, Fault> {
        let query = "SELECT 1 FROM nodes WHERE path = ? AND source = ? AND is_seen";
        self.table.any(query, (path, source.to_string()))
    }

    fn save(&self, line: &NodeLine, is_seen: bool) -> Result<(), Fault> {
        if line.node.attributes.mode.is_some_and(|mode| mode != Mode::USUAL_FOLDER) {
            self.has_unusual_mode.set(true);
        }
        let (path, source) = key_of(line);
        self.table
            .write("REPLACE INTO nodes VALUES (?, ?, ?, ?)", (path, source, is_seen, pack(line)?))
    }

    /// Forgets an earlier run's node where its source now has a file. Returns whether there was one.
    pub fn make_way(&self, path: &str, source: SourceId) -> Result<bool, Fault> {
        let query = "SELECT line FROM nodes WHERE path = ? AND source = ? AND NOT is_seen";
        if self.has_earlier
            && let Some(line) = self.table.row(query, (path, source.to_string()), unpack)?
        {
            return self.remove(&line).map(|()| true);
        }
        Ok(false)
    }

    /// Makes a link no longer its source's, so that the source's next link of the name leaves it be.
    /// `is_from` tells which source that was. Returns whether the drive has the link.
    pub fn release(
        &self,
        link: &ShippedLine,
        is_from: impl Fn(SourceId) -> bool,
    ) -> Result<bool, Fault> {
        let is_it = |line: &NodeLine| {
            is_from(line.source)
                && line.history.rank == link.history.rank
                && link.node().is_some_and(|node| node.kind == line.node.kind)
        };
        let Some(line) = self.all_at(link.path.as_str())?.into_iter().find(is_it) else {
            return Ok(false);
        };
        self.table.write(DELETE, key_of(&line))?;
        let (source, history) = (SourceId::SHARED, link.history.clone());
        self.save(&NodeLine { source, history, ..line }, false)?;
        Ok(true)
    }

    fn all_at(&self, path: &str) -> Result<Vec<NodeLine>, Fault> {
        self.table.rows("SELECT line FROM nodes WHERE path = ?", [path], unpack)
    }

    pub fn remove(&self, line: &NodeLine) -> Result<(), Fault> {
        self.has_lost_any.set(true);
        self.table.write(DELETE, key_of(line))
    }

    /// Takes all for those of an earlier run.
    pub fn unsee_all(&self) -> Result<(), Fault> {
        self.table.write("UPDATE nodes SET is_seen = FALSE", [])
    }

    /// Forgets all that this run has not added. Returns whether there was any.
    pub fn remove_unseen(&self) -> Result<bool, Fault> {
        let has_any = self.table.any("SELECT 1 FROM nodes WHERE NOT is_seen", [])?;
        self.has_lost_any.update(|has_lost_any| has_lost_any || has_any);
        self.table.write("DELETE FROM nodes WHERE NOT is_seen", []).map(|()| has_any)
    }

    /// The mode that a folder needs from the start, if the usual one will not do.
    pub fn unusual_mode(&self, folder: &str) -> Result<Option<Mode>, Fault> {
        if !self.has_unusual_mode.get() {
            return Ok(None);
        }
        let lines = self.all_at(folder)?;
        let mode = lines.iter().filter_map(|line| line.node.attributes.mode).reduce(Mode::and);
        Ok(mode.filter(|&mode| mode != Mode::USUAL_FOLDER))
    }

    pub fn has_any_under(&self, folder: &str) -> Result<bool, Fault> {
        // '0' is the character after the slash.
        self.table.any("SELECT 1 FROM nodes WHERE path > ?1 || '/' AND path < ?1 || '0'", [folder])
    }

    /// Visits all in order of their paths.
    pub fn each(&self, mut visit: impl FnMut(NodeLine) -> Result<(), Fault>) -> Result<(), Fault> {
        self.table
            .for_each("SELECT line FROM nodes ORDER BY path, source", [], |row| visit(unpack(row)?))
    }

    /// Visits all, each folder after what it holds. `visit` may remove the one that it is given.
    pub fn each_upwards(
        &self,
        mut visit: impl FnMut(NodeLine) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query = "SELECT line FROM nodes ORDER BY path DESC, source DESC";
        self.table.for_each(query, [], |row| visit(unpack(row)?))
    }

    /// Like [`Nodes::each_upwards`], for the folders that this run has found.
    pub fn each_seen_folder(
        &self,
        mut visit: impl FnMut(NodeLine) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let query = "SELECT line FROM nodes WHERE is_seen ORDER BY path DESC, source DESC";
        self.table.for_each(query, [], |row| match unpack::<NodeLine>(row)? {
            line if matches!(line.node.kind, NodeKind::Folder { .. }) => visit(line),
            _ => Ok(()),
        })
    }
}

/// A source has one node of a name. Those of no source differ in their ranks.
fn key_of(line: &NodeLine) -> (&str, String) {
    let source = match line.source {
        SourceId::SHARED => format!("{} {}", line.source, line.history.rank),
        source => source.to_string(),
    };
    (line.node.path.as_str(), source)
}
