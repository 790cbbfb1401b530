//! A disk that says that it spins is spared a seek for each file.

use crate::support::*;

const FILES: u64 = 300;

/// ntfs-3g puts each file 16 MiB from the last, so there every program needs a seek for each.
#[test]
#[ignore = "needs root"]
fn files_with_names_in_no_order_cost_few_seeks_on_ext4() {
    let disk = ModelDisk::new("ext4");
    let mut random = fastrand::Rng::with_seed(1);
    for n in 0..FILES {
        disk.write(&format!("src/{:08x}", random.u32(..)), random_bytes(n, 20_000));
    }
    disk.shell("cp -r src m/files");
    let seeks = |line| disk.total("seeks", || _ = disk.ok(line));
    // This also puts the manifest in the order of the names.
    assert!(seeks("prepare --in-place --drive m/files --to box --disk-type solid") > FILES / 2);
    for line in [
        "verify m/files",
        "import m/files store",
        "prepare m/files --drive drive --to box",
        "prepare src --drive m/drive --to box",
    ] {
        let seeks = seeks(line);
        assert!(seeks < FILES / 3, "{seeks} seeks for {line}");
    }
}
