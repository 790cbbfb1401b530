//! Lets a job go on past the dead sectors of one file, and then report them all as one failure.

use std::cell::RefCell;

use super::origin::Origin;
use crate::api::{Failure, Fault};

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

    /// Fails if any were noted.
    pub fn require_none(&self, origin: &Origin) -> Result<(), Failure> {
        let Some(first) = &*self.found.borrow() else { return Ok(()) };
        match (origin, first.io_error()) {
            (Origin::File(file), Some(error)) => {
                Err(Failure::unreadable(&file.shown(), error, first.unreadable.clone()))
            }
            _ => Err(Failure::clone(first)),
        }
    }
}
