//! The hash of a file whose parts come one by one.

use manifest_io::companions::Sha256;
use manifest_io::{FileHash, HashKind, Hasher};
use sha2::digest::common::hazmat::SerializableState;
use tokio_util::sync::CancellationToken;

/// Hashes a file from parts that come in order. The gaps between them are zeros.
#[derive(Clone, Default)]
pub(crate) struct FileHasher<H = sha2::Sha256> {
    position: u64,
    hasher: H,
}

/// Hashes a file by the functions that a list uses.
pub(crate) type ListHasher = FileHasher<Vec<Hasher>>;

pub(crate) trait Update {
    fn update(&mut self, data: &[u8]);
}

impl Update for sha2::Sha256 {
    fn update(&mut self, data: &[u8]) {
        sha2::Digest::update(self, data);
    }
}

impl Update for Vec<Hasher> {
    fn update(&mut self, data: &[u8]) {
        self.iter_mut().for_each(|hasher| hasher.update(data));
    }
}

/// The job halted amid a long gap, and the hash is unfinished.
#[derive(Debug)]
pub(crate) struct Halted;

impl<H: Update> FileHasher<H> {
    /// The number of bytes hashed.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Passes over any bytes that it has had already.
    pub fn add(
        &mut self,
        offset: u64,
        data: &[u8],
        halt: &CancellationToken,
    ) -> Result<(), Halted> {
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        while self.position < offset {
            if halt.is_cancelled() {
                return Err(Halted);
            }
            self.append(&ZEROS[..(offset - self.position).min(ZEROS.len() as u64) as usize]);
        }
        let known = (self.position - offset).min(data.len() as u64);
        self.append(&data[known as usize..]);
        Ok(())
    }

    fn append(&mut self, data: &[u8]) {
        self.hasher.update(data);
        self.position += data.len() as u64;
    }
}

impl ListHasher {
    pub fn new(kinds: &[HashKind]) -> Self {
        Self { position: 0, hasher: kinds.iter().map(|kind| kind.hasher()).collect() }
    }

    /// The hashes of a file of this length.
    pub fn finish(
        mut self,
        length: u64,
        halt: &CancellationToken,
    ) -> Result<Vec<FileHash>, Halted> {
        self.add(length, &[], halt)?;
        Ok(self.hasher.into_iter().map(Hasher::finish).collect())
    }
}

impl FileHasher {
    pub fn finish(mut self, length: u64, halt: &CancellationToken) -> Result<Sha256, Halted> {
        self.add(length, &[], halt)?;
        Ok(Sha256(sha2::Digest::finalize(self.hasher).into()))
    }

    /// What another process needs in order to carry on.
    pub fn save(&self) -> Vec<u8> {
        [&self.position.to_le_bytes()[..], &self.hasher.serialize()].concat()
    }

    pub fn restore(saved: &[u8]) -> Option<Self> {
        let (position, state) = saved.split_first_chunk()?;
        let hasher = sha2::Sha256::deserialize(state.try_into().ok()?).ok()?;
        Some(Self { hasher, position: u64::from_le_bytes(*position) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_overlaps_and_a_restart_leave_the_hash_of_the_whole() {
        let halt = CancellationToken::new();
        let mut whole = vec![0; 200_000];
        whole[70_000..70_100].fill(7);
        let mut hasher = FileHasher::default();
        hasher.add(70_000, &[7; 60], &halt).unwrap();
        let mut hasher = FileHasher::restore(&hasher.save()).unwrap();
        hasher.add(70_000, &[7; 100], &halt).unwrap();
        assert_eq!(hasher.finish(200_000, &halt).unwrap(), Sha256::of(&whole));
    }
}
