//! A scratch folder, a store, and the command run against them.

mod files;
mod fixtures;
#[cfg(target_os = "linux")]
mod model_disk;
mod proxy;
mod run;
mod stores;
mod world;

pub use files::allocated;
#[cfg(target_os = "linux")]
pub use model_disk::ModelDisk;
pub use proxy::{Action, Proxy, Seen, without};
pub use run::{Output, Running, binary, wait_until};
pub use stores::{ACCOUNT, Kind, LOOPBACK_KEY, setting};
pub use world::World;

pub const MIB: usize = 1 << 20;

/// Makes four tests of a function that takes a [`World`]. An attribute goes to the local one.
macro_rules! on_every_store {
    ($($(#[$attribute:meta])? $name:ident),* $(,)?) => {$(
        mod $name {
            use crate::support::{Kind, World};

            #[test]
            $(#[$attribute])?
            fn local() {
                super::$name(World::new(Kind::Local));
            }

            #[test]
            #[ignore = "needs Azurite"]
            fn azure() {
                super::$name(World::new(Kind::Azure));
            }

            #[test]
            #[ignore = "needs moto"]
            fn s3() {
                super::$name(World::new(Kind::S3));
            }

            #[test]
            #[ignore = "needs SeaweedFS"]
            fn seaweedfs() {
                super::$name(World::on_s3_server("SEAWEEDFS"));
            }
        }
    )*};
}

/// Makes a test for each cloud store of a function in `cases`, which gets a prepared [`World`].
macro_rules! on_cloud_stores {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            use crate::network::prepared;
            use crate::support::{Kind, World};

            #[test]
            #[ignore = "needs Azurite"]
            fn azure() {
                super::cases::$name(prepared(World::new(Kind::Azure)));
            }

            #[test]
            #[ignore = "needs moto"]
            fn s3() {
                super::cases::$name(prepared(World::new(Kind::S3)));
            }

            #[test]
            #[ignore = "needs SeaweedFS"]
            fn seaweedfs() {
                super::cases::$name(prepared(World::on_s3_server("SEAWEEDFS")));
            }
        }
    )*};
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A number that `cargo xtask soak` sets to make a random test longer or different.
pub fn soak_setting(name: &str, default: u64) -> u64 {
    std::env::var(format!("DRIVELIFT_SOAK_{name}")).map_or(default, |text| text.parse().unwrap())
}
