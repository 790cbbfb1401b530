//! The files in a test's folder, changed in ways that work on every system.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::SystemTime;

use transfer_engine::base::disk::{Metadata, real_path, system};

use super::World;

impl World {
    pub fn write(&self, relative: &str, data: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(relative).parent().unwrap()).unwrap();
        fs::write(self.path(relative), data).unwrap();
    }

    #[track_caller]
    pub fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    #[track_caller]
    pub fn text(&self, relative: &str) -> String {
        String::from_utf8(self.read(relative)).unwrap()
    }

    pub fn remove(&self, relative: &str) {
        fs::remove_dir_all(self.path(relative))
            .or_else(|_| fs::remove_file(self.path(relative)))
            .unwrap();
    }

    /// Writes a sparse file with data at these offsets.
    pub fn write_sparse(&self, relative: &str, length: u64, parts: &[(u64, &[u8])]) {
        self.write(relative, "");
        let file = fs::File::options().write(true).open(self.path(relative)).unwrap();
        system::set_length(&file, length).unwrap();
        parts.iter().for_each(|(offset, data)| system::write_at(&file, *offset, data).unwrap());
    }

    /// Inverts one bit. Doing it again undoes it.
    pub fn flip(&self, relative: &str, offset: usize) {
        let (file, mut byte) =
            (fs::File::options().read(true).write(true).open(self.path(relative)).unwrap(), [0]);
        assert_eq!(system::read_at(&file, offset as u64, &mut byte).unwrap(), 1);
        system::write_at(&file, offset as u64, &[byte[0] ^ 1]).unwrap();
    }

    /// Inverts one bit as a failing disk does, which leaves the file's time as it was.
    pub fn rot(&self, relative: &str, offset: usize) {
        let modified = self.modified(relative);
        self.flip(relative, offset);
        self.set_modified(relative, modified);
    }

    /// The regular files under a folder, by relative path.
    pub fn files(&self, relative: &str) -> BTreeMap<String, Vec<u8>> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(self.path(relative)).unwrap().map(Result::unwrap) {
            let (name, kind) =
                (entry.file_name().into_string().unwrap(), entry.file_type().unwrap());
            if kind.is_dir() {
                let inside = self.files(&format!("{relative}/{name}")).into_iter();
                files.extend(inside.map(|(path, data)| (format!("{name}/{path}"), data)));
            } else if kind.is_file() {
                files.insert(name, fs::read(entry.path()).unwrap());
            }
        }
        files
    }

    /// The path that the command shows for something that exists.
    pub fn real_path(&self, relative: &str) -> String {
        real_path(self.path(relative)).unwrap().display().to_string()
    }

    pub fn make_folder(&self, relative: &str) {
        fs::create_dir_all(self.path(relative)).unwrap();
    }

    pub fn remove_if_there(&self, relative: &str) {
        if self.path(relative).exists() {
            self.remove(relative);
        }
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// Copies a file or a folder, and keeps the files' times.
    pub fn copy(&self, from: &str, to: &str) {
        if self.path(from).is_dir() {
            self.make_folder(to);
            for entry in fs::read_dir(self.path(from)).unwrap() {
                let name = entry.unwrap().file_name().into_string().unwrap();
                self.copy(&format!("{from}/{name}"), &format!("{to}/{name}"));
            }
        } else {
            fs::copy(self.path(from), self.path(to)).unwrap();
            self.set_modified(to, self.modified(from));
        }
    }

    pub fn truncate(&self, relative: &str, length: u64) {
        self.open_to_write(relative).set_len(length).unwrap();
    }

    pub fn modified(&self, relative: &str) -> SystemTime {
        self.path(relative).metadata().unwrap().modified().unwrap()
    }

    pub fn set_modified(&self, relative: &str, time: SystemTime) {
        self.open_to_write(relative).set_modified(time).unwrap();
    }

    /// The bytes that a file really takes.
    pub fn allocated(&self, relative: &str) -> u64 {
        allocated(&self.path(relative)).unwrap()
    }

    #[track_caller]
    pub fn assert_same_files(&self, a: &str, b: &str) {
        assert!(self.files(a) == self.files(b), "{a} and {b} differ");
    }

    pub fn open_to_write(&self, relative: &str) -> fs::File {
        fs::File::options().write(true).open(self.path(relative)).unwrap()
    }
}

pub fn allocated(path: &Path) -> std::io::Result<u64> {
    Ok(Metadata::of(&fs::File::open(path)?)?.allocated)
}
