//! The sender's copy of a shipment's catalogue.
//!
//! It is only ever replaced whole. The file that is to take its place is made first and locked,
//! which keeps a second job out.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

use manifest_io::companions::{CatalogueHeader, CatalogueReader, CatalogueWriter};

use super::account::Account;
use super::known::Shipment;
use crate::api::{Fault, JobError};
use crate::base::disk::system::{self, HeldLock};
use crate::base::disk::{Tree, future_path, if_found, open_regular, open_writable, real_path};
use crate::drive::read::Catalogue;

pub(crate) struct ShipmentFile {
    folder: Tree,
    name: OsString,
    /// `None` in a dry run, and once it has taken its place.
    next: Option<HeldLock>,
}

impl ShipmentFile {
    /// Finds where the file is, or is to be. It writes nothing.
    pub fn at(path: &Path) -> Result<Self, JobError> {
        let failed = JobError::io("use the shipment file", path);
        let real = future_path(path);
        let (Some(folder), Some(name), false) = (real.parent(), real.file_name(), real.is_dir())
        else {
            return Err(failed(io::ErrorKind::IsADirectory.into()));
        };
        Ok(Self { folder: Tree::open(folder).map_err(&failed)?, name: name.to_owned(), next: None })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path_of(&self.name)
    }

    /// Fails if it lies in this folder. `what` says what the folder is.
    pub fn refuse_within(&self, folder: &Path, what: &'static str) -> Result<(), JobError> {
        match real_path(folder) {
            Ok(folder) if self.path().starts_with(&folder) => {
                Err(JobError::ShipmentFileMisplaced { file: self.path(), folder, what })
            }
            _ => Ok(()),
        }
    }

    pub fn lock(&mut self) -> Result<(), JobError> {
        let (root, name) = (self.folder.root(), self.partial_name());
        let failed = JobError::io("write the shipment file", &self.path());
        let next = open_writable(root, &name).map_err(&failed)?;
        let is_held = matches!(next.try_lock(), Err(TryLockError::WouldBlock));
        // Another job may have moved it into place just now.
        let now = if_found(open_regular(root, &name)).map_err(&failed)?;
        if is_held || !now.is_some_and(|(now, _)| system::are_one_file(&now, &next)) {
            return Err(JobError::InUse { path: self.path(), action: "using" });
        }
        self.next = Some(HeldLock(next));
        Ok(())
    }

    /// `None` if there is no such file yet.
    pub fn read(&self) -> Result<Option<Account>, JobError> {
        let path = self.path();
        let opened = if_found(open_regular(self.folder.root(), &self.name));
        let Some((file, _)) = opened.map_err(JobError::io("read the shipment file", &path))? else {
            return Ok(None);
        };
        let invalid = |cause: String| JobError::InvalidShipmentFile { file: path.clone(), cause };
        let (header, rest) =
            CatalogueReader::new(system::reader(&file)).map_err(|it| invalid(it.to_string()))?;
        rest.check_rest().map_err(|error| invalid(error.to_string()))?;
        if header.shipment.is_none() {
            return Err(invalid("it names no shipment".into()));
        }
        let catalogue = Some(Catalogue::in_file(path.clone(), file)?);
        Ok(Some(Account { path, catalogue, own: None }))
    }

    /// Does nothing unless the file is locked.
    pub fn write(&mut self, shipment: &Shipment, header: &CatalogueHeader) -> Result<(), Fault> {
        let Some(HeldLock(next)) = &self.next else { return Ok(()) };
        let path = self.path();
        let failed = |error| Fault::writing(&path, &error).of_job();
        let mut writer = start(next, header).map_err(failed)?;
        shipment.each_line(|line| writer.shipped(line).map_err(failed))?;
        let root = self.folder.root();
        let put_in_place = || {
            system::sync_file(writer.finish()?)?;
            root.rename(self.partial_name(), root, &self.name)
        };
        put_in_place().map_err(failed)?;
        self.next = None;
        system::sync_folder(root).map_err(failed)
    }

    fn partial_name(&self) -> OsString {
        let mut name = self.name.clone();
        name.push(".partial");
        name
    }
}

fn start<'a>(
    mut file: &'a File,
    header: &CatalogueHeader,
) -> io::Result<CatalogueWriter<&'a File>> {
    system::set_length(file, 0)?;
    file.rewind()?;
    CatalogueWriter::new(file, header)
}

impl Drop for ShipmentFile {
    fn drop(&mut self) {
        if self.next.is_some() {
            let _ = self.folder.root().remove_file(self.partial_name());
        }
    }
}
