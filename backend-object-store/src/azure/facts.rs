//! What an account or a container will refuse, found out before anything is deleted or begun.

use std::sync::PoisonError;

use http::Method;
use manifest_core::{BlobKind, BlobPath};

use transfer_engine::backend::{Action, BackendError, Conditions, ErrorKind, Result, Target};

use super::attributes::type_name;
use super::client::{Client, Facts};
use super::request::on_blob;
use crate::transport::{Request, Response};

impl Client {
    /// The facts about a blob's container, which are asked for once.
    pub async fn facts(&self, path: &BlobPath) -> Result<Facts> {
        let container = path.container_str();
        let cell = {
            let mut known = self.facts.lock().unwrap_or_else(PoisonError::into_inner);
            known.entry(container.to_owned()).or_default().clone()
        };
        cell.get_or_try_init(|| self.ask_for_facts(container)).await.copied()
    }

    async fn ask_for_facts(&self, container: &str) -> Result<Facts> {
        let request = Request::new(Method::GET, container, None);
        let about_account = request.clone().query("restype", "account").query("comp", "properties");
        let account = self.if_answered(about_account).await?;
        let of_account = |name| account.as_ref().and_then(|it| it.header(name)).unwrap_or_default();
        let is_hierarchical = of_account("x-ms-is-hns-enabled") == "true";
        let lacking_kind = match of_account("x-ms-account-kind") {
            _ if is_hierarchical => Some(BlobKind::Page),
            "BlobStorage" | "BlockBlobStorage" => Some(BlobKind::Page),
            _ if of_account("x-ms-sku-name").starts_with("Premium") => Some(BlobKind::Block),
            _ => None,
        };

        let properties = self.if_answered(request.query("restype", "container")).await?;
        let is_immutable = properties.map(|properties| {
            properties.header("x-ms-has-immutability-policy") == Some("true")
                || properties.header("x-ms-has-legal-hold") == Some("true")
        });
        Ok(Facts { is_hierarchical, lacking_kind, is_immutable })
    }

    /// `None` for a question that the store or the credential does not allow.
    async fn if_answered(&self, request: Request) -> Result<Option<Response>> {
        match self.send(request).await {
            Ok(response) => Ok(Some(response)),
            Err(error) if matches!(error.action(), Action::Retry | Action::SlowDown) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// Refuses a type of blob that could not be written whole here.
    pub async fn check_kind(&self, path: &BlobPath, kind: BlobKind) -> Result<()> {
        let facts = self.facts(path).await?;
        let why = match kind {
            BlobKind::Page if facts.lacking_kind == Some(kind) => {
                "the account has no page blobs; prepare the file with --blob-type block"
            }
            BlobKind::Block if facts.lacking_kind == Some(kind) => "the account has no block blobs",
            BlobKind::Page if facts.is_immutable == Some(true) => {
                "the container is immutable, so a page blob could be created but never filled; \
                 prepare the file with --blob-type block"
            }
            _ => return Ok(()),
        };
        Err(BackendError::new(ErrorKind::Refused, why))
    }

    /// Sends a write that makes a blob of this type. An overwrite goes on past one of another type.
    pub async fn replace_any_kind<T, F: Future<Output = Result<T>>>(
        &self,
        target: &Target,
        kind: BlobKind,
        write: impl Fn() -> F,
    ) -> Result<T> {
        match write().await {
            Err(error)
                if error.kind() == ErrorKind::WrongBlobKind
                    && target.conditions == Conditions::default() =>
            {
                self.make_way_for(&target.path, kind).await?;
                write().await
            }
            result => result,
        }
    }

    /// Deletes the blob that is in the way of one of another type, unless that would be in vain.
    /// Azure lets no type of blob replace another.
    pub async fn make_way_for(&self, path: &BlobPath, kind: BlobKind) -> Result<()> {
        self.check_kind(path, kind).await?;
        let old = match self.send(on_blob(Method::HEAD, path)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            response => response?,
        };
        if old.header("x-ms-blob-type") == Some(type_name(kind)) {
            return Ok(());
        }
        if old.header("x-ms-version-id").is_some() {
            return Err(BackendError::new(
                ErrorKind::Refused,
                "the blob to overwrite is of another type, and has versions, which keep its name for \
                 that type; delete it with all its versions, or use --disposition rename",
            ));
        }
        self.delete_version(path, &old.version()?).await
    }
}
