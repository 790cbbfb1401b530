//! Signs and sends requests, and reads S3's error codes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use http::{HeaderValue, Method, StatusCode};
use manifest_core::{Attributes, BlobKind, BlobPath, Extensions};
use object_store::aws::{AwsAuthorizer, AwsCredential};
use tokio::sync::OnceCell;
use transfer_engine::backend::*;

use super::address::{Root, Service, is_region};
use super::attributes;
use super::provider::{Provider, Support, UNKNOWN};
use crate::credentials::{Renewing, cannot_sign};
use crate::file_tree::FileTree;
use crate::sorted_listings::SortedListings;
use crate::tags;
use crate::transport::{Request, Response, Transport, misconfigured};

pub(super) const COPY_SOURCE: &str = "x-amz-copy-source";

/// How the store is to encrypt the objects that are written.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encryption {
    /// With a key of the store's own.
    Aes256,
    /// With the KMS key of this id or ARN, or else the account's default one.
    Kms(Option<String>),
}

pub(super) struct Client {
    pub transport: Transport,
    pub credentials: Renewing<AwsCredential>,
    pub service: Service,
    pub region: String,
    pub root: Root,
    pub storage_class: Option<String>,
    pub encryption: Option<Encryption>,
    pub requester_pays: bool,
    pub learnt: Learnt,
}

/// What the store's replies have shown of it.
#[derive(Default)]
pub(super) struct Learnt {
    /// The buckets that turned out to be in another region.
    bucket_regions: Mutex<HashMap<String, String>>,
    /// Set once the credential has proved good, but not for reading everything.
    has_limited_rights: AtomicBool,
    /// Set once the store's host or a reply has shown which it is.
    pub provider: OnceLock<&'static Provider>,
    pub file_tree: FileTree,
    pub listings: SortedListings,
    pub conditions: OnceCell<Support>,
}

impl Client {
    pub fn provider(&self) -> &'static Provider {
        self.learnt.provider.get().copied().unwrap_or(&UNKNOWN)
    }

    pub fn on_blob(&self, method: Method, path: &BlobPath) -> Result<Request> {
        let (bucket, key) = self.root.locate(path.container_str(), path.name())?;
        Ok(Request::new(method, bucket, Some(&key)))
    }

    /// The request that fixes a new object's attributes.
    pub fn on_new_blob(&self, method: Method, target: &Target, kind: BlobKind) -> Result<Request> {
        let headers = attributes::headers(&target.attributes, kind, target.fingerprint)?;
        let tags = self.tags_header(&target.attributes)?;
        let request = self
            .on_blob(method, &target.path)?
            .headers(headers)
            .optional_header("x-amz-tagging", tags);
        if let Some(storage) = &target.storage {
            return Ok(storage
                .iter()
                .fold(request, |request, (name, value)| request.header(name, value)));
        }
        let request = self.encrypted(request);
        // Block lists and staged blocks must stay readable, and are soon deleted.
        let class = self.storage_class.as_ref().filter(|_| !is_bookkeeping(target.path.name()));
        Ok(request.optional_header("x-amz-storage-class", class))
    }

    /// Refuses the extensions that this provider would drop.
    pub fn tags_header(&self, attributes: &Attributes) -> Result<Option<String>> {
        let (provider, Extensions { tags, headers, .. }) =
            (self.provider(), &attributes.extensions);
        if (!provider.keeps_tags && !tags.is_empty())
            || (!provider.keeps_redirects && headers.contains_key(attributes::REDIRECT))
        {
            return Err(BackendError::new(
                ErrorKind::Refused,
                "the store keeps no tags, or no redirects",
            ));
        }
        tags::header_value(tags, |c| c.is_alphanumeric() || " +-./:=_@".contains(c))
    }

    pub fn encrypted(&self, request: Request) -> Request {
        const HEADER: &str = "x-amz-server-side-encryption";
        match &self.encryption {
            None => request,
            Some(Encryption::Aes256) => request.header(HEADER, "AES256"),
            Some(Encryption::Kms(key)) => request
                .header(HEADER, "aws:kms")
                .optional_header("x-amz-server-side-encryption-aws-kms-key-id", key.as_ref()),
        }
    }

    /// An object's headers, or `None` if it does not exist.
    pub async fn head(&self, path: &BlobPath) -> Result<Option<Response>> {
        let mut request = self.on_blob(Method::HEAD, path)?;
        let mut reply = self.send(request.clone()).await;
        // Google describes a gzip-encoded object as if it were unpacked, unless gzip is accepted.
        if reply.as_ref().is_ok_and(|reply| {
            reply.header("content-length").is_none()
                || reply.header("x-goog-stored-content-encoding") == Some("gzip")
        }) {
            request.accepts_gzip = true;
            reply = self.send(request).await;
        }
        match reply {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ContainerNotFound) =>
            {
                Ok(None)
            }
            reply => reply.map(Some),
        }
    }

    pub async fn send(&self, request: Request) -> Result<Response> {
        if request.method != Method::HEAD {
            return self.exchange(request).await.map_err(|(error, _)| error);
        }
        // A reply to HEAD has no body to say whether the credential, the clock or the object is at
        // fault. That to a GET has.
        let (error, status) = match self.exchange(request.clone()).await {
            Ok(response) => return Ok(response),
            Err(refusal) => refusal,
        };
        let is_puzzling = match status {
            Some(StatusCode::BAD_REQUEST) => error.kind() == ErrorKind::Other,
            Some(StatusCode::FORBIDDEN) => !self.learnt.has_limited_rights.load(Relaxed),
            _ => false,
        };
        if !is_puzzling {
            return Err(error);
        }
        let mut get = request.range(&(0..1));
        get.method = Method::GET;
        let Err((explained, _)) = self.exchange(get).await else { return Err(error) };
        match (explained.kind(), explained.action()) {
            (ErrorKind::Denied, Action::FailBlob) => {
                self.learnt.has_limited_rights.store(true, Relaxed);
                Err(explained)
            }
            (ErrorKind::NotFound | ErrorKind::InvalidRange, _) => Err(error),
            _ => Err(explained),
        }
    }

    /// An error comes with the reply's status, if there was a reply.
    async fn exchange(
        &self,
        request: Request,
    ) -> Result<Response, (BackendError, Option<StatusCode>)> {
        let unanswered = |error| (error, None);
        let bucket = request.container.clone();
        let region = self.bucket_regions().get(&bucket).unwrap_or(&self.region).clone();
        let (wants_absent, expected) = (request.wants_absent(), request.expected);
        let may_fail_late =
            request.method == Method::POST || request.headers.contains_key(COPY_SOURCE);
        let accepts_gzip = request.accepts_gzip;
        let mut request =
            request.build(&self.service.bucket_url(&bucket, &region)).map_err(unanswered)?;

        // The signed Content-MD5 covers the body, which spares a second hash of it.
        let provider = self.provider();
        if !provider.takes_content_md5 {
            request.headers_mut().remove("content-md5");
        }
        let credential = self.credentials.get().await.map_err(unanswered)?;
        AwsAuthorizer::new(&credential, provider.signing_name, &region)
            .with_sign_payload(!provider.takes_content_md5)
            .with_request_payer(self.requester_pays)
            .try_authorize(&mut request, None)
            .map_err(|error| unanswered(cannot_sign(error)))?;
        if accepts_gzip {
            // Google changes this header before it checks the signature, so it is not signed.
            request.headers_mut().insert("accept-encoding", HeaderValue::from_static("gzip"));
        }
        let mut response = self.transport.send(request, expected).await.map_err(unanswered)?;
        if self.learnt.provider.get().is_none()
            && let Some(provider) = response.header("server").and_then(Provider::of_server)
        {
            let _ = self.learnt.provider.set(provider);
        }

        if response.status.is_success() {
            // A completion or a copy can fail after its 200 has been sent.
            if !may_fail_late || response.error_body().code.is_empty() {
                return Ok(response);
            }
            response.status = StatusCode::INTERNAL_SERVER_ERROR;
        }
        let body = response.error_body();
        let error = if let Some(error) = self.wrong_place(&response, &body.code, bucket, &region) {
            error
        } else if let Some(error) = response.wrong_clock(&body) {
            error
        } else if response.blames_credential(&body)
            && let Some(error) = self.credentials.rejected(&credential)
        {
            error
        } else {
            response.error(&body, kind_of(&body.code, wants_absent), wants_absent)
        };
        Err((error, Some(response.status)))
    }

    /// The error, if the bucket is not where the request went.
    fn wrong_place(
        &self,
        response: &Response,
        code: &str,
        bucket: String,
        region: &str,
    ) -> Option<BackendError> {
        if code == "NoSuchBucket" && !matches!(self.root, Root::Buckets) {
            let message = format!("there is no bucket {bucket}; check the store's address");
            return Some(misconfigured(message));
        }
        let other = response.header("x-amz-bucket-region")?;
        let is_redirect = matches!(response.status.as_u16(), 301 | 307 | 400);
        if !is_redirect || other == region || !is_region(other) {
            return None;
        }
        self.bucket_regions().insert(bucket, other.to_owned());
        Some(BackendError::new(ErrorKind::Transient, format!("the bucket is in {other}")))
    }

    fn bucket_regions(&self) -> MutexGuard<'_, HashMap<String, String>> {
        self.learnt.bucket_regions.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn kind_of(code: &str, wants_absent: bool) -> Option<ErrorKind> {
    Some(match code {
        "NoSuchBucket" => ErrorKind::ContainerNotFound,
        "NoSuchUpload" => ErrorKind::NotFound,
        "BucketAlreadyOwnedByYou" | "BucketAlreadyExists" => ErrorKind::AlreadyExists,
        "PreconditionFailed" if wants_absent => ErrorKind::AlreadyExists,
        "NotImplemented" => ErrorKind::Unsupported,
        "PreconditionFailed" | "ConditionalRequestConflict" => ErrorKind::ConditionFailed,
        "InvalidPart" | "InvalidPartOrder" => ErrorKind::InvalidBlockList,
        "InvalidObjectState" => ErrorKind::Archived,
        "BadDigest" | "XAmzContentSHA256Mismatch" => ErrorKind::ChecksumMismatch,
        "RequestTimeout" | "IncompleteBody" | "OperationAborted" => ErrorKind::Transient,
        "KMS.ThrottlingException" => ErrorKind::Transient,
        // Objects may have different keys, so one that is gone or disabled is like a denial.
        _ if code.starts_with("KMS.") => ErrorKind::Denied,
        "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired" => ErrorKind::Denied,
        "AuthorizationHeaderMalformed" | "InvalidStorageClass" | "InvalidBucketName" => {
            ErrorKind::Misconfigured
        }
        "InvalidTag" => ErrorKind::Unsupported,
        "MetadataTooLarge" | "KeyTooLongError" | "EntityTooLarge" | "EntityTooSmall" => {
            ErrorKind::Refused
        }
        _ => return None,
    })
}
