//! From a clean tree to a tagged commit, packaged crates and an archive.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use toml_edit::{DocumentMut, value};
use xshell::{Shell, cmd};

/// The published packages, each after those that it needs.
const PACKAGES: &[&str] = &[
    "drivelift-manifest-core",
    "drivelift-manifest-io",
    "drivelift-transfer-engine",
    "drivelift-backend-fs",
    "drivelift-backend-object-store",
    "drivelift",
];

#[derive(clap::Args)]
pub struct Options {
    /// Such as 0.2.0 or 1.0.0-rc.1
    version: String,
    /// Do all but commit and tag, and leave the tree as it was
    #[arg(long)]
    dry_run: bool,
    /// Upload the crates at the end
    #[arg(long, conflicts_with = "dry_run")]
    publish: bool,
    /// Leave out the lints and tests, for a commit that has passed them
    #[arg(long)]
    skip_checks: bool,
}

pub fn run(sh: &Shell, options: &Options) -> Result<()> {
    let (version, tag) = (&options.version, format!("v{}", options.version));
    ensure!(
        cmd!(sh, "git status --porcelain").read()?.is_empty(),
        "the tree has uncommitted changes; commit or stash them"
    );
    ensure!(cmd!(sh, "git tag --list {tag}").read()?.is_empty(), "the tag {tag} exists already");
    let current = current_version(sh)?;
    ensure!(numbers(version)? >= numbers(&current)?, "{version} is older than {current}");
    if !options.skip_checks {
        crate::checks::all(sh)?;
    }

    let built = build(sh, version);
    if built.is_err() || options.dry_run {
        cmd!(sh, "git checkout --quiet -- Cargo.toml Cargo.lock").run()?;
        return built.map(|()| println!("{version} is ready to release; nothing was committed."));
    }
    let message = format!("Release {version}");
    cmd!(sh, "git commit --quiet --all --allow-empty --message {message}").run()?;
    cmd!(sh, "git tag --annotate {tag} --message {message}").run()?;
    if options.publish {
        cmd!(sh, "cargo publish --locked").args(package_arguments()).run()?;
    }
    println!("Tagged {tag}. Push it with `git push --follow-tags`.");
    Ok(())
}

fn build(sh: &Shell, version: &str) -> Result<()> {
    sh.write_file("Cargo.toml", with_version(&sh.read_file("Cargo.toml")?, version)?)?;
    cmd!(sh, "cargo update --workspace --offline").run()?;
    // Building the command from the packages, below, verifies them all at once.
    cmd!(sh, "cargo package --locked --allow-dirty --no-verify").args(package_arguments()).run()?;
    try_packages(sh, version)?;
    crate::dist::run(sh, &crate::dist::Options::default())
}

fn package_arguments() -> impl Iterator<Item = &'static str> {
    PACKAGES.iter().flat_map(|package| ["--package", package])
}

/// Builds the command from the packaged crates alone, outside the checkout, and runs the main job.
fn try_packages(sh: &Shell, version: &str) -> Result<()> {
    let (target, scratch) = (crate::target_dir(sh), tempfile::tempdir()?);
    let mut patches = String::from("[patch.crates-io]\n");
    for package in PACKAGES {
        let file = std::fs::File::open(target.join(format!("package/{package}-{version}.crate")))?;
        let mut archive = tar::Archive::new(flate2::read::GzDecoder::new(file));
        // With the packages' fixed times, Cargo could take an earlier build for this one.
        archive.set_preserve_mtime(false);
        archive.unpack(scratch.path())?;
        if *package != "drivelift" {
            patches += &format!("{package} = {{ path = \"{package}-{version}\" }}\n");
        }
    }
    sh.write_file(scratch.path().join(".cargo/config.toml"), patches)?;
    let build = target.join("package-build");
    {
        let _inside = sh.push_dir(scratch.path().join(format!("drivelift-{version}")));
        cmd!(sh, "cargo build --target-dir {build}").run()?;
    }
    crate::demo::round_trip(
        sh,
        &build.join("debug/drivelift"),
        scratch.path(),
        Some(Path::new(&sh.current_dir().join("docs"))),
    )
}

pub fn current_version(sh: &Shell) -> Result<String> {
    let manifest: DocumentMut = sh.read_file("Cargo.toml")?.parse()?;
    Ok(manifest["workspace"]["package"]["version"]
        .as_str()
        .context("the workspace has no version")?
        .to_owned())
}

fn numbers(version: &str) -> Result<[u64; 3]> {
    let numbers: Option<Vec<u64>> = version
        .split('-')
        .next()
        .unwrap_or_default()
        .split('.')
        .map(|part| part.parse().ok())
        .collect();
    numbers
        .and_then(|numbers| numbers.try_into().ok())
        .with_context(|| format!("{version} is not a version like 0.2.0"))
}

/// Every crate takes its version from the workspace, and names its siblings there.
fn with_version(manifest: &str, version: &str) -> Result<String> {
    let mut manifest: DocumentMut = manifest.parse()?;
    manifest["workspace"]["package"]["version"] = value(version);
    let dependencies = manifest["workspace"]["dependencies"]
        .as_table_mut()
        .context("no workspace dependencies")?;
    for (_, sibling) in
        dependencies.iter_mut().filter(|(_, dependency)| dependency.get("path").is_some())
    {
        sibling["version"] = value(format!("={version}"));
    }
    Ok(manifest.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_is_set_for_the_workspace_and_each_sibling() {
        let manifest = with_version(include_str!("../../Cargo.toml"), "9.8.7").unwrap();
        assert_eq!(manifest.matches("\"=9.8.7\"").count(), PACKAGES.len() - 1);
        assert_eq!(manifest.matches("\"9.8.7\"").count(), 1);
    }

    #[test]
    fn a_dirty_tree_an_old_version_and_a_used_tag_are_refused() {
        let (sh, clone) = (Shell::new().unwrap(), tempfile::tempdir().unwrap());
        sh.change_dir(clone.path());
        sh.write_file("Cargo.toml", "[workspace.package]\nversion = \"1.0.0\"\n").unwrap();
        let refusal = |version: &str| {
            let options = Options {
                version: version.into(),
                dry_run: false,
                publish: false,
                skip_checks: true,
            };
            run(&sh, &options).unwrap_err().to_string()
        };
        cmd!(sh, "git init --quiet").run().unwrap();
        assert!(refusal("1.1.0").contains("uncommitted"));

        cmd!(sh, "git add .").run().unwrap();
        cmd!(sh, "git -c user.name=test -c user.email=test commit --quiet --message start")
            .run()
            .unwrap();
        cmd!(sh, "git tag v1.2.0").run().unwrap();
        assert!(refusal("0.9.0").contains("older") && refusal("1.2.0").contains("exists"));
        assert!(refusal("one").contains("not a version"));
    }
}
