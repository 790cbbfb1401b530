//! The contract between the jobs and a blob store.

mod body;
mod bookkeeping;
mod capabilities;
mod conditions;
mod contract;
mod copy;
mod error;
mod info;
mod listing;
mod marks;
mod retry;
mod spool;
mod tree;
mod upload;

/// The attribute that implementations of [`BlobBackend`] and [`Upload`] need.
pub use async_trait::async_trait;
pub use bytes::Bytes;

pub use body::{Body, Payload};
pub(crate) use bookkeeping::refuse_bookkeeping;
pub use bookkeeping::{
    BOOKKEEPING_FOLDER, COPY_METADATA, STAMP_METADATA, VERSION_METADATA, is_bookkeeping,
};
pub use capabilities::{Capabilities, PageBlobs};
pub use conditions::{Conditions, TagMatch, Target};
pub use contract::{BlobBackend, BlobService, Download};
pub use copy::copy_by_reading;
pub use error::{Action, BackendError, ErrorKind, Result};
pub use info::{Availability, BlobInfo, BlockInfo, ETag, Layout, Storage, Version};
pub use listing::{ContainerEntry, ListQuery, Listed, Page};
pub use marks::{FOLDER_METADATA, FOLDER_TYPE, Mark, PLAIN_METADATA, is_folder};
pub(crate) use retry::{FIRST_PAUSE, LONGEST_PAUSE, requested_pause, retrying};
pub(crate) use spool::{Received, Spool};
pub use tree::TreeBackend;
pub use upload::{Chunk, Held, Upload, UploadPlan};
