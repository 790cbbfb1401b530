//! What an account or a container will refuse, found out before anything is deleted or begun.

use std::sync::PoisonError;

use http::Method;
use manifest_core::{BlobKind, BlobPath};

use transfer_engine::backend::{Action, BackendError, Conditions, ErrorKind, Result, Target};

use super::attributes::type_name;
use super::client::{Client, Facts};
use super::request::on_blob;
use super::tier::Tier;
use crate::transport::{Element, Request, Response, misconfigured};

const SOFT_DELETE_PROBE: &str = ".drivelift-soft-delete-probe";

/// The last is all that shows of a policy which the account sets for every version.
const IMMUTABILITY: [&str; 3] = [
    "x-ms-has-immutability-policy",
    "x-ms-has-legal-hold",
    "x-ms-immutable-storage-with-versioning-enabled",
];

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
        let is_immutable =
            properties.map(|it| IMMUTABILITY.iter().any(|name| it.header(name) == Some("true")));
        let is_zone_redundant = of_account("x-ms-sku-name").ends_with("ZRS");
        Ok(Facts { is_hierarchical, is_zone_redundant, lacking_kind, is_immutable })
    }

    /// `None` for a question that the store or the credential does not allow.
    async fn if_answered(&self, request: Request) -> Result<Option<Response>> {
        match self.send(request).await {
            Ok(response) => Ok(Some(response)),
            Err(error) if matches!(error.action(), Action::Retry | Action::SlowDown) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// Azure would refuse the tier only once all the blocks were there.
    pub async fn check_tier(&self, path: &BlobPath) -> Result<()> {
        if self.tier == Some(Tier::Archive) && self.facts(path).await?.is_zone_redundant {
            return Err(misconfigured("a zone-redundant account has no archive tier"));
        }
        Ok(())
    }

    /// A credential that may not ask the account deletes an empty blob of its own, and hears what
    /// becomes of that.
    async fn ask_about_soft_delete(&self, container: &str) -> Result<bool> {
        let request = Request::new(Method::GET, "", None)
            .query("restype", "service")
            .query("comp", "properties");
        if let Some(reply) = self.if_answered(request).await? {
            let properties = Element::parse(&reply.body)?;
            let policy = properties.child("DeleteRetentionPolicy");
            return Ok(
                policy.is_some_and(|it| it.text_of("Enabled").trim().eq_ignore_ascii_case("true"))
            );
        }
        let probe = |method| Request::new(method, container, Some(SOFT_DELETE_PROBE));
        // One that may not delete finds that out before it has written anything.
        match self.send(probe(Method::DELETE)).await {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        self.send(probe(Method::PUT).header("x-ms-blob-type", "BlockBlob")).await?;
        match self.send(probe(Method::DELETE)).await {
            Ok(reply) => Ok(reply.header("x-ms-delete-type-permanent") == Some("false")),
            // Another job has deleted it.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(BackendError::new(ErrorKind::Transient, error.to_string()))
            }
            Err(error) => Err(error),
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
        let ask = || self.ask_about_soft_delete(path.container_str());
        if *self.has_soft_delete.get_or_try_init(ask).await? {
            return Err(BackendError::new(
                ErrorKind::Refused,
                "the blob to overwrite is of another type, so replacing it would destroy all that \
                 soft delete keeps of it; delete it yourself, or use --disposition rename",
            ));
        }
        self.delete_version(path, &old.version()?).await
    }
}
