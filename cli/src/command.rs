//! Runs a command that has been parsed.

use std::sync::Arc;

use crate::args::{Cli, Command, Repair};
use crate::output::{Console, Exit};
use crate::{generate, jobs, manifests};

pub fn run(cli: Cli) -> Exit {
    let console = Arc::new(Console::new(&cli.output, cli.command.name()));
    let result = match cli.command {
        Command::Validate(args) => manifests::validate(&args, &console),
        Command::Inspect(args) => manifests::inspect(&args, &console),
        Command::Generate { folder } => generate::write_all(&folder),
        Command::Prepare(args) => block_on(jobs::prepare(args, &console)),
        Command::Remove(args) => block_on(jobs::remove(args, &console)),
        Command::Status(args) => block_on(jobs::status(args, &console)),
        Command::List(args) => block_on(jobs::list(args, &console)),
        Command::Seal(args) => block_on(jobs::seal(args, &console)),
        Command::Verify(args) => block_on(jobs::verify(args, &console)),
        Command::Import(args) => block_on(jobs::import(args, &console)),
        Command::Export(args) => block_on(jobs::export(args, &console)),
        Command::Repair(Repair::Drive(args)) => block_on(jobs::repair_drive(args, &console)),
        Command::Repair(Repair::Shipment(args)) => block_on(jobs::repair_shipment(args, &console)),
        Command::Repair(Repair::Import(args)) => block_on(jobs::repair_import(args, &console)),
        #[cfg(feature = "serve")]
        Command::Serve(args) => block_on(crate::serve::run(args, &console)),
    };
    console.exit(result.unwrap_or_else(|error| console.could_not_start(&error)))
}

/// Dropping the runtime waits for file work that is still under way, so none is cut off.
fn block_on(command: impl Future<Output = anyhow::Result<Exit>>) -> anyhow::Result<Exit> {
    // Left alone, Tokio starts hundreds of threads for file work, and each keeps spare memory.
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.max_blocking_threads(12 + cores.min(8)).enable_all().build()?.block_on(command)
}
