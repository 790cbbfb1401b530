//! A scratch folder, a store, and the command run against them.

mod files;
mod fixtures;
#[cfg(target_os = "linux")]
mod model_disk;
mod proxy;
mod run;
mod stores;
mod world;

#[cfg(target_os = "linux")]
pub use model_disk::ModelDisk;
pub use proxy::{Action, Proxy, Seen, without};
pub use run::{Output, Running, binary, wait_until};
pub use seeded::{random_bytes, soak_setting};
pub use stores::{ACCOUNT, Kind, LOOPBACK_KEY, setting};
pub use world::World;

pub const MIB: usize = 1 << 20;
pub const PREPARE: &str = "prepare src --drive drive --to BOX";

/// Makes a test for each store of a function that takes a [`World`]. An attribute goes to the
/// local one.
macro_rules! on_every_store {
    ($($(#[$attribute:meta])? $name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            $(#[$attribute])?
            fn local() {
                super::$name(crate::support::World::local());
            }

            cloud_tests!(super::$name);
        }
    )*};
}

/// Like `on_every_store`, with the local store behind `serve`, so that a proxy can stand between.
macro_rules! on_every_server {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn served() {
                super::$name(crate::support::World::new(crate::support::Kind::Served));
            }

            cloud_tests!(super::$name);
        }
    )*};
}

/// Makes a test for each cloud store of a function in `cases`, which gets a prepared [`World`].
macro_rules! on_cloud_stores {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            cloud_tests!(|world| super::cases::$name(crate::stores::network::prepared(world)));
        }
    )*};
}

macro_rules! cloud_tests {
    ($test:expr) => {
        use crate::support::{Kind, World};

        const TEST: fn(World) = $test;

        #[test]
        #[ignore = "needs Azurite"]
        fn azure() {
            TEST(World::new(Kind::Azure));
        }

        #[test]
        #[ignore = "needs moto"]
        fn s3() {
            TEST(World::new(Kind::S3));
        }

        #[test]
        #[ignore = "needs SeaweedFS"]
        fn seaweedfs() {
            TEST(World::on_s3_server("SEAWEEDFS"));
        }
    };
}

/// A drive with the files `a` and `b`, of which parity can rebuild either.
pub fn with_two_files(world: World) -> World {
    world.write("src/a", random_bytes(1, 6000));
    world.write("src/b", random_bytes(2, 6000));
    world.ok(PREPARE);
    world
}
