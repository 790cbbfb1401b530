//! Signs and sends requests to one account, and reads Azure's error codes.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use http::Method;
use manifest_core::{BlobKind, BlobPath, ContainerName};
use object_store::azure::{AzureAuthorizer, AzureCredential};
use object_store::client::HttpRequest;
use tokio::sync::OnceCell;
use transfer_engine::backend::*;

use super::attributes;
use super::auth::Auth;
use super::request::on_blob;
use super::tier::Tier;
use crate::azure_wire::{AccountKey, HeaderOrder, set_header, signed_names, string_to_sign};
use crate::credentials::cannot_sign;
use crate::transport::{Request, Response, Transport, misconfigured};

pub(super) struct Client {
    pub transport: Transport,
    /// The account's URL, without a final slash.
    pub endpoint: String,
    pub only_container: Option<ContainerName>,
    pub may_lack_account: bool,
    pub account: String,
    pub general: Option<Auth>,
    pub by_container: HashMap<String, Auth>,
    pub tier: Option<Tier>,
    /// By container.
    pub facts: Mutex<HashMap<String, Arc<OnceCell<Facts>>>>,
    /// Set once the store has refused an id's length even though we had cleared the way for it.
    pub is_strict_on_ids: AtomicBool,
    /// Whether the account keeps deleted blobs for a while.
    pub has_soft_delete: OnceCell<bool>,
    pub lacks_sequence_numbers: AtomicBool,
}

/// What a container or its account will refuse.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub is_hierarchical: bool,
    pub is_zone_redundant: bool,
    /// The type of blob that the account cannot hold, if there is one.
    pub lacking_kind: Option<BlobKind>,
    /// Whether blobs can be created but never changed. A container's SAS may not ask.
    pub is_immutable: Option<bool>,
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
        self.check_container(&container)?;
        let Some(auth) = self.by_container.get(&container).or(self.general.as_ref()) else {
            let message = format!("the manifest's SAS does not cover the container {container}");
            return Err(BackendError::new(ErrorKind::Denied, message).with_action(Action::FailBlob));
        };
        let (wants_absent, expected) = (request.wants_absent(), request.expected);
        let mut request = request.build(&format!("{}/{container}", self.endpoint))?;
        let mut token = None;
        match auth {
            Auth::Key(credential, key) => {
                self.sign(credential, &mut request)?;
                self.sign_in_service_order(key, &mut request)?;
            }
            Auth::Sas(credential, _) => self.sign(credential, &mut request)?,
            Auth::Token(tokens) => self.sign(token.insert(tokens.get().await?), &mut request)?,
        }
        let response = self.transport.send(request, expected).await?;
        if response.status.is_success() {
            return Ok(response);
        }

        let mut body = response.error_body();
        if let Some(code) = response.header("x-ms-error-code") {
            body.code = code.to_owned();
        }
        let is_lost = matches!(
            (response.status.as_u16(), body.code.as_str()),
            (400, "" | "InvalidUri" | "InvalidQueryParameterValue") | (404, "ResourceNotFound")
        );
        if self.may_lack_account && is_lost {
            let Self { endpoint, account, .. } = self;
            return Err(misconfigured(format!(
                "the store answered {}, and its endpoint does not end in the account; set the \
                 endpoint to {endpoint}/{account}",
                response.status
            )));
        }
        if !matches!(auth, Auth::Sas(..))
            && let Some(error) = response.wrong_clock(&body)
        {
            return Err(error);
        }
        if let (Auth::Token(tokens), Some(token)) = (auth, &token)
            && response.blames_credential(&body)
            && let Some(error) = tokens.rejected(token)
        {
            return Err(error);
        }
        Err(response.error(&body, kind_of(&body.code), wants_absent))
    }

    pub fn check_container(&self, name: &str) -> Result<()> {
        match &self.only_container {
            Some(only) if only.as_str() != name => Err(BackendError::new(
                ErrorKind::Refused,
                format!("the endpoint is for the container {only} alone, and not for {name}"),
            )),
            _ => Ok(()),
        }
    }

    fn sign(&self, credential: &AzureCredential, request: &mut HttpRequest) -> Result<()> {
        AzureAuthorizer::new(credential, &self.account).try_authorize(request).map_err(cannot_sign)
    }

    fn sign_in_service_order(&self, key: &AccountKey, request: &mut HttpRequest) -> Result<()> {
        // `object_store` sorts headers bytewise and the service does not, as with `a_` and `a0`.
        let names = |order| signed_names(request.headers(), order);
        if names(HeaderOrder::Service) != names(HeaderOrder::Bytewise) {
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
}

fn kind_of(code: &str) -> Option<ErrorKind> {
    Some(match code {
        "ContainerNotFound" => ErrorKind::ContainerNotFound,
        "BlobAlreadyExists" | "ContainerAlreadyExists" | "PathAlreadyExists" => {
            ErrorKind::AlreadyExists
        }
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
        // No blob would be stored.
        "BlobAccessTierNotSupportedForAccountType" => ErrorKind::Misconfigured,
        _ if code.starts_with("FeatureNot") => ErrorKind::Unsupported,
        // These come as 412, but no other try would pass.
        "LeaseIdMissing" => ErrorKind::Other,
        _ => return None,
    })
}
