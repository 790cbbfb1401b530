//! Leases, checksums and conditions, and writes that meet a reader or a crash.

use std::process::Command;

use manifest_core::{Attributes, Md5};
use transfer_engine::backend::{Conditions, Target};

use crate::support::*;

fn play(world: World, name: &str) {
    world.python(&format!("import exactness; exactness.{name}()"));
}

macro_rules! on_a_folder {
    ($($name:ident,)*) => {$(
        #[test]
        #[ignore = "needs the Python SDK"]
        fn $name() {
            play(World::new(Kind::Served), stringify!($name));
        }
    )*};
}

on_a_folder! {
    ended_leases,
    leases_of_a_deleted_container,
    details,
    nothing_is_passed_over,
    checksums,
    reads_that_race_put_page,
    block_lists_that_race_commits,
    downloads_of_block_blobs,
    downloads_of_page_blobs,
    slow_clients,
    long_listings,
}

#[test]
#[ignore = "needs Azurite"]
fn azurite_answers_alike() {
    for name in ["ended_leases", "leases_of_a_deleted_container", "details"] {
        play(World::new(Kind::Azure), name);
    }
}

#[test]
#[ignore = "needs SeaweedFS"]
fn downloads_from_s3() {
    play(World::gateway_to("SEAWEEDFS"), "downloads_of_block_blobs");
}

pub fn launched_by(words: &str) -> impl FnOnce(&World) -> Command {
    move |world| {
        let mut words = words.split(' ');
        let mut command = world.command(words.next().unwrap());
        command.args(words).arg(binary());
        command
    }
}

/// The limit lets half of the write into the file, and then ends the server.
#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux's tools")]
fn a_write_of_pages_that_is_cut_off_counts_whole() {
    const START: usize = 16 * MIB;
    let mut world = World::new(Kind::Served);
    let path = world.blob_path("pages");
    let write = |world: &World, byte: u8| {
        let (range, data) = (START as u64..(START + MIB) as u64, vec![byte; MIB].into());
        world.block_on(world.backend().write_pages(
            &path,
            range,
            Some(data),
            &Conditions::default(),
        ))
    };
    world.put("other", "");
    let (store, target) = (world.backend(), Target::new(path.clone()));
    world
        .block_on(store.service().unwrap().create_page_blob(&target, (START + MIB) as u64))
        .unwrap();
    write(&world, 1).unwrap();
    world.server.take().unwrap().signal("TERM");
    world.serve_by(launched_by(&format!("prlimit --core=0 --fsize={}", START + MIB / 2)), "");
    assert!(write(&world, 2).is_err());
    let in_file = |world: &World| world.files("store/BOX")["pages"][START..].to_vec();
    assert!(in_file(&world) == [[2; MIB / 2], [1; MIB / 2]].concat());

    world.ok("export store --drive drive");
    assert!(world.files("drive/BOX")["pages"][START..] == [2; MIB]);
    world.serve("");
    assert!(in_file(&world) == [2; MIB] && world.contents()["pages"][START..] == [2; MIB]);
}

#[test]
#[ignore = "needs strace"]
fn a_kill_before_the_rename_leaves_the_old_bytes_their_own_attributes() {
    const TIME: &str = "2020-01-02T03:04:05Z";
    let target = |world: &World, name: &str, colour: &str| {
        let mut attributes = Attributes::default();
        attributes.metadata.set("mtime", TIME).unwrap();
        attributes.metadata.set("colour", colour).unwrap();
        Target::new(world.blob_path(name)).with_attributes(attributes)
    };
    for (name, colour) in [("plain", None), ("copied", Some("old"))] {
        let mut world = World::local();
        world.write("store/BOX/plain", "old");
        let (store, copied) = (world.backend(), target(&world, "copied", "old"));
        world.block_on(store.put(&copied, b"old".to_vec().into())).unwrap();
        drop(store);
        world.shell(&format!("touch -d {TIME} store/*/plain; mv store first; cp -a first store"));

        let killer = "strace -f -o /dev/null -e inject=renameat,renameat2:error=EIO:signal=KILL";
        world.serve_by(launched_by(killer), "");
        let (store, new) = (world.backend(), target(&world, name, "new"));
        assert!(world.block_on(store.put(&new, b"new".to_vec().into())).is_err());
        world.serve("");
        let found = world.block_on(world.backend().stat(&new.path)).unwrap().unwrap().attributes;
        assert_eq!(
            (&world.contents()[name][..], found.metadata.get("colour")),
            (&b"old"[..], colour)
        );
        assert_eq!(found.properties.content_md5(), colour.map(|_| Md5::of(b"old")));
    }
}
