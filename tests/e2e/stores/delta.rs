//! `import --delta` on S3.

use crate::support::*;

const PREPARE: &str = "prepare src --drive drive --to BOX --no-seal";
const DELTA: &str = "import drive STORE --disposition overwrite --delta";
/// Writes the blobs even if they are unchanged.
const AGAIN: &str = "import drive STORE --disposition overwrite --delta --no-skip-identical";

/// Imports `src` as it is now, and returns the MiB that went to the store.
fn ship(world: &World, proxy: &Proxy, import: &str) -> usize {
    let sent = || proxy.passed().iter().map(|seen| seen.length).sum::<usize>();
    let before = sent();
    world.ok(PREPARE);
    let reported = world.ok(import).count("bytes_transferred") / MIB;
    assert_eq!(reported, (sent() - before) / MIB);
    reported
}

/// Checks with boto3 that an object has the bytes of its file.
fn assert_arrived(world: &World, name: &str) {
    world.python(&format!(
        "import gateway; assert gateway.object_bytes('{name}') == open('src/{name}', 'rb').read()"
    ));
}

fn on(server: &str, length: usize) -> (World, Proxy) {
    let mut world = World::on_s3_server(server);
    world.write("src/long", random_bytes(1, length));
    let proxy = world.proxy(|_| Action::Pass);
    (world, proxy)
}

#[test]
#[ignore = "needs SeaweedFS"]
fn one_changed_block_of_256_mib_costs_one_part_on_seaweedfs() {
    let (world, proxy) = on("SEAWEEDFS", 256 * MIB);
    assert_eq!(ship(&world, &proxy, DELTA), 256);
    world.flip("src/long", 101 * MIB);
    assert_eq!(ship(&world, &proxy, DELTA), 8);
    assert_arrived(&world, "long");
}

#[test]
#[ignore = "needs moto"]
fn every_later_shipment_builds_on_the_last_and_no_job_sees_the_lists() {
    let (mut world, proxy) = on("MOTO", 17 * MIB);
    world.write_sparse("src/disk.vhd", 16 << 20, &[(512, b"x"), (15 << 20, b"y")]);
    world.write("src/short", "short");
    assert_eq!(ship(&world, &proxy, "import drive STORE --delta --tier standard_ia"), 33);
    world.use_counted_ids("drive");
    assert_eq!(world.ok(AGAIN).count("bytes_transferred"), 5);

    world.remove("drive");
    world.flip("src/disk.vhd", 7 * MIB);
    world.write("src/long", [world.read("src/long"), random_bytes(2, MIB)].concat());
    assert_eq!(ship(&world, &proxy, DELTA), 5 + 2);
    ["long", "disk.vhd"].iter().for_each(|name| assert_arrived(&world, name));
    assert_eq!(
        world.python("import gateway; print(*gateway.bookkeeping())"),
        "container lists lists"
    );
    let is_cold_list = |seen: &Seen| {
        seen.target.contains(".drivelift_blocks") && seen.header("x-amz-storage-class").is_some()
    };
    assert!(!proxy.passed().iter().any(is_cold_list));

    world.ok("verify drive --store STORE");
    assert_eq!(world.ok("export STORE --drive back").count("blobs"), 3);
    assert_eq!(world.ok("export s3://BOX --container all --drive whole").count("blobs"), 3);
    world.shell("diff -r src back/BOX; ! grep -rq drivelift_ back/DriveManifest.files");

    // A server knows the blocks by the manifest's ids.
    world.serve("");
    let blocks = "print(*[block.size >> 20 for block in container().get_blob_client('long').get_block_list()[0]])";
    assert_eq!(world.python(blocks), "4 4 4 4 2");
}

#[test]
#[ignore = "needs moto"]
fn without_the_flag_the_bucket_holds_only_blobs_and_their_lists_no_longer_count() {
    let (world, proxy) = on("MOTO", 9 * MIB);
    ship(&world, &proxy, "import drive STORE");
    assert_eq!(world.python("import gateway; print(*gateway.keys())"), "long");
    assert_eq!(ship(&world, &proxy, AGAIN), 9);

    world.flip("src/long", 0);
    assert_eq!(ship(&world, &proxy, "import drive STORE --disposition overwrite"), 9);
    world.flip("src/long", 0);
    assert_eq!(ship(&world, &proxy, DELTA), 9);
    assert_arrived(&world, "long");

    world.write("src/.drivelift_blocks/mine", "no listing would show this");
    world.ok(PREPARE);
    for import in [DELTA, "import drive STORE --disposition overwrite"] {
        assert_eq!(world.run(import).exits(1).says("for block lists").count("failed"), 1);
    }
}

#[test]
#[ignore = "needs moto"]
fn a_copy_that_fails_late_or_is_not_offered_still_gives_the_right_bytes() {
    let (world, proxy) = on("MOTO", 17 * MIB);
    ship(&world, &proxy, DELTA);
    for (status, code, times) in [(200, "InternalError", 2), (501, "NotImplemented", usize::MAX)] {
        let mut left = times;
        proxy.set_rule(move |seen| {
            if seen.header("x-amz-copy-source").is_none() || left == 0 {
                return Action::Pass;
            }
            left -= 1;
            Action::error(status, code)
        });
        world.flip("src/long", 16 * MIB + times % 7);
        world.ok(PREPARE);
        world.ok(DELTA);
        assert_arrived(&world, "long");
    }
}

#[test]
#[ignore = "needs moto"]
fn an_object_that_was_replaced_with_its_metadata_is_sent_whole() {
    for is_tag_lost in [false, true] {
        let (world, proxy) = on("MOTO", 9 * MIB);
        proxy.set_rule(move |seen| match is_tag_lost && seen.body.contains("\"tag\":\"") {
            true => Action::error(403, "AccessDenied"),
            false => Action::Pass,
        });
        ship(&world, &proxy, DELTA);
        world.python(
            "place = dict(Bucket=NAME, Key=f'pre/{NAME}/long')
s3().put_object(**place, Body=bytes(9 << 20), Metadata=s3().head_object(**place)['Metadata'])",
        );
        assert_eq!(ship(&world, &proxy, AGAIN), 9);
        assert_arrived(&world, "long");
    }
}

#[test]
#[ignore = "needs moto"]
fn damage_on_the_drive_fails_the_blob_though_the_store_has_that_part() {
    let (world, proxy) = on("MOTO", 9 * MIB);
    ship(&world, &proxy, DELTA);
    let before = world.stat("long");
    world.rot("drive/BOX/long", 0);
    world.run(AGAIN).exits(1).says("does not match its MD5");
    assert_eq!(world.stat("long"), before);
}

#[test]
#[ignore = "needs moto"]
fn an_import_that_stops_carries_on_with_its_upload_and_keeps_its_list() {
    let (world, proxy) = on("MOTO", 17 * MIB);
    world.ok(PREPARE);
    proxy.set_rule(|seen| match seen.method == "POST" && seen.is_commit() {
        true => Action::error(403, "ExpiredToken"),
        false => Action::Pass,
    });
    assert_ne!(world.run(DELTA).code, Some(0));
    proxy.set_rule(|_| Action::Pass);
    assert_eq!(ship(&world, &proxy, DELTA), 0);
    world.flip("src/long", 0);
    assert_eq!(ship(&world, &proxy, DELTA), 8);
    assert_arrived(&world, "long");
}

#[test]
#[ignore = "needs moto and OpenSSH"]
fn under_the_trust_of_a_seal_no_part_is_taken_by_its_md5s() {
    let (world, proxy) = on("MOTO", 9 * MIB);
    ship(&world, &proxy, DELTA);
    world.shell("ssh-keygen -q -t ed25519 -N '' -f key; echo \"me $(cat key.pub)\" > allowed");
    world.ok("seal drive --sign key");
    assert_eq!(ship(&world, &proxy, &format!("{DELTA} --trust allowed")), 9);
}
