//! End-to-end tests of the `drivelift` command.
//!
//! The ignored ones need servers or tools, which `cargo xtask test` provides.

#![cfg(unix)]

#[macro_use]
mod support;

mod azure;
mod delta;
mod docs;
mod drive_sets;
mod expect;
mod export;
mod fixtures;
mod import;
mod interface;
mod manifest_copy;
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
mod traced;
mod untrusted;
