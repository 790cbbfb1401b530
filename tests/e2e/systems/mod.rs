//! Windows, macOS and ARM.

mod calls;
#[cfg(target_os = "linux")]
mod crossing;
