//! The jobs of a history, each with what its exit status 0 must mean.

use super::snapshot::{Entry, Files, Snapshot, under};
use super::{History, SOURCES};
use crate::support::*;

/// The calls at which a job is disturbed, each with how many a thread usually makes.
const CALLS: [(&str, u32); 8] = [
    ("pwrite64", 60),
    ("pwrite64", 8),
    ("fsync", 14),
    ("syncfs", 3),
    ("renameat", 6),
    ("renameat2", 2),
    ("unlinkat,linkat", 10),
    ("write", 8),
];

impl History<'_> {
    pub fn prepare(&mut self) {
        let sources = self.pick(&[&SOURCES[..1], &SOURCES[..1], &SOURCES[1..], &SOURCES]);
        let flags = self.pick(&[
            "",
            "",
            "",
            "",
            "--preserve-mtime",
            "--no-seal",
            "--prune --set-aside",
            "--prune --delete",
        ]);
        let line = format!(
            "prepare {} --to box --disposition {} {} {flags}",
            sources.join(" "),
            self.disposition,
            self.drive_flags(),
        );
        let read = |history: &Self| -> Vec<_> {
            sources.iter().map(|source| under("box", history.world.files(source))).collect()
        };
        let (before, at_start) = (read(self), self.snapshot());
        let output = if self.random.u32(..5) == 0 {
            self.run_while_changing(sources[0], &line)
        } else {
            self.run("prepare", &line)
        };
        let (after, now) = (read(self), self.snapshot());
        for (index, source) in sources.iter().enumerate() {
            self.model.offer(source, &before[index]);
            self.model.offer(source, &after[index]);
        }
        if flags.contains("--prune") {
            let has_gone =
                |name: &str| before.iter().chain(&after).any(|it| !it.contains_key(name));
            for entry in at_start.entries.iter().filter(|entry| has_gone(&entry.name)) {
                self.model.may_take_off(&at_start, &now, &entry.name, flags);
            }
        }
        self.model.check(&now);
        self.note_seals(&self.drives.clone(), &output);
        if output.code == Some(0) {
            for (index, source) in sources.iter().enumerate() {
                self.check_prepared(&now, source, &before[index], &after[index]);
            }
            if flags != "--no-seal" {
                self.check_that_a_sector_heals(&now, &self.drives.clone());
            }
        }
    }

    /// A file that changed or moved during the job must be there as it was before, or after.
    fn check_prepared(&mut self, now: &Snapshot, source: &str, before: &Files, after: &Files) {
        let is_listed = |name: &str, bytes: &[u8]| now.listing(name, bytes).next().is_some();
        for (name, bytes) in before {
            if after.get(name) == Some(bytes) {
                self.model.report_safe(now, source, name, bytes);
            } else if !is_listed(name, bytes) {
                for (new_name, new_bytes) in after {
                    let is_successor =
                        new_name == name || (new_bytes == bytes && !bytes.is_empty());
                    assert!(
                        !is_successor || is_listed(new_name, new_bytes),
                        "exit 0, but no version of {name} is listed"
                    );
                }
            }
        }
    }

    pub fn prepare_in_place(&mut self) {
        let drive = self.pick(&self.drives.clone());
        let before = self.snapshot();
        let flags = self.pick(&["", "--prune --set-aside"]);
        let line = format!("prepare --in-place --drive {drive} --to box/{drive} {flags}");
        let output = self.run("prepare in place", &line);
        let now = self.checked_snapshot();
        self.note_seals(std::slice::from_ref(&drive), &output);
        if output.code == Some(0) {
            self.check_that_a_sector_heals(&now, std::slice::from_ref(&drive));
            for (path, bytes) in before.data_files() {
                if path.starts_with(&drive) && now.files.get(path) == Some(bytes) {
                    self.model.report_safe(&now, &drive, &format!("box/{path}"), bytes);
                }
            }
        }
    }

    pub fn remove(&mut self) {
        let before = self.snapshot();
        let entries = before.entries.iter().filter(|entry| !entry.name.contains(' '));
        let Some(Entry { drive, name, .. }) = self.random.choice(Vec::from_iter(entries)) else {
            return;
        };
        let flag = self.pick(&["--delete", "--set-aside"]);
        let output = self.run("remove", &format!("remove {drive} /{name} {flag}"));
        let now = self.snapshot();
        self.model.may_take_off(&before, &now, name, flag);
        self.model.check(&now);
        self.note_seals(std::slice::from_ref(drive), &output);
        let is_listed = now.entries_of(drive).any(|entry| entry.name == *name);
        assert!(output.code != Some(0) || !is_listed, "exit 0, but {name} is still listed");
    }

    /// The next job that writes to the drive must list again what the lost manifest did.
    pub fn lose_manifest(&mut self) {
        let Some(drive) = self.drive_with_entries() else { return };
        let before = self.snapshot();
        let file = |name: &str| before.files.get(&format!("{drive}/{name}"));
        // A kill can leave the copy one manifest behind.
        if file("DriveManifest.xml") != file("DriveManifest.files/manifest.xml") {
            return;
        }
        let checksum = self.pick(&["", "DriveManifest.files/manifest.md5"]);
        self.world.shell(&format!("cd {drive}; rm -f DriveManifest.xml {checksum}"));
        self.note("delete a manifest", &format!("{drive} {checksum}"));

        let source = format!("new{}", self.steps.len());
        self.world.write(&format!("{source}/{source}"), &source);
        let line = format!("prepare {source} --to box --drive {drive}");
        let output = self.world.run(&line);
        self.note_job("prepare", &line, &output);
        self.note_seals(std::slice::from_ref(&drive), &output);
        if before.entries_of(&drive).all(|entry| before.is_intact(entry)) {
            output.exits(0);
        }
        let now = self.checked_snapshot();
        for old in before.entries_of(&drive) {
            let is_kept = now
                .entries_of(&drive)
                .any(|entry| entry.name == old.name && entry.blob.content == old.blob.content);
            assert!(is_kept, "{} left with the manifest", old.name);
        }
    }

    pub fn import(&mut self) {
        let before = self.snapshot();
        let mut drives = self.all_drives();
        drives
            .retain(|drive| before.entries_of(drive).next().is_some() && self.random.u32(..4) > 0);
        if drives.is_empty() {
            return;
        }
        let disposition = self.pick(&["rename", "overwrite", "overwrite", "no-overwrite"]);
        self.world.shell("rm -f log*.xml");
        let line = format!(
            "import {} store --disposition {disposition} --state-dir state --log log.xml",
            drives.join(" ")
        );
        let mut output = self.run("import", &line);
        if output.code != Some(0) && disposition == "rename" {
            drives.truncate(1);
            let line = format!(
                "repair import store --manifest {} --log log.xml --source s0 s1",
                drives[0]
            );
            output = self.run("repair import", &line);
        }
        self.model.rotten_blobs.clear();
        let now = self.checked_snapshot();

        for (name, bytes) in &before.store {
            let replaces = |entry: &Entry| entry.name == *name && entry.describes(&now.store[name]);
            let is_asked = disposition == "overwrite" && now.entries.iter().any(replaces);
            assert!(now.store.get(name) == Some(bytes) || is_asked, "the store has lost {name}");
        }
        if output.code != Some(0) {
            return;
        }
        let entries: Vec<_> = drives.iter().flat_map(|drive| now.entries_of(drive)).collect();
        for (index, entry) in entries.iter().enumerate() {
            let is_overwritten = entries[index + 1..].iter().any(|later| later.name == entry.name);
            let has_arrived = match disposition {
                "rename" => now.has_stored(entry),
                "overwrite" => is_overwritten || entry.describes(&now.store[&entry.name]),
                _ if entries[..index].iter().any(|earlier| earlier.name == entry.name) => true,
                _ => before.store.contains_key(&entry.name) || now.has_stored(entry),
            };
            // A resumed import does not read back what it has sent before.
            let has_rotted = || before.stored_as(entry).any(|bytes| self.model.is_rotten(bytes));
            assert!(has_arrived || has_rotted(), "exit 0, but the store lacks {}", entry.file);
        }
    }

    pub fn export(&mut self) {
        let drives = if self.random.bool() { self.drive_flags() } else { "--drive back".into() };
        let output = self.run("export", &format!("export store {drives}"));
        let drives =
            if drives == "--drive back" { vec!["back".into()] } else { self.drives.clone() };
        self.note_seals(&drives, &output);
        let now = self.snapshot();
        self.model.offer("store", &now.store);
        self.model.check(&now);
        if output.code != Some(0) {
            return;
        }
        self.check_that_a_sector_heals(&now, &drives);
        for (name, bytes) in &now.store {
            if !self.model.is_rotten(bytes) {
                self.model.report_safe(&now, "store", name, bytes);
            } else if self.model.rotten_blobs.contains(name) && !name.contains(".vhd") {
                let is_listed = now.listing(name, bytes).next().is_some();
                let was_written = output.blobs("written").iter().any(|blob| blob["name"] == *name);
                assert!(!(is_listed && was_written), "exit 0, but {name} is rotten");
            }
        }
    }

    pub fn verify(&mut self) {
        let Some(drive) = self.drive_with_entries() else { return };
        let output = self.world.run(&format!("verify {drive}"));
        self.note_job("verify", &drive, &output);
        let now = self.checked_snapshot();
        let is_good = |entry: &Entry| now.is_intact(entry) && entry.blob.client_data.is_none();
        let is_whole = now.entries_of(&drive).all(is_good);
        let failed = output.blobs("failed");
        let is_blob =
            |failed: &serde_json::Value| failed["name"].as_str().unwrap().starts_with("box/");
        assert_eq!(failed.iter().any(is_blob), !is_whole);
        assert!(failed.iter().all(is_blob) || self.unfinished_seals.contains(&drive));
        output.exits(i32::from(!failed.is_empty()));
    }

    pub fn repair_drive(&mut self) {
        let Some(drive) = self.drive_with_entries() else { return };
        let supply = self.pick(&["--source s0 s1", "--store store"]);
        let output = self.run("repair drive", &format!("repair drive {drive} {supply}"));
        let now = self.checked_snapshot();
        self.model.has_repaired = true;
        if output.code != Some(0) {
            self.unfinished_seals.insert(drive.clone());
        }
        for entry in now.entries_of(&drive) {
            assert!(
                output.code != Some(0) || now.is_intact(entry),
                "exit 0, but {} is damaged",
                entry.file
            );
        }
    }

    /// Whatever has happened, a job with room enough must still succeed.
    pub fn finish(&mut self) {
        if self.disposition != "rename" {
            return;
        }
        self.write_source_file("s0");
        // No drive is sealed with damage on it, so the user first gives that up.
        let before = self.snapshot();
        for entry in before.entries.iter().filter(|entry| !before.is_intact(entry)) {
            let Entry { drive, name, .. } = entry;
            self.world.run(&format!("remove {drive} /{} --set-aside", name.replace(' ', "?")));
            self.note("remove what is damaged", name);
            self.model.may_take_off(&before, &before, name, "--set-aside");
        }
        let line = format!("prepare s0 s1 --to box --drive {}", self.drives.join(" --drive "));
        let output = self.world.run(&line);
        self.steps.push(line);
        output.exits(0);
        let now = self.snapshot();
        for source in SOURCES {
            let files = under("box", self.world.files(source));
            self.model.offer(source, &files);
            self.check_prepared(&now, source, &files, &files);
        }
        self.model.check(&now);
    }

    fn drive_flags(&self) -> String {
        let size = if self.has_long_files { "14MiB" } else { "540KiB" };
        format!("--drive {} --drive-size {size}", self.drives.join(" --drive "))
    }

    pub fn drive_with_entries(&mut self) -> Option<String> {
        Some(self.random.choice(self.snapshot().entries)?.drive)
    }

    pub fn checked_snapshot(&self) -> Snapshot {
        let now = self.snapshot();
        self.model.check(&now);
        now
    }

    /// Runs a job, and disturbs it at one of its calls nearly half of the time.
    pub fn run(&mut self, job: &str, line: &str) -> Output {
        let (calls, usual_count) = self.pick(&CALLS);
        let nth = self.random.u32(1..=usual_count);
        let effect = match self.random.u32(..20) {
            0..6 => format!("signal=KILL:when={nth}"),
            6 => format!("signal=INT:when={nth}"),
            7 if calls != "write" => format!("error=EIO:when={nth}"),
            8 if calls != "write" => format!("error=ENOSPC:when={nth}+"),
            _ => {
                let output = self.world.run(line);
                self.note_job(job, line, &output);
                return output;
            }
        };
        let output = self.world.run_injected(calls, &effect, None, line);
        self.note_job(job, &format!("{line}, with {effect} at {calls}"), &output);
        output
    }

    fn run_while_changing(&mut self, source: &str, line: &str) -> Output {
        let (calls, usual_count) =
            self.pick(&[("pwrite64", 20), ("getdents64", 12), ("pread64", 8)]);
        let nth = self.random.u32(1..=usual_count);
        let mut job = self.world.start_paused(calls, nth, None, line);
        if !job.has_ended() {
            self.note("pause a job", &format!("at {calls} number {nth}"));
            self.change_source(source);
        }
        let output = job.resume();
        self.note_job("prepare", line, &output);
        output
    }

    pub fn note_job(&mut self, job: &str, line: &str, output: &Output) {
        let ending = output.code.map_or("killed".to_owned(), |code| format!("exit {code}"));
        let is_news = |line: &&str| line.contains("\"message\"");
        let news: Vec<_> = output.stdout.lines().filter(is_news).collect();
        self.note(&format!("{job}: {ending}"), &[&[line], &news[..]].concat().join("\n    "));
    }
}
