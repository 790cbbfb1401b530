//! An import knows its own blob without reading it, even in a tier that cannot be read.

use crate::stores::network::{once_each, prepared};
use crate::support::*;

on_cloud_stores!(
    after_a_commit_that_timed_out_but_landed,
    after_a_run_that_never_heard_of_its_commit
);

fn is_last_write(seen: &Seen) -> bool {
    seen.is_commit() || seen.target.contains("comp=metadata")
}

fn coldest_tier(world: &World) -> &'static str {
    if world.kind == Kind::Azure { "--tier archive" } else { "--tier glacier" }
}

#[track_caller]
fn assert_once_and_unread(world: &World, proxy: &Proxy) {
    let query = transfer_engine::backend::ListQuery::new(world.container.parse().unwrap(), "");
    let listed = world.block_on(world.backend().list(&query)).unwrap().entries;
    assert_eq!(Vec::from_iter(listed.iter().map(|entry| entry.name())), ["a", "long", "z.vhd"]);
    assert!(proxy.passed().iter().all(|seen| seen.header("range").is_none()));
}

#[test]
#[ignore = "needs Azurite"]
fn a_mark_does_not_vouch_for_a_blob_that_has_changed_since() {
    let world = prepared(World::new(Kind::Azure));
    world.flip("drive/BOX/a", 0);
    world.run("import drive STORE").exits(1);
    world.python("container().get_blob_client('z.vhd').upload_page(b'x' * 512, 0, 512)");
    world.flip("drive/BOX/a", 0);
    world.ok("import drive STORE");
    assert!(world.contents()["z (2).vhd"] == world.read("src/z.vhd"));
}

mod cases {
    use super::*;

    pub fn after_a_commit_that_timed_out_but_landed(mut world: World) {
        let proxy = world.proxy(once_each(|seen| match is_last_write(seen) {
            true => Action::edit_reply(|head| {
                format!("HTTP/1.1 500 OperationTimedOut\r\n{}", head.split_once("\r\n").unwrap().1)
            }),
            false => Action::Pass,
        }));
        world.ok(&format!("import drive STORE {}", coldest_tier(&world)));
        assert_once_and_unread(&world, &proxy);
    }

    pub fn after_a_run_that_never_heard_of_its_commit(mut world: World) {
        world.use_counted_ids("drive");
        let mut landed = Vec::new();
        let proxy = world.proxy(move |seen| {
            let path = seen.target.split('?').next().unwrap().to_owned();
            if landed.contains(&path) {
                return Action::Cut;
            }
            if !is_last_write(seen) {
                return Action::Pass;
            }
            landed.push(path);
            Action::LoseReply
        });
        // The retries are for SeaweedFS, which stalls or resets a connection now and then.
        assert_eq!(world.run("import drive STORE --retries 2").exits(1).count("failed"), 3);
        proxy.set_rule(|_| Action::Pass);
        assert_eq!(world.ok("import drive STORE").blobs("already-done").len(), 3);
        assert_once_and_unread(&world, &proxy);

        // The mark is no part of the blob.
        world.ok("verify drive --store STORE");
        world.ok("export STORE BOX --drive back");
        world.shell("! grep -rqi 'drivelift.upload' back");
    }
}
