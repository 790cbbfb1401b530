//! What the real services do and their emulators do not, as their documents describe it.

mod azure;
mod conditions;
mod extensions;
mod failures;
mod folders;
mod own_blobs;
mod s3;
mod sign_in;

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
