//! A document of a handover, in a temporary file.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Arc;

use manifest_io::companions::{Document, HandoverKind, Sha256};
use tempfile::{NamedTempFile, TempPath};

use crate::api::Fault;

pub(crate) struct Made {
    pub document: Document,
    pub file: Arc<TempPath>,
}

impl Made {
    pub(super) fn new(
        kind: HandoverKind,
        path: String,
        file: Arc<TempPath>,
    ) -> Result<Self, Fault> {
        let measure = |file: File| Ok((file.metadata()?.len(), Sha256::of_stream(file)?));
        let (length, sha256) = File::open(&**file).and_then(measure).map_err(Fault::temporary)?;
        Ok(Self { document: Document { kind: kind.name().into(), path, length, sha256 }, file })
    }

    pub(super) fn with_bytes(
        kind: HandoverKind,
        path: String,
        bytes: &[u8],
    ) -> Result<Self, Fault> {
        let file = written(|output| output.write_all(bytes).map_err(Fault::temporary))?;
        Self::new(kind, path, file)
    }
}

pub(super) fn written(
    write: impl FnOnce(&mut BufWriter<File>) -> Result<(), Fault>,
) -> Result<Arc<TempPath>, Fault> {
    let (file, path) = NamedTempFile::new().map_err(Fault::temporary)?.into_parts();
    let mut output = BufWriter::new(file);
    write(&mut output)?;
    output.flush().map_err(Fault::temporary)?;
    Ok(Arc::new(path))
}
