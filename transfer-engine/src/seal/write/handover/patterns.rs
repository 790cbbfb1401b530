//! What the history at a drive's top leaves out. Its patterns hold for all that lies under it.
//!
//! The checker of ASC matches them against absolute paths, so none can be tied to the top.

use std::collections::HashSet;

use manifest_io::companions::{DocumentKind, HandoverKind, MANIFEST, SIDE_FOLDER};

use crate::drive::read::USUAL_PATTERNS;
use crate::seal::write::subject::Subject;

/// What a system may add to a disk that is only plugged in.
const OF_SYSTEMS: [&str; 7] = [
    "$RECYCLE.BIN",
    ".Spotlight-V100",
    ".TemporaryItems",
    ".Trashes",
    ".fseventsd",
    "System Volume Information",
    "lost+found",
];

pub(super) fn of_every_drive(subject: &Subject) -> Vec<String> {
    let mut names = Vec::from(USUAL_PATTERNS);
    names.extend([MANIFEST, SIDE_FOLDER, ".drivelift"]);
    names.extend(DocumentKind::FOR_PEOPLE.map(DocumentKind::file_name));
    names.extend(HandoverKind::BAG_FILES.into_iter().filter(|_| subject.handover.bagit));
    names.extend(OF_SYSTEMS);
    let mut patterns = Vec::from_iter(names.into_iter().map(String::from));
    let manifest = subject.drive.manifest_path().strip_prefix(subject.drive.path()).ok();
    let manifest =
        manifest.map(|path| path.to_string_lossy().replace(std::path::MAIN_SEPARATOR, "/"));
    patterns.extend(manifest.filter(|path| path != MANIFEST).map(|path| exactly(&path)));
    patterns
}

/// The pattern for one path on the drive.
pub(super) fn exactly(path: &str) -> String {
    let mut pattern = String::from("**/");
    for character in path.chars() {
        if "*?[]{}\\".contains(character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}

/// What a pattern of the history at `top` is to the drive. `None` if that has it anyway.
pub(super) fn within(top: &str, pattern: &str) -> Option<String> {
    if USUAL_PATTERNS.contains(&pattern) || pattern.trim().is_empty() || pattern.starts_with('#') {
        return None;
    }
    let (sign, pattern) = pattern.strip_prefix('!').map_or(("", pattern), |rest| ("!", rest));
    let any_depth = if pattern.trim_end_matches('/').contains('/') { "" } else { "**/" };
    Some(format!("{sign}{}{any_depth}{}", exactly(top), pattern.trim_start_matches('/')))
}

/// Adds those that it lacks.
pub(super) fn add(patterns: &mut Vec<String>, more: impl IntoIterator<Item = String>) {
    let mut known = HashSet::<_>::from_iter(patterns.iter().cloned());
    patterns.extend(more.into_iter().filter(|pattern| known.insert(pattern.clone())));
}
