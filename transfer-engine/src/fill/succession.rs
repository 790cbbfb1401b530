//! Compares an item with its earlier versions, and decides which it follows.
//!
//! To follow a version is to replace it in the store, so an item follows only what is surely an
//! earlier state of the same file. In any doubt that version is released from its source, and the
//! item is shipped as another file of the name.

use manifest_core::{BlobKind, Disposition};
use manifest_io::companions::{DriveState, History, Shipped, ShippedLine, SourceId};

use super::drives::Drives;
use super::expected::read_and_check;
use super::item::Item;
use crate::api::{Fault, Warning};
use crate::run::client::identity;
use crate::run::{Job, Origin};
use crate::shipment::{Finding, Version, which_has};

pub(super) enum Verdict {
    /// A drive that is not mounted has it.
    Shipped,
    Ship(Successor),
}

/// What an item's entry is to be, if it becomes a new version.
pub(super) struct Successor {
    pub history: History,
    /// Set if a mounted drive lists this very version, whose entry then keeps its history.
    pub is_listed: bool,
    /// Set if other sources count on it too.
    pub is_shared: bool,
    /// Set if it may be a damaged copy of an earlier version.
    pub is_suspect: bool,
}

pub(super) struct Succession<'a> {
    pub job: &'a Job,
    pub drives: &'a Drives,
    pub priority: u64,
    pub item: &'a Item,
}

impl Succession<'_> {
    /// Items of one name must come one at a time.
    pub async fn decide(&self) -> Result<Verdict, Fault> {
        let (item, versions) = (self.item, &self.drives.shipping.shipment.versions);
        let name = identity(&item.path, item.snapshot.as_ref());
        let all = versions.newest_files(&name, item.group.source)?;
        let own = self.own_among(&all);
        let twins = Vec::from_iter(all.iter().filter(|other| {
            own.is_some_and(|own| other.is_of_file_of(own) && !other.is_same_row(own))
        }));
        let is_in_doubt = twins
            .iter()
            .any(|twin| own.map(|own| own.line.contents()) != Some(twin.line.contents()));
        if let Some(own) = own.filter(|_| !is_in_doubt)
            && self.has_bytes_of(&own.line).await?
        {
            return self.unchanged(self.adopted(own.clone()));
        }
        let has_earlier = own.is_some_and(|own| !own.line.is_gone);
        for other in all.iter().filter(|other| own.is_none_or(|own| !other.is_of_file_of(own))) {
            let may_serve = other.finding != Finding::Followed
                && (!has_earlier || other.line.source == SourceId::SHARED);
            if may_serve && self.has_bytes_of(&other.line).await? {
                return self.shared_with(other.clone(), &name, all.len());
            }
        }
        let Some(own) = own.cloned() else { return self.as_another_file(&name, all.len(), false) };

        let is_suspect = has_earlier && self.has_time_of(&own.line);
        let keeps_both = item.group.disposition.is_some_and(|it| it != Disposition::Overwrite);
        let is_shared = !is_in_doubt && twins.iter().any(|twin| !self.is_from(&twin.line));
        if is_suspect || keeps_both || is_shared || item.may_reuse_names {
            if is_suspect && !item.may_reuse_names {
                self.job
                    .reporter
                    .warn(Warning::ChangedUnderSameTime { blob: item.path.to_string() });
            }
            self.drives.release(own.with(Finding::Present))?;
            return self.as_another_file(&name, all.len(), is_suspect && !item.may_reuse_names);
        }
        let mut successor = self.follow(self.adopted(own))?;
        // Microsoft's service would overwrite whichever file had the name.
        successor.history.implies_overwrite &= all.len() == twins.len() + 1;
        Ok(Verdict::Ship(successor))
    }

    /// The newest version from the item's source. One from an unknown source will do, if it is alone.
    fn own_among<'a>(&self, all: &'a [Version]) -> Option<&'a Version> {
        let own = all.iter().filter(|version| self.is_from(&version.line));
        own.max_by_key(|version| version.line.history.listed_at).or_else(|| {
            let is_alone = all.iter().all(|other| other.is_of_file_of(&all[0]));
            all.first()
                .filter(|_| is_alone && all.iter().all(|it| it.line.source == SourceId::UNKNOWN))
        })
    }

    fn is_from(&self, line: &ShippedLine) -> bool {
        line.source.is_same_as(self.item.group.source)
            || self.item.has_moved_from(line.source, stamp_of(line))
    }

    fn adopted(&self, mut version: Version) -> Version {
        let (old, new) = (version.line.source, self.item.group.source);
        if !old.is_same_as(new) {
            self.drives.shipping.note_move_from(old);
            self.drives.shipping.touch();
            version.line.source = new;
        }
        version
    }

    async fn has_bytes_of(&self, line: &ShippedLine) -> Result<bool, Fault> {
        let Self { job, drives, priority, item } = *self;
        let Some(contents) = line.contents().filter(|_| !line.is_gone) else { return Ok(false) };
        let is_same_version = match &item.origin {
            Origin::Blob(store, stored) if !store.is_local() => line
                .facts
                .stored
                .as_ref()
                .is_some_and(|old| old.etag == stored.version.etag.as_str()),
            // A file can rot under its stamp, so the first drive of each set has all of them read.
            _ => {
                stamp_of(line) == Some(item.stamp())
                    && (drives.shipping.trusts_stamps || drives.numbered(line.drive).is_some())
            }
        };
        if is_same_version && contents.length == item.length {
            return Ok(true);
        }
        let has_them = which_has(&job.workers, priority, &item.origin, item.length, &[contents])
            .await?
            .is_some();
        // The line is about to get the item's stamp, which says that it has passed.
        if has_them && !item.is_always_checked() && item.is_unproven_by(stamp_of(line)) {
            read_and_check(job, priority, item).await?;
        }
        Ok(has_them)
    }

    /// A cloud's blob cannot change under its tag, and its time may be only metadata.
    fn has_time_of(&self, line: &ShippedLine) -> bool {
        let modified = self.item.facts.attributes.modified;
        !matches!(&self.item.origin, Origin::Blob(store, _) if !store.is_local())
            && modified.is_some()
            && modified == line.facts.attributes.modified
    }

    /// The item has the bytes of a version of another source, or of none.
    fn shared_with(&self, other: Version, name: &str, files: usize) -> Result<Verdict, Fault> {
        if other.line.source == SourceId::UNKNOWN {
            return self.unchanged(self.adopted(other));
        }
        if other.line.source != SourceId::SHARED && self.drives.numbered(other.line.drive).is_some()
        {
            // The plan shares the entry, or gives each of this job's sources its own.
            return Ok(Verdict::Ship(Successor {
                is_listed: true,
                ..self.first_version(name, files)?
            }));
        }
        let mut shared = other;
        if std::mem::replace(&mut shared.line.source, SourceId::SHARED) != SourceId::SHARED {
            self.drives.shipping.touch();
        }
        self.unchanged(shared)
    }

    /// The item has this version's bytes.
    fn unchanged(&self, mut version: Version) -> Result<Verdict, Fault> {
        let Self { job, drives, item, .. } = *self;
        let is_listed = drives.numbered(version.line.drive).is_some();
        let is_outdated = self.has_other_attributes(&version.line);
        if is_outdated || !(is_listed || self.can_count_on(version.line.drive)) {
            return Ok(Verdict::Ship(self.follow(version)?));
        }
        version.finding = Finding::Present;
        if is_listed {
            drives.shipping.shipment.versions.save(&version)?;
            return Ok(Verdict::Ship(Successor { is_listed, ..self.successor_of(&version)? }));
        }
        let (line, modified) = (&mut version.line, item.facts.attributes.modified);
        if line.facts.attributes.modified.is_some_and(|shipped| Some(shipped) != modified) {
            job.reporter.update(|report| report.not_carried.times += 1);
        }
        if line.source != SourceId::SHARED && stamp_of(line) != Some(item.stamp()) {
            if let Shipped::File { stamp, .. } = &mut line.what {
                *stamp = Some(item.stamp());
            }
            line.facts = item.facts.clone();
            drives.shipping.touch();
        }
        drives.shipping.shipment.versions.save(&version)?;
        Ok(Verdict::Shipped)
    }

    /// Only a new version can bring these to a store, since the drives may come in any order.
    fn has_other_attributes(&self, line: &ShippedLine) -> bool {
        let (old, new) = (line.facts.attributes, self.item.facts.attributes);
        let (modes, owners) = (old.mode.zip(new.mode), old.owner.zip(new.owner));
        if line.source == SourceId::SHARED {
            return modes.is_some_and(|(old, new)| old.is_more_readable_than(new));
        }
        line.facts.is_bare
            || line.facts.extensions != self.item.facts.extensions
            || modes.is_some_and(|(old, new)| old != new)
            || owners.is_some_and(|(old, new)| old != new)
            || line.contents().is_some_and(|it| it.is_paged != (self.item.kind() == BlobKind::Page))
    }

    fn can_count_on(&self, drive: u32) -> bool {
        let header = self.drives.shipping.shipment.header.borrow();
        self.drives.set.builds_on_others()
            && header
                .drive(drive)
                .is_some_and(|it| !it.is_lost && it.state != DriveState::Unfinished)
    }

    fn follow(&self, mut version: Version) -> Result<Successor, Fault> {
        version.finding = Finding::Followed;
        self.drives.shipping.shipment.versions.save(&version)?;
        self.successor_of(&version)
    }

    fn successor_of(&self, version: &Version) -> Result<Successor, Fault> {
        let shipping = &self.drives.shipping;
        let mut history = shipping.shipment.history_after(version, shipping.now)?;
        history.implies_overwrite = history.rank == 0;
        let is_shared = version.line.source == SourceId::SHARED;
        Ok(Successor { history, is_listed: false, is_shared, is_suspect: false })
    }

    fn as_another_file(
        &self,
        name: &str,
        files: usize,
        is_suspect: bool,
    ) -> Result<Verdict, Fault> {
        Ok(Verdict::Ship(Successor { is_suspect, ..self.first_version(name, files)? }))
    }

    /// At least so many `files` have the name already.
    fn first_version(&self, name: &str, files: usize) -> Result<Successor, Fault> {
        let shipping = &self.drives.shipping;
        let rank = match files {
            0 => 0,
            _ => shipping.shipment.versions.highest_rank(name)?.unwrap_or(0).saturating_add(1),
        };
        let rank = rank.max(files as u32);
        let history = History { listed_at: shipping.now, rank, ..History::default() };
        Ok(Successor { history, is_listed: false, is_shared: false, is_suspect: false })
    }
}

fn stamp_of(line: &ShippedLine) -> Option<i64> {
    if let Shipped::File { stamp, .. } = line.what { stamp } else { None }
}
