//! What the command prints and exits with.

mod interface;
mod slips;
mod verdict;
