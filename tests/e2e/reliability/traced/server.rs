//! `serve` meets a fault at each of its writes, syncs and renames in turn. What it has acknowledged
//! must outlive that.

use manifest_core::{BlockId, BlockRef, BlockSource};
use transfer_engine::backend::Target;

use crate::support::*;

const BLOCKS: [&[u8]; 3] = [b"first ", b"second", b"end"];
const OLD: &[u8] = b"the older blob";

/// Stages the blocks from `first` on and commits them all. Returns the first step that failed.
fn upload(world: &World, id: fn(u8) -> BlockId, first: usize) -> Option<usize> {
    let (store, target) = (world.backend(), Target::new(world.blob_path("a")));
    let list = [0, 1, 2].map(|n| BlockRef { source: BlockSource::Latest, id: id(n) });
    (first..=BLOCKS.len()).find(|&step| match BLOCKS.get(step) {
        Some(data) => {
            let staged = store.service().unwrap().stage_block(
                &target.path,
                &list[step].id,
                data.to_vec().into(),
            );
            world.block_on(staged).is_err()
        }
        None => world.block_on(store.service().unwrap().commit_blocks(&target, &list)).is_err(),
    })
}

/// Returns whether the fault struck.
fn play(id: fn(u8) -> BlockId, calls: &str, effect: &str, nth: usize) -> bool {
    println!("{effect} at call {nth} of {calls}");
    let mut world = World::local();
    world.put("a", OLD);
    world.serve_traced(&[
        format!("--trace={calls}"),
        format!("--inject={calls}:{effect}:when={nth}"),
    ]);
    let failed = upload(&world, id, 0);
    world.server.take().unwrap().signal("KILL");
    let has_struck = failed.is_some() || world.text("trace").contains("(INJECTED)");

    world.serve("");
    let found = &world.contents()["a"];
    assert!(*found == BLOCKS.concat() || (failed.is_some() && found == OLD));
    assert_eq!(upload(&world, id, failed.unwrap_or(BLOCKS.len())), None);
    assert_eq!(world.contents()["a"], BLOCKS.concat());
    has_struck
}

fn sweep(id: fn(u8) -> BlockId) {
    for (calls, effect, step) in [
        ("fsync,fdatasync", "signal=KILL", 1),
        ("fsync,fdatasync", "error=EIO", 1),
        ("renameat,renameat2", "signal=KILL", 1),
        ("renameat,renameat2", "error=EIO", 1),
        ("pwrite64", "error=ENOSPC", 5),
    ] {
        let struck = (1..).step_by(step).take_while(|&nth| play(id, calls, effect, nth)).count();
        assert!(struck > 0, "{effect} never struck {calls}");
    }
}

#[test]
#[ignore = "needs strace"]
fn with_blocks_that_are_staged_in_place() {
    sweep(|n| BlockId::from_bytes(format!("block-{n}").as_bytes()).unwrap());
}

#[test]
#[ignore = "needs strace"]
fn with_blocks_that_are_copied_together() {
    sweep(|n| BlockId::from_bytes(&[b'a' + n]).unwrap());
}
