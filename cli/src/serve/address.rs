//! What a URL names, in path style (`/ACCOUNT/CONTAINER/BLOB`) or host style (`ACCOUNT.HOST`).

use manifest_core::{BlobPath, ContainerName, InvalidValue};

use super::call::Call;
use super::error::{ApiError, Result};
use super::query::Query;

/// The names in a URL, decoded but not yet checked.
pub(super) struct Address {
    pub container: String,
    pub blob: Option<String>,
    /// The URL of the account, as the client reached it.
    pub endpoint: String,
}

impl Address {
    pub fn of(call: &Call<'_>) -> Result<Self> {
        Self::parse(call, call.head.uri.path(), &call.query)
    }

    /// What a path means at the host that the call has reached.
    pub fn parse(call: &Call<'_>, path: &str, query: &Query) -> Result<Self> {
        let (account, host) =
            (call.server.account.as_str(), call.header("host").unwrap_or_default());
        let path = percent_encoding::percent_decode_str(path).decode_utf8();
        let path = path.map_err(|_| ApiError::new(400, "InvalidUri", "the path is not UTF-8"))?;
        let mut rest = path.strip_prefix('/').unwrap_or(&path);
        let mut endpoint =
            format!("{}://{host}/", if call.server.is_tls { "https" } else { "http" });

        // A machine may well have its account's name, so the path is believed first unless the
        // host is unmistakably in Azure's style.
        let labels = host.to_ascii_lowercase();
        let after_account = labels.strip_prefix(account).filter(|rest| rest.starts_with('.'));
        let (first, below) = rest.split_once('/').unwrap_or((rest, ""));
        if first == account && !after_account.is_some_and(|rest| rest.starts_with(".blob.")) {
            (rest, endpoint) = (below, format!("{endpoint}{account}/"));
        } else if after_account.is_none() {
            return Err(ApiError::unauthenticated(
                "neither the host name nor the path starts with this server's account",
            ));
        }
        let (container, blob) = match rest.split_once('/').unwrap_or((rest, "")) {
            (name, "") if name.is_empty() || query.get("restype").is_some() => (name, None),
            (name, "") => ("$root", Some(name)),
            (container, name) => (container, Some(name)),
        };
        Ok(Self { container: container.to_owned(), blob: blob.map(str::to_owned), endpoint })
    }

    pub fn container(&self) -> Result<ContainerName> {
        self.container.parse().map_err(invalid_name)
    }

    pub fn path(&self) -> Result<BlobPath> {
        self.container()?.blob(self.blob.as_deref().unwrap_or_default()).map_err(invalid_name)
    }
}

fn invalid_name(invalid: InvalidValue) -> ApiError {
    ApiError::new(400, "InvalidResourceName", invalid.to_string())
}
