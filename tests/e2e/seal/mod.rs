//! Sealed drives: how they are made, how they heal, what they prove, and their pages.

mod format;
mod healing;
mod pages;
mod sealing;
mod second_runs;
mod trust;

use std::collections::BTreeMap;

use transfer_engine::base::disk::system;

use crate::support::*;

const SECTOR: usize = 4096;
const PREPARE: &str = "prepare src --drive drive --to BOX";
const COPY: &str = "prepare src --drive drive --to BOX --no-seal";
const RECORD: &str = "drive/DriveManifest.files/seal.json";
const PARITY: &str = "drive/DriveManifest.files/parity";

/// About 24 MiB in `src`, of every kind of file.
pub fn write_sources(world: &World) {
    world.write("src/long.bin", random_bytes(1, 14 * MIB + 77));
    world.write("src/photo.jpg", random_bytes(2, 3_000_001));
    world.write("src/empty", "");
    for n in 0..120 {
        world.write(&format!("src/small/{n:03}.txt"), random_bytes(n, 1000 + 260 * n as usize));
    }
    let (start, end) = (random_bytes(3, 5 * MIB), random_bytes(4, 1536));
    world.write_sparse("src/disk.vhd", 11 << 20, &[(512, &start), (9 << 20, &end)]);
}

fn sealed(world: World) -> World {
    write_sources(&world);
    assert_eq!(world.ok(PREPARE).count("warnings"), 0);
    world
}

impl World {
    /// Puts other bytes in a range of a file as a failing disk does, which leaves its time.
    pub fn spoil(&self, relative: &str, offset: usize, length: usize) {
        let file = std::fs::File::options().write(true).open(self.path(relative)).unwrap();
        let found = file.metadata().unwrap();
        let length = length.min(found.len() as usize - offset);
        system::write_at(&file, offset as u64, &random_bytes(offset as u64 + 999, length)).unwrap();
        file.set_modified(found.modified().unwrap()).unwrap();
    }

    /// A drive's files, less its state and what was set aside.
    pub fn shipped(&self, drive: &str) -> BTreeMap<String, Vec<u8>> {
        let mut files = self.files(drive);
        files.retain(|path, _| !path.starts_with(".drivelift") && !path.contains("/replaced/"));
        files
    }

    /// Where `sha256sum` is at hand, it must agree with the seal.
    #[track_caller]
    pub fn check_sums(&self, drive: &str) {
        if cfg!(target_os = "linux") {
            self.shell(&format!("cd {drive}; sha256sum --quiet --strict -c SHA256SUMS"));
        }
    }

    fn parity_files(&self) -> Vec<String> {
        self.files(PARITY).into_keys().collect()
    }

    /// Makes the key `name`, and a list `name.allowed` that trusts it.
    pub fn make_key(&self, name: &str, passphrase: &str) {
        self.shell(&format!(
            "ssh-keygen -q -t ed25519 -N '{passphrase}' -f {name}
             echo \"{name}@example.com $(cat {name}.pub)\" > {name}.allowed"
        ));
    }
}

/// Changes the seal's record, and gives it the checksum that goes with that.
fn edit_record(world: &World, old: &str, new: &str) {
    let text = world.text(RECORD).replace(old, new);
    let (fields, _) = text.split_once(",\n  \"check\"").unwrap();
    let check = crc32fast::hash(fields.as_bytes());
    world.write(RECORD, format!("{fields},\n  \"check\": \"{check:08x}\"\n}}\n"));
}
