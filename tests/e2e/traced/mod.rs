//! Tests that watch or disturb the command's system calls, with strace.

mod faults;
mod ordering;
mod server;
mod soak;

use std::process::Command;

use crate::support::*;

impl World {
    /// Runs the command under strace with these options. The trace goes to the file `trace`.
    fn run_traced(&self, options: &[String], line: &str) -> Output {
        let mut command = self.strace(options);
        command.args(self.words(line)).arg("--json");
        Running::start(command).wait()
    }

    /// Like [`World::serve`], under strace.
    fn serve_traced(&mut self, options: &[String]) {
        // With -D the server is our own child, and gets our signals.
        self.serve_by(|world| world.strace(&[options, &["-D".to_owned()]].concat()), "");
    }

    fn strace(&self, options: &[String]) -> Command {
        let mut command = self.command("strace");
        command.args(["-f", "-qq", "-o", "trace"]).args(options).arg(binary());
        command
    }
}
