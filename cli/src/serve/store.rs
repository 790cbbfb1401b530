//! Opens the store that is served, and gives it named blocks if it has none.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use manifest_core::ContainerName;
use transfer_engine::NamedBlocks;
use transfer_engine::backend::{self, Action, BlobBackend, ErrorKind, ListQuery};

use crate::args::ServeArgs;
use crate::output::{Console, Remark};
use crate::stores::{Access, StoreRequest};

const BETWEEN_COLLECTIONS: Duration = Duration::from_secs(24 * 3600);

pub(super) async fn open(args: &ServeArgs, console: &Arc<Console>) -> Result<Arc<dyn BlobBackend>> {
    let access = if args.read_only { Access::Read } else { Access::Write(&args.storage) };
    let request = StoreRequest { address: &args.store, access, drives: &[], cloud: &args.cloud };
    let store = request.open(console)?;
    if store.capabilities().named_blocks() {
        prepare_for_writes(&*store, args).await.context("cannot use the store")?;
        return Ok(store);
    }
    // A wrong address or credential should show now, while a store that is down may yet come up.
    let tried = async {
        try_out(&*store, args).await?;
        prepare_for_writes(&*store, args).await
    };
    match tried.await {
        Err(error) if error.action() == Action::StopJob => {
            return Err(error).context("cannot use the store");
        }
        Err(error) => {
            console.warning(Remark::StoreTrouble, &format!("the store cannot be listed: {error}"))
        }
        Ok(()) => {}
    }
    let store = NamedBlocks::new(store);
    if !args.read_only {
        tokio::spawn(keep_collecting(store.clone(), console.clone()));
    }
    Ok(Arc::new(store))
}

async fn prepare_for_writes(store: &dyn BlobBackend, args: &ServeArgs) -> backend::Result<()> {
    if args.read_only { Ok(()) } else { store.service()?.prepare_for_writes().await }
}

/// Creates a bucket that is missing, as an import does.
async fn try_out(store: &dyn BlobBackend, args: &ServeArgs) -> backend::Result<()> {
    let names_a_bucket = args.store.components().count() > 1;
    let container = args.cloud.container.clone().or(ContainerName::new("any").ok());
    let (true, Some(container)) = (names_a_bucket, container) else {
        return store.containers().await.map(drop);
    };
    let mut query = ListQuery::new(container, "");
    query.limit = 1;
    match store.list(&query).await {
        Err(error) if error.kind() == ErrorKind::Misconfigured && !args.read_only => {
            // A container is a mere prefix of the bucket, which is all that this makes.
            match store.create_container(&query.container).await {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
                created => created,
            }
        }
        listed => listed.map(drop),
    }
}

async fn keep_collecting(store: NamedBlocks, console: Arc<Console>) {
    loop {
        match store.collect(SystemTime::now() - NamedBlocks::IDLE_LIMIT).await {
            Ok(()) => tracing::info!("abandoned blocks have been collected"),
            Err(error) => console.warning(
                Remark::StoreTrouble,
                &format!("abandoned blocks were not all collected: {error}"),
            ),
        }
        tokio::time::sleep(BETWEEN_COLLECTIONS).await;
    }
}
