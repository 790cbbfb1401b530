//! End-to-end tests of the `drivelift` command.
//!
//! The ignored ones need servers or tools, which `cargo xtask test` or `cross` provides.

// Some helpers serve only the tests that need Linux.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

#[macro_use]
mod support;

mod azure;
#[cfg(target_os = "linux")]
mod crossing;
mod defaults;
mod delta;
mod docs;
mod drive_sets;
mod expect;
mod export;
mod fixtures;
mod import;
mod interface;
mod manifest_copy;
#[cfg(target_os = "linux")]
mod mounts;
mod network;
mod prepare;
mod remove;
mod repair;
mod resume;
mod s3;
mod seal;
mod second_runs;
mod serve;
mod services;
mod shipments;
mod slips;
mod sources;
mod surroundings;
mod systems;
#[cfg(target_os = "linux")]
mod traced;
mod untrusted;
mod waimportexport;
