//! The kind of job that a command runs, with the commands that may follow it.
//!
//! Those have the user's own paths, so that they can be pasted.

use std::path::{Path, PathBuf};

use crate::args::{CloudArgs, ImportArgs, ManifestArg, VerifyArgs};
use crate::shell::quoted;

pub enum Task {
    Prepare,
    ListInPlace,
    Export,
    Remove,
    Seal,
    List,
    Status {
        has_store: bool,
        has_source: bool,
    },
    /// `drives` has the words that name each drive.
    VerifyDrives {
        drives: Vec<String>,
    },
    /// `import` is the command that sends the drives to the store.
    VerifyStore {
        import: String,
    },
    /// `verify` is the command that reads the store's copy back.
    Import {
        drives: Vec<String>,
        verify: String,
    },
    RepairDrive {
        is_by_log: bool,
    },
    RepairImport,
    RepairShipment,
}

impl Task {
    pub fn verify(args: &VerifyArgs) -> Self {
        let Some(store) = &args.store else {
            return Self::VerifyDrives { drives: drive_words(&args.drives, &args.manifest) };
        };
        let mut words = vec!["drivelift import".to_owned()];
        words.extend(args.drives.iter().map(|drive| drive_with_data(drive)));
        words.push(quoted(store));
        words.extend(options(&args.manifest, args.proof.trust.as_deref(), &args.link.cloud));
        words.extend(args.owners.then(|| "--owners".to_owned()));
        Self::VerifyStore { import: words.join(" ") }
    }

    pub fn import(args: &ImportArgs) -> Self {
        let mut words = vec!["drivelift verify".to_owned()];
        words.extend(args.drives.iter().map(quoted));
        words.push(format!("--store {}", quoted(&args.store)));
        if let (Some(log), [_]) = (&args.log, &args.drives[..]) {
            words.push(format!("--log {}", quoted(log)));
        }
        words.extend(options(&args.manifest, args.proof.trust.as_deref(), &args.link.cloud));
        words.extend(args.owners.then(|| "--owners".to_owned()));
        Self::Import { drives: drive_words(&args.drives, &args.manifest), verify: words.join(" ") }
    }

    pub fn only_lists_versions(&self) -> bool {
        matches!(self, Self::Status { has_store: false, has_source: false })
    }
}

/// A manifest that was kept by itself has no data beside it, so the user must name its drive.
fn drive_with_data(path: &Path) -> String {
    let is_on_its_drive = path.is_dir() || path.with_file_name("DriveManifest.files").is_dir();
    if is_on_its_drive { quoted(path) } else { "DRIVE".to_owned() }
}

fn drive_words(drives: &[PathBuf], manifest: &ManifestArg) -> Vec<String> {
    let words = |drive| match &manifest.manifest {
        Some(manifest) => format!("{} --manifest {}", quoted(drive), quoted(manifest)),
        None => quoted(drive),
    };
    drives.iter().map(words).collect()
}

/// The options that `import` and `verify` must share, to mean the same drives and store.
fn options(manifest: &ManifestArg, trust: Option<&Path>, cloud: &CloudArgs) -> Vec<String> {
    let mut words = Vec::new();
    let container = cloud.container.as_ref().map(|name| Path::new(name.as_str()));
    for (flag, value) in [
        ("--manifest", manifest.manifest.as_deref()),
        ("--trust", trust),
        ("--container", container),
    ] {
        words.extend(value.map(|value| format!("{flag} {}", quoted(value))));
    }
    for (flag, is_given) in [
        ("--instance-credentials", cloud.instance_credentials),
        ("--requester-pays", cloud.requester_pays),
    ] {
        if is_given {
            words.push(flag.to_owned());
        }
    }
    words
}
