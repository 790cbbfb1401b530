//! Maps containers to buckets and keys, signs and sends requests, and reads S3's error codes.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use http::Method;
use manifest_core::{Attributes, BlobKind, BlobPath, ContainerName};
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use transfer_engine::backend::*;

use super::attributes;
use crate::transport::{Request, Response, Transport, misconfigured, no_token};

/// What a container is.
pub(super) enum Root {
    Buckets,
    /// The segment after `prefix`, which is empty or ends in a slash.
    Prefix {
        bucket: String,
        prefix: String,
    },
}

pub(super) struct Client {
    pub transport: Transport,
    pub credentials: AwsCredentialProvider,
    /// `None` for Amazon's own.
    pub endpoint: Option<String>,
    pub region: String,
    /// The buckets that turned out to be in another region.
    pub bucket_regions: Mutex<HashMap<String, String>>,
    pub root: Root,
    pub storage_class: Option<String>,
}

pub(super) fn is_region(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// S3 takes "absent" and one tag to match, and would ignore the other conditions.
pub(super) fn with_conditions(request: Request, conditions: &Conditions) -> Result<Request> {
    let is_one_tag = matches!(&conditions.if_match, Some(TagMatch::OneOf(tags)) if tags.len() == 1);
    if (conditions.if_match.is_some() && !is_one_tag)
        || conditions.if_none_match.as_ref().is_some_and(|tags| *tags != TagMatch::Any)
        || conditions.if_modified_since.or(conditions.if_unmodified_since).is_some()
    {
        return Err(BackendError::new(
            ErrorKind::Unsupported,
            "S3 cannot make a write depend on this condition",
        ));
    }
    Ok(request.conditions(conditions))
}

impl Client {
    pub fn address(&self) -> String {
        let service = self.endpoint.as_deref().unwrap_or("s3:/");
        match &self.root {
            Root::Buckets => format!("{service}/"),
            Root::Prefix { bucket, prefix } => format!("{service}/{bucket}/{prefix}"),
        }
    }

    /// The bucket and key of a name, or of the start of some names.
    pub fn locate<'a>(&'a self, container: &'a str, name: &str) -> (&'a str, String) {
        match &self.root {
            Root::Buckets => (container, name.to_owned()),
            Root::Prefix { bucket, prefix } => (bucket, format!("{prefix}{container}/{name}")),
        }
    }

    pub fn on_blob(&self, method: Method, path: &BlobPath) -> Request {
        let (bucket, key) = self.locate(path.container_str(), path.name());
        Request::new(method, bucket, Some(&key))
    }

    /// The request that fixes a new object's attributes.
    pub fn on_new_blob(
        &self,
        method: Method,
        path: &BlobPath,
        attributes: &Attributes,
        kind: BlobKind,
    ) -> Result<Request> {
        let request = self.on_blob(method, path).headers(attributes::headers(attributes, kind)?);
        Ok(request.optional_header("x-amz-storage-class", self.storage_class.as_ref()))
    }

    pub async fn create_container(&self, name: &ContainerName) -> Result<()> {
        let (bucket, _) = self.locate(name.as_str(), "");
        let exists =
            || Err(BackendError::new(ErrorKind::AlreadyExists, "the container exists already"));
        match self.send(Request::new(Method::HEAD, bucket, None)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() != ErrorKind::Misconfigured => return Err(error),
            Err(_) => {}
            Ok(_) => return exists(),
        }
        let mut request = Request::new(Method::PUT, bucket, None);
        if self.region != "us-east-1" {
            let constraint = format!("<LocationConstraint>{}</LocationConstraint>", self.region);
            request = request.document(
                format!("<CreateBucketConfiguration>{constraint}</CreateBucketConfiguration>")
                    .into(),
            );
        }
        self.send(request).await?;
        if matches!(self.root, Root::Buckets) { Ok(()) } else { exists() }
    }

    pub async fn send(&self, request: Request) -> Result<Response> {
        let bucket = request.container.clone();
        let regions = || self.bucket_regions.lock().unwrap_or_else(PoisonError::into_inner);
        let region = regions().get(&bucket).unwrap_or(&self.region).clone();
        let (wants_absent, expected, method) =
            (request.wants_absent(), request.expected, request.method.clone());
        let mut request = request.build(&self.bucket_url(&bucket, &region))?;

        // The signed Content-MD5 covers the body, which spares a second hash of it.
        let credential = self.credentials.get_credential().await.map_err(no_token)?;
        AwsAuthorizer::new(&credential, "s3", &region)
            .with_sign_payload(false)
            .try_authorize(&mut request, None)
            .map_err(no_token)?;
        let mut response = self.transport.send(request, expected).await?;

        // A completion can fail after its 200 has been sent.
        let body = if response.status.is_success() && method != Method::POST {
            Default::default()
        } else {
            response.error_body()
        };
        if response.status.is_success() {
            if body.code.is_empty() {
                return Ok(response);
            }
            response.status = http::StatusCode::INTERNAL_SERVER_ERROR;
        }
        if let Some(other) = response
            .header("x-amz-bucket-region")
            .filter(|other| *other != region && is_region(other))
            && matches!(response.status.as_u16(), 301 | 307 | 400)
        {
            regions().insert(bucket, other.to_owned());
            return Err(BackendError::new(
                ErrorKind::Transient,
                format!("the bucket is in {other}"),
            ));
        }
        let kind = match (body.code.as_str(), &self.root) {
            ("NoSuchBucket", Root::Prefix { .. }) => {
                return Err(misconfigured(format!(
                    "there is no bucket {bucket}; check the store's address"
                )));
            }
            ("PreconditionFailed", _) if wants_absent => Some(ErrorKind::AlreadyExists),
            // A reply to HEAD has no body to say that the token has expired.
            ("", _) if method == Method::HEAD && response.status == 400 => Some(ErrorKind::Denied),
            (code, _) => kind_of(code),
        };
        Err(response.error(&body, kind, wants_absent))
    }

    fn bucket_url(&self, bucket: &str, region: &str) -> String {
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        match &self.endpoint {
            Some(endpoint) => format!("{endpoint}/{bucket}"),
            // A dot in the host name would not match Amazon's certificate.
            None if bucket.is_empty() || bucket.contains(['.', '_']) => {
                format!("https://s3.{region}.{domain}/{bucket}")
            }
            None => format!("https://{bucket}.s3.{region}.{domain}"),
        }
    }
}

fn kind_of(code: &str) -> Option<ErrorKind> {
    Some(match code {
        "NoSuchBucket" => ErrorKind::ContainerNotFound,
        "NoSuchUpload" => ErrorKind::NotFound,
        "BucketAlreadyOwnedByYou" | "BucketAlreadyExists" => ErrorKind::AlreadyExists,
        "PreconditionFailed" | "ConditionalRequestConflict" => ErrorKind::ConditionFailed,
        "InvalidPart" | "InvalidPartOrder" => ErrorKind::InvalidBlockList,
        "InvalidObjectState" => ErrorKind::Archived,
        "BadDigest" | "XAmzContentSHA256Mismatch" => ErrorKind::ChecksumMismatch,
        "RequestTimeout" | "IncompleteBody" | "OperationAborted" => ErrorKind::Transient,
        "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired" => ErrorKind::Denied,
        "AuthorizationHeaderMalformed" | "InvalidStorageClass" | "InvalidBucketName" => {
            ErrorKind::Misconfigured
        }
        "MetadataTooLarge" | "KeyTooLongError" | "EntityTooLarge" | "EntityTooSmall" => {
            ErrorKind::Refused
        }
        _ => return None,
    })
}
