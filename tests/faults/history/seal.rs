//! Sealing and healing in a history. The other jobs meet whatever seals these leave.

use transfer_engine::{RepairDrive, Seal, SealOptions};

use super::History;
use super::snapshot::{PAGE, Snapshot};
use crate::disturb::Ending;

impl History<'_> {
    pub fn seal(&mut self) {
        if let Some(drive) = self.drive_with_entries() {
            self.seal_drive(&drive);
        }
    }

    /// Returns whether the drive is now whole and sealed.
    fn seal_drive(&mut self, drive: &str) -> bool {
        let before = self.snapshot();
        let parity = self.pick(&[3, 3, 50]);
        let output = self.run("seal", &format!("{drive} {parity}%"), |world, options| {
            let seal = SealOptions::default().parity(f64::from(parity).try_into().unwrap());
            Ok(Seal::new([world.drive(drive)?], seal).run(options))
        });
        let now = self.checked_snapshot();
        assert!(now.data_files().eq(before.data_files()), "seal has changed a file");
        if output.code != Some(0) {
            self.unfinished_seals.insert(drive.to_owned());
            return false;
        }
        self.unfinished_seals.remove(drive);
        for entry in now.entries_of(drive) {
            assert!(now.is_intact(entry), "{} was sealed", entry.file);
        }
        self.world.check_sums(drive);
        true
    }

    pub fn note_seals(&mut self, drives: &[String], output: &Ending) {
        if output.code != Some(0) {
            self.unfinished_seals.extend(drives.iter().cloned());
        }
    }

    /// What exit status 0 promises of a job with no flag. It is tried on a copy of one of the drives.
    pub fn check_that_a_sector_heals(&mut self, now: &Snapshot, drives: &[String]) {
        let drive = self.pick(drives);
        let is_whole = now.entries_of(&drive).all(|entry| now.is_intact(entry));
        if !is_whole || now.entries_of(&drive).next().is_none() {
            return;
        }
        self.world.remove_if_there("copy");
        self.world.copy(&drive, "copy");
        let mut files = self.world.files("copy");
        files.retain(|_, bytes| !bytes.is_empty());
        let (name, bytes) = self.random.choice(&mut files).unwrap();
        let start = self.random.usize(..bytes.len()) / PAGE * PAGE;
        for byte in bytes.iter_mut().skip(start).take(PAGE) {
            *byte = !*byte;
        }
        let path = format!("copy/{name}");
        let modified = self.world.modified(&path);
        self.world.write(&path, bytes);
        self.world.set_modified(&path, modified);
        self.note("spoil a sector after exit 0", &format!("{drive}/{name} at {start}"));

        self.repair_from_seal("repair a copy", "copy");
        self.world.check_sums("copy");
        assert!(
            self.world.read("copy/DriveManifest.xml")
                == now.files[&format!("{drive}/DriveManifest.xml")]
        );
    }

    fn repair_from_seal(&mut self, kind: &str, drive: &str) {
        self.run_under(None, kind, drive, |world, options| {
            Ok(RepairDrive::from_seal(world.drive(drive)?).run(options))
        })
        .exits(0);
    }

    /// One bad sector of a sealed drive always heals, with no source.
    pub fn heal(&mut self) {
        let Some(drive) = self.drive_with_entries() else { return };
        if !self.seal_drive(&drive) {
            return;
        }
        let before = self.snapshot();
        let mut files: Vec<_> = before.entries_of(&drive).map(|entry| entry.file.clone()).collect();
        files.retain(|file| !before.files[file].is_empty());
        files.extend(["DriveManifest.xml", "SHA256SUMS"].map(|name| format!("{drive}/{name}")));
        let file = self.pick(&files);
        self.world.rot(&file, self.random.usize(..before.files[&file].len().min(100)));
        self.note("rot a sealed file", &file);
        self.repair_from_seal("heal", &drive);
        self.model.has_repaired = true;
        assert!(
            self.checked_snapshot().files[&file] == before.files[&file],
            "{file} is not healed"
        );
    }
}
