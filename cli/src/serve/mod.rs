//! The Azure Blob API over any store. Nothing here stores anything.

mod address;
mod auth;
mod batch;
mod blocks;
mod body;
mod buffers;
mod call;
mod closing;
mod containers;
mod copy;
mod crc;
mod dispatch;
mod error;
mod grant;
mod hasher;
mod headers;
mod lease_table;
mod leases;
mod listener;
mod listing;
mod operation;
mod pages;
mod query;
mod read;
mod reply;
mod sas;
mod server;
mod spool;
mod store;
mod versions;
mod write;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::Method;
use axum::response::Response;
use backend_object_store::Variables;
use backend_object_store::azure_wire::AccountKey;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use tokio::sync::Semaphore;

use self::buffers::Buffers;
use self::call::Call;
use self::error::ApiError;
use self::headers::{new_id, with_common_headers};

use self::listener::Listener;
use self::server::Server;

use crate::args::ServeArgs;
use crate::output::{Console, Exit, Remark};

const ACCOUNT_VARIABLE: &str = "DRIVELIFT_SERVE_ACCOUNT";
const KEY_VARIABLE: &str = "DRIVELIFT_SERVE_KEY";
const COPIES_AT_ONCE: usize = 16;
const DOCUMENTS_AT_ONCE: usize = 8;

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
        leases: Arc::default(),
        copies: Semaphore::new(COPIES_AT_ONCE),
        documents: Semaphore::new(DOCUMENTS_AT_ONCE),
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
    let reply = match dispatch::perform(&mut call).await {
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
