//! Sealing and healing in a history. The other jobs meet whatever seals these leave.

use super::History;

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
        let output = self.run("seal", &format!("seal {drive} --parity {parity}"));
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
        self.world.shell(&format!("cd {drive}; sha256sum --quiet -c SHA256SUMS"));
        true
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
        let output = self.world.run(&format!("repair drive {drive}"));
        self.note_job("heal", &file, &output);
        output.exits(0);
        self.model.has_repaired = true;
        assert!(
            self.checked_snapshot().files[&file] == before.files[&file],
            "{file} is not healed"
        );
    }
}
