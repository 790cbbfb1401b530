//! One HTTP exchange with a cloud store.

mod deadline;
mod refusal;
mod request;
mod response;
mod xml;

use std::time::Duration;

use futures::TryStreamExt;
use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use object_store::client::{HttpClient, HttpError, HttpErrorKind, HttpRequest};
use transfer_engine::backend::{BackendError, ErrorKind, Result};
use url::Url;

use self::deadline::Deadlines;
#[cfg(feature = "s3")]
pub(crate) use self::request::encode_path;
pub(crate) use self::request::{Request, check_name};
pub(crate) use self::response::{Response, malformed};
pub(crate) use self::xml::Element;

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
            let (mut stream, mut bytes) =
                (body.bytes_stream(), Vec::with_capacity(expected as usize));
            while let Some(more) = stream.try_next().await.map_err(|error| failed(&uri, &error))? {
                if (bytes.len() + more.len()) as u64 > expected.max(LONGEST_DOCUMENT) {
                    return Err(malformed("it is far too long"));
                }
                deadline.note_progress();
                bytes.extend_from_slice(&more);
            }
            Ok(Response { status: head.status, headers: head.headers, body: bytes.into() })
        };
        let stalled = || {
            let message = format!("the connection to {} stalled", route(&uri));
            BackendError::new(ErrorKind::Transient, message)
        };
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

/// The proxy that requests to `uri` go through, in words that leave out its password.
pub(crate) fn proxy_for(uri: &Uri) -> Option<String> {
    let proxy = Matcher::from_env().intercept(uri)?;
    let scheme = uri.scheme_str()?;
    let names = [format!("{}_PROXY", scheme.to_uppercase()), format!("{scheme}_proxy")];
    let variable = names.into_iter().find(|name| std::env::var_os(name).is_some());
    let variable = variable.unwrap_or_else(|| "all_proxy".to_owned());
    Some(format!("the proxy {} that {variable} names", host_of(proxy.uri())))
}

fn host_of(uri: &Uri) -> String {
    let host = uri.host().unwrap_or_default();
    uri.port().map_or_else(|| host.to_owned(), |port| format!("{host}:{port}"))
}

fn route(uri: &Uri) -> String {
    match proxy_for(uri) {
        Some(proxy) => format!("{} through {proxy}", host_of(uri)),
        None => host_of(uri),
    }
}

fn failed(uri: &Uri, error: &HttpError) -> BackendError {
    let cause = root_cause(error);
    if error.kind() != HttpErrorKind::Connect {
        let message = format!("the connection to {} failed: {cause}", route(uri));
        return BackendError::new(ErrorKind::Transient, message);
    }
    let message = match proxy_for(uri) {
        Some(proxy) => format!("cannot connect through {proxy}: {cause}"),
        None => format!("cannot connect to {}: {cause}; check the endpoint", host_of(uri)),
    };
    BackendError::new(ErrorKind::Unreachable, message)
}

/// The innermost message, without any URL's query.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    root.to_string().split('?').next().unwrap_or_default().to_owned()
}
