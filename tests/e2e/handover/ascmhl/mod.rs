//! ASC MHL. Its tools look for updates, so they run without a network.

mod reading;
mod writing;

use super::*;

fn create(world: &World, folder: &str, flags: &str) {
    with_tools(world, &format!("unshare -n ascmhl create {flags} {folder}"));
}

/// What `verify` and `verify -dh` exit with.
fn verdicts(world: &World, folder: &str) -> [i32; 2] {
    ["", "-dh"].map(|flag| {
        let (code, text) = ask(world, &format!("unshare -n ascmhl-debug verify {flag} {folder}"));
        println!("{text}");
        code
    })
}

fn generations(world: &World, top: &str) -> Vec<String> {
    let files = world.files(&format!("{top}/ascmhl")).into_iter();
    files
        .filter(|(name, _)| name.ends_with(".mhl"))
        .map(|(_, it)| String::from_utf8(it).unwrap())
        .collect()
}
