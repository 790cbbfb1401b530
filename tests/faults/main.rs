//! Jobs that run in this process, on a disk that fails, fills up or stops by seed.
#![cfg(target_os = "linux")]

mod disturb;
mod every_step;
#[allow(dead_code)]
#[path = "../e2e/support/files.rs"]
mod files;
mod history;
mod resume;
mod world;

use world::World;

const MIB: usize = 1 << 20;
