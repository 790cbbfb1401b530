//! The entries of MHL 1, whose list is one file without a history.

use std::io::Read;

use manifest_core::{Code, Problem};

use super::model::{Action, FileRecord};
use crate::file_hash::{FileHash, HashKind};
use crate::xml::XmlReader;

pub(super) fn read_file(xml: &mut XmlReader<impl Read>) -> Result<FileRecord, Problem> {
    let mut record = FileRecord { line: xml.line(), ..FileRecord::default() };
    while xml.next_child()? {
        let name = xml.name().to_owned();
        let hash = match &*name {
            "file" => {
                record.path = xml.text()?.to_owned();
                continue;
            }
            "md5" => FileHash::from_hex(HashKind::Md5, xml.text()?.trim()),
            "sha1" => FileHash::from_hex(HashKind::Sha1, xml.text()?.trim()),
            "xxhash64" | "xxhash64be" => FileHash::from_hex(HashKind::Xxh64, xml.text()?.trim()),
            "xxhash" => {
                let number = xml.text()?.trim().parse::<u32>().ok();
                number.map(|it| FileHash { kind: HashKind::Xxh32, bytes: it.to_be_bytes().into() })
            }
            _ => {
                xml.skip()?;
                continue;
            }
        };
        let hash =
            hash.ok_or_else(|| xml.problem(Code::Hash, format!("<{name}> holds no such hash")))?;
        let mut reversed = hash.clone();
        reversed.bytes.reverse();
        record.hashes.retain(|(other, _)| other.kind != hash.kind);
        // It is meant to be little-endian, but not every program writes it so.
        record.hashes.extend((name == "xxhash64").then_some((reversed, Action::Original)));
        record.hashes.push((hash, Action::Original));
    }
    if record.path.is_empty() {
        return Err(Problem::new(Code::Missing, "a <hash> has no <file>").at(record.line));
    }
    Ok(record)
}
