//! Filling drives, and changing what is on them.

mod defaults;
mod drive_sets;
mod expect;
mod lists;
mod manifest_copy;
mod prepare;
mod remove;
mod second_runs;

mod sources;
mod taking_off;
