//! The notes that links have in place of metadata, each in a file of its own.

use std::io::Read;
use std::path::{Path, PathBuf};

use manifest_core::{Md5, Node, NodeKind};
use transfer_engine::backend::Result;
use transfer_engine::base::disk::{if_found, system};

use crate::error::InStore;
use crate::names::{LINK_NOTES_FOLDER, OWN_FOLDER};
use crate::store::Store;

const MAX_LENGTH: u64 = 8 << 10;

impl Store {
    pub fn write_link_note(&self, link: &Node, note: &str) -> Result<()> {
        let (tree, writer) = self.writer()?;
        let (mut file, handle) = writer.scratch.create_file().in_store()?;
        system::write_at(&handle, 0, note.as_bytes()).in_store()?;
        system::sync_file(&handle).in_store()?;
        let put = tree.create_at(&place_of(link), |folder, name| {
            file.folder.rename(&file.name, folder, name)?;
            system::sync_folder(folder)
        });
        file.is_kept = put.is_ok();
        put.in_store()
    }

    pub fn read_link_note(&self, link: &Node) -> Result<Option<String>> {
        let Some(tree) = self.tree()? else { return Ok(None) };
        let Some(file) = if_found(tree.file(&place_of(link))).in_store()? else { return Ok(None) };
        let mut note = Vec::new();
        file.take(MAX_LENGTH).read_to_end(&mut note).in_store()?;
        Ok(String::from_utf8(note).ok())
    }
}

fn place_of(link: &Node) -> PathBuf {
    let target = if let NodeKind::Link { target } = &link.kind { target } else { "" };
    let name = Md5::of(format!("{}\0{target}", link.path.as_str()).as_bytes());
    Path::new(OWN_FOLDER).join(LINK_NOTES_FOLDER).join(name.to_string())
}
