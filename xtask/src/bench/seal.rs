//! Sealing a drive.

use anyhow::Result;

use super::Bench;
use super::measure::warm;
use super::rows::{Target, print_memory_row, print_row};

impl Bench<'_> {
    /// The peer finds the files in the cache, while `seal` reads them from the disk, as it must.
    pub fn sealing(&self) -> Result<()> {
        let par2 = self.tools.par2(self.sh)?;
        // It refuses more files than its default of 2,000 blocks, and is fastest with one for each.
        for (name, label, flags, goal) in
            [("large", "large", "", 4.0), ("small-10000", "10,000 small files", "-s32768", 5.0)]
        {
            let source = self.workload(name)?;
            let fresh = format!(
                "cp -rl {source} out/{{n}}; {}
                 drivelift prepare -q --in-place --drive out/{{n}} --to bench --no-seal",
                warm(source)
            );
            let peer = format!(
                "cd out/{{n}}; {} create -q -q -r3 {flags} -R parity.par2 .",
                par2.display()
            );
            let [ours, peer] = self.race(&fresh, ["drivelift seal out/{n}", &peer])?;
            print_row(
                &format!("`seal`, {label}"),
                ours,
                "`par2 -r3`",
                peer,
                Target::TimesFaster(goal),
            );
        }
        let source = self.workload("large")?;
        self.shell(&format!(
            "cp -rl {source} out/drive; drivelift prepare -q --in-place --drive out/drive --to bench --no-seal"
        ))?;
        let sample = self.time("drivelift seal out/drive --memory 32MiB")?;
        print_memory_row("`seal --memory 32MiB`, large", sample, 96.0);
        self.shell("rm -r out/drive")?;
        Ok(())
    }

    pub fn sealing_at_scale(&self) -> Result<()> {
        let source = self.workload("files-1000000")?;
        self.shell(&format!(
            "cp -rl {source} out/drive; drivelift prepare -q --in-place --drive out/drive --to bench --no-seal"
        ))?;
        print_memory_row("`seal`, 1,000,000 files", self.time("drivelift seal out/drive")?, 320.0);
        self.shell("test $(wc -c < out/drive/DriveReport.html) -lt 100000")?;
        self.shell("find out/drive -mindepth 2 -type f ! -path '*/.*' ! -path '*/Drive*' | head -5 | xargs rm")?;
        let healed = self.time("drivelift repair drive out/drive")?;
        print_memory_row("`repair drive`, five of them deleted", healed, 320.0);
        Ok(())
    }
}
