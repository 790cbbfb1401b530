//! Tests that mount something, each in a namespace of its own. They need root.

mod failing_disks;
mod file_systems;
mod handover;
mod redundancy;
mod sealed;
mod seeks;
mod tree;
