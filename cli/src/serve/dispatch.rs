//! Hands a request that is allowed to its operation.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::http::Method;
use tokio::time::Instant;

use super::address::Address;
use super::auth::authenticate;
use super::call::Call;
use super::crc::{CONTENT_CRC, SOURCE_CRC};
use super::error::Result;
use super::grant::{Grant, Needs};
use super::lease_table::Admission;
use super::operation::Operation::{self, *};
use super::operation::admit;
use super::reply::Reply;
use super::spool::spooled_if_long;
use super::{batch, blocks, containers, copy, leases, listing, pages, read, write};

pub(super) async fn perform(call: &mut Call<'_>) -> Result<Reply> {
    let address = Address::of(call)?;
    let grant = authenticate(call, &address)?;
    let operation = admit(call, &address, &grant)?;
    call.must_create = matches!(operation, PutBlob | PutBlobFromUrl | CopyBlob | PutBlockList)
        && grant.require(Needs::on_blob("w")).is_err();
    let seconds = call.parsed_parameter::<NonZeroU32>("timeout")?;
    call.deadline =
        seconds.map(|seconds| Instant::now() + Duration::from_secs(seconds.get().into()));

    let writes_blob =
        call.head.method == Method::PUT && address.blob.is_some() && operation != LeaseBlob;
    if writes_blob {
        let admission = Admission::new(&call.server.leases, address.path()?, call.lease_id())?;
        if !operation.has_body() || call.header("content-length") == Some("0") {
            admission.enter()?;
        }
        call.admission = Some(Arc::new(admission));
    }
    if matches!(operation, ListContainers | ListBlobs | GetBlockList | GetPageRanges) {
        let _slot = call.server.documents.acquire().await;
        return spooled_if_long(carry_out(call, operation, &address, &grant).await?).await;
    }
    let reply = carry_out(call, operation, &address, &grant).await?;
    if let Some(admission) = &call.admission
        && !matches!(operation, PutBlock | PutBlockFromUrl)
    {
        admission.note_written();
    }
    let crc = call.header(CONTENT_CRC).or(call.header(SOURCE_CRC));
    Ok(reply.optional(CONTENT_CRC, crc.filter(|_| writes_blob)))
}

async fn carry_out(
    call: &Call<'_>,
    operation: Operation,
    address: &Address,
    grant: &Grant,
) -> Result<Reply> {
    match operation {
        GetAccountInformation => Ok(containers::describe_account()),
        Batch => batch::perform(call, address, grant).await,
        ListContainers => containers::list(call, address).await,
        CreateContainer => containers::create(call, address.container()?).await,
        InspectContainer => containers::inspect(call, address.container()?).await,
        DeleteContainer => containers::delete(call, address.container()?).await,
        ListBlobs => listing::list_blobs(call, address).await,
        GetBlob => read::get_blob(call, address.path()?)
            .await
            .map(|reply| with_overrides(call, grant, reply)),
        GetProperties => read::get_properties(call, address.path()?)
            .await
            .map(|reply| with_overrides(call, grant, reply)),
        GetBlockList => blocks::get_list(call, address.path()?).await,
        GetPageRanges => pages::get_ranges(call, address.path()?).await,
        PutBlob => write::put_blob(call, address.path()?).await,
        PutBlobFromUrl => copy::put_blob(call, grant, address.path()?).await,
        CopyBlob => copy::copy_blob(call, grant, address.path()?).await,
        PutBlock => blocks::put(call, address.path()?).await,
        PutBlockFromUrl => copy::put_block(call, grant, address.path()?).await,
        PutBlockList => blocks::put_list(call, address.path()?).await,
        PutPage => pages::put(call, address.path()?).await,
        SetMetadata => write::set_metadata(call, address.path()?).await,
        SetProperties => write::set_properties(call, address.path()?).await,
        LeaseBlob => leases::perform(call, address.path()?).await,
        DeleteBlob => write::delete(call, address.path()?).await,
    }
}

fn with_overrides(call: &Call<'_>, grant: &Grant, reply: Reply) -> Reply {
    let overrides = super::sas::OVERRIDES.iter().filter(|_| matches!(grant, Grant::ServiceSas(_)));
    overrides.fold(reply, |reply, (parameter, header)| {
        reply.optional(header, call.parameter(parameter).filter(|value| !value.is_empty()))
    })
}
