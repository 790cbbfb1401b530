//! A disk that says that it spins is spared a seek for each file.

use crate::support::*;

const FILES: u64 = 300;

#[test]
#[ignore = "needs root and ntfs-3g"]
fn files_with_names_in_no_order_cost_few_seeks() {
    for file_system in ["ext4", "ntfs"] {
        let disk = ModelDisk::new(file_system);
        let mut random = fastrand::Rng::with_seed(1);
        for n in 0..FILES {
            disk.write(&format!("src/{:08x}", random.u32(..)), random_bytes(n, 20_000));
        }
        disk.shell("cp -r src m/files");
        for line in [
            "prepare m/files --drive drive --to box",
            "prepare --in-place --drive m/files --to box --disk-type solid",
            "verify m/files",
            "import m/files store",
            "prepare src --drive m/drive --to box",
        ] {
            let seeks = disk.total("seeks", || _ = disk.ok(line));
            let is_spared = !line.ends_with("solid");
            assert_eq!(seeks < FILES / 3, is_spared, "{seeks} seeks for {line} on {file_system}");
        }
    }
}
