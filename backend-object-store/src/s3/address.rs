//! Where a blob is: at which service, in which bucket, and under which key.

use manifest_core::ContainerName;
use transfer_engine::backend::{BackendError, ErrorKind, Result};
use url::Url;

use crate::transport::{check_name, misconfigured};

/// What a container is. A `prefix` is empty or ends in a slash.
pub(super) enum Root {
    Buckets,
    /// The segment after `prefix`.
    Prefix {
        bucket: String,
        prefix: String,
    },
    /// There is one, and it holds all the keys under `prefix`.
    Container {
        bucket: String,
        prefix: String,
        name: ContainerName,
    },
}

impl Root {
    pub fn new(location: &str, container: Option<ContainerName>) -> Result<Self> {
        if location.is_empty() {
            return match container {
                None => Ok(Self::Buckets),
                Some(_) => Err(misconfigured("--container needs a bucket, as in s3://BUCKET")),
            };
        }
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        // Amazon's oldest buckets may have capitals and underscores.
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        if bucket.len() < 3 || !bucket.bytes().all(is_legal) || check_name(prefix).is_err() {
            return Err(misconfigured(
                "an S3 store is s3://BUCKET[/PREFIX], where BUCKET has 3 or more letters, digits, \
                 dots and hyphens",
            ));
        }
        let prefix = prefix.trim_end_matches('/');
        let prefix = if prefix.is_empty() { String::new() } else { format!("{prefix}/") };
        let bucket = bucket.to_owned();
        Ok(match container {
            Some(name) => Self::Container { bucket, prefix, name },
            None => Self::Prefix { bucket, prefix },
        })
    }

    pub fn is_directory_bucket(&self) -> bool {
        match self {
            Self::Buckets => false,
            Self::Prefix { bucket, .. } | Self::Container { bucket, .. } => {
                zone_of(bucket).is_some()
            }
        }
    }

    /// The bucket and key of a name, or of the start of some names.
    pub fn locate<'a>(&'a self, container: &'a str, name: &str) -> Result<(&'a str, String)> {
        match self {
            Self::Buckets => Ok((container, name.to_owned())),
            Self::Prefix { bucket, prefix } => Ok((bucket, format!("{prefix}{container}/{name}"))),
            Self::Container { bucket, prefix, name: only } if only.as_str() == container => {
                Ok((bucket, format!("{prefix}{name}")))
            }
            Self::Container { name: only, .. } => Err(BackendError::new(
                ErrorKind::Refused,
                format!(
                    "--container makes the store {only}, which leaves no place for {container}"
                ),
            )),
        }
    }
}

pub(super) enum Service {
    Amazon { is_fips: bool, is_dual_stack: bool },
    At(Url),
}

impl Service {
    /// Names a store in its job state, and so must never change.
    pub fn address(&self, root: &Root) -> String {
        let service = match self {
            Self::Amazon { .. } => "s3:/",
            Self::At(url) => url.as_str().trim_end_matches('/'),
        };
        match root {
            Root::Buckets => format!("{service}/"),
            Root::Prefix { bucket, prefix } => format!("{service}/{bucket}/{prefix}"),
            Root::Container { bucket, prefix, name } => {
                format!("{service}/{bucket}/{prefix} as {name}")
            }
        }
    }

    pub fn bucket_url(&self, bucket: &str, region: &str) -> String {
        let host = match self {
            Self::At(url) => return format!("{}/{bucket}", url.as_str().trim_end_matches('/')),
            Self::Amazon { is_fips, is_dual_stack } => {
                let fips = if *is_fips { "-fips" } else { "" };
                let dual_stack = if *is_dual_stack { ".dualstack" } else { "" };
                let service = match zone_of(bucket) {
                    Some(zone) => format!("s3express{fips}-{zone}"),
                    None => format!("s3{fips}"),
                };
                format!("{service}{dual_stack}.{region}.{}", domain(region))
            }
        };
        // A dot in the host name would not match Amazon's certificate.
        let fits_a_host = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        if !bucket.is_empty() && bucket.chars().all(fits_a_host) {
            format!("https://{bucket}.{host}")
        } else {
            format!("https://{host}/{bucket}")
        }
    }
}

/// The zone of a directory bucket, whose name is `NAME--ZONE--x-s3`.
fn zone_of(bucket: &str) -> Option<&str> {
    Some(bucket.strip_suffix("--x-s3")?.rsplit_once("--")?.1)
}

fn domain(region: &str) -> &'static str {
    match region.split_once('-') {
        Some(("cn", _)) => "amazonaws.com.cn",
        Some(("eusc", _)) => "amazonaws.eu",
        _ => "amazonaws.com",
    }
}

pub(super) fn is_region(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amazons_urls_suit_the_bucket_and_the_settings() {
        let plain = Service::Amazon { is_fips: false, is_dual_stack: false };
        let both = Service::Amazon { is_fips: true, is_dual_stack: true };
        assert_eq!(plain.bucket_url("a.b", "cn-1"), "https://s3.cn-1.amazonaws.com.cn/a.b");
        assert_eq!(plain.bucket_url("a", "eusc-de-1"), "https://a.s3.eusc-de-1.amazonaws.eu");
        assert_eq!(plain.bucket_url("Old", "us-1"), "https://s3.us-1.amazonaws.com/Old");
        assert_eq!(both.bucket_url("a", "us-1"), "https://a.s3-fips.dualstack.us-1.amazonaws.com");
        assert_eq!(
            plain.bucket_url("a--usw2-az1--x-s3", "us-west-2"),
            "https://a--usw2-az1--x-s3.s3express-usw2-az1.us-west-2.amazonaws.com"
        );
        assert_eq!(both.address(&Root::new("abc/d", None).unwrap()), "s3://abc/d/");
    }
}
