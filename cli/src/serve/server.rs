//! What all requests share.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use backend_object_store::azure_wire::AccountKey;
use tokio::sync::Semaphore;
use transfer_engine::backend::BlobBackend;

use super::buffers::Buffers;
use super::lease_table::Leases;

pub(super) struct Server {
    pub store: Arc<dyn BlobBackend>,
    pub account: String,
    pub key: AccountKey,
    pub is_read_only: bool,
    pub is_tls: bool,
    pub idle_timeout: Duration,
    pub buffers: Buffers,
    pub leases: Arc<Leases>,
    /// A slot for each copy under way, which may hold a block in memory.
    pub copies: Semaphore,
    /// A slot for each listing, block list or page list that is being put together.
    pub documents: Semaphore,
}

/// The client's address, which the listener adds to each request.
#[derive(Clone, Copy)]
pub(super) struct Peer(pub IpAddr);
