//! Put Block, Put Block List and Get Block List.

use http::Method;
use manifest_core::{BlobPath, BlockId, BlockRef, Md5, resolve_block_list};
use serde::Deserialize;
use transfer_engine::backend::*;

use super::attributes;
use super::client::Client;
use super::request::{on_blob, on_version};
use super::tier::Tier;
use crate::transport::Response;

#[derive(Default)]
pub(super) struct BlockLists {
    pub committed: Vec<BlockInfo>,
    pub staged: Vec<BlockInfo>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ListsDocument {
    committed_blocks: Blocks,
    uncommitted_blocks: Blocks,
}

#[derive(Default, Deserialize)]
struct Blocks {
    #[serde(rename = "Block", default)]
    all: Vec<Block>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Block {
    name: String,
    size: u64,
}

impl BlockLists {
    /// A block whose id is not legal Base64 can never be one of ours, and is left out.
    fn read(response: &Response) -> Result<Self> {
        let document: ListsDocument = response.xml()?;
        let info =
            |block: Block| Some(BlockInfo { id: block.name.parse().ok()?, length: block.size });
        let [committed, staged] = [document.committed_blocks, document.uncommitted_blocks]
            .map(|blocks| blocks.all.into_iter().filter_map(info).collect());
        Ok(Self { committed, staged })
    }
}

impl Client {
    pub async fn put_block(&self, path: &BlobPath, id: &BlockId, data: Payload) -> Result<Md5> {
        let md5 = data.md5().await;
        let request = on_blob(Method::PUT, path).query("comp", "block").query("blockid", id);
        self.send(request.body(data, md5)).await.map(|_| md5)
    }

    pub async fn put_block_list(
        &self,
        target: &Target,
        list: &[BlockRef],
        tier: Option<Tier>,
    ) -> Result<Version> {
        // Emulators let these two mistakes through, so they are caught here for every store alike.
        resolve_block_list(list, |_| Some(()), |_| Some(()))?;
        let request = attributes::on_target(target, tier, None)?.query("comp", "blocklist");
        self.send(request.document(manifest_io::write_block_list(list))).await?.version()
    }

    pub async fn block_lists(&self, path: &BlobPath) -> Result<BlockLists> {
        match self
            .send(
                on_blob(Method::GET, path).query("comp", "blocklist").query("blocklisttype", "all"),
            )
            .await
        {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(BlockLists::default()),
            response => BlockLists::read(&response?),
        }
    }

    pub async fn block_layout(&self, blob: &BlobInfo) -> Result<Layout> {
        let response = match self
            .send(on_version(blob).query("comp", "blocklist").query("blocklisttype", "committed"))
            .await
        {
            // An append blob has no block list.
            Err(error) if error.kind() == ErrorKind::WrongBlobKind => return Ok(Layout::Plain),
            response => response?,
        };
        let blocks = BlockLists::read(&response)?.committed;
        response.pinned_to(blob)?;
        let is_whole = blocks.iter().map(|block| block.length).sum::<u64>() == blob.length;
        Ok(if is_whole && !blocks.is_empty() { Layout::Blocks(blocks) } else { Layout::Plain })
    }
}
