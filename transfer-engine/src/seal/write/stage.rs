//! Runs the digester on another thread, and records how far it has come.

use super::checkpoint::Checkpoint;
use super::digest::{Digester, FilePieces};
use super::files::Files;
use crate::api::Fault;
use crate::base::records::pack;
use crate::base::threads::blocking;
use crate::drive::write::SealWriter;
use crate::run::Job;

/// Without parity no group ends, so sums are recorded after every so many bytes.
const CHECKPOINT_EVERY: u64 = 1 << 30;

pub(super) struct Stager<'a> {
    pub job: &'a Job,
    pub files: &'a Files,
    pub writer: &'a SealWriter,
    pub checkpoint: &'a mut Checkpoint,
    pub digester: Digester,
}

impl Stager<'_> {
    pub async fn add(self, parts: Vec<FilePieces>) -> Result<Self, Fault> {
        let Some(last_id) = parts.last().map(|part| part.file.id) else { return Ok(self) };
        let Self { job, files, writer, checkpoint, mut digester } = self;
        let pieces = parts.iter().flat_map(|part| &part.pieces);
        checkpoint.unsaved += pieces.map(|piece| piece.length).sum::<u64>();
        let (digester, digested) = blocking(move || {
            let digested = digester.add(&parts);
            (digester, digested)
        })
        .await;
        let digested = digested?;
        for (id, sum) in digested.sums {
            files
                .table
                .write("UPDATE files SET sum = ?, hasher = NULL WHERE id = ?", (sum.0, id))?;
        }
        for (id, hashes) in digested.hashes {
            files.table.write("UPDATE files SET hashes = ? WHERE id = ?", (pack(&hashes)?, id))?;
        }
        if digested.has_ended_a_group
            || (!digester.has_parity() && checkpoint.unsaved >= CHECKPOINT_EVERY)
        {
            if let Some(hasher) = digester.unfinished_sum() {
                let row = (hasher.save(), last_id);
                files.table.write("UPDATE files SET hasher = ? WHERE id = ?", row)?;
            }
            checkpoint.save(writer, files, last_id)?;
            let writer = writer.clone();
            job.workers.between_reads(move || writer.sync()).await?;
        }
        Ok(Self { job, files, writer, checkpoint, digester })
    }
}
