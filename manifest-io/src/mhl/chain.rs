//! The chain, which names a history's generations and vouches for them.

use std::io::Read;

use manifest_core::{Code, Problem};

use super::model::{hash_text, parse_hash};
use crate::file_hash::{FileHash, HashKind};
use crate::xml::{XmlReader, XmlWriter};

/// The folder of a history, at the top of the tree that it covers.
pub const FOLDER: &str = "ascmhl";
/// The name of the chain in that folder.
pub const CHAIN: &str = "ascmhl_chain.xml";
const MAX_GENERATIONS: usize = 10_000;

/// A generation as the chain names it.
#[derive(Debug, Clone, PartialEq)]
pub struct Link {
    /// The name of its file, beside the chain.
    pub name: String,
    /// The SHA-512 of that file.
    pub c4: FileHash,
}

/// The generations, the oldest first. There is at least one.
pub fn read_chain(input: impl Read) -> Result<Vec<Link>, Problem> {
    let mut xml = XmlReader::open(input, "ascmhldirectory")?;
    let mut links = Vec::new();
    while xml.next_child()? {
        match xml.name() {
            _ if links.len() == MAX_GENERATIONS => {
                return Err(xml.problem(Code::ParserLimit, "there are over 10,000 generations"));
            }
            "hashlist" => links.push(read_link(&mut xml)?),
            _ => xml.skip()?,
        }
    }
    xml.finish()?;
    if links.is_empty() {
        Err(Problem::new(Code::Missing, "it names no generation"))
    } else {
        Ok(links)
    }
}

fn read_link(xml: &mut XmlReader<impl Read>) -> Result<Link, Problem> {
    let (name, c4) = read_path_and_c4(xml)?;
    if name.contains(['/', '\\']) || name.len() > 1024 || !name.ends_with(".mhl") {
        return Err(xml.problem(Code::FilePath, format!("{name} is not the name of a generation")));
    }
    Ok(Link { name, c4 })
}

pub(super) fn read_path_and_c4(
    xml: &mut XmlReader<impl Read>,
) -> Result<(String, FileHash), Problem> {
    let (mut path, mut c4) = (None, None);
    while xml.next_child()? {
        match xml.name() {
            "path" => path = Some(xml.text()?.to_owned()),
            "c4" => c4 = parse_hash(HashKind::Sha512, xml.text()?),
            _ => xml.skip()?,
        }
    }
    path.zip(c4).ok_or_else(|| xml.problem(Code::Missing, "expected a path and a C4 ID"))
}

/// The bytes of a chain.
pub fn write_chain<'a>(links: impl IntoIterator<Item = &'a Link>) -> Vec<u8> {
    let mut xml = XmlWriter::new();
    xml.start("ascmhldirectory", &[("xmlns", &"urn:ASC:MHL:DIRECTORY:v2.0")]);
    for (number, link) in (1..).zip(links) {
        xml.start("hashlist", &[("sequencenr", &number)]);
        xml.leaf("path", &[], &link.name);
        xml.leaf("c4", &[], &hash_text(&link.c4));
        xml.end();
    }
    xml.into_bytes()
}
