//! What the recipient does with the drives and the store.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;

use transfer_engine::{Import, Status, Verify};

use super::{Files, SOURCES, Series, has, own_name};

/// The mode of each file.
type Modes = BTreeMap<String, u32>;

impl Series<'_> {
    /// Imports a few drives in any order, and now and then prunes.
    pub fn import(&mut self) {
        let mut drives = self.some_drives();
        drives.truncate(self.random.usize(1..5));
        let (prunes, disturbance) = (self.random.u32(..4) == 0, self.some_disturbance());
        if drives.is_empty() {
            return;
        }
        let before = self.files("store/box");
        self.run(
            disturbance,
            "import",
            &format!("{drives:?} prune: {prunes}"),
            |world, options| {
                let opened: Result<Vec<_>, _> =
                    drives.iter().map(|drive| world.drive(drive)).collect();
                Ok(Import::new(opened?, world.store()?).prune(prunes).run(options))
            },
        );
        self.check_store_since(&before);
    }

    fn check_store_since(&self, before: &Files) {
        let now = self.files("store/box");
        for (name, bytes) in &self.recipients {
            assert!(now.get(name) == Some(bytes), "the recipient's {name} is gone");
        }
        // A job that has left something may have shipped later versions.
        let newest = self.shipped.values().flatten().filter(|_| self.unfinished.is_empty());
        for (name, bytes) in newest.chain(self.kept.iter().map(|(name, bytes)| (name, bytes))) {
            let is_lost = has(before, name, bytes) && !has(&now, name, bytes);
            assert!(!is_lost || self.has_had_before(name, bytes), "the store has lost {name}");
        }
    }

    /// If so, the store may have had these bytes as an earlier version, which a later one replaces.
    fn has_had_before(&self, name: &str, bytes: &[u8]) -> bool {
        let is_it = |(other, former): &&(String, Vec<u8>)| other == name && former == bytes;
        name.starts_with("link") || self.former.iter().filter(is_it).count() > 1
    }

    /// Edits a blob, or takes a name that the sender may yet use.
    pub fn write_into_store(&mut self) {
        let mut names = Vec::from_iter(self.world.files("store/box").into_keys());
        names.push(self.pick(&["a-s0", "b-s1", "both"]).to_owned());
        let name = self.pick(&names);
        let length = self.world.files("store/box").get(&name).map_or(50, Vec::len);
        let bytes = self.new_bytes(length);
        self.world.write(&format!("store/box/{name}"), &bytes);
        self.note("write into the store", &name);
        self.recipients.insert(name, bytes);
    }

    pub fn ask_about_store(&mut self) {
        if self.random.bool() {
            self.import_all();
        }
        let source = self.pick(&[None, None, Some(SOURCES[0]), Some(SOURCES[1])]);
        self.is_complete(source);
    }

    /// What `status` says. If that is yes, the store must have all that was shipped, and the source.
    fn is_complete(&mut self, source: Option<&str>) -> bool {
        let ending =
            self.run(None, "status of the store", &format!("{source:?}"), |world, options| {
                let job = Status::new([]).shipment(world.path("shipment")).store(world.store()?);
                Ok(source.into_iter().fold(job, |job, it| job.source(world.path(it))).run(options))
            });
        if ending.code != Some(0) {
            return false;
        }
        assert!(
            self.unfinished.is_empty(),
            "a shipment that has left something is called complete"
        );
        let (store, present) = (self.files("store/box"), source.map(|it| self.files(it)));
        let files = self.shipped.values().chain(&present).flatten();
        for (name, bytes) in files.chain(self.kept.iter().map(|(name, bytes)| (name, bytes))) {
            assert!(has(&store, name, bytes), "the store is called complete without {name}");
        }
        true
    }

    fn import_all(&mut self) {
        let (before, mut drives) = (self.files("store/box"), self.drives.clone());
        self.random.shuffle(&mut drives);
        if !drives.is_empty() {
            self.import_into("store", &drives);
        }
        self.check_store_since(&before);
    }

    /// Any of the drives give the same store, in their order or shuffled and repeated.
    pub fn shuffle(&mut self) {
        let shuffled = self.some_drives();
        let mut in_order = self.drives.clone();
        in_order.retain(|drive| shuffled.contains(drive));
        let again = shuffled.iter().filter(|_| self.random.u32(..3) == 0);
        let one_by_one =
            Vec::from_iter(shuffled.iter().chain(again).map(|drive| vec![drive.clone()]));
        self.note("shuffle", &format!("{one_by_one:?}"));
        let (first, second) = (self.import_afresh(&[in_order]), self.import_afresh(&one_by_one));
        let shown = |files: &Files| {
            Vec::from_iter(files.iter().map(|(name, it)| format!("{name} {:02x?}", &it[..2])))
        };
        assert_eq!(shown(&first.0), shown(&second.0));
        assert!(first.0 == second.0);
        assert_eq!(first.1, second.1);
    }

    /// Most of the drives, shuffled.
    fn some_drives(&mut self) -> Vec<String> {
        let mut drives = self.drives.clone();
        drives.retain(|_| self.random.u32(..4) > 0);
        self.random.shuffle(&mut drives);
        drives
    }

    /// What a new store has after a job for each of these lists of drives.
    pub fn import_afresh(&mut self, jobs: &[Vec<String>]) -> (Files, Modes) {
        self.world.remove_if_there("afresh");
        self.world.make_folder("afresh/box");
        for drives in jobs.iter().filter(|drives| !drives.is_empty()) {
            self.import_into("afresh", drives);
        }
        let mode = |name: String| {
            let mode = self
                .world
                .path(&format!("afresh/box/{name}"))
                .metadata()
                .unwrap()
                .permissions()
                .mode();
            (name, mode & 0o777)
        };
        (self.files("afresh/box"), self.world.files("afresh/box").into_keys().map(mode).collect())
    }

    fn import_into(&mut self, store: &str, drives: &[String]) {
        let ending = self.run(
            None,
            "import for a check",
            &format!("{drives:?} into {store}"),
            |world, options| {
                let opened: Result<Vec<_>, _> =
                    drives.iter().map(|drive| world.drive(drive)).collect();
                Ok(Import::new(opened?, world.store_at(store)?).run(options))
            },
        );
        ending.exits(0);
    }

    /// Comes once all is shipped. The drives then give the sources, and no older version beside them.
    pub fn finish(&mut self) {
        let mut drives = self.drives.clone();
        self.random.shuffle(&mut drives);
        let (store, modes) = self.import_afresh(&[drives.clone()]);
        for source in SOURCES {
            for (name, bytes) in self.files(source) {
                assert!(has(&store, &name, &bytes), "no import brings {source}/{name}");
                if !self.crowded.contains(&name) {
                    assert_eq!(store.keys().filter(|it| own_name(it) == name).count(), 1, "{name}");
                    let found =
                        self.world.path(&format!("{source}/{name}")).symlink_metadata().unwrap();
                    assert!(
                        found.is_symlink() || modes[&name] == found.permissions().mode() & 0o777,
                        "{name}"
                    );
                }
            }
        }
        self.run(None, "verify", "", |world, options| {
            let opened: Result<Vec<_>, _> = drives.iter().map(|drive| world.drive(drive)).collect();
            let mut opened = opened?;
            Ok(Verify::new(opened.remove(0))
                .and_drives(opened)
                .store(world.store_at("afresh")?)
                .run(options))
        })
        .exits(0);
        self.import_all();
        if !self.has_lost_files {
            assert!(
                self.is_complete(Some(SOURCES[0])),
                "all drives are imported, and the store is not called complete"
            );
        }
    }
}
