//! The readers and writers, through their public interface.

mod fuzz;
mod manifest_forms;
mod manifest_rules;
mod other_files;
mod round_trip;

use manifest_core::{Problem, Rules};
use manifest_io::{ManifestItem, ManifestReader};

const HASH: &str = "0CC175B9C0F1B6A831C399E269772661";

fn manifest(drive: &str) -> String {
    format!("<DriveManifest Version=\"2014-11-01\"><Drive>{drive}</Drive></DriveManifest>")
}

fn with_list(list: &str) -> String {
    manifest(&format!("<DriveId>D</DriveId><BlobList>{list}</BlobList>"))
}

fn blob(length: u64, rest: &str) -> String {
    let paths = "<BlobPath>box/a</BlobPath><FilePath>a</FilePath>";
    format!("<Blob>{paths}<Length>{length}</Length>{rest}</Blob>")
}

fn read(bytes: impl AsRef<[u8]>, rules: Rules) -> Vec<ManifestItem> {
    ManifestReader::new(bytes.as_ref(), rules).collect()
}

fn problems(bytes: impl AsRef<[u8]>, rules: Rules) -> Vec<Problem> {
    let problem = |item| match item {
        ManifestItem::Problem(problem) => Some(problem),
        _ => None,
    };
    read(bytes, rules).into_iter().filter_map(problem).collect()
}

#[track_caller]
fn assert_codes(bytes: impl AsRef<[u8]>, rules: Rules, expected: &[&str]) {
    let found = problems(bytes, rules);
    let codes: Vec<_> = found.iter().map(|problem| problem.code.as_str()).collect();
    assert_eq!(codes, expected, "{found:#?}");
}
