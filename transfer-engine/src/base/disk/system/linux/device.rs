//! The block device under a file system, as Linux's sysfs and udev describe it.
//!
//! A file system may lie on a partition, or on a device that is made of others, as with LUKS, LVM
//! and RAID. What is asked of the hardware is answered by the disks at the bottom.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, major, minor, stat};

use super::cache::drop_cache;
use crate::base::disk::system::unix::read_some_at;

#[derive(Debug, Clone, PartialEq)]
pub struct Device {
    /// Its folder in sysfs, without links.
    folder: PathBuf,
    /// The folder of udev's database.
    udev: PathBuf,
}

impl Device {
    /// The device of the file system that holds `path`, if it has one.
    pub fn under(path: &Path) -> Option<Self> {
        let mut number = stat(path).ok()?.st_dev;
        // Btrfs makes its numbers up, and names its device only as the source of the mount.
        if major(number) == 0 {
            let mounts = fs::read("/proc/self/mountinfo").ok()?;
            let mounts = String::from_utf8_lossy(&mounts);
            number = stat(mount_source(&mounts, path)?).ok()?.st_rdev;
        }
        let link = format!("/sys/dev/block/{}:{}", major(number), minor(number));
        Some(Self { folder: fs::canonicalize(link).ok()?, udev: "/run/udev/data".into() })
    }

    /// The whole disks that hold this device's bytes.
    fn disks(&self) -> Vec<Self> {
        let at = |folder| Self { folder, udev: self.udev.clone() };
        // A partition's folder lies inside its disk's.
        if let (Some(_), Some(disk)) = (self.value("partition"), self.folder.parent()) {
            return at(disk.to_owned()).disks();
        }
        let mut disks = Vec::new();
        for member in fs::read_dir(self.folder.join("slaves")).into_iter().flatten().flatten() {
            let Ok(folder) = member.path().canonicalize() else { continue };
            for disk in at(folder).disks() {
                if !disks.contains(&disk) {
                    disks.push(disk);
                }
            }
        }
        if disks.is_empty() { vec![self.clone()] } else { disks }
    }

    pub fn spins(&self) -> bool {
        self.disks().iter().any(|disk| {
            // Virtio and Xen disks all claim to spin, and hardly any does.
            let is_virtual = ["vd", "xvd"].iter().any(|start| disk.name().starts_with(start));
            !is_virtual && disk.value("queue/rotational").as_deref() == Some("1")
        })
    }

    /// The serial number of the one disk under it, without spaces.
    pub fn serial_number(&self) -> Option<String> {
        let [disk] = &self.disks()[..] else { return None };
        let found =
            [disk.udev_value("ID_SERIAL_SHORT"), disk.value("serial"), disk.value("device/serial")];
        for mut serial in found.into_iter().flatten() {
            serial.retain(|c| c.is_ascii_graphic());
            if !serial.is_empty() {
                return Some(serial);
            }
        }
        None
    }

    /// The length of a logical sector.
    pub fn sector_length(&self) -> Option<u64> {
        self.disks().first()?.value("queue/logical_block_size")?.parse().ok()
    }

    pub fn shares_a_disk_with_the_system(&self) -> bool {
        Self::under(Path::new("/")).is_some_and(|systems| self.shares_a_disk_with(&systems))
    }

    pub fn shares_a_disk_with(&self, other: &Self) -> bool {
        self.disks().iter().any(|disk| other.disks().contains(disk))
    }

    /// Whether a disk under it has been unplugged, or no longer answers at all.
    pub fn is_gone(&self) -> bool {
        // An open LUKS volume outlives its disk, and is left with a link to nothing, or with none.
        let has_lost_members = self.folder.join("dm").exists() && self.disks() == [self.clone()];
        has_lost_members || self.disks().iter().all(Self::is_dead_disk)
    }

    fn is_dead_disk(&self) -> bool {
        let sectors: u64 = self.value("size").and_then(|text| text.parse().ok()).unwrap_or(0);
        if sectors == 0 || self.value("device/state").is_some_and(|state| state.contains("offline"))
        {
            return true;
        }
        // Two sectors so far apart do not die together. Only root may try them, as a rule.
        let Ok(device) = open_direct(&self.node()) else { return false };
        let Ok(mut page) = memmap2::MmapMut::map_anon(4096) else { return false };
        let middle = sectors / 16 * 4096;
        [0, middle].iter().all(|&offset| read_some_at(&device, offset, &mut page).is_err())
    }

    /// Empties the cache that a FUSE driver reads the device through.
    pub fn drop_cache(&self) -> io::Result<()> {
        let explain = |error: io::Error| {
            io::Error::new(error.kind(), format!("{}: {error}", self.node().display()))
        };
        drop_cache(&File::open(self.node()).map_err(explain)?).map_err(explain)
    }

    pub fn boot_sector(&self) -> Option<[u8; 512]> {
        let mut sector = [0; 512];
        File::open(self.node()).ok()?.read_exact(&mut sector).ok()?;
        Some(sector)
    }

    pub fn udev_value(&self, key: &str) -> Option<String> {
        let facts = fs::read_to_string(self.udev.join(format!("b{}", self.value("dev")?))).ok()?;
        let start = format!("E:{key}=");
        facts.lines().find_map(|line| Some(line.strip_prefix(&start)?.to_owned()))
    }

    fn value(&self, file: &str) -> Option<String> {
        Some(fs::read_to_string(self.folder.join(file)).ok()?.trim().to_owned())
    }

    fn name(&self) -> &str {
        self.folder.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    fn node(&self) -> PathBuf {
        // sysfs writes a slash in a name as '!'.
        Path::new("/dev").join(self.name().replace('!', "/"))
    }
}

pub fn spins(device: Option<&Device>) -> bool {
    device.is_some_and(Device::spins)
}

/// Opens a device to read past every cache. Buffers and offsets must be aligned to pages.
fn open_direct(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}

/// The device that is mounted over `path`, given the text of `/proc/self/mountinfo`.
fn mount_source<'a>(mounts: &'a str, path: &Path) -> Option<&'a str> {
    let mut source = None;
    let mut depth = 0;
    for line in mounts.lines() {
        let (before, after) = line.split_once(" - ")?;
        let mount_point = before.split(' ').nth(4)?.replace("\\040", " ");
        // A later mount at the same place hides an earlier one.
        if path.starts_with(&mount_point) && mount_point.len() >= depth {
            depth = mount_point.len();
            source = after.split(' ').nth(1);
        }
    }
    source.filter(|source| source.starts_with("/dev/"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// A sysfs with LUKS, as `dm-0`, on the partition `sdb1`.
    fn with_luks(root: &Path) -> Device {
        for (file, text) in [
            ("sdb/dev", "8:16"),
            ("sdb/size", "1000"),
            ("sdb/queue/rotational", "1"),
            ("sdb/sdb1/partition", "1"),
            ("dm-0/dm/name", "crypt"),
            ("dm-0/size", "900"),
            ("dm-0/queue/rotational", "0"),
            ("dm-0/slaves/.keep", ""),
        ] {
            fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            fs::write(root.join(file), format!("{text}\n")).unwrap();
        }
        fs::remove_file(root.join("dm-0/slaves/.keep")).unwrap();
        symlink(root.join("sdb/sdb1"), root.join("dm-0/slaves/sdb1")).unwrap();
        Device { folder: root.join("dm-0"), udev: root.to_owned() }
    }

    #[test]
    fn an_encrypted_partition_has_its_disks_serial_number_and_spins_with_it() {
        let root = tempfile::tempdir().unwrap();
        let root = &root.path().canonicalize().unwrap();
        let device = with_luks(root);
        assert!(device.spins());
        assert_eq!(device.serial_number(), None);

        fs::write(root.join("sdb/serial"), "  WD 123\n").unwrap();
        assert_eq!(device.serial_number().unwrap(), "WD123");
        fs::write(root.join("b8:16"), "E:ID_BUS=ata\nE:ID_SERIAL_SHORT=ZA9\n").unwrap();
        assert_eq!(device.serial_number().unwrap(), "ZA9");

        fs::create_dir(root.join("sdc")).unwrap();
        symlink(root.join("sdc"), root.join("dm-0/slaves/sdc")).unwrap();
        assert_eq!(device.serial_number(), None);
    }

    #[test]
    fn a_disk_that_leaves_sysfs_is_gone_with_all_that_lay_on_it() {
        let root = tempfile::tempdir().unwrap();
        let root = &root.path().canonicalize().unwrap();
        let encrypted = with_luks(root);
        let partition = Device { folder: root.join("sdb/sdb1"), ..encrypted.clone() };
        fs::remove_dir_all(root.join("sdb")).unwrap();
        assert!(encrypted.is_gone() && partition.is_gone());
    }

    #[test]
    fn the_deepest_and_latest_mount_gives_the_source() {
        let mounts = "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n\
                      2 1 0:40 / /my\\040disk rw shared:1 - btrfs /dev/sdb rw\n\
                      3 1 0:41 / /my\\040disk rw - btrfs /dev/sdc rw\n\
                      4 1 0:42 / /tmp rw - tmpfs none rw\n";
        assert_eq!(mount_source(mounts, Path::new("/my disk/a")), Some("/dev/sdc"));
        assert_eq!(mount_source(mounts, Path::new("/my disk2")), Some("/dev/sda1"));
        assert_eq!(mount_source(mounts, Path::new("/tmp/a")), None);
    }
}
