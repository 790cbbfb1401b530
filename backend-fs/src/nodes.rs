//! The store's folders and symbolic links. A link is only text here, and no call goes through one.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use manifest_core::{BlobPath, ContainerName, Mode, Node, NodeKind, NodePath};
use transfer_engine::backend::{BackendError, ErrorKind, Result, TreeBackend};
use transfer_engine::base::disk::{
    Dir, FileType, Tree, close_folder, if_found, open_folder, system,
};

use crate::error::{InStore, no_blob};
use crate::escape::ESCAPED_FOLDER;
use crate::finder::{Finder, is_in_the_way};
use crate::hard_links::unless_unsupported;
use crate::names::{OWN_FOLDER, STAGED_FOLDER, random_name};
use crate::store::Store;

impl TreeBackend for Store {
    fn keeps_modes(&self) -> bool {
        let Ok(Some(tree)) = self.tree() else { return true };
        // A writer has closed this folder to readers. A share may take that call and do nothing.
        let staged = tree.metadata(Path::new(OWN_FOLDER).join(STAGED_FOLDER));
        let is_open =
            staged.is_ok_and(|found| found.mode.is_some_and(|mode| mode & 0o007 == 0o005));
        tree.file_system().has_modes() && !is_open
    }

    fn makes_links(&self) -> bool {
        self.tree().ok().flatten().is_none_or(|tree| tree.file_system().has_links())
    }

    fn node(&self, path: &NodePath) -> Result<Option<Node>> {
        let Some(tree) = self.tree()? else { return Ok(None) };
        match tree.at(&self.place_of(tree, path)?, |parent, name| describe(parent, name, path)) {
            Err(error) if is_in_the_way(&error) => Ok(None),
            found => found.in_store(),
        }
    }

    fn each_node(
        &self,
        container: &ContainerName,
        prefix: &str,
        visit: &mut dyn FnMut(&str, Result<Node>) -> bool,
    ) -> Result<()> {
        if let Some(tree) = self.tree()? {
            let name = container.as_str();
            Walk { prefix: format!("{name}/{prefix}"), visit }.enter(
                tree.root(),
                name.as_ref(),
                name,
            );
        }
        Ok(())
    }

    fn restrict(&self, blob: &BlobPath, mode: Mode) -> Result<()> {
        let (tree, _) = self.writer()?;
        let found = Finder::new(tree, &self.folders).find(blob).in_store()?.ok_or_else(no_blob)?;
        let Some(old) = found.stamp.attributes.mode else { return Ok(()) };
        let file = tree.file(&found.place).in_store()?;
        system::set_mode(&file, old.restricted_to(mode).bits())
            .and_then(|()| tree.sync_later(&found.place, file))
            .in_store()
    }

    fn open_folder(&self, folder: &Node) -> Result<()> {
        let (tree, _) = self.writer()?;
        unless_in_the_way(open_folder(
            tree,
            &self.place_of(tree, &folder.path)?,
            folder.attributes.mode,
        ))
    }

    fn close_folder(&self, folder: &Node) -> Result<()> {
        let (tree, _) = self.writer()?;
        let closed = tree.at(&self.place_of(tree, &folder.path)?, |parent, name| {
            let opened = parent.open_dir(name)?;
            if let Some(mode) = folder.attributes.mode.filter(|_| tree.file_system().has_modes()) {
                close_folder(&opened, mode)?;
            }
            set_attributes(parent, name, folder)?;
            tree.note_change_in(&opened)
        });
        match closed {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Err(refused("its time or its owner may not be set"))
            }
            closed => unless_in_the_way(closed),
        }
    }

    fn create_link(&self, link: &Node) -> Result<()> {
        self.put_link(link, system::rename_new)
    }

    fn replace_link(&self, link: &Node, old_target: &str) -> Result<()> {
        self.put_link(link, |from, made, folder, name| {
            match if_found(folder.symlink_metadata(name))? {
                Some(found) if !found.is_symlink() || folder.read_link(name)? != old_target => {
                    Err(io::ErrorKind::AlreadyExists.into())
                }
                _ => from.rename(made, folder, name),
            }
        })
    }

    fn set_link_note(&self, link: &Node, note: &str) -> Result<()> {
        self.write_link_note(link, note)
    }

    fn link_note(&self, link: &Node) -> Result<Option<String>> {
        self.read_link_note(link)
    }

    fn remove_node(&self, node: &Node) -> Result<bool> {
        let (tree, writer) = self.writer()?;
        let _locked = writer.lock()?;
        let removed = tree.at(&self.place_of(tree, &node.path)?, |parent, name| {
            match (describe(parent, name, &node.path)?.map(|found| found.kind), &node.kind) {
                (Some(NodeKind::Folder { needs_object: true }), NodeKind::Folder { .. }) => {
                    parent.remove_dir(name)?
                }
                (Some(link @ NodeKind::Link { .. }), kind) if link == *kind => {
                    parent.remove_file(name)?
                }
                _ => return Ok(false),
            }
            tree.note_change_in(parent).map(|()| true)
        });
        match removed {
            Err(error) if is_in_the_way(&error) => Ok(false),
            removed => removed.in_store(),
        }
    }

    fn join(&self, first: &BlobPath, other: &BlobPath) -> Result<()> {
        self.join_files(first, other)
    }

    fn are_joined(&self, first: &BlobPath, other: &BlobPath) -> Result<bool> {
        let mut finder = Finder::new(self.tree()?.ok_or_else(no_blob)?, &self.folders);
        let mut group_of = |path| {
            Ok::<_, BackendError>(
                finder.find(path).in_store()?.ok_or_else(no_blob)?.stamp.attributes.link_group,
            )
        };
        let group = group_of(first)?;
        Ok(group.is_some() && group == group_of(other)?)
    }

    fn sync(&self) -> Result<()> {
        self.tree()?.map_or(Ok(()), |tree| tree.sync().in_store())
    }
}

impl Store {
    fn place_of(&self, tree: &Tree, path: &NodePath) -> Result<PathBuf> {
        match path {
            NodePath::Container(name) => Ok(name.as_str().into()),
            NodePath::Inside(path) => {
                let place = Finder::new(tree, &self.folders).plain_place(path).in_store()?;
                place.ok_or_else(|| refused("the store's file system cannot hold its name"))
            }
        }
    }

    /// The link is made in the scratch folder, so that it appears with its time and its owner.
    fn put_link(
        &self,
        link: &Node,
        put: impl FnOnce(&Dir, &OsStr, &Dir, &OsStr) -> io::Result<()>,
    ) -> Result<()> {
        let (NodePath::Inside(path), NodeKind::Link { target }) = (&link.path, &link.kind) else {
            return Err(refused("it is no link within a container"));
        };
        let (tree, writer) = self.writer_for(path.container_str())?;
        let (place, scratch, made) =
            (self.place_of(tree, &link.path)?, &writer.scratch.folder, random_name());
        unless_unsupported(scratch.create_link(made.as_ref(), target))?;
        set_attributes(scratch, made.as_ref(), link).in_store()?;

        let _locked = writer.lock()?;
        let moved = tree.create_at(&place, |folder, name| {
            put(scratch, made.as_ref(), folder, name)?;
            tree.note_change_in(folder)
        });
        match moved.inspect_err(|_| _ = scratch.remove_file(&made)) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(BackendError::new(ErrorKind::AlreadyExists, "its name is taken"))
            }
            moved => unless_in_the_way(moved),
        }
    }
}

fn set_attributes(parent: &Dir, name: &OsStr, node: &Node) -> io::Result<()> {
    let found = parent.symlink_metadata(name)?.attributes();
    if let Some(owner) = node.attributes.owner.filter(|&owner| Some(owner) != found.owner) {
        parent.set_owner_of(name, owner)?;
    }
    match node.attributes.modified.filter(|&time| Some(time) != found.modified) {
        Some(time) => parent.set_modified_of(name, time),
        None => Ok(()),
    }
}

/// `None` for a file.
fn describe(parent: &Dir, name: &OsStr, path: &NodePath) -> io::Result<Option<Node>> {
    let found = parent.symlink_metadata(name)?;
    let kind = match found.file_type {
        FileType::Folder => {
            NodeKind::Folder { needs_object: parent.open_dir(name)?.entries()?.next().is_none() }
        }
        FileType::Link if matches!(path, NodePath::Inside(_)) => {
            let target = parent.read_link(name)?.into_string();
            NodeKind::Link {
                target: target.map_err(|_| io::Error::other("its target is not UTF-8"))?,
            }
        }
        _ => return Ok(None),
    };
    Ok(Some(Node { path: path.clone(), kind, attributes: found.attributes() }))
}

struct Walk<'a> {
    prefix: String,
    visit: &'a mut dyn FnMut(&str, Result<Node>) -> bool,
}

impl Walk<'_> {
    /// Returns whether to go on. A blob's name has at most 254 segments, which bounds the depth.
    fn enter(&mut self, parent: &Dir, name: &OsStr, text: &str) -> bool {
        let is_on_the_way =
            self.prefix.strip_prefix(text).is_some_and(|rest| rest.starts_with('/'));
        if !is_on_the_way && !text.starts_with(&self.prefix) {
            return true;
        }
        let path = match text.parse::<NodePath>() {
            Ok(path) => path,
            Err(invalid) => return (self.visit)(text, Err(refused(&invalid.to_string()))),
        };
        let node = match if_found(describe(parent, name, &path)).map(Option::flatten) {
            Ok(None) => return true,
            Ok(Some(node)) => node,
            // The listing of the blobs reports a folder that cannot be read.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return true,
            Err(error) => return (self.visit)(text, Err(error).in_store()),
        };
        if !(self.visit)(text, Ok(node)) {
            return false;
        }
        let Ok(folder) = parent.open_dir(name) else { return true };
        for entry in folder.entries().into_iter().flatten().flatten() {
            let name = entry.file_name();
            let is_node = matches!(entry.file_type(), Ok(FileType::Folder | FileType::Link));
            let is_ours = matches!(path, NodePath::Container(_)) && name == ESCAPED_FOLDER;
            // The listing also reports a name that is not UTF-8.
            if let (true, false, Some(own)) = (is_node, is_ours, name.to_str())
                && !self.enter(&folder, &name, &format!("{text}/{own}"))
            {
                return false;
            }
        }
        true
    }
}

fn unless_in_the_way(result: io::Result<()>) -> Result<()> {
    match result {
        Err(error) if is_in_the_way(&error) => {
            Err(refused("a file or a link of the store is in its way"))
        }
        result => result.in_store(),
    }
}

fn refused(why: &str) -> BackendError {
    BackendError::new(ErrorKind::Refused, why)
}
