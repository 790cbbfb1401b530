//! Offers an image through FUSE as the file `disk`, with every request passing the model.
//!
//! Reading the file `control` beside it gives the model's totals, and writing to it gives orders.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Result;
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, ReplyWrite, Request,
    WriteFlags,
};

use super::model::{Death, Model, Totals};

const DISK: INodeNo = INodeNo(2);
const CONTROL: INodeNo = INodeNo(3);
/// A request that comes within this time of the last one's end counts as having waited for it. That
/// keeps this program's own slowness from idling the disk.
const GRACE: Duration = Duration::from_millis(2);

/// Serves until `mount_point` is unmounted.
pub fn run(image: &Path, mount_point: &Path) -> Result<()> {
    let image = File::options().read(true).write(true).open(image)?;
    let length = image.metadata()?.len();
    let state = State { model: Model::new(length), is_plugged_in: true, busy_until: None };
    let server = Server { image, length, state: Mutex::new(state) };
    Ok(fuser::mount(server, mount_point, &Config::default())?)
}

struct Server {
    image: File,
    length: u64,
    state: Mutex<State>,
}

struct State {
    model: Model,
    is_plugged_in: bool,
    /// Set while requests take as long as the model says, which lets the kernel's queue fill.
    busy_until: Option<Instant>,
}

impl State {
    fn obey(&mut self, order: &str) -> Result<(), Errno> {
        let number = |text: &str| text.parse().or(Err(Errno::EINVAL));
        match order.split_whitespace().collect::<Vec<_>>()[..] {
            ["start"] => {
                self.model.totals = Totals::default();
                self.busy_until = Some(Instant::now());
            }
            ["stop"] => self.busy_until = None,
            ["unplug"] => self.is_plugged_in = false,
            ["plug"] => self.is_plugged_in = true,
            ["kill", sector] => self.model.kill_sector(number(sector)?, Death::UntilWritten),
            ["kill-for-good", sector] => self.model.kill_sector(number(sector)?, Death::ForGood),
            _ => return Err(Errno::EINVAL),
        }
        Ok(())
    }

    /// Puts a request to the model, and takes the time that it costs.
    fn perform<T>(&mut self, request: impl FnOnce(&mut Model) -> T) -> Result<T, Errno> {
        if !self.is_plugged_in {
            return Err(Errno::EIO);
        }
        let before = self.model.totals.seconds;
        let answer = request(&mut self.model);
        if let Some(busy_until) = &mut self.busy_until {
            let cost = Duration::from_secs_f64(self.model.totals.seconds - before);
            *busy_until = (*busy_until).max(Instant::now() - GRACE) + cost;
            std::thread::sleep(busy_until.saturating_duration_since(Instant::now()));
        }
        Ok(answer)
    }
}

impl Server {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn read_file(&self, file: INodeNo, offset: u64, length: usize) -> Result<Vec<u8>, Errno> {
        if file == CONTROL {
            let text = self.state().model.totals.to_string();
            return Ok(text.bytes().skip(offset as usize).take(length).collect());
        }
        if !self.state().perform(|model| model.read(offset..offset + length as u64))? {
            return Err(Errno::EIO);
        }
        let mut bytes = vec![0; length];
        let filled = self.image.read_at(&mut bytes, offset)?;
        bytes.truncate(filled);
        Ok(bytes)
    }

    fn write_file(&self, file: INodeNo, offset: u64, bytes: &[u8]) -> Result<(), Errno> {
        if file == CONTROL {
            return self.state().obey(&String::from_utf8_lossy(bytes));
        }
        self.state().perform(|model| model.write(offset..offset + bytes.len() as u64))?;
        Ok(self.image.write_all_at(bytes, offset)?)
    }

    fn attributes(&self, file: INodeNo) -> FileAttr {
        FileAttr {
            ino: file,
            size: if file == DISK { self.length } else { 0 },
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if file == INodeNo::ROOT { FileType::Directory } else { FileType::RegularFile },
            perm: 0o700,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let file = match name.to_str() {
            Some("disk") => DISK,
            Some("control") => CONTROL,
            _ => return reply.error(Errno::ENOENT),
        };
        reply.entry(&Duration::from_secs(60), &self.attributes(file), Generation(0));
    }

    fn getattr(&self, _: &Request, file: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(60), &self.attributes(file));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // A cache above the model would hide requests from it.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.read_file(file, offset, length as usize) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(error),
        }
    }

    fn write(
        &self,
        _: &Request,
        file: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.write_file(file, offset, bytes) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(error) => reply.error(error),
        }
    }
}
