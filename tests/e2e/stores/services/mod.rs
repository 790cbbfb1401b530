//! What the real services do and their emulators do not, as their documents describe it.

mod azure;
mod conditions;
mod extensions;
mod failures;
mod folders;
mod own_blobs;
mod s3;
mod sign_in;
mod sign_in_aws;

use crate::support::*;

/// Reaches Azurite at this port with a SAS for the container, which leaves names and headers free
/// to be rewritten.
fn use_sas(world: &mut World, port: u16, permissions: &str) {
    let script =
        format!("container().exists() or container(create=True)\nprint(sas('{permissions}'))");
    let token = world.python(&script);
    let text =
        format!("BlobEndpoint=http://127.0.0.1:{port}/{ACCOUNT};SharedAccessSignature={token}");
    world.set("AZURE_STORAGE_CONNECTION_STRING", &text);
}

fn names_of(blobs: &[serde_json::Value]) -> Vec<&str> {
    blobs.iter().map(|blob| blob["name"].as_str().unwrap().split_once('/').unwrap().1).collect()
}

/// A world with so many blobs, so slow to send, that a credential is due for renewal meanwhile.
fn slow_import(world: World) -> (World, &'static str) {
    for number in 0..8 {
        world.write(&format!("src/{number}"), [number; 1000]);
    }
    world.ok("prepare src --drive drive --to BOX");
    (world, "import drive STORE --bwlimit 4000 --concurrency 1 -vv")
}

/// Puts a script on the path. `$n` counts its runs, and `calls` gets its arguments.
fn install(world: &mut World, name: &str, script: &str) {
    let script = format!("#!/bin/sh\necho \"$*\" >> calls; n=$(wc -l < calls)\n{script}\n");
    world.write(&format!("bin/{name}"), script);
    world.launcher.clear();
    world.shell(&format!("chmod +x bin/{name}; : > calls"));
    let path = format!("PATH={}:/usr/bin:/bin", world.path("bin").display());
    world.launcher = vec!["env".into(), path];
}

fn last_signer(proxy: &Proxy) -> String {
    proxy.passed().last().unwrap().header("authorization").unwrap().to_owned()
}
