//! Takes a block from other copies of a drive, which may be damaged too.
//!
//! If no copy has the block whole, and no seal heals it, it is put together sector by sector. The
//! seals' CRCs say which copy has a sector right. Where none does, the choices are tried in turn.

use std::fs::File;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use manifest_core::{Blob, Extent, Md5};
use manifest_io::companions::Sha256;

use crate::api::Fault;
use crate::base::disk::{SECTOR, read_what_is_left};
use crate::base::ranges;
use crate::base::threads::blocking;
use crate::drive::local_path;
use crate::drive::read::{Catalogue, Drive};
use crate::run::Job;
use crate::seal::read::{Healer, IfChanged, OpenDrive};

/// Each stretch in which two copies differ doubles the choices.
const MAX_STRETCHES: usize = 8;

pub(super) struct OtherCopies(Vec<OpenDrive>);

impl OtherCopies {
    /// Those of the sources that are drives.
    pub fn among(job: &Job, sources: &[PathBuf]) -> Self {
        let drives = sources.iter().filter_map(|folder| Drive::open(folder).ok());
        let open = |drive| OpenDrive::without_warning(job, drive, IfChanged::Restore).ok();
        Self(drives.filter_map(open).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn drives(&self) -> impl Iterator<Item = &OpenDrive> {
        self.0.iter()
    }

    /// The catalogue with this hash, if a copy has it.
    pub fn catalogue(&self, hash: Sha256) -> Option<Catalogue> {
        let mut drives =
            self.drives().filter(|it| it.drive.catalogue_hash().ok() == Some(Some(hash)));
        drives.find_map(|open| open.catalogue().ok()?.get().cloned())
    }

    /// The bytes of an extent of a blob of `own`, with its hash.
    pub async fn block(
        &self,
        job: &Job,
        own: &OpenDrive,
        blob: &Blob,
        extent: &Extent,
    ) -> Result<Option<Bytes>, Fault> {
        let Some(mut merged) = read(job, own, blob, extent).await else { return Ok(None) };
        for copy in self.drives() {
            if let Some(healer) = copy.healer()
                && let Some(piece) =
                    healer.pieces(&blob.file, std::slice::from_ref(extent)).await?.pop()
            {
                return Ok(Some(piece.data));
            }
            let Some(other) = read(job, copy, blob, extent).await else { continue };
            let mut in_doubt = Vec::new();
            for sector in ranges::cut(extent.range(), SECTOR) {
                let place =
                    (sector.start - extent.offset) as usize..(sector.end - extent.offset) as usize;
                if merged[place.clone()] == other[place.clone()] {
                    continue;
                }
                let mut healers = [own, copy].into_iter().filter_map(OpenDrive::healer);
                let ask = |it: &_| {
                    Healer::has_sector(it, &blob.file, sector.start, &other[place.clone()])
                        .transpose()
                };
                match healers.find_map(ask).transpose()? {
                    Some(true) => merged[place.clone()].copy_from_slice(&other[place]),
                    Some(false) => {}
                    None => in_doubt.push(place.start as u64..place.end as u64),
                }
            }
            let (first, hash) = (merged.clone(), extent.hash);
            let found =
                blocking(move || choose(first, other, &ranges::joined(in_doubt), hash)).await;
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}

/// An extent as far as the drive gives it, with zeros for the rest.
async fn read(job: &Job, open: &OpenDrive, blob: &Blob, extent: &Extent) -> Option<Vec<u8>> {
    let (files, path, range) = (open.drive.files.clone(), local_path(&blob.file), extent.range());
    let read = move || {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let fill = |file: File| {
            read_what_is_left(files.tree.file_system(), &file, range.start, &mut bytes)
        };
        let _ = files.file(&path).map(fill);
        bytes
    };
    job.reporter.unless_halted(job.workers.between_reads(read)).await
}

/// Tries the second's bytes in place of the first's, in every choice of the stretches.
fn choose(first: Vec<u8>, second: Vec<u8>, stretches: &[Range<u64>], hash: Md5) -> Option<Bytes> {
    let choices = if stretches.len() <= MAX_STRETCHES { 1 << stretches.len() } else { 1 };
    let mixed = (0..choices).map(|choice: usize| {
        let mut bytes = first.clone();
        for (index, stretch) in stretches.iter().enumerate().take(MAX_STRETCHES) {
            let place = stretch.start as usize..stretch.end as usize;
            if choice >> index & 1 == 1 {
                bytes[place.clone()].copy_from_slice(&second[place]);
            }
        }
        bytes
    });
    mixed.chain([second.clone()]).find(|bytes| Md5::of(bytes) == hash).map(Bytes::from)
}
