//! Imports the empty blobs that stand for the folders of a hierarchical namespace.
//!
//! There a folder also comes to be with the first blob under it. So one that is there already is no
//! rival to rename or to overwrite: it is the same folder.

use manifest_core::{BlobPath, Disposition};
use manifest_io::Effect;

use super::importer::BlobImport;
use super::ownership::Occupant;
use crate::api::{BlobOutcome, BlobReport, Fault};
use crate::run::client::{NO_FOLDERS, blob_report};
use crate::store::backend::{BlobInfo, Conditions, ErrorKind, Payload, Target, is_folder};

impl BlobImport<'_> {
    pub async fn import_folder(&self, name: &BlobPath) -> Result<BlobReport, Fault> {
        let outcome = self.make_folder(name).await?;
        let is_skipped = matches!(outcome, BlobOutcome::Skipped { .. });
        let effect = if is_skipped { Effect::Skipped } else { Effect::Created };
        self.details.borrow_mut().effect = Some(effect);
        Ok(blob_report(self.blob, name, outcome))
    }

    async fn make_folder(&self, name: &BlobPath) -> Result<BlobOutcome, Fault> {
        let (job, store) = (self.importer.job, self.importer.store);
        if !store.capabilities.folder_blobs() {
            return Ok(BlobOutcome::skipped(NO_FOLDERS));
        }
        let mut occupant = self.occupant(name).await?;
        if !matches!(occupant, Occupant::Blob(_)) {
            if job.options.dry_run {
                return Ok(BlobOutcome::Written);
            }
            let target = Target::new(name.clone())
                .with_attributes(self.wanted.listed.clone())
                .with_conditions(Conditions::absent());
            match store.put(&target, Payload::new(Vec::new())).await {
                Ok(_) => return Ok(BlobOutcome::Written),
                Err(failed_call) if failed_call.error.kind() == ErrorKind::AlreadyExists => {}
                Err(failed_call) => return Err(failed_call.into()),
            }
            occupant = self.occupant(name).await?;
        }
        match occupant {
            Occupant::Blob(found) if is_folder(found.length, &found.attributes.metadata) => {
                self.give_metadata(&found).await
            }
            Occupant::Blob(_) => {
                Ok(BlobOutcome::skipped("it stands for a folder, and a blob has its name"))
            }
            Occupant::Hidden | Occupant::Nothing => Ok(BlobOutcome::AlreadyDone),
        }
    }

    async fn give_metadata(&self, folder: &BlobInfo) -> Result<BlobOutcome, Fault> {
        let (job, store) = (self.importer.job, self.importer.store);
        let (ours, theirs) = (&self.wanted.listed.metadata, &folder.attributes.metadata);
        if ours.iter().all(|(name, value)| theirs.get(name) == Some(value.trim())) {
            return Ok(BlobOutcome::AlreadyDone);
        }
        let has_metadata_of_its_own = theirs.iter().count() > 1;
        if has_metadata_of_its_own && self.disposition != Disposition::Overwrite {
            return Ok(BlobOutcome::skipped("the store has this folder, with other metadata"));
        }
        if !job.options.dry_run {
            let always = Conditions::default();
            let set = async || store.backend.set_metadata(&folder.path, ours, &always).await;
            store.call(0, set).await?;
        }
        Ok(if has_metadata_of_its_own { BlobOutcome::Overwritten } else { BlobOutcome::Written })
    }
}
