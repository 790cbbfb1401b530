//! The command line. Help, man pages, completions and the reference all come from here.

mod cli;
mod commands;
mod parse;
mod shared;

pub use cli::{Cli, Command, Repair};
pub use commands::*;
pub use parse::parse;
pub use shared::*;
