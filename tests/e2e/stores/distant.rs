//! What saves round trips: how many requests a job makes, and how many at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use manifest_core::Md5;

use crate::support::*;

mod small_blobs {
    cloud_tests!(super::an_export_asks_once_for_each_and_not_for_one_that_it_has);
}

mod long_blobs {
    cloud_tests!(super::an_export_reads_long_ranges);
}

mod concurrency {
    cloud_tests!(super::more_requests_are_under_way_on_a_distant_link);
}

/// The requests for blobs whose names end in `.bin`, while a command runs.
fn requests_of(world: &World, proxy: &Proxy, line: &str, code: i32) -> Vec<Seen> {
    let before = proxy.passed().len();
    world.run(line).exits(code);
    let mut passed = proxy.passed().split_off(before);
    passed.retain(|seen| seen.target.split('?').next().unwrap().ends_with(".bin"));
    passed
}

fn imported(world: &World, count: usize, length: usize) {
    for number in 0..count {
        world.write(&format!("src/{number}.bin"), random_bytes(number as u64, length));
    }
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world.ok("import drive STORE");
}

fn an_export_asks_once_for_each_and_not_for_one_that_it_has(mut world: World) {
    imported(&world, 20, 4096);
    let proxy = world.proxy(|_| Action::Pass);
    let export = "export STORE BOX --drive back --shipment all.shipment";
    assert_eq!(requests_of(&world, &proxy, export, 0).len(), 20);
    world.assert_same_files("src", "back/BOX");
    world.ok("import back copy");
    assert_eq!(world.modified("copy/BOX/7.bin"), world.modified("src/7.bin"));
    assert!(!world.shell("cat back/DriveManifest.files/*/*.xml || true").contains("drivelift_"));

    for line in [
        export,
        "export STORE BOX --drive next --shipment all.shipment",
        "export STORE BOX --drive plan --dry-run",
    ] {
        let requests = requests_of(&world, &proxy, line, 0);
        assert!(requests.iter().all(|seen| seen.method == "HEAD"), "{line}: {requests:?}");
    }
}

fn an_export_reads_long_ranges(mut world: World) {
    imported(&world, 1, 33 * MIB);
    let proxy = world.proxy(|_| Action::Pass);
    let requests = requests_of(&world, &proxy, "export STORE BOX --drive back --no-seal", 0);
    assert_eq!(requests.iter().filter(|seen| seen.header("range").is_some()).count(), 3);
    world.assert_same_files("src", "back/BOX");
    assert_eq!(world.manifest("back")[0].content, world.manifest("drive")[0].content);
}

fn more_requests_are_under_way_on_a_distant_link(mut world: World) {
    let (held, most) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let noted = most.clone();
    let _proxy = world.proxy(move |seen| {
        if !seen.is_commit() {
            return Action::Pass;
        }
        noted.fetch_max(held.fetch_add(1, SeqCst) + 1, SeqCst);
        let held = held.clone();
        Action::After(Box::new(move || {
            std::thread::sleep(Duration::from_millis(500));
            held.fetch_sub(1, SeqCst);
        }))
    });
    imported(&world, 80, 100);
    assert!(most.load(SeqCst) > 16, "{most:?}");
}

#[test]
#[ignore = "needs Azurite"]
fn a_small_blob_on_azure_keeps_its_blocks_even_with_the_metadata_of_one_that_had_none() {
    let world = World::new(Kind::Azure);
    imported(&world, 1, 100);
    let md5 = Md5::of(b"abcd");
    world.python(&format!(
        r#"
from azure.storage.blob import ContentSettings
blob = container().get_blob_client("0.bin")
metadata = blob.get_blob_properties().metadata
assert "drivelift_plain" in metadata
blob.stage_block("one", b"ab")
blob.stage_block("two", b"cd")
settings = ContentSettings(content_md5=bytearray.fromhex("{md5}"))
blob.commit_block_list(["one", "two"], metadata=metadata, content_settings=settings)
"#
    ));
    world.ok("export STORE BOX --drive back");
    let manifest = world.text("back/DriveManifest.xml");
    assert!(manifest.contains("Id=\"b25l\"") && manifest.contains("Id=\"dHdv\""), "{manifest}");
}

#[test]
#[ignore = "needs Azurite"]
fn an_edit_that_keeps_the_metadata_and_the_old_md5_is_not_taken_for_the_drives_bytes() {
    let world = World::new(Kind::Azure);
    imported(&world, 1, 4);
    world.python(
        r#"
blob = container().get_blob_client("0.bin")
old = blob.get_blob_properties()
blob.stage_block("one", b"edit")
blob.commit_block_list(["one"], metadata=old.metadata, content_settings=old.content_settings)
"#,
    );
    world.ok("import drive STORE");
    assert_eq!(world.contents()["0 (2).bin"], world.read("src/0.bin"));
}
