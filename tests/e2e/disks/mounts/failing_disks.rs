//! Dead sectors and power cuts.

use serde_json::json;

use crate::support::*;

const PREPARE: &str = "prepare src --drive m/drive --to box --no-seal";

/// A drive that has just been written, so that the system still has its short files cached.
fn with_a_drive(file_system: &str) -> ModelDisk {
    let disk = ModelDisk::new(file_system);
    disk.write("src/small", random_bytes(1, 10_000));
    disk.write("src/photo", random_bytes(2, 3_000_000));
    disk.write("src/long", random_bytes(3, 9 * MIB));
    // NTFS keeps a very short file in its table, where no sector is the file's alone.
    for n in 0..10 {
        disk.write(&format!("src/more/{n}"), "x");
    }
    disk.ok(PREPARE);
    disk
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn verify_finds_a_dead_sector_under_a_cached_file() {
    for file_system in ["ext4", "ntfs"] {
        let disk = with_a_drive(file_system);
        assert_eq!(disk.ok("verify m/drive").count("warnings"), 0);
        disk.kill("m/drive/box/small", 5000);
        disk.ok("verify m/drive --allow-cache");
        for _ in 0..2 {
            let failed = disk.run("verify m/drive").exits(1).blobs("failed");
            assert_eq!(Vec::from_iter(failed.iter().map(|blob| &blob["name"])), ["box/small"]);
        }
    }
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn every_job_names_the_dead_sectors_and_goes_on() {
    for file_system in ["ext4", "ntfs"] {
        let disk = with_a_drive(file_system);
        disk.kill("m/drive/box/photo", 100_000);
        disk.kill("m/drive/box/long", MIB);
        disk.order(&format!("kill m/drive/box/long {} 3", 6 * MIB));
        for line in ["verify m/drive", "import m/drive store"] {
            let failed_reads = disk.total("failed-reads", || {
                let run = disk.run(line).exits(1);
                assert_eq!(run.count("blobs"), 11);
                let [long, photo] = &run.blobs("failed")[..] else { panic!("{run:?}") };
                assert_eq!(photo["offset"], 98_304);
                assert_eq!(photo["unreadable"], json!([{"start": 98_304, "end": 102_400}]));
                let ranges = [(MIB, MIB + 4096), (6 * MIB, 6 * MIB + 3 * 4096)];
                let ranges = ranges.map(|(start, end)| json!({"start": start, "end": end}));
                assert_eq!(long["unreadable"], json!(ranges));
            });
            // The kernel and a FUSE driver each try again on their own.
            assert!(failed_reads <= 64, "{failed_reads} failed reads on {file_system}");
        }
        let from_failing_source = disk.run("prepare m/drive/box --drive copy --to box").exits(1);
        assert_eq!(from_failing_source.blobs("failed")[1]["offset"], 98_304);
        assert_eq!(disk.ok("verify copy").count("blobs"), 11);
    }
}

#[test]
#[ignore = "needs root"]
fn a_long_dead_stretch_is_not_read_sector_by_sector() {
    let disk = with_a_drive("ext4");
    disk.order("kill m/drive/box/photo 409600 500");
    let failed_reads = disk.total("failed-reads", || {
        let failed = disk.run("verify m/drive").exits(1).blobs("failed");
        assert_eq!(failed[0]["unreadable"], json!([{"start": 100 * 4096, "end": 600 * 4096}]));
    });
    assert!(failed_reads <= 40, "{failed_reads} failed reads");
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn a_repair_writes_over_dead_sectors() {
    for file_system in ["ext4", "ntfs"] {
        let disk = with_a_drive(file_system);
        disk.kill("m/drive/box/photo", 100_000);
        // The file fills only a part of this one.
        disk.kill("m/drive/box/small", 9999);
        assert_eq!(disk.ok("repair drive m/drive --source src").count("repaired"), 2);
        disk.cut_power();
        disk.shell("diff -r src m/drive/box");
    }
}

#[test]
#[ignore = "needs root"]
fn a_repair_that_the_disk_does_not_keep_fails() {
    let disk = with_a_drive("ext4");
    disk.order("kill m/drive/box/small 5000 --for-good");
    disk.run("repair drive m/drive --source src").exits(1).says("did not keep the repair");
}

#[test]
#[ignore = "needs root and ntfs-3g"]
fn the_copy_stands_in_for_a_manifest_on_a_dead_sector() {
    for (file_system, mend) in [("ext4", PREPARE), ("ntfs", "repair drive m/drive --source src")] {
        let disk = with_a_drive(file_system);
        disk.kill("m/drive/DriveManifest.xml", 0);
        let verified = disk.run("verify m/drive").exits(1).says("so its copy is used");
        assert_eq!((verified.count("blobs"), verified.count("failed")), (13, 1));
        disk.ok("import m/drive store").says("so its copy is used");
        disk.assert_store_is("src");

        disk.ok(mend).says("so its copy is used");
        disk.cut_power();
        let verified = disk.ok("verify m/drive");
        assert!(verified.count("blobs") == 13 && !verified.mentions("its copy"));
    }
}

#[test]
#[ignore = "needs root"]
fn a_dead_sector_under_any_other_file_of_ours_costs_no_blob() {
    for file in [
        "DriveManifest.files/manifest.xml",
        "DriveManifest.files/manifest.md5",
        ".drivelift/state.db",
    ] {
        let disk = with_a_drive("ext4");
        disk.kill(&format!("m/drive/{file}"), 0);
        disk.cut_power();
        assert_eq!(disk.ok("import m/drive store").count("blobs"), 13);
        disk.write("src/new", "x");
        disk.ok(&format!("{PREPARE} --dry-run"));
        disk.ok(PREPARE);
        let verified = disk.ok("verify m/drive");
        assert_eq!((verified.count("blobs"), verified.count("warnings")), (14, 0));
    }
}

#[test]
#[ignore = "needs root, ntfs-3g and exfat-fuse"]
fn what_a_job_reported_outlives_a_power_cut() {
    for file_system in ["ext4", "ntfs", "exfat"] {
        let disk = with_a_drive(file_system);
        disk.cut_power();
        disk.write("src/small", "edited");
        for line in [PREPARE, "import m/drive m/store", "export m/store --drive m/back"] {
            disk.ok(line);
            disk.cut_power();
        }
        disk.shell("for copy in drive store back; do diff -r src m/$copy/box; done");
        assert_eq!(disk.ok("verify m/back").count("blobs"), 13);

        disk.shell("cp -r src m/own");
        disk.ok("prepare --in-place --drive m/own --to box");
        disk.cut_power();
        assert_eq!(disk.ok("verify m/own").count("blobs"), 13);
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_cannot_give_back_what_it_took_fails_the_job() {
    let disk = ModelDisk::new("ext4");
    disk.write("src/a", random_bytes(1, 3 * MIB));
    disk.ok(PREPARE);
    disk.order("kill m/drive/box/a 5000 --for-good");
    let run = disk.run("prepare src --drive m/drive --to box").exits(1);
    assert_eq!(run.blobs("failed")[0]["name"], "box/a");
    assert!(run.verdict("next").contains("keep the source"));
}
