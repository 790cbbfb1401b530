//! Hands a request that is allowed to its operation.

use std::num::NonZeroU32;
use std::time::Duration;

use axum::http::Method;
use tokio::time::Instant;

use super::address::Address;
use super::auth::authenticate;
use super::call::Call;
use super::error::Result;
use super::grant::{Grant, Needs};
use super::lease_table::LEASE_ID;
use super::operation::Operation::*;
use super::operation::admit;
use super::reply::Reply;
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
    let _guard = if writes_blob {
        Some(call.server.leases.admit_write(call.header(LEASE_ID), address.path()?)?)
    } else {
        None
    };
    match operation {
        GetAccountInformation => Ok(containers::describe_account()),
        Batch => batch::perform(call, &address, &grant).await,
        ListContainers => containers::list(call, &address).await,
        CreateContainer => containers::create(call, address.container()?).await,
        InspectContainer => containers::inspect(call, address.container()?).await,
        DeleteContainer => containers::delete(call, address.container()?).await,
        ListBlobs => listing::list_blobs(call, &address).await,
        GetBlob => read::get_blob(call, address.path()?)
            .await
            .map(|reply| with_overrides(call, &grant, reply)),
        GetProperties => read::get_properties(call, address.path()?)
            .await
            .map(|reply| with_overrides(call, &grant, reply)),
        GetBlockList => blocks::get_list(call, address.path()?).await,
        GetPageRanges => pages::get_ranges(call, address.path()?).await,
        PutBlob => write::put_blob(call, address.path()?).await,
        PutBlobFromUrl => copy::put_blob(call, &grant, address.path()?).await,
        CopyBlob => copy::copy_blob(call, &grant, address.path()?).await,
        PutBlock => blocks::put(call, address.path()?).await,
        PutBlockFromUrl => copy::put_block(call, &grant, address.path()?).await,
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
