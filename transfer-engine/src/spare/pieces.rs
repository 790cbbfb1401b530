//! The pieces of the XOR, each a file that is replaced whole. One is read ahead and one is written
//! behind, while the job works on the one between them.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{MaybeDone, maybe_done};
use manifest_io::companions::DriveTag;
use manifest_io::companions::spare::Label;
use parking_lot::Mutex;
use tokio::task::{JoinHandle, spawn_local};

use super::guarded::{self, Identity, PARITY_ROWS, Unchecked};
use crate::api::{Failure, FailureKind, Fault, JobError, Warning};
use crate::base::disk::{Tree, create_new, if_found, system};
use crate::base::threads::blocking;
use crate::run::{Job, Reporter};

/// So many pieces share one sync, if there is room for them beside the old ones.
const PIECES_PER_SYNC: usize = 16;

type Loading = MaybeDone<JoinHandle<io::Result<Unchecked>>>;

#[derive(Clone)]
pub(crate) struct PieceFolder {
    pub tree: Arc<Tree>,
    pub path: &'static str,
    pub spare: DriveTag,
    pub piece_length: u64,
    /// For the pieces that are written.
    pub parity_rows: u32,
    pub unused: UnusedBuffers,
}

/// The allocator is slow to give back blocks as long as a piece, so their buffers go round.
type UnusedBuffers = Arc<Mutex<Vec<Vec<u8>>>>;

struct Buffer {
    bytes: Vec<u8>,
    home: UnusedBuffers,
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.home.lock().push(std::mem::take(&mut self.bytes));
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub(crate) struct SparePiece {
    pub number: u64,
    pub label: Label,
    /// Its part of every stream.
    pub range: Range<u64>,
    /// Room for the label, and then the data. What lies beyond is zero.
    buffer: Buffer,
}

pub(crate) enum FoundPiece {
    Missing,
    Whole(SparePiece),
    Healed(SparePiece),
    /// Some of its data is wrong. It has no piece if nobody can tell what it holds.
    Damaged(Option<SparePiece>, Failure),
}

impl SparePiece {
    /// XORs those of some bytes of a stream that lie within the piece.
    pub fn toggle(&mut self, position: u64, bytes: &[u8]) {
        let (own, given) = self.overlap(&(position..position + bytes.len() as u64));
        for (sum, byte) in self.buffer.bytes[own].iter_mut().zip(&bytes[given]) {
            *sum ^= byte;
        }
    }

    /// Its part of the streams up to `end`.
    pub fn into_data(mut self, end: u64) -> Bytes {
        let length = end.clamp(self.range.start, self.range.end) - self.range.start;
        self.buffer.bytes.resize(Label::LENGTH + length as usize, 0);
        Bytes::from_owner(self.buffer).split_off(Label::LENGTH)
    }

    /// Drops all from this position on.
    pub fn truncate(&mut self, end: u64) {
        self.buffer.bytes.truncate(Label::LENGTH + end.saturating_sub(self.range.start) as usize);
    }

    /// Where the bytes that the piece and `range` share lie in each of them.
    fn overlap(&mut self, range: &Range<u64>) -> (Range<usize>, Range<usize>) {
        let start = range.start.max(self.range.start);
        let length = range.end.min(self.range.end).saturating_sub(start) as usize;
        if length == 0 {
            return (0..0, 0..0);
        }
        let own = Label::LENGTH + (start - self.range.start) as usize;
        if self.buffer.bytes.len() < own + length {
            self.buffer.bytes.resize(own + length, 0);
        }
        let given = (start - range.start) as usize;
        (own..own + length, given..given + length)
    }
}

impl PieceFolder {
    pub fn range_of(&self, number: u64) -> Range<u64> {
        number * self.piece_length..(number + 1) * self.piece_length
    }

    /// The numbers of the pieces that hold a range of the streams.
    pub fn numbers_of(&self, range: &Range<u64>) -> Range<u64> {
        range.start / self.piece_length..range.end.div_ceil(self.piece_length)
    }

    /// The room that the pieces of streams up to this length take.
    pub fn room_for(&self, length: u64) -> u64 {
        let file = |data| guarded::file_length(Label::LENGTH as u64 + data, self.parity_rows);
        let rest = length % self.piece_length;
        length / self.piece_length * file(self.piece_length) + if rest > 0 { file(rest) } else { 0 }
    }

    pub fn empty(&self, number: u64) -> SparePiece {
        let mut buffer = Buffer { bytes: self.unused_buffer(), home: self.unused.clone() };
        buffer.bytes.clear();
        buffer.bytes.resize(Label::LENGTH, 0);
        SparePiece { number, label: Label::default(), range: self.range_of(number), buffer }
    }

    fn unused_buffer(&self) -> Vec<u8> {
        let length = guarded::file_length(Label::LENGTH as u64 + self.piece_length, PARITY_ROWS);
        self.unused.lock().pop().unwrap_or_else(|| Vec::with_capacity(length as usize))
    }

    /// A folder of exFAT is slow with many files.
    fn path_of(&self, number: u64) -> PathBuf {
        Path::new(self.path).join(format!("{:03}", number / 1000)).join(format!("{number:06}"))
    }

    pub fn shown(&self, number: u64) -> PathBuf {
        self.tree.path_of(self.path_of(number))
    }

    pub fn has(&self, number: u64) -> bool {
        self.tree.metadata(self.path_of(number)).is_ok()
    }

    pub fn remove(&self, number: u64) -> Result<(), Fault> {
        let removed = if_found(self.tree.remove_file(&self.path_of(number)));
        removed.map(drop).map_err(self.failed(number))
    }

    fn identity(&self, number: u64) -> Identity {
        Identity { spare: Some(self.spare), number: number as u32 }
    }

    fn load(&self, number: u64) -> Loading {
        let path = self.path_of(number);
        let limit = Label::LENGTH as u64 + self.piece_length;
        let folder = self.clone();
        maybe_done(spawn_local(blocking(move || {
            let file = folder.tree.file(&path)?;
            Unchecked::load(&folder.tree, &file, limit, folder.unused_buffer())
        })))
    }

    fn check(&self, number: u64, loaded: io::Result<Unchecked>) -> FoundPiece {
        let found = match if_found(loaded.and_then(|it| it.check(self.identity(number)))) {
            Ok(None) => return FoundPiece::Missing,
            Ok(Some(found)) => found,
            Err(error) => {
                return FoundPiece::Damaged(None, Failure::io(&self.shown(number), &error));
            }
        };
        let has_label = found.bytes.len() >= Label::LENGTH && !found.lost.contains(&0);
        let piece = has_label.then(|| SparePiece {
            number,
            label: Label::parse(&found.bytes[..Label::LENGTH]),
            range: self.range_of(number),
            buffer: Buffer { bytes: found.bytes, home: self.unused.clone() },
        });
        match piece {
            Some(piece) if !found.is_damaged => FoundPiece::Whole(piece),
            Some(piece) if found.lost.is_empty() => FoundPiece::Healed(piece),
            piece => {
                let shown = self.shown(number);
                let message = format!("{} has more damage than its parity heals", shown.display());
                FoundPiece::Damaged(piece, Failure::new(FailureKind::Damaged, message))
            }
        }
    }

    /// Writes a piece beside the one that it is to replace.
    fn stage(&self, mut piece: SparePiece, spins: bool) -> io::Result<()> {
        let (number, is_new) = (piece.number, !self.has(piece.number));
        let path = partial(&self.path_of(number));
        if_found(self.tree.remove_file(&path))?;
        let file = self.tree.create_at(&path, create_new)?;
        piece.buffer.bytes[..Label::LENGTH].copy_from_slice(&piece.label.to_bytes());
        guarded::write(&file, self.identity(number), self.parity_rows, &mut piece.buffer.bytes)?;
        // While old pieces are read, the writes wait for the sync, or the two would fight for the head.
        if is_new || !spins {
            system::start_writeback(&file, file.metadata()?.len());
        }
        self.tree.sync_later(&path, file)
    }

    fn failed(&self, number: u64) -> impl Fn(io::Error) -> Fault + use<> {
        let shown = self.shown(number);
        move |error| Fault::writing(&shown, &error).of_job()
    }
}

pub(super) fn partial(path: &Path) -> PathBuf {
    path.with_added_extension("partial")
}

/// Moves a file from its [`partial`] name. That is durable after the tree's next sync.
pub(super) fn take_place(tree: &Tree, path: &Path) -> io::Result<()> {
    tree.at(path, |folder, name| {
        folder.rename(partial(name.as_ref()), folder, name)?;
        tree.note_change_in(folder)
    })
}

#[derive(Default)]
pub(crate) struct PieceReader {
    ahead: Option<(u64, Loading)>,
}

impl PieceReader {
    /// Starts on the piece that will be asked for first.
    pub fn starting_at(folder: &PieceFolder, number: u64) -> Self {
        Self { ahead: Some((number, folder.load(number))) }
    }

    /// Waits until the disk has given the piece that is read ahead.
    pub async fn settle(&mut self) {
        if let Some((_, loading)) = &mut self.ahead {
            loading.await;
        }
    }

    /// `next` is the one that will be asked for after this, and the folder to take that from.
    pub async fn read(
        &mut self,
        reporter: &Reporter,
        (folder, number): (&PieceFolder, u64),
        next: Option<(&PieceFolder, u64)>,
    ) -> Result<FoundPiece, Fault> {
        let ahead = self.ahead.take().filter(|(ahead, _)| *ahead == number);
        let mut loading = ahead.map_or_else(|| folder.load(number), |(_, loading)| loading);
        (&mut loading).await;
        let loaded = Pin::new(&mut loading).take_output().and_then(Result::ok);
        let loaded = loaded.ok_or_else(Fault::lost_work)?;
        self.ahead = next.map(|(folder, number)| (number, folder.load(number)));
        let own = folder.clone();
        let found = blocking(move || own.check(number, loaded)).await;
        match &found {
            FoundPiece::Whole(_) => {}
            FoundPiece::Healed(_) => {
                reporter.warn(Warning::SpareHealed { file: folder.shown(number) })
            }
            // A disk that has gone must not pass for a damaged one, whose pieces are begun anew.
            FoundPiece::Missing | FoundPiece::Damaged(..) => {
                if folder.tree.file_system().is_disconnected(folder.tree.root()) {
                    let path = folder.tree.path().to_owned();
                    return Err(JobError::Disconnected { path }.into());
                }
            }
        }
        Ok(found)
    }
}

pub(crate) struct PieceWriter {
    folder: PieceFolder,
    spins: bool,
    behind: Option<JoinHandle<Result<(), Fault>>>,
    staged: Vec<u64>,
}

impl PieceWriter {
    pub fn new(job: &Job, folder: PieceFolder) -> Self {
        Self { spins: job.workers.spins(&folder.tree), folder, behind: None, staged: Vec::new() }
    }

    /// Returns whether it is time to [`commit`](Self::commit).
    pub async fn stage(&mut self, piece: SparePiece) -> Result<bool, Fault> {
        self.wait().await?;
        let free = system::space(self.folder.tree.root()).map_or(u64::MAX, |space| space.free);
        let (folder, failed) = (self.folder.clone(), self.folder.failed(piece.number));
        let spins = self.spins;
        self.staged.push(piece.number);
        self.behind =
            Some(spawn_local(blocking(move || folder.stage(piece, spins).map_err(failed))));
        let is_short_of_room = free < self.folder.room_for(3 * self.folder.piece_length);
        Ok(self.staged.len() >= PIECES_PER_SYNC || is_short_of_room)
    }

    async fn wait(&mut self) -> Result<(), Fault> {
        match self.behind.take() {
            Some(writing) => writing.await.map_err(|_| Fault::lost_work())?,
            None => Ok(()),
        }
    }

    /// Puts the staged pieces in their places, which is durable after the next commit. Returns their
    /// numbers.
    pub async fn commit(&mut self) -> Result<Vec<u64>, Fault> {
        self.wait().await?;
        let (folder, staged) = (self.folder.clone(), std::mem::take(&mut self.staged));
        blocking(move || {
            let tree = &folder.tree;
            tree.sync().map_err(|error| Fault::writing(tree.path(), &error).of_job())?;
            for &number in &staged {
                take_place(tree, &folder.path_of(number)).map_err(folder.failed(number))?;
            }
            Ok(staged)
        })
        .await
    }

    /// Frees the room of the pieces that were staged and not committed.
    pub async fn abandon(&mut self) {
        let _ = self.wait().await;
        for number in self.staged.drain(..) {
            let _ = self.folder.tree.remove_file(&partial(&self.folder.path_of(number)));
        }
    }
}
