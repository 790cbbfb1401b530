//! What the shortest commands do, with no flag that asks for safety.

mod drive;
mod import;
mod limits;
mod lists;
mod taking_off;
mod verdict;

use crate::support::*;

const PREPARE: &str = "prepare src --drive drive --to BOX";

/// A drive with the files `a` and `b`, of which parity can rebuild either.
fn prepared(world: World) -> World {
    world.write("src/a", random_bytes(1, 6000));
    world.write("src/b", random_bytes(2, 6000));
    world.ok(PREPARE);
    world
}
