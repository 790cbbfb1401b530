//! The error behind another, kept for callers that follow `Error::source`.

use std::error::Error;
use std::io;

use std::sync::Arc;

/// It can be cloned, and takes no part in comparisons, so the errors that hold it stay plain data.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cause {
    error: Option<Arc<dyn Error + Send + Sync>>,
}

impl Cause {
    pub fn new(error: impl Error + Send + Sync + 'static) -> Self {
        Self { error: Some(Arc::new(error)) }
    }

    /// Keeps the system's error number, or else the kind and the text.
    pub fn of_io(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(number) => Self::new(io::Error::from_raw_os_error(number)),
            None => Self::new(io::Error::new(error.kind(), error.to_string())),
        }
    }

    pub fn get(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.error.as_deref()?)
    }
}

impl PartialEq for Cause {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Cause {}
