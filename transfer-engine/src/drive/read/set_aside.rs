//! Lists what earlier jobs have set aside on a drive.

use manifest_core::DrivePath;
use manifest_io::mhl;

use super::unlisted::each_file;
use crate::api::Fault;
use crate::base::disk::Tree;
use crate::drive::layout::{SET_ASIDE_FOLDER, SET_ASIDE_HISTORY};
use crate::run::{Database, Reporter};

/// `visit` gets each file, and the path that it had before.
pub(crate) fn each_set_aside(
    tree: &Tree,
    reporter: &Reporter,
    mut visit: impl FnMut(&DrivePath, &str) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let Ok(folder) = tree.folder(SET_ASIDE_FOLDER.as_ref()) else { return Ok(()) };
    // Not every file system lists a folder rightly while its entries are deleted.
    let found = Database::temporary("CREATE TABLE files (path TEXT)")?;
    let mut result = Ok(());
    each_file(&folder, SET_ASIDE_FOLDER, &reporter.halt_signal(), &mut |path| {
        if result.is_ok() {
            result = found.write("INSERT INTO files VALUES (?)", [path.replace('\\', "/")]);
        }
    });
    result?;
    found.for_each("SELECT path FROM files", [], |row| {
        let path: String = row.get(0)?;
        let numbered = path.strip_prefix(SET_ASIDE_FOLDER).and_then(|it| it.strip_prefix('/'));
        match (DrivePath::new(&path), numbered.and_then(|it| it.split_once('/'))) {
            (Ok(file), Some((_, old_path))) => {
                let names = old_path
                    .split('/')
                    .map(|it| if it == SET_ASIDE_HISTORY { mhl::FOLDER } else { it });
                visit(&file, &Vec::from_iter(names).join("/"))
            }
            _ => Ok(()),
        }
    })
}
