//! Drives and stores that another release, or a stranger, wrote.

mod fixtures;
mod untrusted;
