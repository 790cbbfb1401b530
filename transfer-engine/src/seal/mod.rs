//! The seal, which heals a drive and proves what is on it.

pub(crate) mod html;
pub(crate) mod parity;
pub(crate) mod read;
pub(crate) mod write;
