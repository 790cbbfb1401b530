//! What each format stored, which every later release must open. See `tests/fixtures/README.md`.

use manifest_core::{BlobKind, BlockRef, BlockSource, Md5, Property};
use transfer_engine::backend::Target;
use transfer_engine::base::disk::system::exact_path;

use crate::support::*;

fn unpacked(format: u32) -> World {
    let mut world = World::local();
    world.container = "box".into();
    world.unpack(&format!("format-{format}.tar.gz"));
    world
}

#[test]
fn the_drive_verifies_and_takes_more() {
    let world = unpacked(1);
    assert_eq!(world.ok("verify drive").count("blobs"), 4);
    world.write("more/new", "new");
    world.ok("prepare more --drive drive --to box");
    assert_eq!(world.ok("verify drive").count("blobs"), 5);
}

#[test]
fn the_store_has_its_attributes_blocks_pages_and_escapes() {
    let world = unpacked(1);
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
        .block_on(
            world
                .backend()
                .service()
                .unwrap()
                .commit_blocks(&Target::new(world.blob_path("long")), &list),
        )
        .unwrap();
    assert_eq!(world.contents()["long"].len(), MIB);
}

#[test]
fn the_interrupted_import_carries_on_under_its_names() {
    let mut world = unpacked(1);
    world.address = "half-store".into();
    // State is filed under the manifest and the store's address, which has changed by unpacking.
    let key = format!(
        "{}\0{}\0\0",
        Md5::of(&world.read("drive/DriveManifest.xml")),
        exact_path(world.backend().address().as_ref()).display()
    );
    let file = format!("state/import-{}.db", Md5::of(key.as_bytes()));
    for name in world.files("state").into_keys() {
        let ending = name.split_once(".db").unwrap().1;
        world.rename(&format!("state/{name}"), &format!("{file}{ending}"));
    }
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
    let world = unpacked(1);
    world.ok("export store --drive half-drive");
    assert_eq!(world.ok("verify half-drive").count("blobs"), 4);
}

#[test]
fn the_upgraded_ledger_still_knows_each_entrys_source() {
    let world = unpacked(1);
    world.write("src/a.txt", "edited");
    // A source is filed under its path and destination, and the path has changed by unpacking.
    let key = format!("{}\0box\0\0", world.path("src").canonicalize().unwrap().display());
    let source = u128::from_le_bytes(*Md5::of(key.as_bytes()).as_bytes()) as i64;
    let ledger = rusqlite::Connection::open(world.path("drive/.drivelift/state.db")).unwrap();
    ledger.execute("UPDATE entries SET source = ? WHERE blob = 'box/a.txt'", [source]).unwrap();
    drop(ledger);

    assert_eq!(world.ok("prepare src --drive drive --to box").count("set_aside"), 1);
    assert_eq!(world.text("drive/box/a.txt"), "edited");
    assert_eq!(world.ok("verify drive").count("blobs"), 4);
}

#[test]
fn a_drive_of_format_2_matches_its_checksum_and_takes_more() {
    let world = unpacked(2);
    let run = world.ok("verify drive").says("1 file that was set aside");
    assert_eq!((run.count("blobs"), run.count("warnings")), (3, 1));
    world.remove("drive/DriveManifest.xml");
    world.write("more/new", "new");
    world.ok("prepare more --drive drive --to box").says("its copy is used");
    assert_eq!(world.ok("verify drive").count("blobs"), 4);
}

#[test]
fn an_interrupted_prepare_of_format_2_copies_nothing_again() {
    let world = unpacked(2);
    assert_eq!(world.ok("prepare src --drive half-drive --to box").count("bytes_transferred"), 0);
    world.ok("import half-drive store");
    world.assert_store_is("src");
}

fn released() -> World {
    let mut world = World::local();
    world.container = "box".into();
    world.unpack("release-f4ca445.tar.gz");
    world
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_signed_drive_of_two_sittings_proves_heals_and_takes_more() {
    let world = released();
    assert_eq!(world.ok("verify signed --trust allowed_signers").count("warnings"), 0);
    world.remove("signed/DriveManifest.xml");
    world.remove("signed/box/later.txt");
    assert_eq!(world.ok("import signed new --trust allowed_signers").count("healed"), 1);
    world.assert_same_files("new/box", "store/box");

    world.ok("repair drive signed");
    world.ok("verify signed --trust allowed_signers");
    world.write("extra/new", "new");
    world.ok("prepare extra --drive signed --to box");
    world.ok("remove signed secret.txt --delete");
    world.remove("signed/box/notes.txt");
    world.ok("repair drive signed");
    world.shell("cd signed; sha256sum --quiet -c SHA256SUMS; cmp box/notes.txt ../src/notes.txt");
}

#[test]
fn a_seal_that_a_later_sitting_left_stale_still_heals() {
    let world = released();
    world.rot("stale/box/dir/long.txt", 70_000);
    assert_eq!(world.ok("import stale new").count("healed"), 1);
    world.ok("repair drive stale");
    world.assert_same_files("stale/box", "store/box");
    world.ok("seal stale");
    assert!(!world.ok("verify stale").mentions("is stale"));
}

#[test]
fn a_released_store_is_known_to_have_its_drive() {
    let world = released();
    assert_eq!(world.ok("import signed store").count("identical"), 4);
    assert!(world.stat("notes.txt").unwrap().attributes.metadata.get("mtime").is_some());
}

#[test]
fn a_released_journal_still_has_its_drives_and_sessions() {
    let world = released();
    world.run_plain("PrepImport /j:first.jrn /ListDrives").exits(0).says("/srv/fixture/session");
    world.run_plain("PrepImport /j:first.jrn /ListCopySessions").exits(0).says("one: finished");
    world
        .run_plain("PrepImport /j:first.jrn /id:two /t:session /srcdir:more /dstdir:box/")
        .exits(0);
    assert_eq!(world.ok("verify session").count("blobs"), 4);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_first_catalogue_gives_its_tree_and_takes_more() {
    let world = World::local();
    world.unpack("catalogue-1.tar.gz");
    world.write("more/new", "new");
    world.ok("verify drive");
    world.ok("prepare more --drive drive --to box/more");
    assert!(world.text("drive/DriveReport.html").contains("Files from Ada"));
    world.ok("import drive store");
    let found =
        world.shell("cd store/box; stat -c '%n %a %.9Y' empty key; stat -c %h key; readlink link");
    assert_eq!(found, "empty 700 1700000000.123456789\nkey 600 1700000000.123456789\n2\nkey\n");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn the_first_shipment_keeps_its_order_and_takes_a_further_drive() {
    let world = World::local();
    world.unpack("shipment-1.tar.gz");
    assert_eq!(world.ok("import d1 store").count("superseded"), 2);
    assert_eq!(world.ok("import d2 store --prune").count("removed"), 1);
    assert_eq!(world.shell("cd store/box; ls; cat a; readlink link"), "a\nlink\nstays\ntwo\ntwo\n");
    world.ok("status record --store store");

    world.write("more/new", "new");
    let run = world.ok("prepare more --to box --drive d3 --shipment record");
    assert_eq!(run.summary()["drives"][0]["number"], 3);
}
