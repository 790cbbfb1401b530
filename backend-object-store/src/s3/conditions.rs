//! Conditional writes, on stores that may honour them, ignore them or refuse them.
//!
//! An unknown provider is tried once, on a key of our own that is then deleted. Where
//! they are not shown to hold, each write is preceded by a look at its key.

use http::Method;
use manifest_core::{BlobPath, ContainerName, Md5};
use transfer_engine::backend::*;

use super::client::Client;
use super::provider::Support;
use crate::transport::{Request, Response};

/// The name that is tried on. No blob may have it, and no listing shows it.
pub(super) const PROBE: &str = ".drivelift-conditions-probe";
/// Another job may delete the probe between two of our writes, so one success proves nothing.
const PROBE_WRITES: usize = 4;

impl Client {
    /// Sends a request that writes or deletes `path`, if the conditions hold.
    pub async fn send_if(
        &self,
        request: Request,
        path: &BlobPath,
        conditions: &Conditions,
    ) -> Result<Response> {
        if *conditions == Conditions::default() {
            return self.send(request).await;
        }
        check_form(conditions)?;
        let support = self.support(&path.container()).await?;
        // Only a put was tried, and some stores honour conditions on nothing else.
        let is_tried = request.method == Method::PUT || self.provider().honours_all_conditions;
        let mut has_looked = false;
        if support != Support::Honoured || !is_tried {
            match self.head(path).await {
                Ok(found) => {
                    conditions.check(found.map(|it| it.version()).transpose()?.as_ref())?;
                    has_looked = true;
                }
                Err(error) if !is_denial(&error) => return Err(error),
                Err(_) if support == Support::Honoured => {}
                Err(error) => return Err(blind(&error)),
            }
        }
        if support != Support::Refused {
            match self.send(request.clone().conditions(conditions)).await {
                Err(error) if error.kind() == ErrorKind::Unsupported && has_looked => {}
                result => return result,
            }
        }
        self.send(request).await
    }

    /// Fails if the target's conditions will need a look that the credential may not take.
    pub async fn check_sight(&self, target: &Target) -> Result<()> {
        if target.conditions == Conditions::default()
            || self.support(&target.path.container()).await? == Support::Honoured
        {
            return Ok(());
        }
        match self.head(&target.path).await {
            Err(error) if is_denial(&error) => Err(blind(&error)),
            found => found.map(drop),
        }
    }

    pub async fn support(&self, container: &ContainerName) -> Result<Support> {
        if let Some(known) = self.provider().conditions {
            return Ok(known);
        }
        self.learnt.conditions.get_or_try_init(|| self.probe(container)).await.copied()
    }

    async fn probe(&self, container: &ContainerName) -> Result<Support> {
        let (bucket, key) = self.root.locate(container.as_str(), PROBE)?;
        let probe = Probe { client: self, bucket, key };
        if !probe.can_be_deleted().await? {
            return probe.try_without_writing().await;
        }
        let mut versions = Vec::new();
        let support = probe.try_by_writing(&mut versions).await;
        let deleted = probe.delete(versions).await;
        support.and_then(|support| deleted.map(|()| support))
    }
}

struct Probe<'a> {
    client: &'a Client,
    bucket: &'a str,
    key: String,
}

impl Probe<'_> {
    fn request(&self, method: Method) -> Request {
        Request::new(method, self.bucket, Some(&self.key))
    }

    /// The inner error is a refusal that would be the same on another try.
    async fn ask(&self, request: Request) -> Result<Result<Response, ErrorKind>> {
        match self.client.send(request).await {
            Err(error) if error.action() != Action::FailBlob => Err(error),
            result => Ok(result.map_err(|error| error.kind())),
        }
    }

    async fn can_be_deleted(&self) -> Result<bool> {
        if self.client.locks_objects(self.bucket).await? {
            return Ok(false);
        }
        // With a version named, a delete leaves no marker in a bucket that keeps versions.
        let answer = match self.ask(self.request(Method::DELETE).query("versionId", "null")).await?
        {
            Err(ErrorKind::Unsupported | ErrorKind::Other) => {
                self.ask(self.request(Method::DELETE)).await?
            }
            answer => answer,
        };
        Ok(matches!(answer, Ok(_) | Err(ErrorKind::NotFound)))
    }

    /// Adds the version of each object that it makes to `versions`, as far as the store names them.
    async fn try_by_writing(&self, versions: &mut Vec<String>) -> Result<Support> {
        let put = self.client.encrypted(self.request(Method::PUT)).document(b"probe".to_vec());
        for _ in 0..PROBE_WRITES {
            match self.ask(put.clone().conditions(&Conditions::absent())).await? {
                Ok(reply) => versions.extend(version_id(&reply)),
                Err(ErrorKind::AlreadyExists | ErrorKind::ConditionFailed) => {
                    return Ok(Support::Honoured);
                }
                Err(ErrorKind::Unsupported) => return Ok(Support::Refused),
                Err(_) => break,
            }
        }
        Ok(Support::Unproven)
    }

    /// Deletes these versions, and any that a lost reply or a killed job has left.
    async fn delete(&self, versions: Vec<String>) -> Result<()> {
        let delete = async |version: Option<&String>| {
            self.ask(self.request(Method::DELETE).optional_query("versionId", version)).await
        };
        for version in &versions {
            let _ = delete(Some(version)).await?;
        }
        for _ in 0..2 * PROBE_WRITES {
            match self.ask(self.request(Method::HEAD)).await? {
                Ok(found) if delete(version_id(&found).as_ref()).await?.is_ok() => {}
                Err(ErrorKind::Denied) if versions.is_empty() => {
                    return delete(None).await.map(drop);
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Sends a write that cannot land, since its MD5 is wrong. A store that objects to its
    /// condition instead must have read that.
    async fn try_without_writing(&self) -> Result<Support> {
        let put = self
            .client
            .encrypted(self.request(Method::PUT))
            .conditions(&Conditions::matching(ETag::new(&Md5::of(b"absent").to_string())))
            .body(b"probe".to_vec().into(), Md5::of(b"other"));
        match self.client.send(put).await {
            Ok(reply) => {
                self.delete(Vec::from_iter(version_id(&reply))).await?;
                Ok(Support::Unproven)
            }
            Err(error) => match error.kind() {
                ErrorKind::ConditionFailed | ErrorKind::NotFound => Ok(Support::Honoured),
                ErrorKind::Unsupported => Ok(Support::Refused),
                ErrorKind::ChecksumMismatch => Ok(Support::Unproven),
                _ if error.action() == Action::FailBlob => Ok(Support::Unproven),
                _ => Err(error),
            },
        }
    }
}

fn version_id(reply: &Response) -> Option<String> {
    reply.header("x-amz-version-id").filter(|id| !id.is_empty()).map(str::to_owned)
}

fn is_denial(error: &BackendError) -> bool {
    (error.kind(), error.action()) == (ErrorKind::Denied, Action::FailBlob)
}

fn blind(denial: &BackendError) -> BackendError {
    let message = format!(
        "the store has not shown that it honours conditional writes, so without a credential that \
         may read and list, only --disposition overwrite is possible; {denial}"
    );
    BackendError::new(ErrorKind::Denied, message).with_action(Action::FailBlob)
}

/// S3 takes "absent" and one tag to match, and would ignore the other conditions.
fn check_form(conditions: &Conditions) -> Result<()> {
    let is_one_tag = matches!(&conditions.if_match, Some(TagMatch::OneOf(tags)) if tags.len() == 1);
    if (conditions.if_match.is_some() && !is_one_tag)
        || conditions.if_none_match.as_ref().is_some_and(|tags| *tags != TagMatch::Any)
        || conditions.if_modified_since.or(conditions.if_unmodified_since).is_some()
    {
        let message = "S3 cannot make a write depend on this condition";
        return Err(BackendError::new(ErrorKind::Unsupported, message));
    }
    Ok(())
}
