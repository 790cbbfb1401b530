//! Building replies.

use std::fmt::Display;

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::Response;
use manifest_io::mtime::http_date;
use quick_xml::escape::escape;
use transfer_engine::backend::{Bytes, Version};

pub(super) struct Reply(Response);

impl Reply {
    pub fn new(status: StatusCode) -> Self {
        let mut response = Response::default();
        *response.status_mut() = status;
        Self(response)
    }

    pub fn ok() -> Self {
        Self::new(StatusCode::OK)
    }

    /// The reply to a write of blob data.
    pub fn created() -> Self {
        Self::new(StatusCode::CREATED).header("x-ms-request-server-encrypted", false)
    }

    pub fn status(&self) -> StatusCode {
        self.0.status()
    }

    /// Imported metadata may hold line breaks, which a header cannot. They become spaces.
    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        let value = HeaderValue::try_from(value.to_string().replace(char::is_control, " "));
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), value) {
            self.0.headers_mut().insert(name, value);
        }
        self
    }

    pub fn optional(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |reply, value| reply.header(name, value))
    }

    pub fn version(self, version: Option<&Version>) -> Self {
        self.optional("etag", version.map(|version| &version.etag))
            .optional("last-modified", version.map(|version| http_date(version.modified)))
    }

    pub fn body(mut self, body: impl Into<Body>) -> Self {
        *self.0.body_mut() = body.into();
        self
    }

    pub fn xml(self, mut xml: Xml) -> Self {
        while !xml.open.is_empty() {
            xml.end();
        }
        self.header("content-type", "application/xml").body(xml.text)
    }

    /// The body must be in memory.
    pub async fn take_body(&mut self) -> Bytes {
        let body = std::mem::take(self.0.body_mut());
        axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default()
    }

    /// The reply as a batch holds it. Its body is short.
    pub async fn into_text(mut self) -> String {
        let (body, (head, _)) = (self.take_body().await, self.0.into_parts());
        let mut text = format!("HTTP/1.1 {}\r\n", head.status);
        for (name, value) in &head.headers {
            text += &format!("{name}: {}\r\n", String::from_utf8_lossy(value.as_bytes()));
        }
        if body.is_empty() {
            return text + "\r\n";
        }
        format!(
            "{text}Content-Length: {}\r\n\r\n{}\r\n",
            body.len(),
            String::from_utf8_lossy(&body)
        )
    }

    pub fn finish(self) -> Response {
        self.0
    }
}

/// A reply's document.
pub(super) struct Xml {
    text: String,
    open: Vec<&'static str>,
}

impl Xml {
    pub fn new(root: &'static str, attributes: &[(&str, &str)]) -> Self {
        let attributes: String = attributes
            .iter()
            .map(|(name, value)| format!(" {name}=\"{}\"", escape(*value)))
            .collect();
        Self {
            text: format!("<?xml version=\"1.0\" encoding=\"utf-8\"?><{root}{attributes}>"),
            open: vec![root],
        }
    }

    pub fn start(&mut self, name: &'static str) -> &mut Self {
        self.text.extend(["<", name, ">"]);
        self.open.push(name);
        self
    }

    pub fn end(&mut self) -> &mut Self {
        self.text.extend(self.open.pop().into_iter().flat_map(|name| ["</", name, ">"]));
        self
    }

    pub fn leaf(&mut self, name: &str, value: impl Display) -> &mut Self {
        let is_outside_xml = |c| {
            (c < ' ' && !matches!(c, '\t' | '\n' | '\r')) || matches!(c, '\u{fffe}' | '\u{ffff}')
        };
        let value = value.to_string().replace(is_outside_xml, "\u{fffd}");
        self.text.extend(["<", name, ">", &escape(value), "</", name, ">"]);
        self
    }

    pub fn optional(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        value.into_iter().fold(self, |xml, value| xml.leaf(name, value))
    }
}
