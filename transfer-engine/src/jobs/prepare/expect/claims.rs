//! What a proof says, whatever its format.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use ignore::gitignore::Gitignore;
use manifest_io::{FileHash, bagit};
use serde::{Deserialize, Serialize};

use crate::api::{Fault, JobError, ProofKind};
use crate::base::records;
use crate::jobs::prepare::lists::{ListedPath, PathList};
use crate::jobs::prepare::open_source::OpenSource;
use crate::run::Reporter;

pub(super) struct Claims {
    /// It lies in the folder where the paths most likely start.
    pub path: PathBuf,
    pub kind: ProofKind,
    pub paths: PathList,
    pub rest: Rest,
    pub is_signed: bool,
    pub has_guesses: bool,
}

/// What it says of one file.
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    /// It is empty if the file only has to exist.
    pub any_of: Vec<FileHash>,
    pub is_guess: bool,
    pub place: String,
}

/// What a proof says of the files in its folder that it does not list.
pub(super) enum Rest {
    Unknown,
    /// They are newer than it, unless they match these patterns.
    Unchecked(Gitignore),
    Forbidden,
}

impl Claims {
    pub fn new(path: PathBuf, kind: ProofKind, rest: Rest) -> Result<Self, JobError> {
        Ok(Self { path, kind, paths: PathList::new()?, rest, is_signed: false, has_guesses: false })
    }

    pub fn shown(&self) -> String {
        self.path.display().to_string()
    }

    /// The claims of one file must follow each other.
    pub fn add(&mut self, path: String, claim: &Claim) -> Result<(), Fault> {
        self.has_guesses |= claim.is_guess;
        let hash = records::encode(claim).map_err(|_| Fault::lost_work())?;
        self.paths.add(ListedPath { line: 0, text: path, hash })
    }

    pub fn each(
        &self,
        reporter: &Reporter,
        mut visit: impl FnMut(&str, Claim) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.paths.for_each(reporter, |ListedPath { text, hash, .. }| {
            visit(&text, records::decode(&hash).ok_or_else(Fault::lost_work)?)
        })
    }
}

impl Claim {
    pub fn new(any_of: Vec<FileHash>, list: &Path, line: u64) -> Self {
        Self { any_of, is_guess: false, place: format!("line {line} of {}", list.display()) }
    }
}

impl Rest {
    /// The folder that it is about, from where the paths start.
    pub fn folder(&self) -> Option<&'static str> {
        match self {
            Self::Unknown => None,
            Self::Unchecked(_) => Some("."),
            Self::Forbidden => Some(bagit::PAYLOAD),
        }
    }
}

/// The top of a history or of a bag.
pub(super) struct Folder<'a> {
    pub shown: PathBuf,
    /// Its source and its path there, unless the user has named it.
    within: Option<(&'a OpenSource, PathBuf)>,
}

impl<'a> Folder<'a> {
    pub fn named(path: &Path) -> Self {
        Self { shown: path.to_owned(), within: None }
    }

    pub fn in_source(source: &'a OpenSource, folder: &Path) -> Self {
        Self {
            shown: source.path_of(folder).components().collect(),
            within: Some((source, folder.to_owned())),
        }
    }

    pub fn open(&self, path: &Path) -> Result<File, JobError> {
        let open = || match &self.within {
            Some((source, folder)) => {
                let (tree, inside) = source.locate(&folder.join(path))?;
                tree.file(&inside)
            }
            None => File::open(self.shown.join(path)),
        };
        open().map_err(JobError::io("read", &self.shown.join(path)))
    }

    /// The names in one of its folders, in order, of those that `is_wanted` picks.
    pub fn names(&self, folder: &str, is_wanted: impl Fn(&str) -> bool) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in self.shown.join(folder).read_dir()? {
            names.extend(entry?.file_name().into_string().ok().filter(|name| is_wanted(name)));
        }
        names.sort();
        Ok(names)
    }
}
