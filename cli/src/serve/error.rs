//! Azure's errors.

use axum::http::{Method, StatusCode};
use transfer_engine::backend::{BackendError, ErrorKind};

use super::reply::{Reply, Xml};

pub(super) type Result<T> = std::result::Result<T, ApiError>;

#[derive(Debug, Clone)]
pub(super) struct ApiError {
    status: u16,
    code: &'static str,
    message: String,
    /// A further element of the error document.
    detail: Option<(&'static str, String)>,
    /// The length of the blob that a range lies outside of.
    blob_length: Option<u64>,
}

impl ApiError {
    pub fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), detail: None, blob_length: None }
    }

    pub fn with(mut self, element: &'static str, value: impl ToString) -> Self {
        self.detail = Some((element, value.to_string()));
        self
    }

    pub fn missing_header(name: &str) -> Self {
        Self::new(400, "MissingRequiredHeader", format!("the header {name} is required"))
            .with("HeaderName", name)
    }

    pub fn bad_header(name: &str) -> Self {
        Self::new(400, "InvalidHeaderValue", format!("the value of {name} is not valid"))
            .with("HeaderName", name)
    }

    pub fn bad_parameter(name: &str) -> Self {
        let message = format!("the query parameter {name} is missing or not valid");
        Self::new(400, "InvalidQueryParameterValue", message).with("QueryParameterName", name)
    }

    pub fn past_the_end(code: &'static str, blob_length: u64) -> Self {
        let error = Self::new(416, code, "the range starts past the blob's end");
        Self { blob_length: Some(blob_length), ..error }
    }

    pub fn wrong_crc() -> Self {
        Self::new(400, "Crc64Mismatch", "the bytes do not match their CRC-64")
    }

    /// For an operation that creates no blob, one that exists only fails a condition.
    pub fn of_change(error: BackendError) -> Self {
        match error.kind() {
            ErrorKind::AlreadyExists => Self::new(412, "ConditionNotMet", error.to_string()),
            _ => error.into(),
        }
    }

    pub fn unsupported(what: impl std::fmt::Display) -> Self {
        Self::new(501, "NotImplemented", format!("drivelift does not support {what}"))
    }

    pub fn unauthenticated(why: &str) -> Self {
        Self::new(403, "AuthenticationFailed", why)
    }

    pub fn into_reply(self, request_id: &str, method: &Method) -> Reply {
        let reply = Reply::new(StatusCode::from_u16(self.status).unwrap_or_default())
            .header("x-ms-error-code", self.code)
            .optional("content-range", self.blob_length.map(|length| format!("bytes */{length}")));
        // These have no body, and a client that is told of one would try to read it.
        if self.status == 304 || method == Method::HEAD {
            return reply;
        }
        let mut xml = Xml::new("Error", &[]);
        xml.leaf("Code", self.code)
            .leaf("Message", format_args!("{}\nRequestId:{request_id}", self.message));
        if let Some((element, value)) = self.detail {
            xml.leaf(element, value);
        }
        reply.xml(xml)
    }
}

impl std::fmt::Display for ApiError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ApiError {}

impl From<BackendError> for ApiError {
    fn from(error: BackendError) -> Self {
        let (status, code) = match error.kind() {
            ErrorKind::NotFound => (404, "BlobNotFound"),
            ErrorKind::ContainerNotFound => (404, "ContainerNotFound"),
            ErrorKind::AlreadyExists => (409, "BlobAlreadyExists"),
            ErrorKind::ConditionFailed => (412, "ConditionNotMet"),
            ErrorKind::Refused => (400, "InvalidInput"),
            ErrorKind::InvalidBlockList => (400, "InvalidBlockList"),
            ErrorKind::BlockIdLength => (400, "InvalidBlobOrBlock"),
            ErrorKind::TooManyBlocks => (409, "BlockCountExceedsLimit"),
            ErrorKind::InvalidRange => (416, "InvalidPageRange"),
            ErrorKind::WrongBlobKind => (409, "InvalidBlobType"),
            ErrorKind::Archived => (409, "BlobArchived"),
            ErrorKind::ChecksumMismatch => (400, "Md5Mismatch"),
            ErrorKind::Unsupported => (501, "NotImplemented"),
            ErrorKind::Full => (507, "InsufficientStorage"),
            ErrorKind::Transient | ErrorKind::Unreachable => (503, "ServerBusy"),
            _ => {
                // The cause may name the server's own paths, so only its operator hears it.
                eprintln!("error: {}", manifest_core::printable(&error.to_string()));
                return Self::new(
                    500,
                    "InternalError",
                    "the store failed; the server's output has the cause",
                );
            }
        };
        Self::new(status, code, error.to_string())
    }
}
