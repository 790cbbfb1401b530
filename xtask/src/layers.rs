//! Checks the shape of the source: no modules use each other in a circle, and the engine's folders
//! use only those below them.
//!
//! A use between two files counts between the children of the module that holds them both. So no
//! folders form a circle either, and a file must not take from its own `mod.rs` if that uses it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

const CRATES: &[&str] = &[
    "manifest-core",
    "manifest-io",
    "transfer-engine",
    "backend-fs",
    "backend-object-store",
    "cli",
];
/// From the ground up. Folders in one row may not use each other.
const ENGINE: &[&[&str]] = &[
    &["base"],
    &["store"],
    &["api"],
    &["run"],
    &["drive"],
    &["seal"],
    &["shipment", "spare"],
    &["fill", "upload"],
    &["jobs"],
];

/// A module's path from the root of its crate.
type Module = Vec<String>;
/// Which child of a module uses which. The module's own file counts as the child `mod`.
type Uses = BTreeMap<Module, BTreeSet<(String, String)>>;

pub fn check(workspace: &Path) -> Result<()> {
    let mut faults = Vec::new();
    for name in CRATES {
        let mut files = BTreeMap::new();
        read_modules(&workspace.join(name).join("src"), &Module::new(), &mut files)?;
        let uses = uses_in(&files);
        let mut found = circles(&uses);
        if *name == "transfer-engine" {
            found.extend(upward_uses(&uses, ENGINE));
            found.extend(named_flags(&files));
        }
        faults.extend(found.iter().map(|fault| format!("{name}: {fault}")));
    }
    ensure!(faults.is_empty(), "the source is out of shape:\n{}", faults.join("\n"));
    Ok(())
}

/// Gives each module its code, without comments and tests.
fn read_modules(
    folder: &Path,
    module: &Module,
    files: &mut BTreeMap<Module, String>,
) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let is_own = matches!(name.as_str(), "mod" | "lib");
        let child =
            if is_own { module.clone() } else { [module.clone(), vec![name.clone()]].concat() };
        if path.is_dir() {
            read_modules(&path, &child, files)?;
        } else if name != "tests" && path.extension().is_some_and(|end| end == "rs") {
            let text = fs::read_to_string(&path)?;
            let code = text.lines().take_while(|line| *line != "mod tests {");
            files.insert(
                child,
                code.filter(|line| !line.trim_start().starts_with("//"))
                    .flat_map(|line| [line, " "])
                    .collect(),
            );
        }
    }
    Ok(())
}

fn uses_in(files: &BTreeMap<Module, String>) -> Uses {
    let mut uses = Uses::new();
    for (user, code) in files {
        for used in paths_in(code).iter().filter_map(|path| resolve(files, user, path)) {
            let shared = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
            let child =
                |module: &Module| module.get(shared).map_or("mod", String::as_str).to_owned();
            if used != *user {
                uses.entry(user[..shared].to_vec())
                    .or_default()
                    .insert((child(user), child(&used)));
            }
        }
    }
    uses
}

/// Every path with `::` in it. `a::{b, c}` gives `a::b` and `a::c`.
fn paths_in(code: &str) -> Vec<String> {
    let (mut paths, mut groups) = (Vec::new(), vec![String::new()]);
    for piece in code.split_inclusive(|c: char| !c.is_alphanumeric() && !"_:$".contains(c)) {
        let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric() && !"_:$".contains(c));
        let path = format!("{}{word}", groups.last().map_or("", String::as_str));
        if piece.ends_with('{') {
            groups.push(if word.ends_with("::") { path } else { String::new() });
            continue;
        }
        if path.contains("::") && !word.is_empty() {
            paths.push(path);
        }
        if piece.ends_with('}') {
            groups.pop();
        }
    }
    paths
}

/// The innermost module of the crate that a path leads into.
fn resolve(files: &BTreeMap<Module, String>, user: &Module, path: &str) -> Option<Module> {
    let mut module = user.clone();
    for (index, segment) in path.split("::").enumerate() {
        match segment {
            "crate" => module.clear(),
            "super" => _ = module.pop(),
            "self" => {}
            name => {
                module.push(name.to_owned());
                if !files.contains_key(&module) {
                    module.pop();
                    return (index > 0).then_some(module);
                }
            }
        }
    }
    Some(module)
}

fn circles(uses: &Uses) -> Vec<String> {
    let mut faults = Vec::new();
    for (module, edges) in uses {
        let mut edges = edges.clone();
        // What uses nothing, or is used by nothing, lies on no circle.
        loop {
            let before = edges.clone();
            edges.retain(|(user, used)| {
                before.iter().any(|(next, _)| next == used)
                    && before.iter().any(|(_, last)| last == user)
            });
            if edges.len() == before.len() {
                break;
            }
        }
        if !edges.is_empty() {
            let steps: Vec<_> =
                edges.iter().map(|(user, used)| format!("{user} > {used}")).collect();
            faults.push(format!("src/{} has a circle: {}", module.join("/"), steps.join(", ")));
        }
    }
    faults
}

fn upward_uses(uses: &Uses, layers: &[&[&str]]) -> Vec<String> {
    let layer_of = |folder: &str| layers.iter().position(|layer| layer.contains(&folder));
    let is_allowed = |(user, used): &&(String, String)| {
        user == "mod"
            || matches!((layer_of(user), layer_of(used)), (Some(user), Some(used)) if used < user)
    };
    let at_top = uses.get(&Module::new()).into_iter().flatten();
    let mut faults: Vec<_> = at_top
        .filter(|edge| !is_allowed(edge))
        .map(|(user, used)| format!("{user} may not use {used}"))
        .collect();
    let among_jobs = uses.get(&vec!["jobs".to_owned()]).into_iter().flatten();
    faults.extend(
        among_jobs
            .filter(|(user, _)| user != "mod")
            .map(|(user, used)| format!("the job {user} may not use the job {used}")),
    );
    faults
}

/// Only the command knows its flags.
fn named_flags(files: &BTreeMap<Module, String>) -> Vec<String> {
    let is_flag = |word: &str| {
        word.trim_start_matches(['"', '`'])
            .strip_prefix("--")
            .is_some_and(|name| name.starts_with(char::is_alphabetic))
    };
    let flag_in = |(module, code): (&Module, &String)| {
        Some(format!(
            "{} names the flag {}",
            module.join("/"),
            code.split(' ').find(|word| is_flag(word))?
        ))
    };
    files.iter().filter_map(flag_in).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uses(files: &[(&str, &str)]) -> Uses {
        let module = |path: &str| path.split_terminator('/').map(str::to_owned).collect();
        uses_in(&files.iter().map(|(path, code)| (module(path), code.to_string())).collect())
    }

    #[test]
    fn a_circle_is_found_however_its_paths_are_written() {
        let count = |in_a, in_b| {
            circles(&uses(&[("", ""), ("x", "pub use a::A;"), ("x/a", in_a), ("x/b", in_b)])).len()
        };
        assert_eq!(count("use super::b::B;", "use std::{a::A, io};"), 0);
        assert_eq!(count("use super::b::B;", "use crate::x::{a::{A}};"), 1);
        assert_eq!(count("fn f() { super::b::f() }", "use super::A;"), 1);
    }

    #[test]
    fn only_uses_of_lower_layers_pass() {
        let faults = |user, code| {
            let files = [("", ""), ("low", ""), ("left", ""), ("right", ""), (user, code)];
            upward_uses(&uses(&files), &[&["low"], &["left", "right"]]).len()
        };
        assert_eq!(faults("left/a", "use crate::low::A;"), 0);
        assert_eq!(faults("low", "use crate::{left::A, right::B};"), 2);
        assert_eq!(faults("left", "use super::right::A;"), 1);
        assert_eq!(faults("new", "use crate::low::A;"), 1);
    }
}
