//! What release 0.1 stored, which every later release must open. See `tests/fixtures/README.md`.

use manifest_core::{BlobKind, BlockRef, BlockSource, Md5, Property};
use transfer_engine::backend::Target;

use crate::support::*;

fn unpacked() -> World {
    let mut world = World::local();
    world.container = "box".into();
    world.shell(&format!("tar -xzf '{}/fixtures/format-1.tar.gz'", env!("CARGO_MANIFEST_DIR")));
    world
}

#[test]
fn the_drive_verifies_and_takes_more() {
    let world = unpacked();
    assert_eq!(world.ok("verify drive").count("blobs"), 4);
    world.write("more/new", "new");
    world.ok("prepare more --drive drive --to box");
    assert_eq!(world.ok("verify drive").count("blobs"), 5);
}

#[test]
fn the_store_has_its_attributes_blocks_pages_and_escapes() {
    let world = unpacked();
    let blobs = world.blobs();
    assert_eq!(Vec::from_iter(blobs.keys()), ["a.txt", "a.txt/inside", "disk.vhd", "long"]);
    let attributes = &blobs["a.txt"].0.attributes;
    assert_eq!(attributes.metadata.get("Owner"), Some("Ada"));
    assert_eq!(attributes.properties.get(Property::ContentType), Some("text/plain"));
    assert_eq!(blobs["disk.vhd"].0.kind, BlobKind::Page);
    world.ok("verify drive --store store");
    assert_eq!(world.ok("export store --drive back").count("bytes_transferred"), 9 * MIB + 512 + 7);

    let id = world
        .manifest("drive")
        .into_iter()
        .find_map(|blob| blob.content.extents().get(2)?.id.clone())
        .unwrap();
    let list = [BlockRef { source: BlockSource::Committed, id }];
    world
        .block_on(world.backend().commit_blocks(&Target::new(world.blob_path("long")), &list))
        .unwrap();
    assert_eq!(world.contents()["long"].len(), MIB);
}

#[test]
fn the_interrupted_import_carries_on_under_its_names() {
    let mut world = unpacked();
    world.address = "half-store".into();
    // State is filed under the manifest and the store's address, which has changed by unpacking.
    let key = format!(
        "{}\0{}\0\0",
        Md5::of(&world.read("drive/DriveManifest.xml")),
        world.backend().address()
    );
    let file = format!("state/import-{}.db", Md5::of(key.as_bytes()));
    world.shell(&format!("mv state/*.db {file}; mv state/*.db-wal {file}-wal"));
    // Staged data expires after a week, and the fixture must not.
    let catalog =
        rusqlite::Connection::open(world.path("half-store/.drivelift/catalog.db")).unwrap();
    catalog.execute("UPDATE stagings SET touched = unixepoch()", []).unwrap();
    drop(catalog);

    assert!(
        world.ok("import drive STORE --state-dir state").count("bytes_transferred")
            <= 5 * MIB + 1024
    );
    assert_eq!(world.names(), ["a (2).txt", "a.txt", "a.txt/inside", "disk.vhd", "long"]);
}

#[test]
fn the_interrupted_export_opens_and_ends_in_a_whole_drive() {
    let world = unpacked();
    world.ok("export store --drive half-drive");
    assert_eq!(world.ok("verify half-drive").count("blobs"), 4);
}
