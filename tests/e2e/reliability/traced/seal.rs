//! `seal` when it is killed, and what it and healing read.

use crate::support::*;

const SEAL: &str = "seal drive --parity 100 --memory 8MiB";

fn prepared(length: usize) -> World {
    let world = World::local();
    world.write("src/a", "small");
    world.write("src/long", random_bytes(1, length));
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world
}

impl World {
    /// The bytes that a command reads at offsets from the drive's files.
    fn bytes_read(&self, line: &str) -> usize {
        self.shell("rm -f trace*");
        self.run_traced(&["-ff", "-y", "-s0", "--trace=pread64,preadv2"].map(String::from), line);
        let trace = self.shell("cat trace*");
        let reads = trace.lines().filter(|line| line.contains("/drive/"));
        reads.filter_map(|line| line.rsplit(' ').next()?.parse::<usize>().ok()).sum()
    }
}

#[test]
#[ignore = "needs strace"]
fn a_killed_seal_carries_on_within_a_file() {
    let world = prepared(40 * MIB);
    let seventh = world.traced_path("drive/.drivelift/seal/000007.a");
    assert_eq!(world.run_injected("write", "signal=KILL", Some(&seventh), SEAL).code, None);
    assert!(!world.path("drive/SHA256SUMS").exists());
    world.ok("verify drive");
    let read = world.bytes_read(SEAL);
    assert!((MIB..30 * MIB).contains(&read), "{read} bytes were read again");
    world.shell("cd drive; sha256sum -c SHA256SUMS; test ! -e .drivelift/seal; rm BOX/long");
    world.ok("repair drive drive");
    assert!(world.files("drive/BOX") == world.files("src"));
}

#[test]
#[ignore = "needs strace"]
fn a_killed_seal_checks_again_what_has_been_written_to_since() {
    let world = prepared(40 * MIB);
    let seventh = world.traced_path("drive/.drivelift/seal/000007.a");
    assert_eq!(world.run_injected("write", "signal=KILL", Some(&seventh), SEAL).code, None);
    world.rot("drive/BOX/long", MIB);
    world.run(SEAL).exits(1).says("does not match its MD5");
}

#[test]
#[ignore = "needs strace"]
fn a_repair_reads_back_the_parity_that_it_makes() {
    let world = prepared(MIB);
    world.ok("seal drive");
    world.rot("drive/DriveManifest.files/parity/000001.a", 0);
    let staged = world.traced_path("drive/.drivelift/seal/000003.a");
    let lost_write =
        world.run_injected("write", "retval=1:when=1", Some(&staged), "repair drive drive");
    lost_write.exits(1).says("did not keep");
}

#[test]
#[ignore = "needs strace"]
fn a_killed_import_under_trust_still_proves_every_byte() {
    let world = prepared(40 * MIB);
    world.shell("ssh-keygen -q -t ed25519 -N '' -f key; echo \"me $(cat key.pub)\" > allowed");
    world.ok("seal drive --sign key");
    let (import, long) = (
        "import drive store --trust allowed --memory 8MiB",
        world.traced_path(&format!("drive/{}/long", world.container)),
    );
    let killed = world.run_injected("pread64,preadv2", "signal=KILL:when=2", Some(&long), import);
    assert_eq!(killed.code, None);
    assert!(world.bytes_read(import) >= 40 * MIB);
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs strace"]
fn a_kill_at_any_rename_or_delete_leaves_a_drive_that_seals_at_its_root() {
    let world = prepared(100_000);
    world.ok("seal drive");
    world.write("src/new", "data");
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world.shell("cp -a drive before");
    let mut kills = 0;
    for call in ["renameat", "renameat2", "unlinkat"] {
        for nth in 1.. {
            world.shell("rm -rf drive store; cp -a before drive");
            let effect = format!("signal=KILL:when={nth}");
            if world.run_injected(call, &effect, None, "seal drive").code.is_some() {
                break;
            }
            kills += 1;
            world.ok("import drive store");
            world.assert_store_is("src");
            assert_eq!(world.ok("seal drive").count("warnings"), 0, "{call} {nth}");
            assert_eq!(world.ok("verify drive").count("warnings"), 0, "{call} {nth}");
            world.shell("cd drive; sha256sum -c SHA256SUMS");
        }
    }
    assert!(kills > 10, "{kills} kills");
}

#[test]
#[ignore = "needs strace"]
fn healing_one_sector_reads_a_few_mib() {
    let world = prepared(64 * MIB);
    world.ok("seal drive");
    world.rot("drive/BOX/long", 30 * MIB);
    let extra = world.bytes_read("import drive store") - 64 * MIB;
    assert!((MIB..6 * MIB).contains(&extra), "{extra} bytes more");
    world.assert_store_is("src");
}
