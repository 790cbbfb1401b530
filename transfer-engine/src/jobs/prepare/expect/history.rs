//! Reads an ASC MHL history, or one media hash list of any version.

use std::io::Read;
use std::path::{Path, PathBuf};

use manifest_core::{Code, Problem};
use manifest_io::{FileHash, mhl};

use super::claims::{Claim, Claims, Folder, Rest};
use crate::api::{JobError, ProofKind};
use crate::base::disk::future_path;
use crate::drive::read::{Recorded, ignored_by};
use crate::run::Job;

/// Other things have a folder of that name too, such as the package of ASC's own tool.
pub(super) fn is_in(top: &Folder) -> bool {
    let names = top.names(mhl::FOLDER, |name| name == mhl::CHAIN || name.ends_with(".mhl"));
    names.is_ok_and(|names| !names.is_empty())
}

pub(super) fn path_in(top: &Folder) -> PathBuf {
    top.shown.join(mhl::FOLDER)
}

pub(super) fn read(job: &Job, top: &Folder) -> Result<Claims, JobError> {
    let open = |name: &str| top.open(&Path::new(mhl::FOLDER).join(name));
    let (folder, mut recorded, mut lists) = (path_in(top), Recorded::new()?, Vec::new());
    let links =
        mhl::read_chain(open(mhl::CHAIN)?).map_err(JobError::invalid(&folder.join(mhl::CHAIN)))?;
    for mhl::Link { name, c4 } in links {
        let shown = folder.join(&name);
        if FileHash::of(c4.kind, open(&name)?).map_err(JobError::io("read", &shown))? != c4 {
            let problem = Problem::new(Code::Hash, "it has changed since the chain was written");
            return Err(JobError::invalid(&shown)(problem));
        }
        recorded.add(&job.reporter, &shown, open(&name)?)?;
        lists.push(shown);
    }
    let rest = Rest::Unchecked(ignored_by(&recorded.patterns, &folder)?);
    claims_of(&recorded, &lists, Claims::new(folder, ProofKind::History, rest)?)
}

pub(super) fn read_one(job: &Job, path: &Path, input: impl Read) -> Result<Claims, JobError> {
    let mut recorded = Recorded::new()?;
    recorded.add(&job.reporter, path, input)?;
    // The paths of a generation start beside its folder.
    let real = future_path(path);
    let place = real.parent().filter(|folder| folder.ends_with(mhl::FOLDER)).unwrap_or(path);
    claims_of(
        &recorded,
        &[path.to_owned()],
        Claims::new(place.to_owned(), ProofKind::List, Rest::Unknown)?,
    )
}

/// `lists` has the path of each generation.
fn claims_of(
    recorded: &Recorded,
    lists: &[PathBuf],
    mut claims: Claims,
) -> Result<Claims, JobError> {
    recorded.each(&ignored_by(&recorded.patterns, &claims.path)?, |mut file| {
        let kind = file.fastest_kind();
        file.hashes.retain(|hash| Some(hash.kind) == kind);
        claims.add(file.path, &Claim::new(file.hashes, &lists[file.generation], file.line))
    })?;
    Ok(claims)
}
