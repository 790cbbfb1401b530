//! Kills, errors and the order of system calls.

mod resume;
#[cfg(target_os = "linux")]
mod traced;
