//! Turns a store's refusal into an error that names its cause, and says whose trouble it is.

use std::time::{Duration, SystemTime};

use serde::Deserialize;
use transfer_engine::backend::{Action, BackendError, ErrorKind};

use super::misconfigured;
use super::response::Response;

/// Both services refuse a signature whose time is off by this much.
const MAX_CLOCK_ERROR: Duration = Duration::from_secs(15 * 60);

/// The denials that say that the credential is good for nothing. Any other may concern one blob.
const CREDENTIAL_CODES: &[&str] = &[
    // Azure
    "AccountIsDisabled",
    "AuthenticationFailed",
    "AuthorizationFailure",
    "AuthorizationProtocolMismatch",
    "AuthorizationServiceMismatch",
    "AuthorizationSourceIPMismatch",
    "InvalidAuthenticationInfo",
    "KeyBasedAuthenticationNotPermitted",
    // S3
    "AccountProblem",
    "AllAccessDisabled",
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidSecurity",
    "InvalidToken",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
];

/// The two parts of an error document that never hold a secret.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub(crate) struct ErrorBody {
    pub code: String,
    pub message: String,
}

impl Response {
    pub fn error_body(&self) -> ErrorBody {
        self.xml().unwrap_or_default()
    }

    /// The error that this reply is. `kind` comes from the store's own code, if that is known.
    pub fn error(
        &self,
        body: &ErrorBody,
        kind: Option<ErrorKind>,
        wants_absent: bool,
    ) -> BackendError {
        let status = self.status.as_u16();
        let kind = kind.unwrap_or(match status {
            401 | 403 => ErrorKind::Denied,
            404 => ErrorKind::NotFound,
            412 if wants_absent => ErrorKind::AlreadyExists,
            304 | 412 => ErrorKind::ConditionFailed,
            300..=399 => ErrorKind::Misconfigured,
            413 => ErrorKind::Refused,
            416 => ErrorKind::InvalidRange,
            501 => ErrorKind::Unsupported,
            507 => ErrorKind::Full,
            408 | 429 | 500..=599 => ErrorKind::Transient,
            _ => ErrorKind::Other,
        });
        let is_throttling = matches!(status, 429 | 503)
            || matches!(body.code.as_str(), "SlowDown" | "KMS.ThrottlingException");
        let action = match kind {
            ErrorKind::Denied if !self.blames_credential(body) => Action::FailBlob,
            ErrorKind::Transient if is_throttling => Action::SlowDown,
            _ => kind.action(),
        };
        let detail = match (kind, action) {
            // These messages can quote the request, signature and all.
            (ErrorKind::Denied, Action::FailBlob) => "the credential may not do this",
            (ErrorKind::Denied, _) => "the credential is wrong, has expired or may not do this",
            (ErrorKind::Misconfigured, _) if body.message.is_empty() => "check the store's address",
            _ => body.message.split(['\r', '\n', '?']).next().unwrap_or_default(),
        };
        let cause = match body.code.as_str() {
            "" => self.status.canonical_reason().unwrap_or_default(),
            code => code,
        };
        let message = format!("the store answered {status} {cause}: {detail}");
        let error =
            BackendError::new(kind, message.trim_end_matches([':', ' ', '.'])).with_action(action);
        match self.header("retry-after").and_then(|seconds| seconds.parse().ok()) {
            Some(seconds) => error.with_retry_after(Duration::from_secs(seconds)),
            None => error,
        }
    }

    pub fn blames_credential(&self, body: &ErrorBody) -> bool {
        self.status == 401 || CREDENTIAL_CODES.contains(&body.code.as_str())
    }

    /// The error, if a request that was signed with the time was refused for that time.
    pub fn wrong_clock(&self, body: &ErrorBody) -> Option<BackendError> {
        let says_so = body.code == "RequestTimeTooSkewed"
            || (self.status == 403
                && String::from_utf8_lossy(&self.body).contains("Request date header too"));
        if !says_so && !self.blames_credential(body) {
            return None;
        }
        let theirs = self.header("date").and_then(|date| httpdate::parse_http_date(date).ok());
        let (gap, direction) = match theirs.map(|theirs| SystemTime::now().duration_since(theirs)) {
            Some(Ok(gap)) => (gap, "ahead of"),
            Some(Err(gap)) => (gap.duration(), "behind"),
            None => (Duration::ZERO, ""),
        };
        let how = if gap >= MAX_CLOCK_ERROR {
            format!("{} minutes {direction}", (gap.as_secs() + 30) / 60)
        } else if says_so {
            "too far from".to_owned()
        } else {
            return None;
        };
        Some(misconfigured(format!(
            "this machine's clock is {how} the store's, which therefore refuses its requests"
        )))
    }
}
