//! Everyday work of clients that we did not write, on a local store and through to S3.

use std::path::Path;

use super::with_files;
use crate::support::*;

/// Makes a test on a local store and one on this S3 server, of a function that takes a [`World`].
macro_rules! on_both_stores {
    ($($name:ident: $server:literal $on_s3:ident,)*) => {$(
        mod $name {
            use crate::support::{Kind, World};

            #[test]
            #[ignore = "needs the client"]
            fn local() {
                super::$name(World::new(Kind::Served));
            }

            #[test]
            #[ignore = "needs the client and an S3 server"]
            fn $on_s3() {
                super::$name(World::gateway_to($server));
            }
        }
    )*};
}

// pyarrow marks a folder with a name that ends in a slash, which SeaweedFS cannot hold.
on_both_stores! {
    with_pyarrow: "UNSIGNED_MOTO" s3,
    with_obstore: "SEAWEEDFS" seaweedfs,
    with_adlfs: "SEAWEEDFS" seaweedfs,
    with_rclone: "SEAWEEDFS" seaweedfs,
    with_node: "SEAWEEDFS" seaweedfs,
}

fn with_pyarrow(world: World) {
    world.python("import libraries; libraries.with_pyarrow()");
}

fn with_obstore(world: World) {
    world.python("import libraries; libraries.with_obstore()");
}

fn with_adlfs(world: World) {
    world.python("import libraries; libraries.with_adlfs()");
}

fn with_node(mut world: World) {
    world.set("NODE_PATH", &setting("NODE_MODULES"));
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("clients/sdk.cjs");
    world.shell(&format!("node '{}' BOX", script.display()));
    assert_eq!(world.contents(), [("copy".to_owned(), b"short".to_vec())].into());
}

/// The first block in this language on the page about `serve`, for this world's server.
fn from_the_manual(world: &World, language: &str) -> String {
    let text =
        crate::docs::blocks(&crate::docs::repository().join("docs/serve.md"), language).remove(0);
    text.replace("10000", &world.port.to_string()).replace("KEY", LOOPBACK_KEY)
}

#[test]
#[ignore = "needs the Python SDK"]
fn the_manuals_python_works() {
    let world = World::new(Kind::Served);
    assert_eq!(world.python(&from_the_manual(&world, "python")), "b'hello'");
}

fn with_rclone(world: World) {
    let mut world = with_files(world);
    world.write("rclone.conf", from_the_manual(&world, "ini"));
    world.set("RCLONE_CONFIG", "rclone.conf");
    world.set("RCLONE_RETRIES", "1");
    world.set("RCLONE_LOW_LEVEL_RETRIES", "2");
    let rclone = |line| world.tool(setting("RCLONE"), line).exits(0);
    rclone("copy src lift:BOX --azureblob-chunk-size 6M");
    rclone("check src lift:BOX").says("4 matching files");
    rclone("lsf lift:BOX").says("dir/");
    rclone("copy lift:BOX back");
    world.shell("diff -r src back");
    world.assert_store_is("src");

    // The first is one Copy Blob, and the second goes block by block.
    rclone("moveto lift:BOX/dir/é+% lift:BOX/moved -v").says("server-side copy");
    rclone("moveto lift:BOX/long lift:BOX/dir/long -v").says("server-side copy");
    world.shell("mv src/dir/é+% src/moved; mv src/long src/dir/long");
    world.assert_store_is("src");

    world.shell("echo new > src/moved; rm src/empty");
    rclone("sync src lift:BOX --backup-dir lift:BOX-old");
    world.assert_store_is("src");
    assert_eq!(rclone("lsf lift:BOX-old").stdout, "empty\nmoved\n");
    assert_eq!(rclone("cat lift:BOX-old/moved").stdout, "dir/é+%");

    rclone("purge lift:BOX/dir");
    assert_eq!(world.names(), ["a b", "moved"]);
    rclone("purge lift:BOX");
    assert_eq!(rclone("lsf lift:").stdout, format!("{}-old/\n", world.container));
}

#[test]
#[ignore = "needs AzCopy"]
fn with_azcopy() {
    let world = with_files(World::new(Kind::Served));
    let token = world.python("container(create=True); print(sas('racwdl'))");
    let url = format!("http://127.0.0.1:{}/{ACCOUNT}/BOX?{token}", world.port);
    let copy = |line: String| {
        world
            .tool(setting("AZCOPY"), &format!("copy {line} --recursive --skip-version-check"))
            .exits(0)
    };
    copy(format!("src {url} --from-to LocalBlob --put-md5"));
    copy(format!("{url} back --from-to BlobLocal --check-md5 FailIfDifferentOrMissing"));
    world.shell("diff -r src back/BOX/src");
}
