//! The jobs of a history, each with what its exit status 0 must mean.

use manifest_core::Disposition;
use transfer_engine::{
    BlobOutcome, Disposal, DriveSet, Export, Filter, Import, LogDetail, Prepare, Remove,
    RepairDrive, RepairImport, Verify,
};

use super::snapshot::{Entry, Files, Snapshot, under};
use super::{History, SOURCES};

impl History<'_> {
    pub fn prepare(&mut self) {
        let sources = self.pick(&[&SOURCES[..1], &SOURCES[..1], &SOURCES[1..], &SOURCES]);
        let choice = self.random.u32(..8);
        let (keeps_times, is_sealed) = (choice == 0, choice != 1);
        let prune = match choice {
            2 => Some(Disposal::SetAside),
            3 => Some(Disposal::Delete),
            _ => None,
        };
        let drives = if is_sealed { self.drive_set() } else { self.drive_set().no_seal() };
        let mut job = Prepare::new(sources.iter().map(|it| self.world.source(it, "box")), drives)
            .disposition(self.disposition)
            .preserve_mtime(keeps_times);
        if let Some(disposal) = prune {
            job = job.prune(disposal);
        }
        let details = format!(
            "{} times: {keeps_times}, seal: {is_sealed}, prune: {prune:?}",
            sources.join(" ")
        );
        let read = |history: &Self| -> Vec<_> {
            sources.iter().map(|source| under("box", history.world.files(source))).collect()
        };
        let (before, at_start) = (read(self), self.snapshot());
        let disturbance =
            if self.random.u32(..5) == 0 { self.some_pause() } else { self.some_disturbance() };
        let output =
            self.run_under(disturbance, "prepare", &details, |_, options| Ok(job.run(options)));
        let (after, now) = (read(self), self.snapshot());
        for (index, source) in sources.iter().enumerate() {
            self.model.offer(source, &before[index]);
            self.model.offer(source, &after[index]);
        }
        if let Some(disposal) = prune {
            let has_gone =
                |name: &str| before.iter().chain(&after).any(|it| !it.contains_key(name));
            // A file that goes during the job may have been listed only by that job.
            let listed = at_start.entries.iter().map(|entry| &entry.name);
            for name in
                listed.chain(before.iter().flat_map(Files::keys)).filter(|name| has_gone(name))
            {
                self.model.may_take_off(&at_start, &now, name, disposal);
            }
        }
        self.model.check(&now);
        self.note_seals(&self.drives.clone(), &output);
        if output.code == Some(0) {
            for (index, source) in sources.iter().enumerate() {
                self.check_prepared(&now, source, &before[index], &after[index]);
            }
            if is_sealed {
                self.check_that_a_sector_heals(&now, &self.drives.clone());
            }
            if !output.has_struck && self.random.bool() {
                self.check_that_the_tree_comes_back(&now, sources);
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
        let mut job = Prepare::in_place(
            DriveSet::new([self.world.path(&drive)]),
            format!("box/{drive}").parse().unwrap(),
        );
        let prunes = self.random.bool();
        if prunes {
            job = job.prune(Disposal::SetAside);
        }
        let output =
            self.run("prepare in place", &format!("{drive} prune: {prunes}"), |_, options| {
                Ok(job.run(options))
            });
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
        let Some(Entry { drive, name, .. }) = self.random.choice(&before.entries) else { return };
        let disposal = self.pick(&[Disposal::Delete, Disposal::SetAside]);
        let job = self.removal(drive, name, disposal);
        let output = self.run("remove", &format!("{drive} {name} {disposal:?}"), |_, options| {
            Ok(job.run(options))
        });
        let now = self.snapshot();
        self.model.may_take_off(&before, &now, name, disposal);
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
        let checksum = self.pick(&["DriveManifest.xml", "DriveManifest.files/manifest.md5"]);
        for file in ["DriveManifest.xml", checksum] {
            self.world.remove_if_there(&format!("{drive}/{file}"));
        }
        self.note("delete a manifest", &format!("{drive} {checksum}"));

        let source = format!("new{}", self.steps.len());
        self.world.write(&format!("{source}/{source}"), &source);
        let job = Prepare::new(
            [self.world.source(&source, "box")],
            DriveSet::new([self.world.path(&drive)]),
        );
        let output = self.run_under(None, "prepare", &source, |_, options| Ok(job.run(options)));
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
        let disposition = self.pick(&[
            Disposition::Rename,
            Disposition::Overwrite,
            Disposition::Overwrite,
            Disposition::NoOverwrite,
        ]);
        for log in ["log.xml", "log-2.xml", "log-3.xml", "log-4.xml"] {
            self.world.remove_if_there(log);
        }
        let mut output =
            self.run("import", &format!("{drives:?} {disposition:?}"), |world, options| {
                let opened: Result<Vec<_>, _> =
                    drives.iter().map(|drive| world.drive(drive)).collect();
                let job = Import::new(opened?, world.store()?).disposition(disposition);
                Ok(job
                    .state_dir(world.path("state"))
                    .log(world.path("log.xml"), LogDetail::Errors)
                    .run(options))
            });
        if output.code != Some(0) && disposition == Disposition::Rename {
            drives.truncate(1);
            output = self.run("repair import", &drives[0], |world, options| {
                let (log, sources) = (world.path("log.xml"), SOURCES.map(|it| world.path(it)));
                Ok(RepairImport::new(world.store()?, world.drive(&drives[0])?, log, sources)
                    .run(options))
            });
        }
        self.model.rotten_blobs.clear();
        let now = self.checked_snapshot();

        for (name, bytes) in &before.store {
            let replaces = |entry: &Entry| entry.name == *name && entry.describes(&now.store[name]);
            let is_asked =
                disposition == Disposition::Overwrite && now.entries.iter().any(replaces);
            assert!(now.store.get(name) == Some(bytes) || is_asked, "the store has lost {name}");
        }
        if output.code != Some(0) {
            return;
        }
        let entries: Vec<_> = drives.iter().flat_map(|drive| now.entries_of(drive)).collect();
        for (index, entry) in entries.iter().enumerate() {
            let is_overwritten = entries[index + 1..].iter().any(|later| later.name == entry.name);
            let has_arrived = match disposition {
                Disposition::Rename => now.has_stored(entry),
                Disposition::Overwrite => {
                    is_overwritten || entry.describes(&now.store[&entry.name])
                }
                _ if entries[..index].iter().any(|earlier| earlier.name == entry.name) => true,
                _ => before.store.contains_key(&entry.name) || now.has_stored(entry),
            };
            // A resumed import does not read back what it has sent before.
            let has_rotted = || before.stored_as(entry).any(|bytes| self.model.is_rotten(bytes));
            assert!(has_arrived || has_rotted(), "exit 0, but the store lacks {}", entry.file);
        }
    }

    pub fn export(&mut self) {
        let (drives, set) = match self.random.bool() {
            true => (self.drives.clone(), self.drive_set()),
            false => (vec!["back".into()], DriveSet::new([self.world.path("back")])),
        };
        let output = self.run("export", &format!("{drives:?}"), |world, options| {
            Ok(Export::new(world.store()?, set).run(options))
        });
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
                let was_written = output
                    .blobs
                    .iter()
                    .any(|blob| blob.name == *name && blob.outcome == BlobOutcome::Written);
                assert!(!(is_listed && was_written), "exit 0, but {name} is rotten");
            }
        }
    }

    pub fn verify(&mut self) {
        let Some(drive) = self.drive_with_entries() else { return };
        let output = self.run_under(None, "verify", &drive, |world, options| {
            Ok(Verify::new(world.drive(&drive)?).run(options))
        });
        let now = self.checked_snapshot();
        let is_good = |entry: &Entry| now.is_intact(entry) && entry.blob.client_data.is_none();
        let is_whole = now.entries_of(&drive).all(is_good);
        let failed =
            output.blobs.iter().filter(|blob| matches!(blob.outcome, BlobOutcome::Failed(_)));
        let failed = Vec::from_iter(failed.map(|blob| blob.name.clone()));
        let is_blob = |name: &String| name.starts_with("box/");
        assert_eq!(failed.iter().any(is_blob), !is_whole);
        assert!(failed.iter().all(is_blob) || self.unfinished_seals.contains(&drive));
        output.exits(i32::from(!failed.is_empty()));
    }

    pub fn repair_drive(&mut self) {
        let Some(drive) = self.drive_with_entries() else { return };
        let supply = self.pick(&["sources", "store"]);
        let output =
            self.run("repair drive", &format!("{drive} from the {supply}"), |world, options| {
                let job = match supply {
                    "store" => RepairDrive::from_store(world.drive(&drive)?, world.store()?),
                    _ => RepairDrive::from_sources(
                        world.drive(&drive)?,
                        SOURCES.map(|it| world.path(it)),
                    ),
                };
                Ok(job.run(options))
            });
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
        if self.disposition != Disposition::Rename {
            return;
        }
        self.write_source_file("s0");
        // No drive is sealed with damage on it, so the user first gives that up.
        let before = self.snapshot();
        for entry in before.entries.iter().filter(|entry| !before.is_intact(entry)) {
            let Entry { drive, name, .. } = entry;
            let job = self.removal(drive, name, Disposal::SetAside);
            self.run_under(None, "remove what is damaged", name, |_, options| Ok(job.run(options)));
            self.model.may_take_off(&before, &before, name, Disposal::SetAside);
        }
        let drives = DriveSet::new(self.drives.iter().map(|drive| self.world.path(drive)));
        let job = Prepare::new(SOURCES.map(|it| self.world.source(it, "box")), drives);
        self.run_under(None, "prepare at last", "", |_, options| Ok(job.run(options))).exits(0);
        let now = self.snapshot();
        for source in SOURCES {
            let files = under("box", self.world.files(source));
            self.model.offer(source, &files);
            self.check_prepared(&now, source, &files, &files);
        }
        self.model.check(&now);
    }

    fn drive_set(&self) -> DriveSet {
        let size = if self.has_long_files { 14 << 20 } else { 540 << 10 };
        DriveSet::new(self.drives.iter().map(|drive| self.world.path(drive))).size(size)
    }

    fn removal(&self, drive: &str, name: &str, disposal: Disposal) -> Remove {
        let filter = Filter::new(&[format!("/{name}")], &[""; 0]).unwrap();
        Remove::new(self.world.path(drive), filter).disposal(disposal)
    }

    pub fn drive_with_entries(&mut self) -> Option<String> {
        Some(self.random.choice(self.snapshot().entries)?.drive)
    }

    pub fn checked_snapshot(&self) -> Snapshot {
        let now = self.snapshot();
        self.model.check(&now);
        now
    }
}
