//! The body of a Put Block List request.

use std::io::Read;

use manifest_core::limits::MAX_BLOCKS;
use manifest_core::{BlockRef, BlockSource, Code, Problem};

use crate::xml::{XmlReader, XmlWriter};

/// Reads the entries, in order. A list of over 50,000 is refused with [`Code::BlockCount`].
pub fn read_block_list(input: impl Read) -> Result<Vec<BlockRef>, Problem> {
    let mut xml = XmlReader::open(input, "BlockList")?;
    let mut list = Vec::new();
    while xml.next_child()? {
        let source = match xml.name() {
            "Committed" => BlockSource::Committed,
            "Uncommitted" => BlockSource::Uncommitted,
            "Latest" => BlockSource::Latest,
            other => {
                let message = format!("<{other}> is not Committed, Uncommitted or Latest");
                return Err(xml.problem(Code::Keyword, message));
            }
        };
        if list.len() == MAX_BLOCKS {
            let message = format!("a block list may have at most {MAX_BLOCKS} blocks");
            return Err(xml.problem(Code::BlockCount, message));
        }
        let id = xml.text()?.trim().parse();
        list.push(BlockRef { source, id: id.map_err(|e| Problem::from(e).at(xml.line()))? });
    }
    xml.finish()?;
    Ok(list)
}

/// The request body for `list`.
pub fn write_block_list(list: &[BlockRef]) -> Vec<u8> {
    let mut xml = XmlWriter::new();
    xml.start("BlockList", &[]);
    list.iter().for_each(|entry| xml.leaf(entry.source.as_str(), &[], &entry.id));
    xml.into_bytes()
}
