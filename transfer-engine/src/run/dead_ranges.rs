//! Lets a job go on past the dead sectors of one file, and then report them all as one failure.

use std::cell::RefCell;

use crate::api::{Failure, Fault};
use crate::run::pipeline::InputFile;

#[derive(Default)]
pub(crate) struct DeadRanges {
    /// The first failure, with the ranges of the others added.
    found: RefCell<Option<Box<Failure>>>,
}

impl DeadRanges {
    /// `None` if a read met dead sectors, which are noted.
    pub fn note<T>(&self, read: Result<T, Fault>) -> Result<Option<T>, Fault> {
        match read {
            Err(Fault::Blob(failure)) if !failure.unreadable.is_empty() => {
                match &mut *self.found.borrow_mut() {
                    Some(first) => first.unreadable.extend(failure.unreadable),
                    none => *none = Some(Box::new(failure)),
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Fails if any were noted. `file` is the one that was read, unless it was a blob.
    pub fn require_none(&self, file: Option<&InputFile>) -> Result<(), Failure> {
        let Some(first) = &*self.found.borrow() else { return Ok(()) };
        match (file, first.io_error()) {
            (Some(file), Some(error)) => {
                Err(Failure::unreadable(&file.shown(), error, first.unreadable.clone()))
            }
            _ => Err(Failure::clone(first)),
        }
    }
}
