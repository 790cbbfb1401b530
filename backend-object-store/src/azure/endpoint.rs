//! Reads a connection string, and makes sure that an endpoint is the named account's.

use manifest_core::ContainerName;
use transfer_engine::backend::{BackendError, Result};
use url::{Host, Url};

use crate::transport::{misconfigured, parse_endpoint};
use crate::variables::Variables;

pub(super) const CONNECTION_STRING: &str = "AZURE_STORAGE_CONNECTION_STRING";
/// Under these, a host's first label is its account.
const DOMAINS: &[&str] = &[
    ".core.windows.net",
    ".core.chinacloudapi.cn",
    ".core.usgovcloudapi.net",
    ".storage.azure.net",
    ".blob.localhost",
];
const SETTINGS: &[&str] = &[
    "AccountKey",
    "AccountKeyName",
    "AccountName",
    "DefaultEndpointsProtocol",
    "DevelopmentStorageProxyUri",
    "EndpointSuffix",
    "SharedAccessSignature",
    "UseDevelopmentStorage",
];
const SERVICES: &[&str] = &["Blob", "Dfs", "File", "Queue", "Table"];

pub(super) struct ConnectionString<'a>(Vec<(&'a str, &'a str)>);

impl<'a> ConnectionString<'a> {
    /// A part that is passed over could be the one that says where the data is to go.
    pub fn of(variables: &'a Variables) -> Result<Self> {
        let text = variables.first(&[CONNECTION_STRING]).unwrap_or_default();
        let mut pairs = Vec::new();
        for (number, part) in (1..).zip(text.trim_matches(['"', '\'']).split(';')) {
            match part.split_once('=') {
                Some((name, value)) if is_setting(name.trim()) => {
                    pairs.push((name.trim(), value.trim()));
                }
                None if part.trim().is_empty() => {}
                // It is not quoted, since it may be a key.
                _ => {
                    return Err(misconfigured(format!(
                        "{CONNECTION_STRING} is malformed: its part {number} is not a setting like \
                         AccountName=… or BlobEndpoint=…"
                    )));
                }
            }
        }
        Ok(Self(pairs))
    }

    pub fn get(&self, wanted: &str) -> Option<&'a str> {
        let (_, value) = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted))?;
        Some(value)
    }
}

fn is_setting(name: &str) -> bool {
    let is_endpoint_of = |service: &&str| {
        name.eq_ignore_ascii_case(&format!("{service}Endpoint"))
            || name.eq_ignore_ascii_case(&format!("{service}SecondaryEndpoint"))
    };
    SETTINGS.iter().any(|known| name.eq_ignore_ascii_case(known))
        || SERVICES.iter().any(is_endpoint_of)
}

pub(super) struct Endpoint {
    /// The account's URL.
    pub url: Url,
    /// Set if the endpoint was given with a container at its end, as Storage Explorer gives it.
    pub only_container: Option<ContainerName>,
    /// Set if it looks like an emulator's and has no path. Only a gateway would take that.
    pub may_lack_account: bool,
}

impl Endpoint {
    pub fn find(
        account: &str,
        connection: &ConnectionString<'_>,
        variables: &Variables,
    ) -> Result<Self> {
        if let Some(other) = connection.get("AccountName").filter(|other| *other != account) {
            return Err(for_another_account(CONNECTION_STRING, other, account));
        }
        if let Some(text) = connection.get("BlobEndpoint") {
            return Self::parse(text, &format!("the BlobEndpoint in {CONNECTION_STRING}"), account);
        }
        if let Some(text) = variables.first(&["AZURE_STORAGE_ENDPOINT"]) {
            return Self::parse(text, "AZURE_STORAGE_ENDPOINT", account);
        }
        if connection.get("UseDevelopmentStorage").is_some() {
            return Err(misconfigured(format!(
                "write the emulator's AccountKey and BlobEndpoint out in {CONNECTION_STRING}"
            )));
        }
        let scheme = connection.get("DefaultEndpointsProtocol").unwrap_or("https");
        let suffix = connection.get("EndpointSuffix").unwrap_or("core.windows.net");
        let text = format!("{scheme}://{account}.blob.{suffix}");
        let url = parse_endpoint(&text, "the connection string's endpoint")?;
        Ok(Self { url, only_container: None, may_lack_account: false })
    }

    fn parse(text: &str, source: &str, account: &str) -> Result<Self> {
        let given = parse_endpoint(text, source)?;
        let host = given.host_str().unwrap_or_default().trim_end_matches('.');
        let label = host.split('.').next().unwrap_or_default();
        // An account's name has no hyphen, and its other endpoints end in `-secondary` and the like.
        let host_account = label.split('-').next().unwrap_or_default();
        let segments: Vec<_> = given.path().split('/').filter(|part| !part.is_empty()).collect();
        let is_emulator = given.port().is_some()
            || !matches!(given.host(), Some(Host::Domain(domain)) if domain.contains('.'));

        let is_azures = DOMAINS.iter().any(|domain| host.ends_with(domain));
        let own_length = if is_azures && host_account != account {
            return Err(for_another_account(source, host_account, account));
        } else if is_azures {
            0
        } else if let Some(index) = segments.iter().position(|segment| *segment == account) {
            index + 1
        } else if host_account == account && host.contains('.') {
            0
        } else if is_emulator && let Some(other) = segments.first() {
            return Err(for_another_account(source, other, account));
        } else {
            // A custom domain or a gateway says nothing of its account.
            segments.len()
        };

        let too_long = || misconfigured(format!("{source} must end at the account or a container"));
        let only_container = match segments[own_length..] {
            [] => None,
            [name] => Some(name.replace("%24", "$").parse().map_err(|_| too_long())?),
            _ => return Err(too_long()),
        };
        let mut url = given.clone();
        url.set_path(&segments[..own_length].join("/"));
        let may_lack_account = is_emulator && segments.is_empty() && host_account != account;
        Ok(Self { url, only_container, may_lack_account })
    }
}

fn for_another_account(source: &str, other: &str, account: &str) -> BackendError {
    misconfigured(format!(
        "{source} is for the account {other}, not {account}; correct or unset it"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_split_into_the_accounts_and_a_container() {
        for (text, expected) in [
            ("https://acct.blob.core.windows.net/", Some(("", None))),
            ("https://acct-secondary.blob.core.windows.net/box", Some(("", Some("box")))),
            ("https://acct.z5.blob.storage.azure.net/acct", Some(("", Some("acct")))),
            ("https://acct.blob.stack.example/box/", Some(("", Some("box")))),
            ("http://127.0.0.1:1/acct/box", Some(("acct", Some("box")))),
            ("http://127.0.0.1:1/gate/acct", Some(("gate/acct", None))),
            ("http://127.0.0.1:1", Some(("", None))),
            ("https://files.example.com/gate", Some(("gate", None))),
            ("https://prod.blob.core.windows.net/", None),
            ("https://prod.privatelink.blob.core.windows.net/acct", None),
            ("http://127.0.0.1:1/prod", None),
            ("http://azurite/prod", None),
            ("https://acct.blob.core.windows.net/box/folder", None),
        ] {
            let found = Endpoint::parse(text, "it", "acct").ok();
            let found = found.as_ref().map(|it| {
                (&it.url.path()[1..], it.only_container.as_ref().map(ContainerName::as_str))
            });
            assert_eq!(found, expected, "{text}");
        }
    }

    #[test]
    fn a_malformed_connection_string_is_refused_and_not_quoted() {
        for text in ["hunter2==", "AccountName=a;hunter2", "https://a.example/?sig=hunter2"] {
            let variables = Variables::from_iter([(CONNECTION_STRING, text)]);
            let error = ConnectionString::of(&variables).err().unwrap().to_string();
            assert!(error.contains("malformed") && !error.contains("hunter2"), "{error}");
        }
    }
}
