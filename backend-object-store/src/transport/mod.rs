//! One HTTP exchange with a cloud store.

mod deadline;
mod request;
mod response;

use std::time::Duration;

use futures::TryStreamExt;
use object_store::client::{HttpClient, HttpError, HttpErrorKind, HttpRequest};
use transfer_engine::backend::{BackendError, ErrorKind, Result};
use url::Url;

use self::deadline::Deadlines;
pub(crate) use self::request::{Request, check_name};
pub(crate) use self::response::{Response, malformed};

/// Room for a listing or a block list, whose length is not known beforehand.
const LONGEST_DOCUMENT: u64 = 256 << 20;

pub(crate) struct Transport {
    client: HttpClient,
    deadlines: Deadlines,
}

impl Transport {
    /// `extra_roots` are certificates in PEM to trust beside the system's.
    pub fn new(endpoint: &Url, extra_roots: Option<&[u8]>) -> Result<Self> {
        let build = || {
            // A redirect could carry a SAS to another host. Stored bytes are never decompressed.
            let builder = reqwest::Client::builder()
                .user_agent(concat!("drivelift/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                .no_gzip()
                .no_brotli()
                .no_zstd()
                .no_deflate()
                .http1_only()
                .connect_timeout(Duration::from_secs(30));
            match (endpoint.scheme(), extra_roots) {
                // Loading the system's certificates is most of the start-up time.
                ("http", _) => builder.tls_certs_only([]),
                (_, Some(pem)) => {
                    builder.tls_certs_merge(reqwest::Certificate::from_pem_bundle(pem)?)
                }
                _ => builder,
            }
            .build()
        };
        let client = build().map_err(|error| {
            misconfigured(format!("cannot set up HTTPS: {}", root_cause(&error)))
        })?;
        Ok(Self { client: HttpClient::new(client), deadlines: Deadlines::default() })
    }

    /// Sends a signed request, and reads the whole reply. `expected` is the length of the blob data
    /// that the reply should bring.
    pub async fn send(&self, request: HttpRequest, expected: u64) -> Result<Response> {
        let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let deadline = self.deadlines.start(request.body().content_length() as u64);
        let exchange = async {
            let (head, body) = self
                .client
                .execute(request)
                .await
                .map_err(|error| failed(&host, &error))?
                .into_parts();
            let (mut stream, mut bytes) =
                (body.bytes_stream(), Vec::with_capacity(expected as usize));
            while let Some(more) = stream.try_next().await.map_err(|error| failed(&host, &error))? {
                if (bytes.len() + more.len()) as u64 > expected.max(LONGEST_DOCUMENT) {
                    return Err(malformed("it is far too long"));
                }
                deadline.note_progress();
                bytes.extend_from_slice(&more);
            }
            Ok(Response { status: head.status, headers: head.headers, body: bytes.into() })
        };
        let stalled =
            || BackendError::new(ErrorKind::Transient, format!("the connection to {host} stalled"));
        deadline.limit(exchange).await.unwrap_or_else(|| Err(stalled()))
    }
}

/// Reads an endpoint that `source` names. The error does not quote it, since it may hold a SAS.
pub(crate) fn parse_endpoint(text: &str, source: &str) -> Result<Url> {
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.has_host()
            && url.query().is_none()
            && url.fragment().is_none()
            && url.username().is_empty()
            && url.password().is_none()
    };
    Url::parse(text).ok().filter(is_plain).ok_or_else(|| {
        misconfigured(format!("{source} must be a URL like https://HOST[:PORT][/PATH]"))
    })
}

pub(crate) fn misconfigured(message: impl Into<String>) -> BackendError {
    BackendError::new(ErrorKind::Misconfigured, message)
}

/// A provider could not get a token.
pub(crate) fn no_token(error: object_store::Error) -> BackendError {
    BackendError::new(
        ErrorKind::Denied,
        format!("no token could be had for the store: {}", root_cause(&error)),
    )
}

/// How a credential provider retries. The job can simply be run again, so it does not wait long.
pub(crate) fn token_retries() -> object_store::RetryConfig {
    object_store::RetryConfig { max_retries: 5, ..Default::default() }
}

fn failed(host: &str, error: &HttpError) -> BackendError {
    let cause = root_cause(error);
    match error.kind() {
        HttpErrorKind::Connect => {
            BackendError::new(ErrorKind::Unreachable, format!("cannot connect to {host}: {cause}"))
        }
        _ => BackendError::new(
            ErrorKind::Transient,
            format!("the connection to {host} failed: {cause}"),
        ),
    }
}

/// The innermost message, without any URL's query.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    root.to_string().split('?').next().unwrap_or_default().to_owned()
}
