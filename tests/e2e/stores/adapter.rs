//! Stores of the `object_store` crate, through the adapter.

use std::sync::Arc;

use backend_object_store::ObjectStoreAdapter;
use object_store::aws::AmazonS3Builder;
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};
use transfer_engine::backend::BlobBackend;
use transfer_engine::{Drive, DriveSet, Export, Import, JobOptions, Report, Verify, conformance};

use crate::support::*;

fn in_memory() -> ObjectStoreAdapter {
    ObjectStoreAdapter::new("memory", Arc::new(InMemory::new()))
}

/// A world whose own store is the same bucket, as `S3Store` sees it.
fn on_seaweedfs() -> (World, ObjectStoreAdapter) {
    let mut world = World::on_s3_server("SEAWEEDFS");
    world.address = format!("s3://{}", world.container);
    let _ = world.block_on(world.backend().create_container(&world.container.parse().unwrap()));
    let store = AmazonS3Builder::new()
        .with_endpoint(format!("http://127.0.0.1:{}", world.port))
        .with_allow_http(true)
        .with_bucket_name(&world.container)
        .with_access_key_id(setting("MOTO_KEY_ID"))
        .with_secret_access_key(setting("MOTO_SECRET"));
    let adapter = ObjectStoreAdapter::new(&world.address, Arc::new(store.build().unwrap()));
    (world, adapter)
}

#[test]
fn a_store_in_memory_conforms() {
    for adapter in [in_memory(), in_memory().with_flat_names()] {
        World::local().block_on(conformance::run(&adapter, "suite".parse().unwrap()));
    }
}

#[test]
#[ignore = "needs SeaweedFS"]
fn amazon_s3_on_seaweedfs_conforms() {
    let (world, adapter) = on_seaweedfs();
    world.block_on(conformance::run(&adapter, "suite".parse().unwrap()));
}

async fn import(world: &World, store: &Arc<dyn BlobBackend>) -> Report {
    let import = Import::new([Drive::open(world.path("drive")).unwrap()], store.clone());
    import.run(JobOptions::default()).await.unwrap()
}

/// Returns the report of the first import.
fn round_trip(world: &World, adapter: ObjectStoreAdapter) -> Report {
    for name in ["100%", "a+b c/é#", "a-b", "a/b"] {
        world.write(&format!("src/{name}"), name);
    }
    world.write("src/long", random_bytes(1, 70 * MIB));
    world.write_sparse("src/disk.vhd", 20 << 20, &[(9 << 20, &[1; 512])]);
    world.make_folder("src/empty");
    world.ok("prepare src --drive drive --to BOX --no-seal");

    let store: Arc<dyn BlobBackend> = Arc::new(adapter);
    let report = world.block_on(async {
        let first = import(world, &store).await.into_result().unwrap();
        assert_eq!(import(world, &store).await.into_result().unwrap().identical, 6);
        let verify = Verify::new(Drive::open(world.path("drive")).unwrap()).store(store.clone());
        verify.run(JobOptions::default()).await.unwrap().into_result().unwrap();
        let export = Export::new(store, DriveSet::new([world.path("back")]).no_seal());
        export.run(JobOptions::default()).await.unwrap().into_result().unwrap();
        first
    });
    world.ok("import back second");
    let copy = format!("second/{}", world.container);
    world.assert_same_files(&copy, "src");
    assert_eq!(world.modified(&format!("{copy}/long")), world.modified("src/long"));
    assert_eq!(world.path(&format!("{copy}/empty")).is_dir(), report.not_carried.folders == 0);
    report
}

#[test]
fn a_tree_comes_back_from_memory() {
    assert_eq!(round_trip(&World::local(), in_memory().with_flat_names()).not_carried.folders, 0);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn a_tree_comes_back_from_amazon_s3_on_seaweedfs() {
    let (world, adapter) = on_seaweedfs();
    assert_eq!(round_trip(&world, adapter).not_carried.folders, 1);
    world.assert_store_is("src");
    assert_eq!(world.ok("import drive STORE").count("identical"), 6);
}

#[test]
fn a_damaged_chunk_fails_its_blob_and_leaves_no_object() {
    let world = World::local();
    world.write("src/long", random_bytes(1, 70 * MIB));
    world.write("src/short", "s");
    world.ok("prepare src --drive drive --to box --no-seal");
    world.flip("drive/box/long", 9 * MIB);

    let memory: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
    let store: Arc<dyn BlobBackend> = Arc::new(ObjectStoreAdapter::new("memory", memory.clone()));
    world.block_on(async {
        let report = import(&world, &store).await;
        assert_eq!((report.failed, report.blobs), (1, 1));
        assert!(memory.head(&"box/long".into()).await.is_err());
        assert!(memory.head(&"box/short".into()).await.is_ok());
    });
}
