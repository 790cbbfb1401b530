//! A million files on ten drives should need no more memory than on one.

use anyhow::{Result, ensure};

use super::Bench;
use super::measure::{Sample, warm};
use super::rows::{Target, print_memory_row, print_row};
use super::workloads;

const DRIVES: usize = 10;
const LIMIT_MIB: f64 = 320.0;

impl Bench<'_> {
    pub fn shipment(&self) -> Result<()> {
        let source = self.workload("files-1000000")?;
        self.shell(&warm(source))?;
        let prepare = |number: usize| {
            // Each drive needs more room for the lines of those before it.
            let size = 720 + 42 * (number - 1);
            format!(
                "drivelift prepare -q {source} --to bench --drive out/d{number} --drive-size {size}MB \
                 --shipment out/record 2> out/errors"
            )
        };
        let mut runs = Vec::new();
        for number in 1..DRIVES {
            runs.push(
                self.time(&format!("{} || grep -q 'drives are full' out/errors", prepare(number)))?,
            );
        }
        runs.push(self.time(&prepare(DRIVES))?);
        ensure!(
            self.shell("drivelift status out/record")?.contains("10 drives"),
            "they took fewer drives"
        );
        print_memory_row(
            "`prepare --shipment`, a million files on ten drives",
            in_all(&runs),
            LIMIT_MIB,
        );

        let out = self.sh.current_dir().join("out");
        let names = (0..1_000_000).map(|n| format!("bench/{:04}/file-{n:07}.jpg", n / 1000));
        workloads::manifest(&out.join("million"), names)?;
        let scripts = [
            "drivelift status out/record",
            "drivelift status out/d*",
            "drivelift validate out/million",
        ];
        let [by_file, by_drives, validate] = Bench { rounds: 3, ..*self }.race("sync", scripts)?;
        for (work, ours) in
            [("`status`, by their file", by_file), ("`status`, by all ten", by_drives)]
        {
            print_row(work, ours, "`validate`, a million blobs", validate, Target::Within(2.0));
        }
        for (work, arguments) in [
            ("`status --include`", "status out/record --include file-0500000.jpg"),
            ("`status --source`", &format!("status out/record --source {source}")),
            ("`import` of all ten", "import out/d* out/store --prune"),
            ("`verify --store` of all ten", "verify out/d* --store out/store"),
            ("`status --store`", "status out/d10 --store out/store"),
            (
                "`prepare` next month, with no change",
                &format!("prepare {source} --to bench --drive out/next --shipment out/record"),
            ),
        ] {
            print_memory_row(work, self.time(&format!("drivelift {arguments} -q"))?, LIMIT_MIB);
        }
        Ok(())
    }
}

/// Their times added up, and the highest peak.
fn in_all(runs: &[Sample]) -> Sample {
    let seconds = runs.iter().map(|run| run.seconds).sum();
    let peak_mib = runs.iter().map(|run| run.peak_mib).fold(0.0, f64::max);
    Sample { seconds, peak_mib, ..runs[0] }
}
