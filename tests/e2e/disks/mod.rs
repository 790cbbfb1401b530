//! Real disks and file systems, and their limits.

mod limits;
#[cfg(target_os = "linux")]
mod mounts;
mod surroundings;
