//! The start of a request on a blob.

use http::Method;
use manifest_core::BlobPath;
use transfer_engine::backend::BlobInfo;

use crate::transport::Request;

pub(super) fn on_blob(method: Method, path: &BlobPath) -> Request {
    Request::new(method, path.container_str(), Some(path.name()))
}

/// A read of the blob, or of the snapshot, that `blob` describes.
pub(super) fn on_version(blob: &BlobInfo) -> Request {
    on_blob(Method::GET, &blob.path).optional_query("snapshot", blob.snapshot.as_ref())
}
