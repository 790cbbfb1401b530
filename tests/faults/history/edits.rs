//! What users and failing disks do to files.

use std::fs;
use std::time::SystemTime;

use super::History;
use super::snapshot::PAGE;
use crate::MIB;

/// Both sources choose from these, so they clash. Two differ only in letter case.
const NAMES: [&str; 8] = ["a", "A", "b.txt", "c", "dir/d", "dir/e.jpg", "top/deep/f", "disk.vhd"];

impl History<'_> {
    pub fn change_source(&mut self, source: &str) {
        let files = self.world.files(source);
        if files.is_empty() {
            return self.write_source_file(source);
        }
        let name = self.pick(&Vec::from_iter(files.keys()));
        let path = format!("{source}/{name}");
        match self.random.u32(..10) {
            0..3 => self.write_source_file(source),
            3..5 => {
                let bytes = self.new_bytes(files[name].len());
                self.write(&path, &bytes);
                self.note("edit a source", &format!("{path}, at the same length"));
            }
            5 => {
                self.write(&path, &files[name]);
                self.note("touch a source", &path);
            }
            6 => {
                for name in files.keys() {
                    let path = self.world.path(&format!("{source}/{name}"));
                    fs::set_permissions(&path, path.metadata().unwrap().permissions()).unwrap();
                }
                self.note("touch a source", &format!("all of {source}"));
            }
            7 => {
                self.world.remove(&path);
                self.note("delete a source", &path);
            }
            _ => self.move_in_source(source, name),
        }
    }

    pub fn write_source_file(&mut self, source: &str) {
        let name = self.pick(&NAMES);
        let length = match self.random.u32(..12) {
            _ if name.ends_with(".vhd") => 512 * self.random.usize(1..20),
            0 => 0,
            1..5 if self.has_long_files => 4 * MIB + self.random.usize(100..9000),
            _ => self.random.usize(100..9000),
        };
        let (path, bytes) = (format!("{source}/{name}"), self.new_bytes(length));
        self.write(&path, &bytes);
        self.note("edit a source", &format!("{path}, {length} bytes"));
    }

    fn move_in_source(&mut self, source: &str, name: &str) {
        let (from, to) = match name.split_once('/') {
            Some((folder, _)) => {
                (folder, format!("{}{}", self.pick(&["0", "z"]), self.steps.len()))
            }
            None if name.ends_with(".vhd") => (name, "other.vhd".to_owned()),
            None => (name, self.pick(&NAMES[..4]).to_owned()),
        };
        let path = |name: &str| self.world.path(&format!("{source}/{name}"));
        fs::rename(path(from), path(&to)).unwrap();
        self.note("move a source", &format!("{source}/{from} to {to}"));
    }

    pub fn change_drive_file(&mut self) {
        let before = self.snapshot();
        let mut paths: Vec<_> = before.data_files().map(|(path, _)| path.clone()).collect();
        // The user's own file may lie just where a job wants to write.
        paths.push(format!("d0/box/{}", self.pick(&NAMES[..7])));
        let path = self.pick(&paths);
        let old = before.files.get(&path).cloned().unwrap_or_default();
        let mut may_leave_manifest = true;
        match self.random.u32(..8) {
            0..3 if !old.is_empty() => {
                self.rot(&path);
                may_leave_manifest = self.model.has_repaired;
                self.note("rot a drive's file", &path);
            }
            3 if !old.is_empty() => {
                self.world.remove(&path);
                self.note("delete a drive's file", &path);
            }
            4 if !old.is_empty() => {
                self.write(&path, &old[..old.len() / 2 / PAGE * PAGE]);
                self.note("edit a drive's file", &format!("{path}, cut short"));
            }
            5 if !old.is_empty() => {
                let bytes = self.new_bytes(old.len());
                self.write(&path, &bytes);
                self.note("edit a drive's file", &format!("{path}, at the same length"));
            }
            _ => {
                let bytes = [old, self.new_bytes(1024)].concat();
                self.write(&path, &bytes);
                self.note("edit a drive's file", &format!("{path}, appended to"));
            }
        }
        let after = self.snapshot();
        self.model.drive_file_changed(&before, &after, &path);
        if may_leave_manifest {
            self.model.release(&before, &after);
        }
    }

    pub fn rot_stored_blob(&mut self) {
        let mut blobs = self.snapshot().store;
        blobs.retain(|name, bytes| !bytes.is_empty() && !self.model.rotten_blobs.contains(name));
        let Some(name) = self.random.choice(blobs.keys()) else { return };
        self.rot(&format!("store/{name}"));
        self.model.rotten_blobs.insert(name.clone());
        self.note("rot a stored blob", name);
    }

    pub fn damage_state(&mut self) {
        let drives = self.all_drives();
        let mut folders: Vec<_> =
            drives.iter().map(|drive| format!("{drive}/.drivelift")).collect();
        folders.push("state".into());
        folders.retain(|folder| self.world.path(folder).exists());
        let Some(folder) = self.random.choice(folders) else { return };
        let files = self.world.files(&folder);
        let Some((name, bytes)) = self.random.choice(&files) else { return };
        let in_use = (0..bytes.len()).filter(|&offset| bytes[offset] != 0).collect::<Vec<_>>();
        if in_use.is_empty() || self.random.bool() {
            self.world.remove(&folder);
            self.note("delete state", &folder);
        } else {
            let offset = self.pick(&in_use);
            self.world.rot(&format!("{folder}/{name}"), offset);
            self.note("rot state", &format!("{folder}/{name} at {offset}"));
        }
    }

    /// Flips a bit near the start or the end, where a file has data.
    fn rot(&mut self, path: &str) {
        let before = self.world.read(path);
        let inwards = self.random.usize(..before.len().min(100));
        self.world.rot(path, if self.random.bool() { inwards } else { before.len() - 1 - inwards });
        self.model.rotted(&before, &self.world.read(path));
    }

    /// Bytes that no other file has. A long file is mostly zeros, which the model skips quickly.
    fn new_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let ends = length.min(4 * PAGE);
        crate::fill_randomly(&mut self.random, &mut bytes[..ends]);
        crate::fill_randomly(&mut self.random, &mut bytes[length - ends..]);
        bytes
    }

    /// The system's clock for files is coarse, and no user edits within a tick of a job.
    fn write(&self, path: &str, bytes: &[u8]) {
        self.world.write(path, bytes);
        fs::File::open(self.world.path(path)).unwrap().set_modified(SystemTime::now()).unwrap();
    }
}
