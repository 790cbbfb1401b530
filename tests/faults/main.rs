//! Jobs that run in this process, on a disk that fails, fills up or stops by seed.
#![cfg(target_os = "linux")]

mod disturb;
mod every_step;
#[allow(dead_code)]
#[path = "../e2e/support/files.rs"]
mod files;
mod handover;
mod history;
mod leftovers;
mod play;
mod redundancy;
mod resume;
mod series;
mod world;

use seeded::{fill_randomly, random_bytes, soak_setting};
use world::World;

const MIB: usize = 1 << 20;
