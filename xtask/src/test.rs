//! The test runs that need more than `cargo test`.

use std::io::Write;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::servers::{KEY, Server};
use crate::tools::{Tools, works};

/// The tests that only `cargo xtask soak` has time for.
const SERVE_SOAK: &str = "serve::soak::";

pub fn all(sh: &Shell, filters: &[String]) -> Result<()> {
    // Installing mostly waits, so the tests are built meanwhile.
    let tools = std::thread::scope(|scope| {
        let own_shell = sh.clone();
        let installing = scope.spawn(move || Tools::install(&own_shell));
        cmd!(sh, "cargo test --workspace --locked --no-run").run()?;
        installing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let mut skipped = skipped_groups(sh, &tools)?;
    // Other tasks run these.
    skipped.extend([crate::cross::TESTS, SERVE_SOAK]);
    // A process has one hook for faults, so those tests take turns. They run beside all the others.
    let faults = ["test", "--workspace", "--locked", "--test=faults", "--"];
    let listing = cmd!(sh, "cargo {faults...} --list --format=terse").ignore_stderr().read()?;
    skipped.extend(listing.lines().filter_map(|line| line.strip_suffix(": test")));
    let mut faults = Command::from(cmd!(sh, "cargo {faults...} --include-ignored {filters...}"));
    let tests = cmd!(
        sh,
        "cargo test --workspace --locked --no-fail-fast -- --include-ignored {filters...}"
    );
    // Many tests wait for a server or a disk, so each core gets two.
    let threads = std::thread::available_parallelism()?.get() * 2;
    let tests = tests.arg(format!("--test-threads={threads}")).quiet();
    let faults = std::thread::spawn(move || faults.output());
    let others =
        with_servers(sh, &tools, tests.args(skipped.iter().flat_map(|name| ["--skip", name])));
    let faults = faults.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    std::io::stderr().write_all(&faults.stderr)?;
    std::io::stdout().write_all(&faults.stdout)?;
    ensure!(faults.status.success(), "the tests with faults have failed");
    others
}

pub fn soak(sh: &Shell, faults: u32, steps: u32, seed: u64) -> Result<()> {
    if steps > 0 {
        histories(sh, steps, seed)?;
    }
    if faults == 0 {
        return Ok(());
    }
    let tools = Tools::install(sh)?;
    let binary = crate::release_binary(sh)?;
    let tests = ["--ignored", "--nocapture", "--test-threads=1", "traced::soak", SERVE_SOAK];
    let soak = cmd!(sh, "cargo test --workspace --locked --test e2e -- {tests...}")
        .env("DRIVELIFT_TEST_BINARY", binary)
        .env("DRIVELIFT_SOAK_FAULTS", faults.to_string())
        .env("DRIVELIFT_SOAK_SEED", seed.to_string());
    with_servers(sh, &tools, soak)
}

/// A process has one hook for faults, so each core gets a process and a share of the seeds.
fn histories(sh: &Shell, steps: u32, first_seed: u64) -> Result<()> {
    let test = ["test", "--release", "--locked", "--package=drivelift-tests", "--test=faults"];
    cmd!(sh, "cargo {test...} --no-run").run()?;
    let cores = std::thread::available_parallelism()?.get() as u64;
    let share = u64::from(steps).div_ceil(cores);
    let start = Instant::now();
    let mut players = Vec::new();
    for core in 0..cores {
        let player = cmd!(
            sh,
            "cargo {test...} --quiet -- --nocapture history:: series:: redundancy:: handover::"
        )
        .env("DRIVELIFT_SOAK_STEPS", share.to_string())
        .env("DRIVELIFT_SOAK_SEED", (first_seed + core * share).to_string());
        players.push(Command::from(player).spawn()?);
    }
    let mut have_passed = true;
    for mut player in players {
        have_passed &= player.wait()?.success();
    }
    ensure!(have_passed, "a history failed");
    println!("{steps} steps in {:.0?}", start.elapsed());
    Ok(())
}

pub fn fuzz(sh: &Shell, seconds: u32) -> Result<()> {
    let readers: [&[&str]; 2] = [
        &["--package", "drivelift-manifest-io", "--test", "formats"],
        &["--package", "drivelift-transfer-engine", "--lib"],
    ];
    for tests in readers {
        cmd!(
            sh,
            "cargo test --profile fuzz --locked {tests...} -- --nocapture --test-threads=4 fuzz"
        )
        .env("DRIVELIFT_FUZZ_SECONDS", seconds.to_string())
        .run()?;
    }
    Ok(())
}

fn with_servers(sh: &Shell, tools: &Tools, mut tests: Cmd<'_>) -> Result<()> {
    let data = tempfile::tempdir_in(crate::target_dir(sh))?;
    let azurite = Server::azurite(tools, data.path())?;
    let (moto, key_id, secret) = Server::strict_moto(sh, tools)?;
    let unsigned_moto = Server::moto(tools)?;
    let seaweed_data = tempfile::tempdir_in(crate::target_dir(sh))?;
    let mut seaweedfs = None;
    if let Some(bin) = tools.conda_bin() {
        let server = Server::seaweedfs(tools, seaweed_data.path(), &key_id, &secret)?;
        tests = tests
            .env("DRIVELIFT_TEST_SEAWEEDFS_PORT", seaweedfs.insert(server).port.to_string())
            .env("DRIVELIFT_TEST_RCLONE", bin.join("rclone"));
    }
    Ok(tests
        .env("DRIVELIFT_TEST_UNSIGNED_MOTO_PORT", unsigned_moto.port.to_string())
        .env("DRIVELIFT_TEST_AZURITE_PORT", azurite.port.to_string())
        .env("DRIVELIFT_TEST_AZURITE_KEY", KEY)
        .env("DRIVELIFT_TEST_MOTO_PORT", moto.port.to_string())
        .env("DRIVELIFT_TEST_MOTO_KEY_ID", key_id)
        .env("DRIVELIFT_TEST_MOTO_SECRET", secret)
        .env("DRIVELIFT_TEST_PYTHON_BIN", tools.python_bin())
        .env("DRIVELIFT_TEST_NODE_MODULES", tools.node_modules())
        .env("DRIVELIFT_TEST_XTASK", std::env::current_exe()?)
        .env("DRIVELIFT_TEST_AZCOPY", tools.azcopy())
        .run()?)
}

/// The tests that this machine lacks the means for. In CI only what takes root may be beyond it.
fn skipped_groups(sh: &Shell, tools: &Tools) -> Result<Vec<&'static str>> {
    let needs = [
        ("traced::", "strace", works(sh, "strace", &["-V"])),
        ("with_azcopy", "libsecret on x86-64 Linux", works(sh, tools.azcopy(), &["--help"])),
        ("seaweedfs", "micromamba", tools.conda_bin().is_some()),
        ("rclone", "micromamba", tools.conda_bin().is_some()),
        ("seal::", "OpenSSH's client", works(sh, "sh", &["-c", "command -v ssh-keygen"])),
        (
            "tree::",
            "rsync, attr, acl and strace",
            works(sh, "which", &["rsync", "setfattr", "setfacl", "strace", "ssh-keygen"]),
        ),
        (
            "handover::lists",
            "b3sum, cksfv, gpg, hashdeep and xxhsum",
            works(sh, "which", &["b3sum", "cksfv", "gpg", "hashdeep", "xxhsum"]),
        ),
        // It looks for updates, so it runs only where it has no network.
        ("ascmhl::", "root, for unshare -n", works(sh, "unshare", &["-n", "true"])),
        ("over_tls", "openssl", works(sh, "openssl", &["version"])),
        (
            "mounts::",
            "root, loop devices, FUSE, and the tools of ext4, NTFS and exFAT",
            can_mount(sh),
        ),
    ];
    let mut skipped = Vec::new();
    for (group, need, _) in needs.into_iter().filter(|(.., is_met)| !is_met) {
        ensure!(
            sh.var_os("CI").is_none() || matches!(group, "mounts::" | "ascmhl::"),
            "the tests {group} need {need}"
        );
        eprintln!("NOT RUN: the tests {group} need {need}");
        skipped.push(group);
    }
    Ok(skipped)
}

fn can_mount(sh: &Shell) -> bool {
    let script = "test $(id -u) = 0 -a -c /dev/fuse && losetup -f && unshare -m true && \
                  command -v mkntfs && command -v mkfs.exfat && command -v mount.exfat-fuse && command -v filefrag";
    works(sh, "sh", &["-c", script])
}
