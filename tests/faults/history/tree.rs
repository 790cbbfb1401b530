//! Links, modes and empty folders in a history, and what exit status 0 promises of them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::sync::Arc;

use backend_fs::LocalStore;
use manifest_core::{BlobPath, Disposition};
use transfer_engine::Import;

use super::snapshot::Snapshot;
use super::{History, SOURCES};

const LINKS: [&str; 2] = ["link", "dir/link"];
const TARGETS: [&str; 4] = ["a", "dir", "..", "/no/such"];
const EMPTY_FOLDERS: [&str; 2] = ["hollow", "top/hollow/inner"];
/// More than a history can need.
const MAX_RENAMES: u64 = 30;

impl History<'_> {
    pub fn change_tree(&mut self) {
        let source = self.pick(&SOURCES);
        let top = self.world.path(source);
        match self.random.u32(..4) {
            0 => {
                let (name, target) = (self.pick(&LINKS), self.pick(&TARGETS));
                let link = top.join(name);
                fs::create_dir_all(link.parent().unwrap()).unwrap();
                if fs::remove_file(&link).is_ok() && self.random.bool() {
                    return self.note("delete a link", &format!("{source}/{name}"));
                }
                symlink(target, link).unwrap();
                self.note("make a link", &format!("{source}/{name} to {target}"));
            }
            1 => {
                let name = self.pick(&EMPTY_FOLDERS);
                fs::create_dir_all(top.join(name)).unwrap();
                self.note("make an empty folder", &format!("{source}/{name}"));
            }
            _ => {
                let mut names = names_under(&top);
                names.retain(|name| !top.join(name).is_symlink());
                let Some(name) = self.random.choice(names) else { return };
                let modes = if top.join(&name).is_dir() {
                    [0o700, 0o750, 0o755]
                } else {
                    [0o600, 0o640, 0o755]
                };
                let mode = self.pick(&modes);
                fs::set_permissions(top.join(&name), Permissions::from_mode(mode)).unwrap();
                self.note("change a mode", &format!("{source}/{name} to {mode:o}"));
            }
        }
    }

    /// Imports the drives into a new store. They also hold what other sources and earlier runs
    /// gave, so anything may have been renamed there, and a folder may be more private.
    pub fn check_that_the_tree_comes_back(&mut self, now: &Snapshot, sources: &[&str]) {
        let mut drives = self.drives.clone();
        drives.retain(|drive| now.files.contains_key(&format!("{drive}/DriveManifest.xml")));
        if !now.entries.iter().all(|entry| now.is_intact(entry) && entry.blob.client_data.is_none())
        {
            return;
        }
        self.world.remove_if_there("fresh");
        let import = self.run_under(None, "compare the tree", "", |world, options| {
            let opened: Result<Vec<_>, _> = drives.iter().map(|drive| world.drive(drive)).collect();
            let store = Arc::new(LocalStore::new(world.path("fresh")).unwrap());
            Ok(Import::new(opened?, store).disposition(Disposition::Rename).run(options))
        });
        import.exits(0);

        for source in sources {
            let top = self.world.path(source);
            for name in names_under(&top) {
                let (original, path) =
                    (top.join(&name), format!("box/{name}").parse::<BlobPath>().unwrap());
                let renames = (2..MAX_RENAMES).map(|number| path.renamed(number).unwrap());
                let mut copies = std::iter::once(path.clone())
                    .chain(renames)
                    .map(|path| self.world.path(&format!("fresh/{path}")));
                let has_rival = || {
                    let bytes = fs::read(&original).unwrap();
                    now.entries.iter().filter(|entry| entry.describes(&bytes)).count() > 1
                };
                assert!(
                    copies.any(|copy| is_copy_of(&original, &copy, has_rival)),
                    "exit 0, but {source}/{name} is not as it was"
                );
            }
        }
    }
}

/// Of two entries with the same bytes, an import may take only the first.
fn is_copy_of(original: &Path, copy: &Path, has_rival: impl Fn() -> bool) -> bool {
    let (wanted, Ok(found)) = (original.symlink_metadata().unwrap(), copy.symlink_metadata())
    else {
        return false;
    };
    let is_as_private = found.mode() & !wanted.mode() & 0o055 == 0;
    if wanted.file_type() != found.file_type() {
        false
    } else if wanted.is_symlink() {
        copy.read_link().unwrap() == original.read_link().unwrap()
    } else if wanted.is_dir() {
        is_as_private
    } else if fs::read(copy).unwrap() != fs::read(original).unwrap() {
        false
    } else if wanted.len() == 0 {
        // Both sources may have it, and then share its entry.
        true
    } else {
        is_as_private
            && (has_rival()
                || (found.mode() == wanted.mode()
                    && found.modified().unwrap() == wanted.modified().unwrap()))
    }
}

/// The paths of all the files, links and folders, in a stable order.
fn names_under(folder: &Path) -> Vec<String> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.file_type().unwrap().is_dir() {
            names.extend(
                names_under(&entry.path()).into_iter().map(|inner| format!("{name}/{inner}")),
            );
        }
        names.push(name);
    }
    names.sort();
    names
}
