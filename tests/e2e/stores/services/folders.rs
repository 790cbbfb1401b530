//! Accounts with a hierarchical namespace, which list each folder as an empty blob.

use crate::support::*;

/// Every blob with its metadata, as Microsoft's SDK lists it.
const LISTING: &str = "print([(b.name, b.size, sorted((b.metadata or {}).items())) for b in container().list_blobs(include=['metadata'])])";

fn exported() -> World {
    let world = World::new(Kind::Azure);
    world.python(
        "box = container(create=True)
box.upload_blob('photos', b'', metadata={'hdi_isfolder': 'true', 'owner': 'me'})
for name in ['photos/2024', 'photos/empty']:
    box.upload_blob(name, b'', metadata={'hdi_isfolder': 'true'})
box.upload_blob('photos/2024/a.jpg', b'a')",
    );
    world.ok("export STORE BOX/ --drive drive");
    world
}

#[test]
#[ignore = "needs Azurite"]
fn folders_export_as_folders() {
    let world = exported();
    for _ in 0..2 {
        assert_eq!(Vec::from_iter(world.files("drive/BOX").into_keys()), ["photos/2024/a.jpg"]);
        assert!(world.path("drive/BOX/photos/empty").is_dir());
        assert_eq!(world.ok("verify drive").count("warnings"), 0);
        world.write("more/b", "b");
        world.ok("prepare more --drive drive --to other");
        assert_eq!(world.ok("export STORE BOX/ --drive drive").blobs("already-done").len(), 4);
    }
    world.ok("validate drive");
    world.remove("drive/DriveManifest.files/folders");
    world.ok("repair drive drive --store STORE");
    world.ok("verify drive");

    assert_eq!(world.ok("import drive local").count("skipped"), 3);
    assert_eq!(Vec::from_iter(world.files("local/BOX").into_keys()), ["photos/2024/a.jpg"]);
    assert_eq!(world.ok("verify drive --store local").count("skipped"), 3);
}

#[test]
#[ignore = "needs Azurite"]
fn folders_go_back_in_unchanged_even_if_their_files_came_first() {
    let world = exported();
    let before = world.python(LISTING);
    world.python(
        "box = container()
for name in list(box.list_blob_names()):
    box.delete_blob(name)
for name in ['photos', 'photos/2024']:
    box.upload_blob(name, b'', metadata={'hdi_isfolder': 'true'})",
    );
    assert_eq!(world.ok("import drive STORE").count("renamed"), 0);
    assert_eq!(world.python(LISTING), before);
    world.ok("verify drive --store STORE");
    world.ok("import drive STORE --disposition overwrite");
    assert_eq!(world.python(LISTING), before);
}
