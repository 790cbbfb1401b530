//! End-to-end tests of the `drivelift` command, in a folder for each subject of the manual.
//!
//! The ignored ones need servers or tools, which `cargo xtask test` or `cross` provides.

// Some helpers serve only the tests that need Linux.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, unused_imports))]

#[macro_use]
mod support;

mod disks;
mod docs;
mod drives;
mod export_and_repair;
mod formats;
mod handover;
mod redundancy;
mod reliability;
mod scripts;
mod seal;
mod serve;
mod shipments;
mod stores;
mod systems;
mod tree;
mod waimportexport;
