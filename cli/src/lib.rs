//! The `drivelift` command line, which moves bulk data by disk.
//!
//! This package has no API. To do the same from code, use `drivelift-transfer-engine` with
//! `drivelift-backend-fs` or `drivelift-backend-object-store`.
//!
//! ```sh
//! drivelift prepare ~/Pictures --drive /mnt/drive --to photos
//! drivelift import /mnt/drive azure://myaccount
//! ```

mod args;
mod command;
mod disposal;
mod dock;
mod generate;
mod jobs;
mod manifests;
mod output;
mod paths;
#[cfg(feature = "serve")]
mod serve;
mod shell;
mod signals;
mod stores;
mod waimportexport;

use std::process::ExitCode;

use crate::output::Exit;

/// Blobs are allocated on one thread and freed on another, which the system's allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The whole program. It is public so that the end-to-end tests can build it too.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let words: Vec<_> = std::env::args_os().collect();
    let exit = match waimportexport::Verb::of(&words) {
        Some(verb) => waimportexport::run(verb, &words[2..]),
        None => loop {
            match args::parse(words.clone()).map_or_else(|usage| print_usage(&usage), command::run)
            {
                Exit::Again => {}
                exit => break exit,
            }
        },
    };
    exit.into()
}

/// Prints the help, the version or a mistake in the arguments.
fn print_usage(usage: &clap::Error) -> Exit {
    match usage.print() {
        _ if usage.use_stderr() => Exit::CouldNotStart,
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Exit::Failed,
        _ => Exit::Done,
    }
}
