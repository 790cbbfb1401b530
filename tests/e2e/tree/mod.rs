//! Times, modes, links and folders, from a source to a store and back. `rsync` is the judge.
#![cfg(target_os = "linux")]

mod catalogue;
mod clouds;
mod links;
mod local;
mod privacy;

use crate::support::*;

/// Makes `src` in the current folder.
pub const AWKWARD_TREE: &str = r#"
    mkdir -p src/private/inner src/empty/deeper src/locked src/shared src/plain; cd src
    echo key > private/inner/key; echo run > run.sh; echo old > locked/old; : > plain/nothing
    head -c 5000000 /dev/urandom > long; echo twice > one; ln one plain/two; ln one private/three
    ln -s run.sh link; ln -s /no/such broken; ln -s private/inner folder; ln -s link chain
    ln -s '../é "x"' plain/odd
    chmod 600 private/inner/key; chmod 755 run.sh; chmod 444 locked/old; chmod 640 long
    touch -d '1969-07-20 20:17:40.123456789' locked/old; touch -d '2040-01-01' run.sh
    touch -h -d '2001-02-03 04:05:06.7' link private empty/deeper locked
    chmod 700 private; chmod 555 locked; chmod 1777 shared; chmod 750 .; cd ..
"#;

fn with_tree(world: World) -> World {
    world.shell(AWKWARD_TREE);
    world
}

/// What `rsync` would do to make the copy like the original.
fn differences(world: &World, flags: &str, original: &str, copy: &str) -> String {
    world.shell(&format!("rsync {flags} --modify-window=-1 --delete {original}/ {copy}/"))
}

#[track_caller]
fn assert_same_tree(world: &World, copy: &str) {
    assert_eq!(differences(world, "-naHci", "src", copy), "");
}

fn mode(world: &World, path: &str) -> String {
    world.shell(&format!("stat -c %a {path}")).trim().to_owned()
}

fn not_carried(output: &Output, kind: &str) -> u64 {
    output.summary()["not_carried"][kind].as_u64().unwrap()
}
