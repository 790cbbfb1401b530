//! Turns checked bytes into sums and groups of parity, the two side by side.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use manifest_io::companions::{DriveTag, Sha256};
use manifest_io::{FileHash, HashKind};
use tokio_util::sync::CancellationToken;

use super::files::FileWork;
use crate::api::{Fault, JobError};
use crate::base::file_hasher::{FileHasher, Halted, ListHasher};
use crate::base::hash::sha256_each;
use crate::base::threads::side_by_side;
use crate::drive::write::SealWriter;
use crate::run::Reporter;
use crate::run::pipeline::Piece;
use crate::seal::parity::{Encoder, Geometry, Half};

/// The next pieces of a file.
pub(super) struct FilePieces {
    pub file: Arc<FileWork>,
    pub pieces: Vec<Piece>,
    pub is_last: bool,
}

pub(super) struct Digester {
    /// That of the file whose last part is still to come.
    hasher: Option<FileHasher>,
    /// The same by the functions of the histories, which are `kinds`.
    list_hasher: Option<ListHasher>,
    kinds: Vec<HashKind>,
    halt: CancellationToken,
    pub groups: Option<GroupWriter>,
}

pub(super) struct Digested {
    /// By the id of each file that has ended.
    pub sums: Vec<(i64, Sha256)>,
    pub hashes: Vec<(i64, Vec<FileHash>)>,
    pub has_ended_a_group: bool,
}

impl Digester {
    pub fn new(
        reporter: &Reporter,
        writer: &SealWriter,
        geometry: Option<Geometry>,
        first_number: u32,
        drive: DriveTag,
    ) -> Self {
        let groups =
            geometry.map(|geometry| GroupWriter::new(writer, geometry, first_number, drive));
        Self {
            hasher: None,
            list_hasher: None,
            kinds: Vec::new(),
            halt: reporter.halt_signal(),
            groups,
        }
    }

    /// Also hashes each file by these functions.
    pub fn with_kinds(self, kinds: &[HashKind]) -> Self {
        Self { kinds: kinds.to_vec(), ..self }
    }

    pub fn has_parity(&self) -> bool {
        self.groups.is_some()
    }

    pub fn unfinished_sum(&self) -> Option<&FileHasher> {
        self.hasher.as_ref()
    }

    pub fn add(&mut self, parts: &[FilePieces]) -> Result<Digested, Fault> {
        let Self { hasher, list_hasher, kinds, halt, groups } = self;
        let add_the_rest = || {
            let has_ended_a_group = groups.as_mut().map_or(Ok(false), |it| it.add_parts(parts));
            (add_to_hashes(list_hasher, kinds, parts, halt), has_ended_a_group)
        };
        let (sums, (hashes, has_ended_a_group)) =
            side_by_side(|| add_to_sums(hasher, parts, halt), add_the_rest);
        Ok(Digested { sums: sums?, hashes: hashes?, has_ended_a_group: has_ended_a_group? })
    }
}

fn add_to_hashes(
    unfinished: &mut Option<ListHasher>,
    kinds: &[HashKind],
    parts: &[FilePieces],
    halt: &CancellationToken,
) -> Result<Vec<(i64, Vec<FileHash>)>, Halted> {
    let mut hashes = Vec::new();
    for FilePieces { file, pieces, is_last } in parts {
        if kinds.is_empty() || file.hasher.is_none() {
            continue;
        }
        let hasher = unfinished.get_or_insert_with(|| ListHasher::new(kinds));
        for piece in pieces {
            hasher.add(piece.offset, &piece.data, halt)?;
        }
        if let Some(hasher) = unfinished.take_if(|_| *is_last) {
            hashes.push((file.id, hasher.finish(file.listing.length, halt)?));
        }
    }
    Ok(hashes)
}

fn add_to_sums(
    unfinished: &mut Option<FileHasher>,
    parts: &[FilePieces],
    halt: &CancellationToken,
) -> Result<Vec<(i64, Sha256)>, Halted> {
    let mut sums = Vec::new();
    // The files that are here in one piece are hashed side by side.
    let (mut whole_ids, mut whole_files) = (Vec::new(), Vec::new());
    for FilePieces { file, pieces, is_last } in parts {
        let Some(mut hasher) = unfinished.take().or_else(|| file.hasher.clone()) else { continue };
        if let [piece] = &pieces[..]
            && piece.length == file.listing.length
        {
            whole_ids.push(file.id);
            whole_files.push(&piece.data[..]);
            continue;
        }
        for piece in pieces {
            hasher.add(piece.offset, &piece.data, halt)?;
        }
        if *is_last {
            sums.push((file.id, hasher.finish(file.listing.length, halt)?));
        } else {
            *unfinished = Some(hasher);
        }
    }
    sums.extend(whole_ids.into_iter().zip(sha256_each(&whole_files)));
    Ok(sums)
}

/// Fills the planned groups one after the other, and stages each when it is full.
pub(super) struct GroupWriter {
    writer: SealWriter,
    geometry: Geometry,
    drive: DriveTag,
    pub numbers: Range<u32>,
    next_number: u32,
    encoder: Option<Encoder>,
}

impl GroupWriter {
    pub fn new(
        writer: &SealWriter,
        geometry: Geometry,
        first_number: u32,
        drive: DriveTag,
    ) -> Self {
        let numbers = first_number..first_number + geometry.groups as u32;
        Self {
            writer: writer.clone(),
            geometry,
            drive,
            numbers,
            next_number: first_number,
            encoder: None,
        }
    }

    /// Returns whether a group has ended.
    fn add_parts(&mut self, parts: &[FilePieces]) -> Result<bool, Fault> {
        let number = self.next_number;
        for FilePieces { file, pieces, .. } in parts {
            for piece in pieces {
                let (start, end) = (piece.offset, piece.offset + piece.length);
                let first = file.unprotected.partition_point(|range| range.end <= start);
                for range in file.unprotected[first..].iter().take_while(|range| range.start < end)
                {
                    let (offset, data) = piece.within(range);
                    self.add(&file.listing.path, file.version, offset, data)?;
                }
            }
        }
        self.flush();
        Ok(self.next_number != number)
    }

    /// The bytes are held until the next [`GroupWriter::flush`].
    pub fn add(
        &mut self,
        path: &str,
        version: [u8; 16],
        offset: u64,
        mut data: Bytes,
    ) -> Result<(), Fault> {
        let end = offset + data.len() as u64;
        loop {
            self.encoder()?.add(path, version, end - data.len() as u64, &mut data);
            if data.is_empty() {
                return Ok(());
            }
            self.end_group()?;
        }
    }

    pub fn flush(&mut self) {
        if let Some(encoder) = &mut self.encoder {
            encoder.flush();
        }
    }

    /// Stages the last group, which may be short.
    pub fn finish(mut self) -> Result<(), Fault> {
        while self.next_number < self.numbers.end {
            self.end_group()?;
        }
        Ok(())
    }

    /// Stages the group that is begun, and none of the rest that were planned.
    pub fn finish_early(mut self) -> Result<(), Fault> {
        if self.encoder.is_some() { self.end_group() } else { Ok(()) }
    }

    fn encoder(&mut self) -> Result<&mut Encoder, Fault> {
        if self.next_number == self.numbers.end {
            return Err(JobError::Bug { what: "the seal has outgrown its plan" }.into());
        }
        let encoder = match self.encoder.take() {
            Some(encoder) => encoder,
            None => Encoder::new(self.geometry).map_err(|error| JobError::NoMemory {
                purpose: "the parity",
                cause: error.to_string(),
            })?,
        };
        Ok(self.encoder.insert(encoder))
    }

    fn end_group(&mut self) -> Result<(), Fault> {
        self.encoder()?;
        if let Some(encoder) = self.encoder.take() {
            let group = encoder.finish(self.next_number, self.drive);
            for half in Half::BOTH {
                let name = half.file_name(self.next_number);
                self.writer.stage(&name, |output| group.write(half, output))?;
            }
        }
        self.next_number += 1;
        Ok(())
    }
}
