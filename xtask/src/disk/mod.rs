//! A modelled spinning disk that can fail, for the benchmark and the tests. It needs root.
//!
//! A real file system lies on a loop device, whose file is served by [`server`] at the cost that
//! [`model`] sets. All of it lives in one folder, and the file system is mounted at `mnt` there.

mod model;
mod server;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Subcommand, ValueEnum};
use xshell::{Shell, cmd};

use self::model::SECTOR;

/// The length of a seek depends on it. The image is sparse.
const LENGTH: u64 = 32 << 30;

#[derive(clap::Args)]
pub struct Options {
    /// The folder for the disk, whose file system is mounted at FOLDER/mnt
    folder: PathBuf,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Make, format and mount the disk
    Create { file_system: FileSystem },
    /// Empty the caches by mounting afresh, zero the totals, and run at the model's speed
    Start,
    /// Finish all writes by mounting afresh, print the totals, and run at full speed
    Stop,
    /// Make the sectors under a file unreadable until they are written; not on exFAT
    Kill(Kill),
    /// Fail every request
    Unplug,
    /// Answer again, and mount afresh
    Replug,
    /// Unmount and delete the disk
    Remove,
    #[command(hide = true)]
    Serve,
}

#[derive(clap::Args)]
struct Kill {
    file: PathBuf,
    /// A byte of the first sector
    offset: u64,
    #[arg(default_value = "1")]
    sectors: u64,
    /// Keep them unreadable after a write too
    #[arg(long)]
    for_good: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum FileSystem {
    Ext4,
    Ntfs,
    Exfat,
}

pub fn run(options: &Options) -> Result<()> {
    let sh = Shell::new()?;
    let folder = sh.create_dir(&options.folder)?.canonicalize()?;
    sh.change_dir(&folder);
    let disk = Disk { sh, folder };
    match &options.action {
        Action::Create { file_system } => disk.create(*file_system),
        Action::Start => {
            disk.unmount()?;
            disk.mount()?;
            disk.order("start")
        }
        Action::Stop => {
            disk.unmount()?;
            print!("{}", fs::read_to_string(disk.folder.join("model/control"))?);
            disk.order("stop")?;
            disk.mount()
        }
        Action::Kill(kill) => disk.kill(kill),
        Action::Unplug => disk.order("unplug"),
        Action::Replug => {
            // What was cached and unwritten is lost with the old mount.
            disk.unmount()?;
            disk.order("plug")?;
            disk.mount()
        }
        Action::Remove => disk.remove(),
        Action::Serve => server::run(&disk.folder.join("image"), &disk.folder.join("model")),
    }
}

struct Disk {
    sh: Shell,
    folder: PathBuf,
}

impl Disk {
    fn create(&self, file_system: FileSystem) -> Result<()> {
        let sh = &self.sh;
        File::create_new(self.folder.join("image"))?.set_len(LENGTH)?;
        let (format, driver) = match file_system {
            // Without these, the kernel goes on writing tables in the background.
            FileSystem::Ext4 => {
                (cmd!(sh, "mkfs.ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0"), "ext4")
            }
            FileSystem::Ntfs => (cmd!(sh, "mkntfs --quick --force"), "ntfs-3g"),
            FileSystem::Exfat => (cmd!(sh, "mkfs.exfat"), "exfat-fuse"),
        };
        format.arg("image").quiet().ignore_stdout().ignore_stderr().run()?;
        sh.write_file("driver", driver)?;
        self.start_server()?;

        let device = cmd!(sh, "losetup --find --show model/disk").read()?;
        sh.write_file("device", &device)?;
        let queue = Path::new("/sys/block").join(device.trim_start_matches("/dev/")).join("queue");
        for (setting, value) in
            [("rotational", "1"), ("scheduler", "mq-deadline"), ("read_ahead_kb", "128")]
        {
            fs::write(queue.join(setting), value)?;
        }
        sh.create_dir("mnt")?;
        self.mount()
    }

    fn start_server(&self) -> Result<()> {
        self.sh.create_dir("model")?;
        let mut server = Command::new(std::env::current_exe()?)
            .arg("disk")
            .arg(&self.folder)
            .arg("serve")
            .stdout(Stdio::null())
            .stderr(File::create(self.folder.join("errors"))?)
            .spawn()?;
        while !self.folder.join("model/disk").exists() {
            ensure!(server.try_wait()?.is_none(), "{}", self.sh.read_file("errors")?);
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn mount(&self) -> Result<()> {
        let (driver, device) = (self.sh.read_file("driver")?, self.sh.read_file("device")?);
        cmd!(self.sh, "mount -t {driver} -o noatime {device} mnt").read()?;
        Ok(())
    }

    fn unmount(&self) -> Result<()> {
        let device = self.sh.read_file("device")?;
        cmd!(self.sh, "umount mnt").quiet().run()?;
        // It fails on a disk that is unplugged, and empties the cache all the same.
        Ok(cmd!(self.sh, "blockdev --flushbufs {device}").quiet().ignore_status().run()?)
    }

    fn order(&self, order: &str) -> Result<()> {
        let mut control = File::options().write(true).open(self.folder.join("model/control"))?;
        Ok(control.write_all(order.as_bytes())?)
    }

    fn kill(&self, kill: &Kill) -> Result<()> {
        let file = std::path::absolute(&kill.file)?;
        let first = kill.offset / SECTOR;
        let order = if kill.for_good { "kill-for-good" } else { "kill" };
        cmd!(self.sh, "sync {file}").quiet().run()?;
        let table = cmd!(self.sh, "filefrag -e -b4096 {file}").read()?;
        for sector in first..first + kill.sectors {
            let place = table.lines().find_map(|row| place_in(row, sector));
            let place = place.with_context(|| format!("sector {sector} is in none of\n{table}"))?;
            self.order(&format!("{order} {place}"))?;
        }
        Ok(())
    }

    fn remove(&self) -> Result<()> {
        let (sh, device) = (&self.sh, self.sh.read_file("device")?);
        self.order("stop")?;
        cmd!(sh, "umount mnt").quiet().ignore_status().run()?;
        // A loop device keeps its settings for its next user.
        let name = device.trim_start_matches("/dev/");
        fs::write(format!("/sys/block/{name}/queue/rotational"), "0")?;
        cmd!(sh, "losetup --detach {device}").quiet().run()?;
        cmd!(sh, "umount --lazy model").quiet().run()?;
        for file in ["image", "driver", "device", "errors"] {
            fs::remove_file(self.folder.join(file))?;
        }
        for mount_point in ["mnt", "model"] {
            fs::remove_dir(self.folder.join(mount_point))?;
        }
        Ok(())
    }
}

/// Where a file's sector lies on the disk, if it is in this row of `filefrag`'s table. A row gives
/// its number, its first and last sector in the file, and then those on the disk.
fn place_in(row: &str, sector: u64) -> Option<u64> {
    let fields = row.split([':', '.']).map(str::trim).filter(|field| !field.is_empty());
    let numbers: Vec<u64> =
        fields.take(4).map(|field| field.parse().ok()).collect::<Option<_>>()?;
    match numbers[..] {
        [_, first, last, place] if (first..=last).contains(&sector) => Some(place + sector - first),
        _ => None,
    }
}
