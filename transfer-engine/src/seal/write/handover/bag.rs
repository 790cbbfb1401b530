//! The tag files of a bag, from the seal's sums.

use std::io::Write;

use manifest_io::bagit::{self, BagGroup, BagInfo};
use manifest_io::companions::{CatalogueHeader, HandoverKind, SealedManifest};

use super::made::{Made, written};
use crate::api::{Fault, Warning};
use crate::base::file_count::FileCount;
use crate::drive::payload_top;
use crate::run::Reporter;
use crate::seal::write::subject::Subject;

/// Those of the `histories` that lie among the payload are a part of it.
pub(super) fn tag_files(
    reporter: &Reporter,
    subject: &Subject,
    drive_manifest: &SealedManifest,
    histories: &[Made],
    now: jiff::Timestamp,
) -> Result<Vec<Made>, Fault> {
    let (mut files, mut bytes, mut misread) = (0, 0u64, FileCount::default());
    let manifest = written(|output| {
        let mut add = |path: &str, sum: [u8; 32], length: u64| {
            if !path.starts_with(payload_top(subject.handover)) {
                return Ok(());
            }
            (files, bytes) = (files + 1, bytes.saturating_add(length));
            if path.contains('%') {
                misread.add(path);
            }
            output.write_all(bagit::manifest_line(&sum, path).as_bytes()).map_err(Fault::temporary)
        };
        let query = "SELECT coalesce(spelling, path), coalesce(on_disk, sum), length FROM files
            WHERE path IS NOT NULL ORDER BY path";
        subject
            .files
            .table
            .for_each(query, [], |row| add(&row.get::<_, String>(0)?, row.get(1)?, row.get(2)?))?;
        histories
            .iter()
            .map(|it| &it.document)
            .try_for_each(|it| add(&it.path, it.sha256.0, it.length))
    })?;
    if let Some(files) = misread.described() {
        reporter.warn(Warning::PercentInBag { drive: subject.drive.path().to_owned(), files });
    }

    let header = subject.catalogue.as_ref().map(|catalogue| &catalogue.header);
    let info = BagInfo {
        sender: header.and_then(|header| header.sender.as_deref()),
        note: header.and_then(|header| header.note.as_deref()),
        identifier: subject.survey.header.drive_id.as_str(),
        date: jiff::tz::Offset::UTC.to_datetime(now).date(),
        files,
        bytes,
        group: header.and_then(group_of),
    };
    let with_text =
        |name: &str, text: &str| Made::with_bytes(HandoverKind::Bag, name.into(), text.as_bytes());
    let mut made = vec![
        Made::new(HandoverKind::Bag, bagit::MANIFEST.into(), manifest)?,
        with_text(bagit::INFO, &info.to_string())?,
        with_text(bagit::DECLARATION, bagit::DECLARATION_TEXT)?,
    ];
    let mut tags = bagit::manifest_line(&drive_manifest.sha256.0, &drive_manifest.path);
    tags.extend(
        made.iter().map(|it| bagit::manifest_line(&it.document.sha256.0, &it.document.path)),
    );
    made.push(with_text(bagit::TAG_MANIFEST, &tags)?);
    Ok(made)
}

fn group_of(header: &CatalogueHeader) -> Option<BagGroup> {
    let shipment = header.shipment.as_ref()?;
    Some(BagGroup {
        identifier: shipment.id.to_string(),
        number: shipment.drive_with(header.drive?)?.number,
        total: shipment.left_work().is_none().then(|| shipment.last_number()),
    })
}
