//! One HTTP exchange with a cloud store.

mod deadline;
mod download;
mod refusal;
mod request;
mod response;
mod route;
mod xml;

use std::time::Duration;

use futures::TryStreamExt;

use object_store::client::{HttpClient, HttpRequest};
use transfer_engine::backend::{BackendError, Bytes, ErrorKind, Result};
use url::Url;

use self::deadline::Deadlines;
#[cfg(feature = "s3")]
pub(crate) use self::request::encode_path;
pub(crate) use self::request::{Expected, IN_QUERY, Request, check_name};
pub(crate) use self::response::{Response, malformed};
pub(crate) use self::route::proxy_for;
use self::route::{failed, stalled};
pub(crate) use self::xml::Element;
use crate::cause::root_cause;

/// Room for a listing or a block list, whose length is not known beforehand.
const LONGEST_DOCUMENT: u64 = 256 << 20;

pub(crate) struct Transport {
    client: HttpClient,
    deadlines: Deadlines,
}

impl Transport {
    /// `extra_roots` are certificates in PEM to trust beside the system's.
    pub fn new(scheme: &str, extra_roots: Option<&[u8]>) -> Result<Self> {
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
            match (scheme, extra_roots) {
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

    /// Sends a signed request, and reads the whole reply unless that is to be a stream.
    pub async fn send(&self, request: HttpRequest, expected: Expected) -> Result<Response> {
        let uri = request.uri().clone();
        let deadline = self.deadlines.start(request.body().content_length() as u64);
        let exchange = async {
            let (head, body) = self
                .client
                .execute(request)
                .await
                .map_err(|error| failed(&uri, &error))?
                .into_parts();
            if head.status == http::StatusCode::PROXY_AUTHENTICATION_REQUIRED {
                let proxy = proxy_for(&uri).unwrap_or_else(|| "a proxy".to_owned());
                return Err(misconfigured(format!("{proxy} wants another user name or password")));
            }
            let (status, headers) = (head.status, head.headers);
            let expected = match expected {
                Expected::Stream if status.is_success() => {
                    let stream = Some((body, uri.clone()));
                    return Ok(Response { status, headers, body: Bytes::new(), stream });
                }
                Expected::Data(length) => length,
                _ => 0,
            };
            let (mut stream, mut bytes) =
                (body.bytes_stream(), Vec::with_capacity(expected as usize));
            while let Some(more) = stream.try_next().await.map_err(|error| failed(&uri, &error))? {
                if (bytes.len() + more.len()) as u64 > expected.max(LONGEST_DOCUMENT) {
                    return Err(malformed("it is far too long"));
                }
                deadline.note_progress();
                bytes.extend_from_slice(&more);
            }
            Ok(Response { status, headers, body: bytes.into(), stream: None })
        };
        deadline.limit(exchange).await.unwrap_or_else(|| Err(stalled(&uri)))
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
