//! What the sender does to the sources, and the jobs that ship them.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, SystemTime};

use transfer_engine::{DriveSet, Prepare, Status};

use super::{SOURCES, Series, has};
use crate::disturb::{Disturbance, Ending};

/// Each source has names of its own, and both have these.
const COMMON_NAMES: [&str; 2] = ["both", "dir/both"];
const OWN_NAMES: [&str; 5] = ["a", "b", "c", "dir/d", "dir/deep/e"];
/// It takes some five files.
const DRIVE_SIZE: u64 = 500 << 10;

impl Series<'_> {
    pub fn change_source(&mut self) {
        let source = self.pick(&SOURCES);
        let files = self.world.files(source);
        let name = self.pick(&Vec::from_iter(files.keys())).clone();
        let path = format!("{source}/{name}");
        match self.random.u32(..14) {
            0..2 => {
                let bytes = self.new_bytes(files[&name].len());
                self.write(source, &name, &bytes);
            }
            2 => self.write(source, &name, &files[&name]),
            3..5 => {
                let (name, bytes) = self.pick(&self.former.clone());
                if name.ends_with(source) || COMMON_NAMES.contains(&name.as_str()) {
                    self.write(source, &name, &bytes);
                }
            }
            5 => {
                let mode = self.pick(&[0o600, 0o644, 0o755]);
                fs::set_permissions(self.world.path(&path), fs::Permissions::from_mode(mode))
                    .unwrap();
                self.note("change a mode", &format!("{path} {mode:o}"));
            }
            6..8 if files.len() > 1 => {
                self.world.remove(&path);
                self.note("delete", &path);
            }
            8 => {
                let new_name = self.some_name(source);
                self.world.remove(&path);
                self.note("rename", &path);
                self.write(source, &new_name, &files[&name]);
            }
            9..11 => {
                let (link, target) = (
                    self.world.path(&format!("{source}/link-{source}")),
                    self.pick(&["", "x", "y", "z"]),
                );
                let _ = fs::remove_file(&link);
                if !target.is_empty() {
                    symlink(target, link).unwrap();
                }
                self.note("change a link", &format!("{source} {target}"));
            }
            _ => self.write_file(source),
        }
    }

    pub fn write_file(&mut self, source: &str) {
        let (name, length) = (self.some_name(source), self.random.usize(20..24_000));
        let bytes = self.new_bytes(length);
        self.write(source, &name, &bytes);
    }

    fn some_name(&mut self, source: &str) -> String {
        match self.random.u32(..4) {
            0 => self.pick(&COMMON_NAMES).to_owned(),
            _ => format!("{}-{source}", self.pick(&OWN_NAMES)),
        }
    }

    pub fn new_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        crate::fill_randomly(&mut self.random, &mut bytes);
        bytes
    }

    /// Each write gets a time of its own.
    fn write(&mut self, source: &str, name: &str, bytes: &[u8]) {
        let path = format!("{source}/{name}");
        self.world.write(&path, bytes);
        let time = Duration::new(1_700_000_000 + self.steps.len() as u64, 1);
        self.world.set_modified(&path, SystemTime::UNIX_EPOCH + time);
        self.former.push((name.to_owned(), bytes.to_vec()));
        if COMMON_NAMES.contains(&name) {
            self.crowded.insert(name.to_owned());
        }
        self.note("write", &format!("{path}, {} bytes from {:02x?}", bytes.len(), &bytes[..2]));
    }

    /// Fills one disk, which is most often a new one.
    pub fn ship(&mut self) {
        let sources = self.pick(&[&SOURCES[..1], &SOURCES[1..], &SOURCES, &SOURCES]);
        let disk = match self.random.u32(..6) {
            0 if !self.drives.is_empty() => self.drives.last().unwrap().clone(),
            1 if !self.drives.is_empty() => self.pick(&self.drives.clone()),
            _ => self.new_disk(),
        };
        self.fill(sources, &disk, None);
    }

    /// Fills new disks until nothing is left for want of room.
    pub fn ship_all(&mut self, sources: &'static [&'static str], lost: Option<u32>) -> Ending {
        for _ in 0..10 {
            let disk = self.new_disk();
            let ending = self.fill(sources, &disk, lost);
            if ending.report.as_ref().unwrap().remaining == 0 {
                assert!(ending.code == Some(0) || lost.is_some(), "{:?}", ending.news);
                return ending;
            }
        }
        panic!("ten disks were not enough");
    }

    fn new_disk(&mut self) -> String {
        self.disks_used += 1;
        format!("d{}", self.disks_used)
    }

    /// After a job that was disturbed, the user runs the same command on the same disk.
    fn fill(&mut self, sources: &'static [&'static str], disk: &str, lost: Option<u32>) -> Ending {
        let is_sealed = !self.seed.is_multiple_of(5) || self.random.u32(..4) > 0;
        self.has_unsealed_drive |= !is_sealed;
        let disturbance = self.some_disturbance();
        let mut ending = self.prepare(sources, disk, lost, is_sealed, disturbance);
        if ending.has_struck {
            ending = self.prepare(sources, disk, lost, is_sealed, None);
        }
        let report = ending.report.as_ref().unwrap_or_else(|| panic!("{:?}", ending.news));
        assert!(report.failed == 0 || lost.is_some(), "{:?}", ending.news);
        self.drives.retain(|drive| drive != disk);
        if self.world.path(&format!("{disk}/DriveManifest.xml")).exists() {
            self.drives.push(disk.to_owned());
        }
        self.unfinished.retain(|left| !left.iter().all(|source| sources.contains(source)));
        if ending.code != Some(0) {
            self.unfinished.insert(sources);
        }
        for source in sources.iter().filter(|_| report.remaining == 0) {
            self.shipped.insert(source, self.files(source));
            if ending.code == Some(0) && !self.has_unsealed_drive {
                assert!(self.is_safe(source), "{source} was shipped whole, and is not called safe");
            }
        }
        ending
    }

    fn prepare(
        &mut self,
        sources: &[&str],
        disk: &str,
        lost: Option<u32>,
        is_sealed: bool,
        disturbance: Option<Disturbance>,
    ) -> Ending {
        let mut drives = DriveSet::new([self.world.path(disk)]).size(DRIVE_SIZE);
        drives = drives.shipment(self.world.path("shipment"));
        if let Some(number) = lost {
            drives = drives.lost(number);
        }
        let drives = if is_sealed { drives } else { drives.no_seal() };
        let job = Prepare::new(sources.iter().map(|it| self.world.source(it, "box")), drives);
        let details = format!("{sources:?} onto {disk}, lost: {lost:?}, seal: {is_sealed}");
        let ending = self.run(disturbance, "prepare", &details, |_, options| Ok(job.run(options)));
        if ending.news.iter().any(|news| news.contains("counts as erased")) {
            self.crowded.extend(self.former.iter().map(|(name, _)| name.clone()));
            self.crowded.extend(SOURCES.map(|source| format!("link-{source}")));
        }
        ending
    }

    /// The sender ships a source, erases it, and goes on to fill it, under new names or old.
    pub fn erase(&mut self) {
        let source = self.pick(&SOURCES);
        let new_names = [1, 2, 3].map(|n| format!("new{}-{n}-{source}", self.steps.len()));
        // With these two, it has several files that are its alone.
        for name in &new_names[..2] {
            let bytes = self.new_bytes(100);
            self.write(source, name, &bytes);
        }
        self.ship_all(&SOURCES, None);
        self.kept.extend(self.world.files(source));
        self.crowded.extend(self.world.files(source).into_keys());
        self.world.remove(source);
        self.note("erase", source);
        let (name, bytes) = (self.pick(&new_names), self.new_bytes(100));
        self.write(source, &name, &bytes);
        self.ship_all(&SOURCES, None);
    }

    /// A shipped file changes, and its time does not.
    pub fn rot(&mut self) {
        let source = self.pick(&SOURCES);
        self.ship_all(&SOURCES, None);
        let files = self.world.files(source);
        let (name, bytes) = self.random.choice(files).unwrap();
        self.world.rot(&format!("{source}/{name}"), self.steps.len() % bytes.len());
        self.note("rot", &format!("{source}/{name}"));
        self.crowded.insert(name.clone());
        self.kept.push((name, bytes));
        self.ship_all(&SOURCES, None);
    }

    pub fn lose_drive(&mut self) {
        let Some(disk) = self.random.choice(self.drives.clone()) else { return };
        let shipment = self.world.drive(&disk).unwrap().shipment().unwrap();
        let number = shipment.drives.iter().find(|drive| drive.given).unwrap().number;
        self.world.remove(&disk);
        self.drives.retain(|drive| *drive != disk);
        self.note("lose a drive", &disk);
        self.has_lost_files |= self.ship_all(&SOURCES, Some(number)).code != Some(0);
    }

    /// The same command gets it back from the newest drive.
    pub fn lose_shipment_file(&mut self) {
        self.ship_all(&SOURCES, None);
        let disk = self.drives.last().unwrap().clone();
        self.world.remove("shipment");
        self.note("lose the shipment file", "");
        let ending = self.fill(&SOURCES, &disk, None).exits(0);
        assert_eq!(ending.report.unwrap().bytes_transferred, 0);
    }

    pub fn ask_about_source(&mut self) {
        let source = self.pick(&SOURCES);
        self.is_safe(source);
    }

    /// What `status` says. If that is yes, the sealed drives alone must bring the source back.
    fn is_safe(&mut self, source: &str) -> bool {
        let job =
            Status::new([]).shipment(self.world.path("shipment")).source(self.world.path(source));
        let ending =
            self.run(None, "status of a source", source, |_, options| Ok(job.run(options)));
        if ending.code != Some(0) {
            return false;
        }
        let has_file = |drive: &str, name| {
            self.world.path(&format!("{drive}/DriveManifest.files/{name}")).exists()
        };
        let mut sealed = self.drives.clone();
        sealed.retain(|drive| has_file(drive, "seal.json") && !has_file(drive, "seal.stale"));
        if self.random.u32(..3) == 0 {
            let restored = self.import_afresh(&[sealed]).0;
            for (name, bytes) in self.files(source) {
                assert!(has(&restored, &name, &bytes), "{source} is called safe without {name}");
            }
        }
        true
    }
}
