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
mod disposal;
mod generate;
mod jobs;
mod manifests;
mod output;
mod paths;
#[cfg(feature = "serve")]
mod serve;
mod signals;
mod stores;
mod waimportexport;

use std::process::ExitCode;
use std::sync::Arc;

use crate::args::{Cli, Command, Repair};
use crate::output::{Console, Exit};

/// Blobs are allocated on one thread and freed on another, which the system's allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The whole program. It is public so that the end-to-end tests can build it too.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let words: Vec<_> = std::env::args_os().collect();
    let exit = match waimportexport::Verb::of(&words) {
        Some(verb) => waimportexport::run(verb, &words[2..]),
        None => args::parse(words).map_or_else(|usage| print_usage(&usage), run),
    };
    exit.into()
}

fn run(cli: Cli) -> Exit {
    let console = Arc::new(Console::new(&cli.output, cli.command.name()));
    let result = match cli.command {
        Command::Validate(args) => manifests::validate(&args, &console),
        Command::Inspect(args) => manifests::inspect(&args, &console),
        Command::Generate { folder } => generate::write_all(&folder),
        Command::Prepare(args) => block_on(jobs::prepare(args, &console)),
        Command::Remove(args) => block_on(jobs::remove(args, &console)),
        Command::List(args) => block_on(jobs::list(args, &console)),
        Command::Seal(args) => block_on(jobs::seal(args, &console)),
        Command::Verify(args) => block_on(jobs::verify(args, &console)),
        Command::Import(args) => block_on(jobs::import(args, &console)),
        Command::Export(args) => block_on(jobs::export(args, &console)),
        Command::Repair(Repair::Drive(args)) => block_on(jobs::repair_drive(args, &console)),
        Command::Repair(Repair::Import(args)) => block_on(jobs::repair_import(args, &console)),
        #[cfg(feature = "serve")]
        Command::Serve(args) => block_on(serve::run(args, &console)),
    };
    console.exit(result.unwrap_or_else(|error| console.could_not_start(&error)))
}

/// Prints the help, the version or a mistake in the arguments.
fn print_usage(usage: &clap::Error) -> Exit {
    match usage.print() {
        _ if usage.use_stderr() => Exit::CouldNotStart,
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Exit::Failed,
        _ => Exit::Done,
    }
}

/// Dropping the runtime waits for file work that is still under way, so none is cut off.
fn block_on(command: impl Future<Output = anyhow::Result<Exit>>) -> anyhow::Result<Exit> {
    // Left alone, Tokio starts hundreds of threads for file work, and each keeps spare memory.
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.max_blocking_threads(12 + cores.min(8)).enable_all().build()?.block_on(command)
}
