//! `serve`: its operations under Microsoft's SDK, its connections, and its start and end.

mod clients;
mod exactness;
mod gateway;
#[cfg(target_os = "linux")]
mod soak;

use std::io::{Read, Write};
use std::net::TcpStream;

use transfer_engine::backend::{ErrorKind, Target};

use crate::support::*;

macro_rules! in_python {
    ($($name:ident: $module:literal,)*) => {$(
        #[test]
        #[ignore = "needs the Python SDK"]
        fn $name() {
            World::new(Kind::Served).python(concat!("import ", $module, "; ", $module, ".", stringify!($name), "()"));
        }
    )*};
}

in_python! {
    blobs: "sdk",
    pages: "sdk",
    listings: "sdk",
    refusals: "sdk",
    keys_and_signatures: "sdk",
    crowd: "sdk",
    addresses: "put_block_list",
    copies: "operations",
    copies_from_urls: "operations",
    sources_elsewhere: "operations",
    leases: "operations",
    batches: "operations",
    new_properties: "operations",
    deleted_containers: "operations",
    listings_from_a_name: "operations",
    required_headers: "operations",
    permissions: "access",
    sources_of_copies: "access",
    account_signatures: "access",
    requests_in_a_batch: "access",
}

#[test]
#[ignore = "needs Azurite"]
fn put_block_list_is_answered_as_azurite_and_the_specification_do() {
    let azurite = &World::new(Kind::Azure).variables["AZURE_STORAGE_CONNECTION_STRING"];
    World::new(Kind::Served)
        .python(&format!("import put_block_list; put_block_list.compare({azurite:?})"));
}

#[test]
fn our_azure_backend_conforms_against_it() {
    let world = World::new(Kind::Served);
    world.block_on(transfer_engine::conformance::run(&*world.backend(), "suite".parse().unwrap()));
}

fn with_files(world: World) -> World {
    world.write("src/long", random_bytes(1, 20 * MIB));
    for name in ["a b", "dir/é+%", "empty"] {
        world.write(&format!("src/{name}"), name.trim_start_matches("empty"));
    }
    world
}

#[test]
#[ignore = "needs openssl and the Python SDK"]
fn over_tls() {
    let mut world = World::local();
    world.shell("openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1");
    world.serve("--tls-cert cert.pem --tls-key key.pem");
    world.python(
        "text = os.environ['AZURE_STORAGE_CONNECTION_STRING'].replace('http:', 'https:')
box = service(text, connection_verify='cert.pem').create_container(NAME)
assert box.upload_blob('a', b'private').download_blob().readall() == b'private'",
    );
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn an_import_may_run_meanwhile_and_a_signal_ends_it_cleanly() {
    let mut world = with_files(World::new(Kind::Served));
    world.ok("prepare src --drive drive --to BOX");
    let runs = ["store", "STORE"]
        .map(|store| world.start(&format!("import drive {store} --no-skip-identical")));
    assert_eq!(runs.map(|run| run.wait().exits(0).count("renamed")).iter().sum::<usize>(), 4);
    world.ok("verify drive --store STORE");
    assert!(!world.server.take().unwrap().signal("TERM").exits(0).mentions(LOOPBACK_KEY));
}

#[test]
fn read_only_refuses_writes() {
    let mut world = World::local();
    world.write("store/BOX/a", "plain");
    world.serve("--read-only");
    assert_eq!(world.contents()["a"], b"plain");
    let put =
        world.block_on(world.backend().put(&Target::new(world.blob_path("b")), vec![1].into()));
    assert_eq!(put.unwrap_err().kind(), ErrorKind::Denied);
    assert!(!world.path("store/.drivelift").exists());
}

#[test]
#[ignore = "needs the Python SDK"]
fn read_only_refuses_each_operation_that_writes() {
    let mut world = World::local();
    world.write("store/BOX/a", "a");
    world.serve("--read-only");
    world.python("import access; access.read_only()");
    assert_eq!(Vec::from_iter(world.files("store").into_values()), [b"a"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn without_a_key_it_makes_one_and_prints_it_once() {
    let mut world = World::local();
    world.write("store/box/a", "a");
    let server = world.start("serve store --listen 127.0.0.1:0");
    wait_until(|| server.stdout_so_far().contains('\n'));
    let announced: serde_json::Value = serde_json::from_str(&server.stdout_so_far()).unwrap();
    world.set("AZURE_STORAGE_CONNECTION_STRING", announced["connection_string"].as_str().unwrap());
    assert_eq!(world.ok("export azure://drivelift --drive drive").count("blobs"), 1);
    assert_eq!(server.signal("INT").exits(0).stdout.matches("AccountKey=").count(), 1);
}

#[test]
fn a_client_that_wants_more_connections_than_there_are_is_served_all_the_same() {
    let mut world = World::local();
    world.serve("--max-connections 4 --idle-timeout 10000");
    (0..50).for_each(|number| world.write(&format!("src/{number}"), "a"));
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world.ok("import drive STORE --retries 2");
    world.assert_store_is("src");
}

#[test]
fn an_idle_connection_gives_way_to_a_waiting_one() {
    let mut world = World::local();
    world.serve("--max-connections 1 --idle-timeout 10000");
    let [mut idle, mut waiting] =
        [(); 2].map(|()| TcpStream::connect(("127.0.0.1", world.port)).unwrap());
    waiting.write_all(b"GET /myaccount?comp=list HTTP/1.0\r\n\r\n").unwrap();
    let mut reply = String::new();
    waiting.read_to_string(&mut reply).unwrap();
    assert!(reply.contains("403") && reply.contains("<Code>NoAuthenticationInformation</Code>"));

    idle.set_nonblocking(true).unwrap();
    assert!(
        idle.read_to_end(&mut Vec::new()).is_ok(),
        "it was answered before the idle one was closed"
    );
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn staged_blocks_that_cannot_be_looked_at_are_an_error_and_not_an_empty_list() {
    let world = World::new(Kind::Served);
    let (store, path) = (world.backend(), world.blob_path("a"));
    world.put("a", "");
    let id: manifest_core::BlockId = "AAAA".parse().unwrap();
    world.block_on(store.service().unwrap().stage_block(&path, &id, vec![1].into())).unwrap();
    world.shell("cd store/.drivelift/staged; for file in *; do rm $file; ln -s $file $file; done");
    assert!(world.block_on(store.service().unwrap().staged_blocks(&path)).is_err());
}
