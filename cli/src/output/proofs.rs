//! What a job's summary says of the hashes that came with its sources.

use transfer_engine::{Proof, ProofKind};

use super::wording::count;

/// More than this are for `--json`.
const NAMED: usize = 5;

pub(super) fn proof_lines(proofs: &[Proof]) -> Vec<String> {
    let line = |proof: &Proof| {
        let kind = match proof.kind {
            ProofKind::History => "ASC MHL history",
            ProofKind::Bag => "bag of",
            _ => "list",
        };
        format!("Proof: the {kind} {}, for {}.", proof.path, count(proof.files, "file"))
    };
    let mut lines = Vec::from_iter(proofs.iter().take(NAMED).map(line));
    if let Some(rest @ [_, ..]) = proofs.get(NAMED..) {
        let files = count(rest.iter().map(|proof| proof.files).sum(), "file");
        lines.push(format!("Proof: {} more, for {files}.", rest.len()));
    }
    lines
}
