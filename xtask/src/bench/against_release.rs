//! Every row beside the same row of the last release.
//!
//! A round runs a whole group with each binary, so each reads drives and stores of its own making.

use std::cell::RefCell;
use std::path::Path;

use anyhow::Result;

use super::measure::{Sample, median};
use super::rows::{Goal, Row};
use super::{Bench, Group};

impl Bench<'_> {
    pub fn against_release(&self, group: Group, release: &Path) -> Result<()> {
        let mut ours = Vec::new();
        let mut released = Vec::new();
        for round in 0..self.rounds {
            // The binaries take turns at going first.
            if round % 2 == 0 {
                ours.push(self.one_round(group, &self.binary)?);
                released.push(self.one_round(group, release)?);
            } else {
                released.push(self.one_round(group, release)?);
                ours.push(self.one_round(group, &self.binary)?);
            }
        }
        for (index, mut row) in ours[0].clone().into_iter().enumerate() {
            let median_of = |rounds: &[Vec<Row>], side: fn(&Row) -> Sample| {
                median(rounds.iter().map(|rows| side(&rows[index])).collect())
            };
            row.ours = median_of(&ours, |row| row.ours);
            if let Goal::Peer { sample, .. } = &mut row.goal {
                *sample = median_of(&ours, peer_of);
            }
            row.print(Some(median_of(&released, |row| row.ours)));
        }
        Ok(self.sh.remove_path("spent")?)
    }

    fn one_round(&self, group: Group, binary: &Path) -> Result<Vec<Row>> {
        let bench = Bench {
            binary: binary.to_owned(),
            rounds: 1,
            skips_peers: binary != self.binary,
            rows: RefCell::default(),
            ..*self
        };
        let rows = bench.run_group(group)?;
        // ext4 is slow to reuse the inodes of files just deleted, so small files stay for now.
        self.shell(
            "find out -size +16M -delete; mkdir -p spent; mv out $(mktemp -d -p spent); sync",
        )?;
        Ok(rows)
    }
}

fn peer_of(row: &Row) -> Sample {
    match row.goal {
        Goal::Peer { sample, .. } => sample,
        Goal::Memory { .. } => Sample::default(),
    }
}
