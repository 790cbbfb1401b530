//! The stores that speak S3, and how each differs.
//!
//! One is known by its host, or else by the `Server` header of its replies.

use super::address::Service;

/// What a store does with the conditions of a write.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Support {
    Honoured,
    /// Conditions are taken, but are ignored or could not be tried.
    Unproven,
    Refused,
}

pub(super) struct Provider {
    domains: &'static [&'static str],
    /// The first word of its `Server` header, and the least version that the last word may give.
    server: Option<(&'static str, [u32; 2])>,
    /// Of a put. `None` if that must be tried.
    pub conditions: Option<Support>,
    /// Whether completions, deletes and the sources of copies have their conditions honoured too.
    pub honours_all_conditions: bool,
    /// See [`crate::file_tree`].
    pub is_file_tree: bool,
    /// Whether it takes `x-amz-copy-source-if-match`.
    pub takes_source_conditions: bool,
    pub keeps_tags: bool,
    pub keeps_redirects: bool,
    /// If not, it lists only whole folders, and in any order.
    pub lists_in_order: bool,
    /// If not, the body's SHA-256 is signed, which costs a second hash.
    pub takes_content_md5: bool,
    /// The service's name in a signature.
    pub signing_name: &'static str,
}

pub(super) const UNKNOWN: Provider = Provider {
    domains: &[],
    server: None,
    conditions: None,
    honours_all_conditions: false,
    is_file_tree: false,
    takes_source_conditions: true,
    keeps_tags: true,
    keeps_redirects: true,
    lists_in_order: true,
    takes_content_md5: true,
    signing_name: "s3",
};

const AMAZON: Provider = Provider {
    domains: &["amazonaws.com", "amazonaws.com.cn", "amazonaws.eu"],
    conditions: Some(Support::Honoured),
    honours_all_conditions: true,
    ..UNKNOWN
};

/// A directory bucket of Amazon's, which is known by its name.
pub(super) const DIRECTORY_BUCKET: Provider = Provider {
    keeps_tags: false,
    keeps_redirects: false,
    lists_in_order: false,
    takes_content_md5: false,
    signing_name: "s3express",
    ..AMAZON
};

/// For an object of one part, it compares a copy's condition with another tag than it shows.
const SEAWEEDFS: Provider = Provider {
    server: Some(("SeaweedFS", [0, 0])),
    is_file_tree: true,
    takes_source_conditions: false,
    keeps_redirects: false,
    ..UNKNOWN
};

const PLAIN_OBJECTS: Provider = Provider { keeps_tags: false, keeps_redirects: false, ..UNKNOWN };

/// The first that fits counts.
static PROVIDERS: [Provider; 6] = [
    AMAZON,
    Provider {
        domains: &["r2.cloudflarestorage.com"],
        conditions: Some(Support::Honoured),
        ..PLAIN_OBJECTS
    },
    Provider { domains: &["backblazeb2.com"], conditions: Some(Support::Refused), ..PLAIN_OBJECTS },
    Provider {
        domains: &["storage.googleapis.com"],
        conditions: Some(Support::Unproven),
        ..PLAIN_OBJECTS
    },
    Provider {
        server: Some(("SeaweedFS", [4, 18])),
        conditions: Some(Support::Honoured),
        ..SEAWEEDFS
    },
    SEAWEEDFS,
];

impl Provider {
    pub fn of_service(service: &Service) -> Option<&'static Self> {
        let Service::At(url) = service else { return Some(&AMAZON) };
        let host = format!(".{}", url.host_str()?);
        let is_it = |domain: &&str| host.ends_with(&format!(".{domain}"));
        PROVIDERS.iter().find(|provider| provider.domains.iter().any(is_it))
    }

    pub fn of_server(header: &str) -> Option<&'static Self> {
        let mut numbers = header.rsplit(' ').next()?.split('.').map(|it| it.parse().unwrap_or(0));
        let version = [(); 2].map(|()| numbers.next().unwrap_or(0));
        let is_it = |(name, since): (&str, [u32; 2])| header.starts_with(name) && version >= since;
        PROVIDERS.iter().find(|provider| provider.server.is_some_and(is_it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_known_is_not_tried() {
        let at = |url: &str| Provider::of_service(&Service::At(url.parse().unwrap()))?.conditions;
        assert_eq!(at("https://s3.eusc-de-east-1.amazonaws.eu"), Some(Support::Honoured));
        assert_eq!(at("https://s3.us-west-004.backblazeb2.com"), Some(Support::Refused));
        assert_eq!(at("https://notamazonaws.com"), None);
        let of = |header| Provider::of_server(header).map(|it| it.conditions);
        assert_eq!(of("SeaweedFS 30GB 4.18"), Some(Some(Support::Honoured)));
        assert_eq!(
            [of("SeaweedFS 30GB 4.9"), of("SeaweedFS S3"), of("MinIO")],
            [Some(None), Some(None), None]
        );
    }
}
