//! Finds out the function of a list that does not name it, from some of its short files.

use manifest_io::{FileHash, HashKind};

use super::claims::Claims;
use crate::api::Fault;
use crate::fill::ExpectedHash;
use crate::run::Reporter;

pub(super) const LONGEST_SAMPLE: u64 = 1 << 20;
const MAX_SAMPLES: u32 = 16;

/// Those by which some file has had the list's hash.
pub(super) struct Functions(Vec<HashKind>);

/// `short_file` gives the bytes of a listed path.
pub(super) fn settle(
    reporter: &Reporter,
    claims: &Claims,
    short_file: impl Fn(&str) -> Option<Vec<u8>>,
) -> Result<Functions, Fault> {
    let (mut kinds, mut samples) = (Vec::new(), 0);
    if claims.has_guesses {
        claims.each(reporter, |path, claim| {
            let is_settled = claim.any_of.iter().any(|hash| kinds.contains(&hash.kind));
            if claim.is_guess
                && !is_settled
                && samples < MAX_SAMPLES
                && let Some(bytes) = short_file(path)
            {
                samples += 1;
                let is_its = |hash: &&FileHash| {
                    FileHash::of(hash.kind, &bytes[..]).is_ok_and(|it| it == **hash)
                };
                kinds.extend(claim.any_of.iter().find(is_its).map(|hash| hash.kind));
            }
            Ok(())
        })?;
    }
    Ok(Functions(kinds))
}

impl Functions {
    pub fn narrow(&self, expected: &mut ExpectedHash) {
        let is_known = |hash: &FileHash| self.0.contains(&hash.kind);
        if expected.is_guess && expected.any_of.iter().any(is_known) {
            expected.any_of.retain(is_known);
            expected.is_guess = false;
        }
    }
}
