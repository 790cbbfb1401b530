//! A limit on the memory of bytes that come from elsewhere than a job's pool of buffers.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone)]
pub(crate) struct Allowance {
    kibibytes: u64,
    free: Arc<Semaphore>,
}

/// It comes free when all the bytes that it holds are dropped.
pub(crate) struct Share(Arc<Option<OwnedSemaphorePermit>>);

impl Allowance {
    pub fn new(bytes: u64) -> Self {
        Self { kibibytes: bytes >> 10, free: Arc::new(Semaphore::new((bytes >> 10) as usize)) }
    }

    /// Waits for this many bytes, or for all of the allowance if that is less.
    pub async fn take(&self, bytes: u64) -> Share {
        let wanted = bytes.div_ceil(1024).min(self.kibibytes) as u32;
        Share(Arc::new(self.free.clone().acquire_many_owned(wanted).await.ok()))
    }
}

impl Share {
    pub fn hold(&self, data: Bytes) -> Bytes {
        Bytes::from_owner(Held { data, _share: Self(self.0.clone()) })
    }
}

struct Held {
    data: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}
