//! Timing shell commands.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Context, Result};
use xshell::cmd;

use super::Bench;
use super::baseline::Slowdown;

#[derive(Clone, Copy)]
pub struct Sample {
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_mib: f64,
    pub slowdown: Option<Slowdown>,
}

impl Sample {
    /// The same run, with its CPU time in place of the time that passed.
    pub fn by_cpu_time(self) -> Self {
        let slowdown = self.slowdown.map(|ratios| Slowdown { wall: ratios.cpu, ..ratios });
        Self { seconds: self.cpu_seconds, slowdown, ..self }
    }
}

impl Bench<'_> {
    /// Runs a script in which `drivelift` and the peers are on the path, and returns its output.
    pub fn shell(&self, script: &str) -> Result<String> {
        Ok(self.command(&["sh", "-ec", script])?.read()?)
    }

    pub fn time(&self, script: &str) -> Result<Sample> {
        let command =
            self.command(&["time", "-f", "%U %S %M", "-o", "out/usage", "sh", "-ec", script])?;
        let start = Instant::now();
        command.ignore_stdout().run()?;
        let seconds = start.elapsed().as_secs_f64();
        let usage: Vec<f64> = self
            .sh
            .read_file("out/usage")?
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        Ok(Sample {
            seconds,
            cpu_seconds: usage[0] + usage[1],
            peak_mib: usage[2] / 1024.0,
            slowdown: None,
        })
    }

    /// The median of each script, taking turns. `before` runs untimed ahead of each, and `{n}`
    /// stands for a number that no other run has.
    pub fn race<const N: usize>(&self, before: &str, scripts: [&str; N]) -> Result<[Sample; N]> {
        static RUN: AtomicUsize = AtomicUsize::new(0);
        let mut samples = [const { Vec::new() }; N];
        for round in 0..self.rounds {
            for (script, samples) in scripts.iter().zip(&mut samples) {
                let run = |bench: &Bench| {
                    let n = RUN.fetch_add(1, Ordering::Relaxed).to_string();
                    bench.shell(&before.replace("{n}", &n))?;
                    bench.time(&script.replace("{n}", &n))
                };
                let is_ours = script.contains("drivelift ");
                samples.push(if is_ours { self.paired(round, run)? } else { run(self)? });
            }
        }
        Ok(samples.map(median))
    }

    fn command(&self, words: &[&str]) -> Result<xshell::Cmd<'_>> {
        let peers = self.tools.conda_bin().context("the peers need micromamba")?;
        let ours =
            [self.binary.parent().context("no folder")?.to_owned(), self.tools.python_bin(), peers];
        let path = std::env::join_paths(
            ours.into_iter().chain(std::env::split_paths(&self.sh.var("PATH")?)),
        )?;
        let home = self.sh.current_dir().join("out");

        // A bare environment keeps the user's own cloud settings out of it.
        Ok(cmd!(self.sh, "env {words...}")
            .env_clear()
            .env("PATH", path)
            .env("HOME", home)
            .env("BUILD", self.build)
            .env("XTASK", std::env::current_exe()?)
            .env("AZCOPY", self.tools.azcopy())
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .env("RCLONE_CONFIG", "/dev/null")
            .quiet())
    }
}

/// A script that reads files into the page cache, and leaves nothing to write.
pub fn warm(folders: &str) -> String {
    format!("find {folders} -type f -exec cat {{}} + > /dev/null; sync")
}

/// A script that drops a folder's few files from the page cache.
pub fn evict(folder: &str) -> String {
    format!("for file in {folder}/*; do dd if=$file iflag=nocache count=0 status=none; done")
}

/// The run with the median time, and the highest peak of them all.
pub fn median(mut samples: Vec<Sample>) -> Sample {
    samples.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    let peak_mib = samples.iter().map(|sample| sample.peak_mib).fold(0.0, f64::max);
    Sample { peak_mib, slowdown: Slowdown::median_of(&samples), ..samples[samples.len() / 2] }
}
