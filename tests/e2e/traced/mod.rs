//! Tests that watch or disturb the command's system calls, with strace.

mod faults;
mod ordering;
mod soak;

use crate::support::*;

impl World {
    /// Runs the command under strace with these options. The trace goes to the file `trace`.
    fn run_traced(&self, options: &[String], line: &str) -> Output {
        let mut command = self.command("strace");
        command
            .args(["-f", "-qq", "-o", "trace"])
            .args(options)
            .arg(binary())
            .args(self.words(line))
            .arg("--json");
        Running::start(command).wait()
    }
}
