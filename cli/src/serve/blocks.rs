//! Put Block, Put Block List and Get Block List.

use manifest_core::limits::{MAX_BLOCKS, MAX_LARGE_BLOCK_LENGTH};
use manifest_core::{BlobKind, BlobPath, BlockId, Code};
use transfer_engine::backend::Layout;
use transfer_engine::base::threads::blocking;

use super::body::MAX_GATHERED;
use super::call::Call;
use super::error::{ApiError, Result};
use super::reply::{Reply, Xml};
use super::versions::{of_one_version, unless_changed};

pub(super) fn block_id(call: &Call<'_>) -> Result<BlockId> {
    // Some clients leave the '+' of Base64 unencoded.
    let id = call.parameter("blockid").and_then(|id| BlockId::new(id.replace(' ', "+")).ok());
    id.ok_or_else(|| ApiError::bad_parameter("blockid"))
}

pub(super) async fn put(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let id = block_id(call)?;
    let length = call.content_length(MAX_LARGE_BLOCK_LENGTH)?;
    if length == 0 {
        return Err(ApiError::bad_header("content-length"));
    }
    let service = call.server.store.service()?;
    let (md5, _) = call
        .write_body(length, call.content_md5()?, |body| service.stage_block(&path, &id, body))
        .await?;
    Ok(Reply::created().header("content-md5", md5.to_base64()))
}

pub(super) async fn put_list(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let target = call.target(path, call.properties(&[])?)?;
    let (body, md5) = call.gather(call.content_length(MAX_GATHERED)?).await?;
    let _share = call.server.buffers.for_parsed(&body).await;
    let list = blocking(move || manifest_io::read_block_list(&body[..])).await;
    let list = list.map_err(|problem| match problem.code {
        Code::BlockCount => {
            ApiError::new(400, "BlockListTooLong", problem.message).with("MaxLimit", MAX_BLOCKS)
        }
        Code::BlockId => ApiError::new(400, "InvalidBlockList", problem.to_string()),
        _ => ApiError::new(400, "InvalidXmlDocument", problem.to_string()),
    })?;
    let version = call.server.store.service()?.commit_blocks(&target, &list).await?;
    Ok(Reply::created().version(Some(&version)).header("content-md5", md5.to_base64()))
}

pub(super) async fn get_list(call: &Call<'_>, path: BlobPath) -> Result<Reply> {
    let (wants_committed, wants_staged) =
        match call.parameter("blocklisttype").map(str::to_ascii_lowercase).as_deref() {
            None | Some("committed") => (true, false),
            Some("uncommitted") => (false, true),
            Some("all") => (true, true),
            Some(_) => return Err(ApiError::bad_parameter("blocklisttype")),
        };
    let store = &call.server.store;
    let (blob, staged, layout) = of_one_version(async || {
        let blob = call.blob_if_any(&path).await?;
        let staged = store.service()?.staged_blocks(&path).await?;
        let layout = match &blob {
            None if staged.is_empty() => return Err(call.not_found(&path).await),
            Some(blob) if blob.kind == BlobKind::Page => {
                return Err(ApiError::new(400, "InvalidBlobType", "a page blob has no blocks"));
            }
            Some(blob) if wants_committed => unless_changed(store.layout(blob).await)?,
            _ => Some(Layout::Plain),
        };
        Ok(layout.map(|layout| (blob, staged, layout)))
    })
    .await?;
    let committed = if let Layout::Blocks(blocks) = layout { blocks } else { Vec::new() };

    let mut xml = Xml::new("BlockList", &[]);
    for (name, blocks, is_wanted) in [
        ("CommittedBlocks", committed, wants_committed),
        ("UncommittedBlocks", staged, wants_staged),
    ] {
        xml.start(name);
        for block in blocks.iter().filter(|_| is_wanted) {
            xml.start("Block").leaf("Name", &block.id).leaf("Size", block.length).end();
        }
        xml.end();
    }
    let reply = Reply::ok().version(blob.as_ref().map(|blob| &blob.version));
    Ok(reply.header("x-ms-blob-content-length", blob.map_or(0, |blob| blob.length)).xml(xml))
}
