//! Signs and sends requests to one account, and reads Azure's error codes.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use http::Method;
use manifest_core::BlobPath;
use object_store::azure::{AzureAuthorizer, AzureCredential, AzureCredentialProvider};
use object_store::client::HttpRequest;
use transfer_engine::backend::*;

use super::{Tier, attributes};
use crate::azure_wire::{AccountKey, HeaderOrder, set_header, signed_names, string_to_sign};
use crate::transport::{Request, Response, Transport, no_token};

/// This has no `Debug`, since that of `AzureCredential` prints the secret.
pub(super) enum Auth {
    Key(AzureCredential, Box<AccountKey>),
    Sas(AzureCredential),
    Token(AzureCredentialProvider),
}

pub(super) struct Client {
    pub transport: Transport,
    /// The account's URL, without a final slash.
    pub endpoint: String,
    pub account: String,
    pub general: Option<Auth>,
    pub by_container: HashMap<String, Auth>,
    pub tier: Option<Tier>,
    pub expiry: Option<SystemTime>,
    /// Set once the store has refused an id's length even though we had cleared the way for it.
    pub is_strict_on_ids: AtomicBool,
    pub lacks_sequence_numbers: AtomicBool,
}

pub(super) fn on_blob(method: Method, path: &BlobPath) -> Request {
    Request::new(method, path.container_str(), Some(path.name()))
}

/// A read of the blob, or of the snapshot, that `blob` describes.
pub(super) fn on_version(blob: &BlobInfo) -> Request {
    on_blob(Method::GET, &blob.path).optional_query("snapshot", blob.snapshot.as_ref())
}

/// `None` for an answer that the credential may not have.
pub(super) fn if_allowed<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Denied => Ok(None),
        result => result.map(Some),
    }
}

impl Client {
    pub async fn send(&self, request: Request) -> Result<Response> {
        let container = request.container.clone();
        let auth =
            self.by_container.get(&container).or(self.general.as_ref()).ok_or_else(|| {
                BackendError::new(
                    ErrorKind::Denied,
                    format!("the manifest's SAS does not cover the container {container}"),
                )
            })?;
        let (wants_absent, expected) = (request.wants_absent(), request.expected);
        let mut request = request.build(&format!("{}/{container}", self.endpoint))?;
        self.sign(auth, &mut request).await?;
        let response = self.transport.send(request, expected).await?;
        if response.status.is_success() {
            return Ok(response);
        }
        let mut body = response.error_body();
        if let Some(code) = response.header("x-ms-error-code") {
            body.code = code.to_owned();
        }
        Err(response.error(&body, kind_of(&body.code), wants_absent))
    }

    async fn sign(&self, auth: &Auth, request: &mut HttpRequest) -> Result<()> {
        let token;
        let credential = match auth {
            Auth::Key(credential, _) | Auth::Sas(credential) => credential,
            Auth::Token(provider) => {
                token = provider.get_credential().await.map_err(no_token)?;
                &*token
            }
        };
        AzureAuthorizer::new(credential, &self.account).try_authorize(request).map_err(no_token)?;
        // `object_store` sorts headers bytewise and the service does not, as with `a_` and `a0`.
        let names = |order| signed_names(request.headers(), order);
        if let Auth::Key(_, key) = auth
            && names(HeaderOrder::Service) != names(HeaderOrder::Bytewise)
        {
            let text = string_to_sign(
                &self.account,
                request.method(),
                request.uri(),
                request.headers(),
                HeaderOrder::Service,
            );
            set_header(
                request.headers_mut(),
                "authorization",
                &format!("SharedKey {}:{}", self.account, key.sign(&text)),
            )?;
        }
        Ok(())
    }

    pub async fn stat(&self, path: &BlobPath) -> Result<Option<BlobInfo>> {
        match self.send(on_blob(Method::HEAD, path)).await {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ContainerNotFound) =>
            {
                Ok(None)
            }
            response => attributes::blob_info(path, &response?).map(Some),
        }
    }

    pub async fn delete_version(&self, path: &BlobPath, version: &Version) -> Result<()> {
        let unchanged = Conditions::matching(version.etag.clone());
        self.send(on_blob(Method::DELETE, path).conditions(&unchanged)).await.map(drop)
    }

    /// Sends a Put Blob. Azure does not let one type of blob replace the other, so an overwrite
    /// then deletes the old blob first.
    pub async fn replace_any_kind(&self, target: &Target, request: Request) -> Result<Version> {
        match self.send(request.clone()).await {
            Err(error)
                if error.kind() == ErrorKind::WrongBlobKind
                    && target.conditions == Conditions::default() =>
            {
                if let Some(old) = self.stat(&target.path).await? {
                    self.delete_version(&target.path, &old.version).await?;
                }
                self.send(request).await?.version()
            }
            response => response?.version(),
        }
    }
}

fn kind_of(code: &str) -> Option<ErrorKind> {
    Some(match code {
        "ContainerNotFound" => ErrorKind::ContainerNotFound,
        "BlobAlreadyExists" | "ContainerAlreadyExists" => ErrorKind::AlreadyExists,
        "InvalidBlockList" => ErrorKind::InvalidBlockList,
        "InvalidBlobOrBlock" => ErrorKind::BlockIdLength,
        "BlockListTooLong" | "BlockCountExceedsLimit" => ErrorKind::TooManyBlocks,
        "InvalidBlobType" => ErrorKind::WrongBlobKind,
        "InvalidPageRange" | "InvalidRange" => ErrorKind::InvalidRange,
        "BlobArchived" | "BlobBeingRehydrated" => ErrorKind::Archived,
        "Md5Mismatch" => ErrorKind::ChecksumMismatch,
        "ContainerBeingDeleted" => ErrorKind::Transient,
        "InvalidMetadata" | "MetadataTooLarge" | "InvalidResourceName" | "OutOfRangeInput" => {
            ErrorKind::Refused
        }
        // These come as 412, but no other try would pass.
        "LeaseIdMissing" => ErrorKind::Other,
        _ => return None,
    })
}
