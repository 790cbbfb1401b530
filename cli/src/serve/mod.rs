//! The Azure Blob API over any store. Nothing here stores anything.

mod address;
mod auth;
mod batch;
mod blocks;
mod body;
mod call;
mod containers;
mod copy;
mod error;
mod hasher;
mod leases;
mod listener;
mod listing;
mod operation;
mod pages;
mod query;
mod read;
mod reply;
mod sas;
mod store;
mod write;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::Method;
use axum::http::request::Parts;
use axum::response::Response;
use backend_object_store::Variables;
use backend_object_store::azure_wire::{AccountKey, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use manifest_io::mtime::http_date;
use serde_json::json;
use tokio::sync::Semaphore;
use transfer_engine::backend::BlobBackend;

use self::body::Buffers;
use self::call::Call;
use self::error::ApiError;
use self::leases::Leases;
use self::listener::Listener;
use self::reply::Reply;

use crate::args::ServeArgs;
use crate::output::{Console, Exit, Remark};

const ACCOUNT_VARIABLE: &str = "DRIVELIFT_SERVE_ACCOUNT";
const KEY_VARIABLE: &str = "DRIVELIFT_SERVE_KEY";
/// The version that is answered to a request that names none.
const DEFAULT_VERSION: &str = "2023-11-03";
const COPIES_AT_ONCE: usize = 16;
const LONG_READS_AT_ONCE: usize = 16;

struct Server {
    store: Arc<dyn BlobBackend>,
    account: String,
    key: AccountKey,
    is_read_only: bool,
    is_tls: bool,
    idle_timeout: Duration,
    buffers: Buffers,
    leases: Leases,
    /// A slot for each copy under way, which may hold a block in memory.
    copies: Semaphore,
    /// A slot for each long read whose bytes a client has yet to take.
    long_reads: Arc<Semaphore>,
}

/// The client's address, which the listener adds to each request.
#[derive(Clone, Copy)]
struct Peer(IpAddr);

pub async fn run(args: ServeArgs, console: &Arc<Console>) -> anyhow::Result<Exit> {
    let variables = Variables::from_env();
    let account = variables.first(&[ACCOUNT_VARIABLE]).unwrap_or("drivelift").to_owned();
    let is_legal = account.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
    ensure!(is_legal, "{ACCOUNT_VARIABLE} must be lower-case letters and digits");
    let given_key = variables.first(&[KEY_VARIABLE]);
    let made_key = given_key.is_none().then(new_key).transpose()?;
    let key = given_key.or(made_key.as_deref()).and_then(AccountKey::new);
    let key =
        key.with_context(|| format!("{KEY_VARIABLE} must be Base64; unset it to have a key made"))?;

    let store = store::open(&args, console).await?;
    let listener = Listener::bind(&args, console).await?;
    let scheme = if listener.is_tls() { "https" } else { "http" };
    let endpoint = format!("{scheme}://{}/{account}", listener.address);
    if !listener.is_tls() && !listener.address.ip().is_loopback() {
        console.warning(
            Remark::NoTls,
            "without --tls-cert, blobs and SAS tokens cross the network in the clear",
        );
    }
    let connection_string = made_key.map(|key| {
        format!("DefaultEndpointsProtocol={scheme};AccountName={account};AccountKey={key};BlobEndpoint={endpoint};")
    });
    let lines: Vec<_> =
        [format!("Listening on {endpoint}")].into_iter().chain(connection_string.clone()).collect();
    console.announce(
        "listening",
        &json!({ "endpoint": endpoint, "connection_string": connection_string }),
        &lines,
    );

    let server = Server {
        store,
        account,
        key,
        is_read_only: args.read_only,
        is_tls: listener.is_tls(),
        idle_timeout: Duration::from_secs(args.idle_timeout.into()),
        buffers: Buffers::new(),
        leases: Leases::default(),
        copies: Semaphore::new(COPIES_AT_ONCE),
        long_reads: Arc::new(Semaphore::new(LONG_READS_AT_ONCE)),
    };
    listener.serve(Router::new().fallback(handle).with_state(Arc::new(server))).await;
    console.summary(&json!({ "blobs": 0, "bytes": 0, "failed": 0 }), &[]);
    Ok(Exit::Done)
}

fn new_key() -> anyhow::Result<String> {
    let mut bytes = [0; 64];
    getrandom::fill(&mut bytes).map_err(|error| anyhow::anyhow!("cannot make a key: {error}"))?;
    Ok(BASE64_STANDARD.encode(bytes))
}

/// A write goes on when its client stops waiting. On a remote store a long commit would otherwise
/// be cut off at each try, and leave its upload behind.
async fn handle(State(server): State<Arc<Server>>, request: Request) -> Response {
    let method = request.method().clone();
    if matches!(method, Method::GET | Method::HEAD) {
        return answer(server, request).await;
    }
    tokio::spawn(answer(server, request)).await.unwrap_or_else(|_| {
        ApiError::new(500, "InternalError", "the request failed").into_reply("", &method).finish()
    })
}

async fn answer(server: Arc<Server>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let id = new_id();
    let mut call = Call::new(&server, &head, body);
    let reply = match operation::perform(&mut call).await {
        Ok(reply) => reply,
        Err(error) => {
            call.discard_body().await;
            error.into_reply(&id, &head.method)
        }
    };
    // The query is left out of the log, since it may hold a SAS.
    tracing::info!(method = %head.method, path = head.uri.path(), status = reply.status().as_u16());
    with_common_headers(reply, call.header("x-ms-version"), &head, id).finish()
}

/// Adds the headers that every reply has.
fn with_common_headers(reply: Reply, version: Option<&str>, request: &Parts, id: String) -> Reply {
    let is_visible =
        |text: &&str| text.len() <= 1024 && text.bytes().all(|byte| byte.is_ascii_graphic());
    let version = version.filter(|text| auth::is_version(text));
    reply
        .header("x-ms-request-id", id)
        .header("x-ms-version", version.unwrap_or(DEFAULT_VERSION))
        .header("date", http_date(SystemTime::now()))
        .header("server", concat!("drivelift/", env!("CARGO_PKG_VERSION")))
        .optional(
            "x-ms-client-request-id",
            header(&request.headers, "x-ms-client-request-id").filter(is_visible),
        )
}

/// A random id in the form of a UUID.
fn new_id() -> String {
    let mut bytes = [0; 16];
    let _ = getrandom::fill(&mut bytes);
    let hex = format!("{:032x}", u128::from_le_bytes(bytes));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
