//! Creates each container once, and knows which held nothing when the job began.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use manifest_core::ContainerName;
use tokio::sync::OnceCell;

use crate::api::{Fault, JobOptions};
use crate::run::client::{CallError, Store};
use crate::store::backend::{ErrorKind, ListQuery};

type Opening = OnceCell<Result<Rc<Container>, Fault>>;

#[derive(Default)]
pub(super) struct Containers {
    by_name: RefCell<HashMap<String, Rc<Opening>>>,
}

pub(super) struct Container {
    /// While this holds, a name is taken to be free without asking. The write's condition still
    /// guards it.
    pub seems_empty: Cell<bool>,
}

impl Containers {
    pub async fn of(
        &self,
        options: &JobOptions,
        store: &Store,
        name: &str,
    ) -> Result<Rc<Container>, Fault> {
        let known = self.by_name.borrow().get(name).cloned();
        let cell = known.unwrap_or_else(|| {
            self.by_name.borrow_mut().entry(name.to_owned()).or_default().clone()
        });
        let open = async || Box::pin(open(options, store, name.parse()?)).await;
        cell.get_or_init(open).await.clone()
    }
}

async fn open(
    options: &JobOptions,
    store: &Store,
    name: ContainerName,
) -> Result<Rc<Container>, Fault> {
    let container = |is_empty| Ok(Rc::new(Container { seems_empty: Cell::new(is_empty) }));
    if !options.dry_run {
        match store.call(0, async || store.backend.create_container(&name).await).await {
            // A credential for one container may not create it. If it is wrong, the write will say.
            Err(CallError { error, .. })
                if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::Denied) => {}
            result => result?,
        }
    }
    let mut query = ListQuery::new(name, "");
    query.limit = 1;
    match store.call(0, async || store.backend.list(&query).await).await {
        Ok(page) => container(page.entries.is_empty() && page.next.is_none()),
        Err(failed_call) => container(failed_call.error.kind() == ErrorKind::ContainerNotFound),
    }
}
