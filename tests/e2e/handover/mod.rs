//! The formats of other tools, held to those tools themselves.

mod ascmhl;
mod bags;
mod lists;
mod order;

use crate::support::*;

/// Files of every shape in `folder`.
fn write_tree(world: &World, folder: &str) {
    world.write(&format!("{folder}/Clips/long.mov"), random_bytes(1, 9 * MIB + 5));
    world.write(&format!("{folder}/Clips/a & b's.mov"), "short");
    world.write(&format!("{folder}/caf\u{e9}, [1].txt"), "text");
    world.write(&format!("{folder}/empty"), "");
}

/// Runs a script with Python's programs on its path.
#[track_caller]
fn with_tools(world: &World, script: &str) -> String {
    world.shell(&format!("export LC_ALL=C.UTF-8 PATH={}:$PATH\n{script}", setting("PYTHON_BIN")))
}

/// The exit status of a command of a checker, and what it has printed.
fn ask(world: &World, command: &str) -> (i32, String) {
    let output = with_tools(world, &format!("set +e; {command} 2>&1; echo $?"));
    let (text, code) = output.trim_end().rsplit_once('\n').unwrap_or(("", output.trim_end()));
    (code.parse().unwrap(), text.to_owned())
}

fn is_valid_bag(world: &World, folder: &str) -> bool {
    ask(world, &format!("python -m bagit --validate --quiet {folder}")).0 == 0
}

/// The kind of each proof that a job has used, and its number of files.
fn proofs(run: &Output) -> Vec<(String, u64)> {
    let proofs = run.summary()["proofs"].as_array().cloned().unwrap_or_default();
    proofs
        .iter()
        .map(|it| (it["kind"].as_str().unwrap().into(), it["files"].as_u64().unwrap()))
        .collect()
}
