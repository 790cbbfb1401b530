//! Checks that a crate's modules form layers: each uses only modules that are listed before it.
//!
//! A use is any path that starts with `crate::`. Paths that would hide the module, such as
//! `crate::{a, b}` or a `super::` that reaches the crate's root, are refused.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

/// From the ground up. Modules in one row may not use each other.
type Layers = &'static [&'static [&'static str]];

const ENGINE: Layers = &[
    // Ground
    &["cause", "erasure", "hash", "mtime", "ranges", "sha256", "shell", "threads"],
    &["backend", "disk"],
    &["database"],
    &["conformance", "job", "named_blocks"],
    &["batcher"],
    &["journal"],
    // Pipeline, parity, run and drive
    &["pipeline"],
    &["parity"],
    &["run"],
    &["drive"],
    // The seal
    &["page", "sealed"],
    &["sealer"],
    // What two jobs share, and the jobs
    &["pack", "upload"],
    &["export", "import", "list", "prepare", "remove", "repair", "seal", "verify"],
];

const LOCAL_STORE: Layers = &[
    &["error", "escape", "locks", "names", "time"],
    &["catalog", "drafts", "folders", "scratch"],
    &["finder", "staging"],
    &["reader", "writer"],
    &["store"],
    &["commit", "listing", "read"],
    &["block_list", "put"],
    &["blocks", "in_place", "upload"],
];

pub fn check(workspace: &Path) -> Result<()> {
    let mut faults = check_crate(&workspace.join("transfer-engine/src"), ENGINE)?;
    faults.extend(check_crate(&workspace.join("backend-fs/src"), LOCAL_STORE)?);
    ensure!(
        faults.is_empty(),
        "the layers in xtask/src/layers.rs are broken:\n{}",
        faults.join("\n")
    );
    Ok(())
}

fn check_crate(source: &Path, layers: Layers) -> Result<Vec<String>> {
    let mut faults = Vec::new();
    for file in rust_files(source)? {
        let inside = file.strip_prefix(source)?;
        if inside != Path::new("lib.rs") {
            let found = check_file(inside, &fs::read_to_string(&file)?, layers);
            faults.extend(found.iter().map(|fault| format!("{}: {fault}", file.display())));
        }
    }
    Ok(faults)
}

/// `file` is relative to the crate's `src`.
fn check_file(file: &Path, text: &str, layers: Layers) -> Vec<String> {
    let layer_of = |module: &str| layers.iter().position(|layer| layer.contains(&module));
    let module_path = file.with_extension("");
    let segments: Vec<_> = module_path.iter().filter(|segment| *segment != "mod").collect();
    let module = segments[0].to_string_lossy();
    let Some(own_layer) = layer_of(&module) else {
        return vec![format!("{module} is in no layer")];
    };
    let path_to_root = "super::".repeat(segments.len());

    let mut faults = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        // Only unindented imports are checked for `super`, which means less in an inline module.
        if line.starts_with("use ") && line.contains(&path_to_root) {
            faults.push(format!("line {number}: write `crate::` to reach another module"));
        }
        let code = line.split("//").next().unwrap_or_default();
        for path in code.split("crate::").skip(1) {
            let used = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or("");
            match layer_of(used) {
                Some(layer) if layer < own_layer || used == module => {}
                Some(_) => faults.push(format!("line {number}: {module} may not use {used}")),
                None => faults.push(format!("line {number}: name a module after `crate::`")),
            }
        }
    }
    faults
}

fn rust_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(rust_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_uses_of_lower_layers_pass() {
        let faults = |file: &str, text: &str| {
            check_file(Path::new(file), text, &[&["low"], &["left", "right"]]).len()
        };
        assert_eq!(faults("left/a.rs", "use crate::low::A;\nuse super::B; // crate::right"), 0);
        assert_eq!(faults("low.rs", "fn a() { crate::left::b() }"), 1);
        assert_eq!(faults("left/mod.rs", "use crate::right::A;"), 1);
        assert_eq!(faults("left/mod.rs", "use super::right::A;"), 1);
        assert_eq!(faults("left/a.rs", "use crate::{low, right};\nuse crate::Exported;"), 2);
        assert_eq!(faults("new.rs", ""), 1);
    }
}
