//! Decides whether one blob is copied, and settles what earlier runs left of it.

use std::rc::Rc;

use manifest_core::{Blob, Content, Properties, SideFiles};
use manifest_io::{write_metadata, write_properties};

use super::Item;
use super::copy::FileCopy;
use super::ledger::{Disposal, Entry, Slot};
use super::packer::{Mode, Packer};
use super::volume::Volume;
use crate::job::{BlobOutcome, BlobReport, Fault};
use crate::run::{Origin, Progress};

/// What goes into a blob's metadata file and its properties file.
pub(super) type SideBytes<'a> = [Option<&'a [u8]>; 2];

/// One try at putting an item on a drive.
pub(super) struct Attempt<'a> {
    packer: &'a Packer<'a>,
    priority: u64,
    item: &'a Item,
    progress: &'a Progress<'a>,
    metadata: Option<Vec<u8>>,
    properties: Option<Vec<u8>>,
}

/// An entry that an earlier run made for the same blob.
struct ExistingEntry {
    volume: Rc<Volume>,
    entry: Entry,
}

impl<'a> Attempt<'a> {
    pub fn new(
        packer: &'a Packer<'a>,
        priority: u64,
        item: &'a Item,
        progress: &'a Progress<'a>,
    ) -> Self {
        let metadata = (!item.metadata.is_empty()).then(|| write_metadata(&item.metadata));
        let properties = properties_file(item, &item.properties);
        Self { packer, priority, item, progress, metadata, properties }
    }

    pub async fn run(self) -> Result<BlobReport, Fault> {
        let item = self.item;
        let report = |outcome, volume: Option<&Volume>| {
            let mut report = BlobReport::new(item.path.as_str(), item.length, outcome);
            report.drive = volume.map(|volume| volume.number);
            Ok(report)
        };
        let mut existing = self.existing_entries()?;
        let is_current =
            |old: &ExistingEntry| self.is_ours(&old.entry) && old.entry.slot.stamp == item.stamp();
        let mut current = existing.iter().position(is_current).map(|at| existing.remove(at));
        if let Some(ExistingEntry { volume, entry }) = &current
            && let Some(blob) =
                entry.record.as_ref().filter(|_| entry.is_durable && volume.has_file(&entry.slot))
        {
            self.retire(&blob.content, existing)?;
            return report(BlobOutcome::AlreadyDone, Some(volume));
        }
        if current.is_none()
            && !existing.is_empty()
            && let Some(volume) = Box::pin(self.adopt(&mut existing)).await?
        {
            return report(BlobOutcome::AlreadyDone, Some(&volume));
        }
        self.discard_stale(&mut existing);

        loop {
            let (volume, earlier) = match current.take() {
                Some(ExistingEntry { volume, entry }) => (volume, Some(entry)),
                None => match self.packer.choose_volume(item, self.side_bytes())? {
                    Some(volume) => (volume, None),
                    None => return report(BlobOutcome::Remaining, None),
                },
            };
            match self.fill(&volume, earlier.as_ref(), &existing).await {
                Ok(content) => {
                    self.retire(&content, existing)?;
                    return report(BlobOutcome::Written, Some(&volume));
                }
                Err(fault) if fault.is_full() && self.is_copy() => volume.is_full.set(true),
                Err(fault) => return Err(fault),
            }
        }
    }

    fn is_copy(&self) -> bool {
        self.packer.mode == Mode::Copy
    }

    /// Whether the entry came from the item's source, and so is a version of the item.
    fn is_ours(&self, entry: &Entry) -> bool {
        entry.slot.source == self.item.group().source
    }

    fn side_bytes(&self) -> SideBytes<'_> {
        [self.metadata.as_deref(), self.properties.as_deref()]
    }

    fn copy<'b>(&'b self, volume: &'b Volume, slot: &'b Slot) -> FileCopy<'b> {
        let Self { packer, priority, item, progress, .. } = *self;
        FileCopy {
            job: packer.job,
            priority,
            item,
            volume,
            slot,
            output: None,
            earlier: None,
            progress,
        }
    }

    fn existing_entries(&self) -> Result<Vec<ExistingEntry>, Fault> {
        let mut existing = Vec::new();
        let volumes = self.packer.volumes.borrow();
        for volume in volumes.iter().filter(|volume| volume.ledger.has_history()) {
            let entries = volume.ledger.earlier(&self.item.identity())?.into_iter();
            existing.extend(entries.map(|entry| ExistingEntry { volume: volume.clone(), entry }));
        }
        // In place, an entry for another file of the same blob name is simply another entry.
        if let Some(file) = &self.item.in_place {
            existing.retain(|old| old.entry.slot.file == *file);
        }
        Ok(existing)
    }

    /// Takes over an entry that has the item's bytes already: its source was touched or moved, or
    /// the state that knew the source was lost.
    async fn adopt(&self, existing: &mut Vec<ExistingEntry>) -> Result<Option<Rc<Volume>>, Fault> {
        let Self { packer, priority, item, .. } = *self;
        for (at, ExistingEntry { volume, entry }) in existing.iter().enumerate() {
            let Some(blob) = entry.record.as_ref().filter(|_| entry.is_durable) else { continue };
            let is_ours = self.is_ours(entry);
            let is_candidate = self.is_copy()
                && (is_ours || !packer.sources.contains(&entry.slot.source))
                // A stored blob with a new tag has most likely changed, and asking costs a download.
                && !(is_ours && matches!(item.origin, Origin::Blob(..)))
                && blob.length == item.length
                && matches!(blob.content, Content::Pages(_)) == item.shape.is_pages()
                && volume.has_file(&entry.slot);
            if !is_candidate
                || !(volume.is_dry
                    || item
                        .origin
                        .has_content(packer.job, priority, item.length, &blob.content)
                        .await?)
            {
                continue;
            }
            let slot =
                Slot { source: item.group().source, stamp: item.stamp(), ..entry.slot.clone() };
            let side_files = self.write_side_files(volume)?;
            let content =
                record(&self.copy(volume, &slot), blob.content.clone(), side_files).await?;
            let volume = existing.remove(at).volume;
            self.retire(&content, std::mem::take(existing))?;
            return Ok(Some(volume));
        }
        Ok(None)
    }

    /// Frees what an interrupted run copied of an older version.
    fn discard_stale(&self, existing: &mut Vec<ExistingEntry>) {
        existing.retain(|ExistingEntry { volume, entry }| {
            let is_stale =
                self.is_copy() && self.is_ours(entry) && !volume.ledger.is_published(entry);
            if is_stale {
                volume.discard(&entry.slot, None);
            }
            !is_stale
        });
    }

    /// Marks the older versions of the item, now that it is on a drive with `content`.
    fn retire(&self, content: &Content, existing: Vec<ExistingEntry>) -> Result<(), Fault> {
        for ExistingEntry { volume, entry } in existing {
            let differs = entry.record.as_ref().is_some_and(|old| old.content != *content);
            if self.is_copy() && self.is_ours(&entry) {
                volume.ledger.retire(
                    entry.slot.id,
                    if differs { Disposal::SetAside } else { Disposal::Delete },
                )?;
            } else if !self.is_copy() && differs && !volume.is_dry {
                // The old hashes are gone after this, and with them the proof of any damage.
                let path = &self.item.path;
                self.packer
                    .job
                    .warn(&format!("{path}: its file has changed since it was last hashed"));
            }
        }
        Ok(())
    }

    /// Gets the item's bytes into a slot of `volume`, and records it. A failure leaves nothing.
    async fn fill(
        &self,
        volume: &Volume,
        earlier: Option<&Entry>,
        existing: &[ExistingEntry],
    ) -> Result<Content, Fault> {
        let slot = match earlier {
            Some(earlier) => earlier.slot.clone(),
            None => self.claim(volume, existing)?,
        };
        let output = volume.output(&slot.file).filter(|_| self.is_copy());
        let copy = FileCopy { output, earlier, ..self.copy(volume, &slot) };
        let result = self.copy_and_record(&copy).await;
        match &result {
            Err(fault) if matches!(fault, Fault::Job(_)) && !fault.is_full() => {}
            Err(_) if !self.is_copy() => _ = volume.ledger.remove(slot.id),
            Err(_) if !earlier.is_some_and(|earlier| volume.ledger.is_published(earlier)) => {
                volume.discard(&slot, copy.output);
            }
            _ => {}
        }
        result
    }

    fn claim(&self, volume: &Volume, existing: &[ExistingEntry]) -> Result<Slot, Fault> {
        let item = self.item;
        let Some(file) = item.in_place.clone() else {
            return volume.claim(item, volume.cost(item, self.side_bytes()));
        };
        let id = existing.first().map_or_else(|| volume.ledger.next_id(), |old| old.entry.slot.id);
        let (source, stamp, length) = (item.group().source, item.stamp(), item.length);
        let slot = Slot { id, file, wanted: None, source, stamp, cost: length, length };
        // Only a file of many parts has progress to come back to.
        if item.shape.ranges.len() > 1 || volume.is_dry {
            volume.ledger.forget_parts(id)?;
            volume.ledger.claim(&slot, &item.identity())?;
        }
        Ok(slot)
    }

    fn write_side_files(&self, volume: &Volume) -> Result<SideFiles, Fault> {
        volume.ensure_list(self.item)?;
        volume.write_side_files(self.side_bytes())
    }

    async fn copy_and_record(&self, copy: &FileCopy<'_>) -> Result<Content, Fault> {
        let side_files = self.write_side_files(copy.volume)?;
        if copy.volume.is_dry {
            return Ok(Content::Unlisted);
        }
        if self.is_copy() {
            // With the path on record, a run after a kill knows the file for its own.
            copy.volume.ledger.journal.committed().await?;
        }
        let content = copy.run().await?;
        record(copy, content, side_files).await
    }
}

fn properties_file(item: &Item, properties: &Properties) -> Option<Vec<u8>> {
    (!properties.is_empty() || item.facts.is_some())
        .then(|| write_properties(properties, item.facts.as_deref()))
}

/// Enters a blob whose file is whole in the ledger, and gives its content back.
async fn record(
    copy: &FileCopy<'_>,
    content: Content,
    mut side_files: SideFiles,
) -> Result<Content, Fault> {
    let FileCopy { job, item, volume, slot, .. } = *copy;
    match &content {
        Content::Blocks(blocks)
            if blocks.len() > 1 && item.group().wants_content_md5 && !volume.is_dry =>
        {
            let mut properties = item.properties.clone();
            properties.set_content_md5(Box::pin(copy.whole_md5(blocks)).await?);
            let file = properties_file(item, &properties);
            side_files.properties = volume.write_side_files([None, file.as_deref()])?.properties;
        }
        Content::Blocks(blocks) => {
            if let [only] = &blocks[..]
                && item.facts.is_some()
                && item.properties.content_md5().is_some_and(|stored| stored != only.hash)
            {
                let warning = "its Content-MD5 is not that of its bytes; both are kept as they are";
                job.warn(&format!("{}: {warning}", item.path));
            }
        }
        _ => {}
    }
    let mut blob = Blob::new(item.path.clone(), slot.file.clone(), item.length);
    (blob.content, blob.side_files) = (content, side_files);
    (blob.snapshot, blob.disposition) = (item.snapshot.clone(), item.group().disposition);
    volume.ledger.record(slot, item.group.1, &blob)?;
    if item.shape.ranges.len() > 1 {
        volume.ledger.forget_parts(slot.id)?;
    }
    volume.ledger.journal.committed().await?;
    Ok(blob.content)
}
