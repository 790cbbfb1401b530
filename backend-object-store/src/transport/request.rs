//! A request before it is signed.

use std::fmt::Display;

use http::{HeaderMap, Method};
use manifest_core::Md5;
use manifest_io::mtime::http_date;
use object_store::PutPayload;
use object_store::client::{HttpRequest, HttpRequestBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use transfer_engine::backend::{BackendError, Conditions, ErrorKind, Payload, Result, TagMatch};

use crate::headers;

pub(crate) const IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// URL parsers resolve these segments even when they are encoded, which would reach another blob.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if name.split('/').any(|segment| matches!(segment, "." | "..")) {
        return Err(BackendError::new(
            ErrorKind::Refused,
            "no URL can name a blob with a '.' or '..' segment",
        ));
    }
    Ok(())
}

pub(crate) fn encode_path(path: &str) -> String {
    utf8_percent_encode(path, IN_PATH).to_string()
}

/// What the body of a reply should be, unless that is a refusal.
#[derive(Clone, Copy, Default)]
pub(crate) enum Expected {
    #[default]
    Document,
    /// So many bytes of a blob.
    Data(u64),
    /// Bytes of a blob that are passed on as they come.
    Stream,
}

#[derive(Clone)]
pub(crate) struct Request {
    pub method: Method,
    /// The container or bucket, or nothing for the service itself.
    pub container: String,
    name: Option<String>,
    query: String,
    pub headers: HeaderMap,
    body: Option<Payload>,
    pub expected: Expected,
    /// Whether to ask for a gzip-encoded blob as it is stored.
    #[cfg_attr(not(feature = "s3"), allow(dead_code))]
    pub accepts_gzip: bool,
    /// The first thing that was wrong, which spares each step a `Result`.
    flaw: Option<BackendError>,
}

impl Request {
    pub fn new(method: Method, container: &str, name: Option<&str>) -> Self {
        let (container, flaw) =
            (container.to_owned(), name.and_then(|name| check_name(name).err()));
        let (query, headers, body, expected) = Default::default();
        Self {
            method,
            container,
            name: name.map(str::to_owned),
            query,
            headers,
            body,
            expected,
            accepts_gzip: false,
            flaw,
        }
    }

    pub fn query(mut self, name: &str, value: impl Display) -> Self {
        self.query.extend([if self.query.is_empty() { "?" } else { "&" }, name, "="]);
        self.query.extend(utf8_percent_encode(&value.to_string(), IN_QUERY));
        self
    }

    pub fn optional_query(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |request, value| request.query(name, value))
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        self.flaw = self.flaw.or(headers::set(&mut self.headers, name, &value.to_string()).err());
        self
    }

    pub fn optional_header(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |request, value| request.header(name, value))
    }

    pub fn headers(mut self, headers: HeaderMap) -> Self {
        self.headers.extend(headers);
        self
    }

    pub fn conditions(self, conditions: &Conditions) -> Self {
        let tags = |tags: &TagMatch| match tags {
            TagMatch::Any => "*".to_owned(),
            TagMatch::OneOf(tags) => {
                tags.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
            }
        };
        self.optional_header("if-match", conditions.if_match.as_ref().map(tags))
            .optional_header("if-none-match", conditions.if_none_match.as_ref().map(tags))
            .optional_header("if-modified-since", conditions.if_modified_since.map(http_date))
            .optional_header("if-unmodified-since", conditions.if_unmodified_since.map(http_date))
    }

    /// Asks for a range that is not empty.
    pub fn range(mut self, range: &std::ops::Range<u64>) -> Self {
        self.expected = Expected::Data(range.end.saturating_sub(range.start));
        self.header("range", format_args!("bytes={}-{}", range.start, range.end.saturating_sub(1)))
    }

    pub fn streamed(self) -> Self {
        Self { expected: Expected::Stream, ..self }
    }

    /// Every body goes with its MD5, for the store to check.
    pub fn body(mut self, body: Payload, md5: Md5) -> Self {
        self.body = Some(body);
        self.header("content-md5", md5.to_base64())
    }

    pub fn document(self, bytes: Vec<u8>) -> Self {
        let md5 = Md5::of(&bytes);
        self.body(bytes.into(), md5)
    }

    /// Whether a failed condition means that the name is taken.
    pub fn wants_absent(&self) -> bool {
        headers::text(&self.headers, "if-none-match") == Some("*")
    }

    /// `base` is the URL of the container, or of the service, without a final slash.
    pub fn build(self, base: &str) -> Result<HttpRequest> {
        self.flaw.map_or(Ok(()), Err)?;
        let path = self.name.as_ref().map(|name| format!("/{}", encode_path(name)));
        // Signatures cover the URL as the client will spell it.
        let url = url::Url::parse(&format!("{base}{}{}", path.unwrap_or_default(), self.query));
        let uri = url.ok().and_then(|url| url.as_str().parse().ok());
        let uri = uri
            .ok_or_else(|| BackendError::new(ErrorKind::Refused, "the name makes no valid URL"))?;

        let length = self.body.as_ref().map_or(0, Payload::length);
        let body = match self.body.as_ref().map_or(&[][..], Payload::buffers) {
            [] => HttpRequestBody::empty(),
            [only] => only.clone().into(),
            buffers => buffers.iter().cloned().collect::<PutPayload>().into(),
        };
        let mut request = HttpRequest::new(body);
        (*request.uri_mut(), *request.headers_mut()) = (uri, self.headers);
        if matches!(self.method, Method::PUT | Method::POST) {
            request.headers_mut().insert("content-length", length.into());
        }
        *request.method_mut() = self.method;
        Ok(request)
    }
}
