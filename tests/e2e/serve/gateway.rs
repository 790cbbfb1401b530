//! `serve` in front of S3, and the adapter that gives a store named blocks.

use std::time::{Duration, SystemTime};

use manifest_core::{BlockId, BlockRef, BlockSource};
use transfer_engine::backend::{self, BlobBackend, ErrorKind, Layout, Target, Version};
use transfer_engine::{NamedBlocks, conformance};

use crate::support::*;

#[test]
fn the_adapter_conforms_on_a_local_store() {
    the_adapter_conforms(World::local());
}

#[test]
#[ignore = "needs SeaweedFS"]
fn the_adapter_conforms_on_seaweedfs() {
    the_adapter_conforms(World::on_s3_server("SEAWEEDFS"));
}

macro_rules! in_python {
    ($($name:ident: $module:literal,)*) => {
        mod on_seaweedfs {$(
            #[test]
            #[ignore = "needs SeaweedFS and the Python SDK"]
            fn $name() {
                let script = concat!("import ", $module, "; ", $module, ".", stringify!($name), "()");
                crate::support::World::gateway_to("SEAWEEDFS").python(script);
            }
        )*}
    };
}

in_python! {
    answer_all: "put_block_list",
    blocks_of_any_size: "gateway",
    replaced_objects: "gateway",
    blobs: "sdk",
    copies: "operations",
    copies_from_urls: "operations",
    new_properties: "operations",
    deleted_containers: "operations",
    listings_from_a_name: "operations",
    required_headers: "operations",
}

fn the_adapter_conforms(world: World) {
    let store = NamedBlocks::new(world.backend());
    world.block_on(conformance::run(&store, world.container.parse().unwrap()));
}

fn id(number: u8) -> BlockId {
    BlockId::from_bytes(&[number]).unwrap()
}

impl World {
    fn create(&self) {
        self.block_on(self.backend().create_container(&self.container.parse().unwrap())).unwrap();
    }

    fn stage(&self, store: &dyn BlobBackend, name: &str, number: u8, data: impl AsRef<[u8]>) {
        let (path, data) = (self.blob_path(name), data.as_ref().to_vec());
        self.block_on(store.service().unwrap().stage_block(&path, &id(number), data.into()))
            .unwrap();
    }

    fn commit(
        &self,
        store: &dyn BlobBackend,
        name: &str,
        numbers: &[u8],
    ) -> backend::Result<Version> {
        let entry = |&number| BlockRef { source: BlockSource::Latest, id: id(number) };
        let list = Vec::from_iter(numbers.iter().map(entry));
        self.block_on(
            store.service().unwrap().commit_blocks(&Target::new(self.blob_path(name)), &list),
        )
    }

    fn staged_count(&self, store: &dyn BlobBackend, name: &str) -> usize {
        self.block_on(store.service().unwrap().staged_blocks(&self.blob_path(name))).unwrap().len()
    }

    fn bookkeeping(&self) -> String {
        self.python("import gateway; print(*gateway.bookkeeping())")
    }
}

#[test]
#[ignore = "needs SeaweedFS"]
fn servers_on_one_seaweedfs_share_blocks_which_outlive_them() {
    let mut world = World::gateway_to("SEAWEEDFS");
    world.create();
    let (first_server, first) = (world.server.take().unwrap(), world.backend());
    world.serve("");
    let second = world.backend();
    world.stage(&*first, "a", 1, "one ");
    world.stage(&*second, "a", 2, "two ");
    world.commit(&*first, "a", &[1, 2]).unwrap();
    assert_eq!(world.staged_count(&*second, "a"), 0);
    world.stage(&*second, "a", 3, "three ");
    first_server.signal("KILL");
    world.server.take().unwrap().signal("KILL");

    world.serve("");
    world.commit(&*world.backend(), "a", &[3, 1]).unwrap();
    assert_eq!(world.contents()["a"], b"three one ");
}

#[test]
#[ignore = "needs SeaweedFS"]
fn a_commit_sends_seaweedfs_only_the_part_that_has_changed() {
    let mut world = World::on_s3_server("SEAWEEDFS");
    let proxy = world.proxy(|_| Action::Pass);
    world.serve("");
    world.create();
    let (store, numbers) = (world.backend(), [0, 1, 2, 3, 4, 5]);
    let sent = || proxy.passed().iter().map(|seen| seen.length).sum::<usize>() / MIB;
    // Blocks of 4 MiB are too short to be parts, and those of 5 MiB are not.
    for (name, length, at_first, for_a_change) in [("short", 4, 48, 12), ("long", 5, 30, 5)] {
        let mut blocks = numbers.map(|number| random_bytes(number.into(), length * MIB));
        let before = sent();
        numbers.iter().for_each(|&n| world.stage(&*store, name, n, &blocks[usize::from(n)]));
        world.commit(&*store, name, &numbers).unwrap();
        assert_eq!(sent() - before, at_first);

        blocks[3] = random_bytes(9, length * MIB);
        world.stage(&*store, name, 3, &blocks[3]);
        world.commit(&*store, name, &numbers).unwrap();
        assert_eq!(sent() - before - at_first, for_a_change);
        assert!(world.contents()[name] == blocks.concat());
    }
}

#[test]
#[ignore = "needs moto"]
fn a_commit_that_is_cut_off_at_any_request_has_happened_whole_or_not_at_all() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    let direct = NamedBlocks::new(world.backend());
    let proxy = world.proxy(|_| Action::Pass);
    let port = std::mem::replace(&mut world.port, proxy.port);
    let cut_off = NamedBlocks::new(world.backend());
    world.port = port;
    world.block_on(direct.create_container(&world.container.parse().unwrap())).unwrap();

    let mut outcomes = Vec::new();
    for last in 0.. {
        let name = &last.to_string();
        world.stage(&direct, name, 1, "old ");
        world.commit(&direct, name, &[1]).unwrap();
        world.stage(&direct, name, 2, "new ");
        world.stage(&direct, name, 3, "unlisted");
        let mut count = 0;
        // A denial is not tried again, which keeps the test short.
        proxy.set_rule(move |_| {
            count += 1;
            if count <= last { Action::Pass } else { Action::error(403, "ExpiredToken") }
        });
        let before = proxy.passed().len();
        let result = world.commit(&cut_off, name, &[1, 2]);

        let blob = world.block_on(direct.stat(&world.blob_path(name))).unwrap().unwrap();
        let Layout::Blocks(blocks) = world.block_on(direct.layout(&blob)).unwrap() else {
            panic!()
        };
        let found = (blob.length, blocks.len(), world.staged_count(&direct, name));
        assert_eq!(
            found,
            if result.is_ok() { (8, 2, 0) } else { (4, 1, 2) },
            "after {last} requests"
        );
        outcomes.push(result.is_ok());
        if proxy.passed().len() - before < last {
            break;
        }
    }
    assert!(outcomes.iter().filter(|&&is_done| is_done).count() > 3 && !outcomes[3]);

    world.block_on(direct.collect(SystemTime::now() + Duration::from_secs(60))).unwrap();
    assert_eq!(world.bookkeeping(), format!("container{}", " lists".repeat(outcomes.len())));
}

#[test]
#[ignore = "needs moto"]
fn a_server_collects_the_blocks_of_a_blob_that_has_been_idle_for_a_week() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    let store = NamedBlocks::new(world.backend());
    world.block_on(store.create_container(&world.container.parse().unwrap())).unwrap();
    world.stage(&store, "committed", 1, "1");
    world.commit(&store, "committed", &[1]).unwrap();
    for (name, number) in [("idle", 1), ("idle", 2), ("busy", 1), ("busy", 0xff)] {
        world.stage(&store, name, number, "1");
    }
    let _proxy = world.proxy(|seen| match seen.method == "HEAD" && !seen.target.ends_with("/ff") {
        true => Action::with_headers(&["last-modified: Mon, 01 Jan 2024 00:00:00 GMT"]),
        false => Action::Pass,
    });
    world.serve("-v");
    wait_until(|| world.server.as_ref().unwrap().stderr_so_far().contains("have been collected"));
    assert_eq!(["idle", "busy"].map(|name| world.staged_count(&store, name)), [0, 2]);
    assert_eq!(world.bookkeeping(), "container lists staged staged");
}

#[test]
fn of_racing_updates_under_one_tag_one_wins_and_no_append_is_lost() {
    let world = World::local();
    world.create();
    let stores = [(); 4].map(|()| NamedBlocks::new(world.backend()));
    world.stage(&stores[0], "log", 0, "0");
    world.commit(&stores[0], "log", &[0]).unwrap();
    let append = |store: &NamedBlocks, number: u8| {
        let path = world.blob_path("log");
        world.block_on(async {
            let blob = store.stat(&path).await?.unwrap();
            store
                .service()
                .unwrap()
                .stage_block(&path, &id(number), vec![b'0' + number].into())
                .await?;
            let Layout::Blocks(blocks) = store.layout(&blob).await? else { panic!("no blocks") };
            let ids = blocks.into_iter().map(|block| block.id).chain([id(number)]);
            let list = Vec::from_iter(ids.map(|id| BlockRef { source: BlockSource::Latest, id }));
            let unchanged = backend::Conditions::matching(blob.version.etag);
            store
                .service()
                .unwrap()
                .commit_blocks(&Target::new(path.clone()).with_conditions(unchanged), &list)
                .await
        })
    };
    std::thread::scope(|scope| {
        for (number, store) in (1..).zip(&stores) {
            scope.spawn(move || {
                while let Err(error) = append(store, number) {
                    assert_eq!(error.kind(), ErrorKind::ConditionFailed, "{error}");
                }
            });
        }
    });
    let mut log = world.read("store/BOX/log");
    log.sort();
    assert_eq!(log, b"01234");
}

#[test]
#[ignore = "needs moto"]
fn a_wrong_secret_stops_the_server_at_its_start() {
    let mut world = World::new(Kind::S3);
    world.set("AWS_SECRET_ACCESS_KEY", "hunter2");
    let run = world.run("serve STORE --listen 127.0.0.1:0").exits(2).says("SignatureDoesNotMatch");
    assert!(!run.mentions("hunter2"));
}

#[test]
#[ignore = "needs moto and the Python SDK"]
fn containers_can_be_buckets() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    world.address = "s3://".into();
    world.serve("");
    world.python("import operations; operations.deleted_containers()");
    world.python(
        "container().delete_container()
assert NAME not in [bucket['Name'] for bucket in s3().list_buckets()['Buckets']]",
    );
}

#[test]
#[ignore = "needs moto and the Python SDK"]
fn a_read_only_server_sends_s3_nothing_but_reads() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    world.put("a", "a");
    let proxy = world.proxy(|_| Action::Pass);
    world.serve("--read-only");
    world.python("import access; access.read_only()");
    assert_eq!(world.contents()["a"], b"a");
    assert!(proxy.passed().iter().all(|seen| ["GET", "HEAD"].contains(&seen.method.as_str())));
}

#[test]
#[ignore = "needs moto"]
fn a_commit_goes_on_when_its_client_stops_waiting() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    let (has_begun, begun) = tokio::sync::oneshot::channel();
    let (has_left, left) = std::sync::mpsc::channel();
    let mut first = Some((has_begun, left));
    let _proxy = world.proxy(move |seen| match first.take_if(|_| seen.is_chunk()) {
        Some((has_begun, left)) => {
            has_begun.send(()).unwrap();
            Action::After(Box::new(move || {
                left.recv().unwrap();
                // A server that gives up with its client gets the time to do so.
                std::thread::sleep(Duration::from_millis(300));
            }))
        }
        None => Action::Pass,
    });
    world.serve("");
    world.create();
    let (store, target) = (world.backend(), Target::new(world.blob_path("a")));
    world.stage(&*store, "a", 1, "one");
    let list = [BlockRef { source: BlockSource::Latest, id: id(1) }];
    world.block_on(async {
        tokio::select! {
            _ = begun => {}
            result = store.service().unwrap().commit_blocks(&target, &list) => panic!("it ended too soon: {result:?}"),
        }
    });
    has_left.send(()).unwrap();
    wait_until(|| world.stat("a").is_some());
}

#[test]
fn the_root_container_takes_blocks_too() {
    let mut world = World::local();
    world.container = "$root".into();
    world.create();
    let store = NamedBlocks::new(world.backend());
    for (name, number) in [("a", 1), ("a", 2), ("b", 1)] {
        world.stage(&store, name, number, number.to_string());
    }
    world.commit(&store, "a", &[2, 1]).unwrap();
    world.block_on(store.collect(SystemTime::now() + Duration::from_secs(60))).unwrap();
    assert_eq!(world.staged_count(&store, "b"), 0);
    world.commit(&store, "a", &[1, 2, 1]).unwrap();
    assert_eq!(world.contents(), [("a".to_owned(), b"121".to_vec())].into());
}

#[test]
#[ignore = "needs moto"]
fn a_blob_takes_at_most_100_000_staged_blocks() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    // The proxy lists the blocks that would take too long to stage.
    let proxy = world.proxy(|seen| {
        let prefix = seen.target.split(['?', '&']).find_map(|pair| pair.strip_prefix("prefix="));
        let Some(prefix) = prefix.filter(|prefix| prefix.contains("staged")) else {
            return Action::Pass;
        };
        let (prefix, count) = (
            prefix.replace("%2F", "/"),
            if seen.target.contains("max-keys=1&") { 1 } else { 100_000 },
        );
        let keys = (0..count).map(|n| format!("<Contents><Key>{prefix}{n:08x}</Key></Contents>"));
        let keys = String::from_iter(keys);
        Action::Answer(200, format!("<List><IsTruncated>false</IsTruncated>{keys}</List>"))
    });
    world.port = proxy.port;
    let store = NamedBlocks::new(world.backend());
    world.block_on(store.create_container(&world.container.parse().unwrap())).unwrap();
    let stage = |number: u32| {
        let id = BlockId::from_bytes(&number.to_be_bytes()).unwrap();
        world.block_on(store.service().unwrap().stage_block(
            &world.blob_path("a"),
            &id,
            vec![1].into(),
        ))
    };
    stage(99_999).unwrap();
    assert_eq!(stage(100_000).unwrap_err().kind(), ErrorKind::TooManyBlocks);
}

#[test]
#[ignore = "needs SeaweedFS"]
fn folders_that_seaweedfs_still_lists_neither_show_nor_hide_a_blob() {
    let world = World::on_s3_server("SEAWEEDFS");
    let store = world.backend();
    for name in ["gone/a", "kept/1/a", "kept/2/a", "kept/3/a", "kept/4/a"] {
        world.put(name, "deleted");
        world.block_on(store.delete(&world.blob_path(name), &Default::default())).unwrap();
    }
    world.put("kept/5/a", "kept");
    let mut query = backend::ListQuery::new(world.container.parse().unwrap(), "");
    query.delimiter = Some("/".into());
    let page = world.block_on(store.list(&query)).unwrap();
    assert_eq!(page.entries, [backend::Listed::Prefix("kept/".into())]);
    assert_eq!(world.ok("export STORE --drive drive").count("blobs"), 1);
}
