//! The jobs on the modelled spinning disk.
//!
//! The time of a read hardly varies, so each is run once. That of a write depends on where the file
//! system happens to put things.

use anyhow::{Context, Result};

use super::Bench;
use super::measure::{Sample, warm};
use super::rows::Target::Within;
use super::rows::{print_read_row, print_row};

/// tar reads nothing if it writes to /dev/null itself.
const TAR: &str = "tar --sort=inode -c disk/mnt/files | cat";

#[derive(Clone, Copy)]
pub enum FileSystem {
    Ext4,
    Ntfs,
}

/// One workload on one file system.
struct Case<'a> {
    bench: &'a Bench<'a>,
    file_system: FileSystem,
    name: &'static str,
    source: &'static str,
}

/// A run whose `seconds` are the model's, and the time that passed meanwhile.
#[derive(Clone, Copy)]
struct Modelled {
    sample: Sample,
    clock_seconds: f64,
    bytes_read: f64,
}

impl Bench<'_> {
    pub fn spinning_disk(&self, file_system: FileSystem) -> Result<()> {
        for case in self.cases(file_system)? {
            case.run()?;
        }
        Ok(())
    }

    pub fn sealing_on_disk(&self) -> Result<()> {
        for file_system in [FileSystem::Ext4, FileSystem::Ntfs] {
            for case in self.cases(file_system)? {
                case.on_new_disk(|| case.sealing())?;
            }
        }
        Ok(())
    }

    /// The shortest command, and a later sitting on a drive that it has sealed.
    pub fn default_prepare(&self) -> Result<()> {
        for file_system in [FileSystem::Ext4, FileSystem::Ntfs] {
            for case in self.cases(file_system)? {
                case.default_prepare()?;
            }
            let source = self.workload("large")?;
            let case = Case { bench: self, file_system, name: "large", source };
            case.on_new_disk(|| case.later_sitting())?;
        }
        Ok(())
    }

    fn cases(&self, file_system: FileSystem) -> Result<Vec<Case<'_>>> {
        let mut cases = Vec::new();
        let small = match file_system {
            FileSystem::Ext4 => ("small", "disk-small"),
            // Its peers need a seek for each file there.
            FileSystem::Ntfs => ("2,000 small", "disk-small-2000"),
        };
        for (name, folder) in
            [("large", "disk-large"), ("photos", "photos"), ("documents", "documents"), small]
        {
            cases.push(Case { bench: self, file_system, name, source: self.workload(folder)? });
        }
        Ok(cases)
    }
}

impl Case<'_> {
    fn run(&self) -> Result<()> {
        let Self { bench, source, .. } = *self;
        let copy = format!("cp -r {source} disk/mnt/files; sync -f disk/mnt");
        self.on_new_disk(|| {
            bench.shell(&copy)?;
            self.reading()
        })?;
        bench.shell(&warm(&format!("{source} out/store-{source}")))?;
        let cp = self.writing(&copy)?;
        // An export also writes a properties file for each blob.
        let export_goal = if self.name.ends_with("small") { 2.0 } else { 1.25 };
        for (work, command, goal) in [
            ("`prepare --no-seal` onto", format!("prepare {source} --to bench --no-seal"), 1.25),
            (
                "`export --no-seal` onto",
                format!("export out/store-{source} --no-seal"),
                export_goal,
            ),
        ] {
            let script = format!("drivelift {command} --drive disk/mnt/drive");
            self.print(work, self.writing(&script)?, "`cp -r`", cp, goal);
        }
        Ok(())
    }

    fn default_prepare(&self) -> Result<()> {
        let Self { bench, source, .. } = *self;
        bench.shell(&warm(source))?;
        let peer = self.median(|| {
            let mut both =
                self.measure(&format!("cp -r {source} disk/mnt/files; sync -f disk/mnt"))?;
            let tar = self.measure(TAR)?;
            both.sample.seconds += tar.sample.seconds;
            both.clock_seconds += tar.clock_seconds;
            Ok(both)
        })?;
        let ours =
            self.writing(&format!("drivelift prepare {source} --drive disk/mnt/drive --to bench"))?;
        self.print("`prepare` onto", ours, "`cp -r`, `sync`, `tar`", peer, 1.15);
        Ok(())
    }

    fn later_sitting(&self) -> Result<()> {
        let prepare = "drivelift prepare -q out/source --drive disk/mnt/drive --to bench";
        self.bench.shell(&format!(
            "rm -rf out/source; cp -rl {} out/source; {prepare}
             head -c 10M /dev/urandom > out/source/new",
            self.source
        ))?;
        let run = self.measure(prepare)?;
        let work = format!("`prepare` of 10 MiB more, onto 2 GiB on {}", self.file_system.name());
        print_read_row(&work, run.sample, run.bytes_read / f64::from(1 << 20), 200.0);
        Ok(())
    }

    fn writing(&self, script: &str) -> Result<Modelled> {
        self.median(|| self.measure(script))
    }

    /// Each round gets a new disk.
    fn median(&self, run: impl Fn() -> Result<Modelled>) -> Result<Modelled> {
        let mut runs = Vec::new();
        for _ in 0..self.bench.rounds {
            runs.push(self.on_new_disk(&run)?);
        }
        runs.sort_by(|a, b| a.sample.seconds.total_cmp(&b.sample.seconds));
        Ok(runs[runs.len() / 2])
    }

    fn reading(&self) -> Result<()> {
        let source = self.source;
        let tar = self.measure(TAR)?;
        for (work, command) in [
            (
                "`prepare --no-seal` from",
                format!("prepare disk/mnt/files --drive out/{source} --to bench --no-seal"),
            ),
            (
                "`--in-place --no-seal`",
                "prepare --in-place --drive disk/mnt/files --to bench --no-seal".to_owned(),
            ),
            ("`verify`", "verify disk/mnt/files".to_owned()),
            ("`import`", format!("import disk/mnt/files out/store-{source}")),
        ] {
            self.print(work, self.measure(&format!("drivelift {command}"))?, "`tar`", tar, 1.1);
        }
        Ok(())
    }

    fn sealing(&self) -> Result<()> {
        let drive = "disk/mnt/drive";
        self.bench.shell(&format!(
            "drivelift prepare -q {} --drive {drive} --to bench --no-seal",
            self.source
        ))?;
        let verify = self.measure(&format!("drivelift verify {drive}"))?;
        let seal = self.measure(&format!("drivelift seal {drive}"))?;
        self.print("`seal`", seal, "`verify`", verify, 1.25);
        Ok(())
    }

    fn on_new_disk<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.bench.shell(&format!("$XTASK disk disk create {}", self.file_system.name()))?;
        let result = work();
        self.bench.shell("$XTASK disk disk remove")?;
        result
    }

    fn measure(&self, script: &str) -> Result<Modelled> {
        self.bench.shell("$XTASK disk disk start")?;
        let timed = self.bench.time(script)?;
        let totals = self.bench.shell("$XTASK disk disk stop")?;
        let total = |name: &str| -> Result<f64> {
            let value = totals.lines().find_map(|line| line.strip_prefix(name));
            Ok(value.with_context(|| format!("the model gave no {name}"))?.trim().parse()?)
        };
        Ok(Modelled {
            sample: Sample { seconds: total("seconds")?, ..timed },
            clock_seconds: timed.seconds,
            bytes_read: total("bytes-read")?,
        })
    }

    fn print(&self, work: &str, ours: Modelled, peer_name: &str, peer: Modelled, goal: f64) {
        let (name, file_system) = (self.name, self.file_system.name());
        let by_clock = ours.clock_seconds / peer.clock_seconds;
        let work = format!("{work} {file_system}, {name} ({by_clock:.2}× by the clock)");
        print_row(&work, ours.sample, peer_name, peer.sample, Within(goal));
    }
}

impl FileSystem {
    fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Ntfs => "ntfs",
        }
    }
}
