//! An upload in parts. `object_store` numbers parts as it is given them, so a chunk that comes early
//! is held back.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures::future::try_join_all;
use object_store::path::Path;
use object_store::{MultipartUpload, PutMultipartOptions, PutPayload};
use tokio::sync::{Mutex, watch};
use transfer_engine::backend::*;

use super::attributes;
use super::errors::from_store;
use super::objects::{Objects, locate};

/// A chunk that is further ahead waits in its call, where it counts towards the job's memory.
const MOST_HELD_BACK: usize = 4;
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub(super) struct Parts {
    objects: Objects,
    location: Path,
    conditions: Conditions,
    count: usize,
    queue: Mutex<Queue>,
    /// The index of the chunk that the store is to be given next.
    next: watch::Sender<usize>,
    stored: AtomicUsize,
}

struct Queue {
    upload: Box<dyn MultipartUpload>,
    held_back: BTreeMap<usize, Payload>,
}

impl Parts {
    pub async fn begin(objects: Objects, plan: UploadPlan) -> Result<Self> {
        let location = locate(&plan.target.path)?;
        // What would refuse the commit should do so before the parts are sent.
        objects.reserve(&location).await?;
        let attributes = attributes::of_target(&plan.target, plan.kind)?;
        let options = PutMultipartOptions { attributes, ..Default::default() };
        let upload =
            objects.store.put_multipart_opts(&location, options).await.map_err(from_store)?;
        Ok(Self {
            objects,
            location,
            conditions: plan.target.conditions,
            count: plan.chunks.len(),
            queue: Mutex::new(Queue { upload, held_back: BTreeMap::new() }),
            next: watch::Sender::new(0),
            stored: AtomicUsize::new(0),
        })
    }

    async fn wait_for_turn(&self, index: usize) -> Result<()> {
        let mut next = self.next.subscribe();
        let is_near = next.wait_for(|next| index <= next + MOST_HELD_BACK);
        match tokio::time::timeout(LONGEST_WAIT, is_near).await {
            Ok(_) => Ok(()),
            Err(_) => Err(lacks_a_part()),
        }
    }
}

fn lacks_a_part() -> BackendError {
    BackendError::new(ErrorKind::InvalidBlockList, "the upload lacks a part")
}

#[async_trait]
impl Upload for Parts {
    async fn write(&self, index: usize, data: Payload) -> Result<()> {
        self.wait_for_turn(index).await?;
        let mut parts = Vec::new();
        {
            let mut queue = self.queue.lock().await;
            let mut next = *self.next.borrow();
            if index >= next {
                queue.held_back.insert(index, data);
            }
            while let Some(data) = queue.held_back.remove(&next) {
                parts.push(queue.upload.put_part(PutPayload::from_iter(data.buffers().to_vec())));
                next += 1;
            }
            self.next.send_replace(next);
        }
        match try_join_all(parts).await.map_err(from_store) {
            Ok(parts) => {
                self.stored.fetch_add(parts.len(), Relaxed);
                Ok(())
            }
            // The part's number is spent, so the blob must start over.
            Err(error) if error.action() == Action::Retry => {
                Err(BackendError::new(ErrorKind::InvalidBlockList, error.to_string()))
            }
            Err(error) => Err(error),
        }
    }

    async fn commit(&self) -> Result<Version> {
        if self.stored.load(Relaxed) < self.count {
            return Err(lacks_a_part());
        }
        let _reservation = self.objects.reserve(&self.location).await?;
        self.objects.require(&self.location, &self.conditions).await?;
        let completed = self.queue.lock().await.upload.complete().await;
        match completed {
            Ok(written) => attributes::version(written.e_tag.as_deref(), SystemTime::now()),
            Err(error) => {
                // A second try may find the parts gone, and must not make an empty object.
                self.stored.store(0, Relaxed);
                Err(self.objects.explain(&self.location, error).await)
            }
        }
    }

    async fn abort(&self) -> Result<()> {
        self.queue.lock().await.upload.abort().await.map_err(from_store)
    }
}
