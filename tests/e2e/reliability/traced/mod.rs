//! Tests that watch or disturb the command's system calls, with strace.

mod disk_errors;
mod disk_use;
mod faults;

mod mid_job;
mod mounts;
mod one_pass;
mod ordering;
mod seal;
mod server;
mod soak;
mod trace;

use std::process::Command;

use crate::support::*;

impl World {
    /// Runs the command under strace with these options. The trace goes to the file `trace`.
    fn run_traced(&self, options: &[String], line: &str) -> Output {
        let mut command = self.strace(options);
        command.args(self.words(line)).arg("--json");
        Running::start(command).wait()
    }

    /// Runs the command with an effect of strace's `--inject` on some calls. With a `path`, only
    /// the calls that name it, or that use a descriptor of it, count.
    fn run_injected(&self, calls: &str, effect: &str, path: Option<&str>, line: &str) -> Output {
        self.run_traced(&injection(calls, effect, path), line)
    }

    /// Starts the command, and returns once it is held still at the `nth` of some calls, or has ended.
    fn start_paused(&self, calls: &str, nth: u32, path: Option<&str>, line: &str) -> Running {
        self.write("trace", "");
        let mut options = injection(calls, &format!("signal=STOP:when={nth}"), path);
        options.push("-D".to_owned());
        let mut command = self.strace(&options);
        command.args(self.words(line)).arg("--json");
        let mut job = Running::start(command);
        let is_paused = || String::from_utf8_lossy(&self.read("trace")).contains("stopped by SIG");
        wait_until(|| is_paused() || job.has_ended());
        job
    }

    /// The path as strace sees it behind a descriptor.
    fn traced_path(&self, relative: &str) -> String {
        format!("{}/{relative}", self.path("").canonicalize().unwrap().display())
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

fn injection(calls: &str, effect: &str, path: Option<&str>) -> Vec<String> {
    let mut options = vec![format!("--trace={calls}"), format!("--inject={calls}:{effect}")];
    options.extend(path.map(|path| format!("--trace-path={path}")));
    options
}

impl Running {
    /// Lets a paused command run to its end.
    fn resume(mut self) -> Output {
        // strace counts each thread's calls apart, so the command may stop again.
        wait_until(|| {
            self.send("CONT");
            self.has_ended()
        });
        self.wait()
    }
}
