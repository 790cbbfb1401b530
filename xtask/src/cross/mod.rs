//! Builds for Windows and ARM on Linux, and runs the tests under Wine and qemu.

mod platform;
mod wine;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

pub use self::platform::{Emulator, Platform};

/// In the names of the tests that run here and on another platform in turn.
pub const TESTS: &str = "crossing::";
const SELECTION: &[&str] = &["--locked", "--workspace", "--exclude", "xtask", "--tests"];

pub fn run(sh: &Shell, platform: Option<Platform>, filters: &[String]) -> Result<()> {
    let platforms = platform.map_or(vec![Platform::Windows, Platform::Arm], |one| vec![one]);
    let mut results = Vec::new();
    for platform in platforms {
        let emulator = Emulator::install(sh, platform)?;
        lint(sh, &emulator)?;
        let (own, crossing) = test(sh, &emulator, filters)?;
        results.push((platform, own, crossing));
    }
    for (platform, own, crossing) in &results {
        println!("{}: {own}; crossing to Linux and back: {crossing}", platform.triple());
    }
    let failed: u32 = results.iter().map(|(_, own, crossing)| own.failed + crossing.failed).sum();
    ensure!(failed == 0, "{failed} tests failed");
    Ok(())
}

/// `cargo xtask lint` never sees the code that only this platform compiles.
fn lint(sh: &Shell, emulator: &Emulator) -> Result<()> {
    let triple = emulator.platform.triple();
    let clippy = cmd!(sh, "cargo clippy {SELECTION...} --target {triple} -- -D warnings");
    Ok(clippy.envs(emulator.cargo_variables()).run()?)
}

fn test(sh: &Shell, emulator: &Emulator, filters: &[String]) -> Result<(Counts, Counts)> {
    let platform = emulator.platform;
    let triple = platform.triple();
    let built = crate::target_dir(sh).join(triple).join("debug");
    let launcher = emulator.launcher(sh, &built.join(platform.program("drivelift-under-test")))?;

    // Under qemu, each call that is not inlined is slow. This also tests the kernels as they are shipped.
    let optimised = ["--config", "profile.dev.package.drivelift-transfer-engine.opt-level=3"];
    let settings = if platform == Platform::Arm { &optimised[..] } else { &[] };
    let mut tests =
        cmd!(sh, "cargo test {settings...} {SELECTION...} --target {triple} --no-fail-fast")
            .args(["--"].into_iter().chain(filters.iter().map(String::as_str)))
            .envs(emulator.cargo_variables());
    if platform == Platform::Arm {
        // An emulated program cannot start another by itself.
        tests = tests.env("DRIVELIFT_TEST_BINARY", &launcher);
    }
    let own = Counts::of(tests)?;

    let mut tests = cmd!(sh, "cargo test --locked --workspace --test e2e -- --ignored {TESTS}")
        .env("DRIVELIFT_TEST_OTHER_SYSTEM", launcher);
    tests = match platform {
        Platform::Windows => {
            tests.env("DRIVELIFT_TEST_WINE_PREFIX", wine::prefix(&emulator.folder))
        }
        Platform::Arm => tests.args(["--skip", "crossing::wine::"]),
    };
    Ok((own, Counts::of(tests)?))
}

#[derive(Default)]
struct Counts {
    passed: u32,
    failed: u32,
    ignored: u32,
}

impl Counts {
    /// Runs `cargo test`, shows its output, and adds up its results.
    fn of(tests: Cmd<'_>) -> Result<Self> {
        eprintln!("$ {tests}");
        let mut cargo = Command::from(tests).stdout(Stdio::piped()).spawn()?;
        let mut counts = Self::default();
        for line in BufReader::new(cargo.stdout.take().context("no output")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            println!("{line}");
            if line.starts_with("test result:") {
                counts.passed += number_before(" passed", &line)?;
                counts.failed += number_before(" failed", &line)?;
                counts.ignored += number_before(" ignored", &line)?;
            }
        }
        let status = cargo.wait()?;
        ensure!(status.success() || counts.failed > 0, "cargo test ended with {status}");
        ensure!(counts.passed + counts.failed > 0, "no test was run");
        Ok(counts)
    }
}

impl std::fmt::Display for Counts {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { passed, failed, ignored } = self;
        write!(formatter, "{passed} passed, {failed} failed, {ignored} not run")
    }
}

fn number_before(word: &str, line: &str) -> Result<u32> {
    let (before, _) = line.split_once(word).with_context(|| format!("cannot read {line:?}"))?;
    Ok(before.rsplit(' ').next().unwrap_or_default().parse()?)
}
