//! Every row beside the same row of the last release.
//!
//! A round runs a whole group with each binary, so each reads drives and stores of its own making.

use std::cell::RefCell;
use std::path::Path;

use anyhow::Result;

use super::measure::median;
use super::rows::{Recorded, Target, print_row};
use super::{Bench, Group};

/// No row may get more than a tenth slower.
const TARGET: Target = Target::Within(1.1);

impl Bench<'_> {
    pub fn against_release(&self, group: Group, release: &Path) -> Result<()> {
        let mut ours = Vec::new();
        let mut released = Vec::new();
        for round in 0..self.rounds {
            // The binaries take turns at going first.
            if round % 2 == 0 {
                ours.push(self.record_group(group, &self.binary)?);
                released.push(self.record_group(group, release)?);
            } else {
                released.push(self.record_group(group, release)?);
                ours.push(self.record_group(group, &self.binary)?);
            }
        }
        for (index, row) in ours[0].iter().enumerate() {
            let median_of = |rounds: &[Vec<Recorded>]| {
                median(rounds.iter().map(|rows| rows[index].sample).collect())
            };
            print_row(&row.work, median_of(&ours), "the release", median_of(&released), TARGET);
        }
        Ok(self.sh.remove_path("spent")?)
    }

    fn record_group(&self, group: Group, binary: &Path) -> Result<Vec<Recorded>> {
        let recorded = Some(RefCell::default());
        let bench = Bench { binary: binary.to_owned(), rounds: 1, recorded, ..*self };
        bench.run_group(group)?;
        // ext4 is slow to reuse the inodes of files just deleted, so small files stay for now.
        self.shell(
            "find out -size +16M -delete; mkdir -p spent; mv out $(mktemp -d -p spent); sync",
        )?;
        Ok(bench.recorded.unwrap_or_default().into_inner())
    }
}
