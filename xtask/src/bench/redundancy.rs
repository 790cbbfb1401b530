//! Copies and the spare.

use anyhow::{Result, ensure};

use super::Bench;
use super::measure::{Sample, median};
use super::rows::Target::Within;
use super::rows::{print_memory_row, print_row};

const MODELLED_DISKS: [&str; 3] = ["source", "one", "two"];
const COLD: &str = "sync; echo 3 > /proc/sys/vm/drop_caches";

impl Bench<'_> {
    /// Several disks work at once, so these times are by the clock.
    pub fn redundancy_on_disks(&self) -> Result<()> {
        for (name, folder) in [("large", "large"), ("photos", "photos"), ("small", "disk-small")] {
            let source = self.workload(folder)?;
            let fill = format!("cp -r {source} source/mnt/files");
            let prepare = "drivelift prepare source/mnt/files --to bench --drive one/mnt/drive";
            let [one, two] = [prepare, &format!("{prepare} --copy two/mnt/drive")]
                .map(|script| self.on_modelled_disks(&fill, script));
            let work = format!("`prepare --copy`, {name}");
            print_row(&work, two?, "one copy", one?, Within(1.15));

            // The spare holds a drive already, so it is both read and written.
            let fill = format!(
                "rm -rf out/first out/shipment
                 ship='drivelift prepare -q {source} --shipment out/shipment'
                 $ship --to first --drive out/first --spare two/mnt/spare 2>&1
                 $ship --to second --drive one/mnt/drive --no-seal"
            );
            let [verify, fold] =
                ["verify one/mnt/drive", "seal one/mnt/drive --spare two/mnt/spare"]
                    .map(|command| self.on_modelled_disks(&fill, &format!("drivelift {command}")));
            print_row(&format!("`seal --spare`, {name}"), fold?, "`verify`", verify?, Within(2.2));
        }
        Ok(())
    }

    fn on_modelled_disks(&self, fill: &str, script: &str) -> Result<Sample> {
        let each = |action: &str| {
            let orders = MODELLED_DISKS.map(|disk| format!("$XTASK disk {disk} {action}"));
            self.shell(&orders.join("\n"))
        };
        let mut samples = Vec::new();
        for _ in 0..self.rounds {
            each("create ext4")?;
            let sample =
                self.shell(fill).and_then(|_| each("start")).and_then(|_| self.time(script));
            each("remove")?;
            samples.push(sample?);
        }
        Ok(median(samples))
    }

    /// Three sealed drives on this machine's own disk. Each command starts with nothing in the cache.
    pub fn spare(&self) -> Result<()> {
        ensure!(self.shell("command -v snapraid").is_ok(), "this group needs the package snapraid");
        for (name, folder) in [("large", "disk-large"), ("small", "small-10000")] {
            let source = self.workload(folder)?;
            self.shell(&format!(
                "rm -rf out/*; mkdir out/other
                 printf 'parity out/parity\\ncontent out/content\\ncontent out/other/content\\n' > out/0.conf
                 for n in 1 2 3; do
                     drivelift prepare -q {source} --to box$n --drive out/d$n --shipment out/shipment 2>&1
                     {{ cat out/$((n - 1)).conf; echo data d$n out/d$n/box$n; }} > out/$n.conf
                 done"
            ))?;
            self.folding(name)?;
            self.rebuilding(name, source)?;
            let fold = format!("rm -r out/spare; {}", fold("out/d2 out/d3 --memory 32MiB"));
            let work = format!("`seal --spare --memory 32MiB`, {name}");
            print_memory_row(&work, self.time(&fold)?, 96.0);
        }
        Ok(())
    }

    fn folding(&self, name: &str) -> Result<()> {
        let fresh = "rm -rf out/spare out/parity out/content out/other/content";
        let earlier =
            format!("{fresh}; {}; {}; {COLD}", fold("out/d1 out/d2"), snapraid(2, "sync"));
        let [ours, peer] = self.race(&earlier, [&fold("out/d3"), &snapraid(3, "sync")])?;
        let work = format!("`seal --spare` of the third drive, {name}");
        print_row(&work, ours, "`snapraid sync`", peer, Within(1.0));

        let all = [&fold("out/d1 out/d2 out/d3")[..], &snapraid(3, "sync")];
        let [ours, peer] = self.race(&format!("{fresh}; {COLD}"), all)?;
        let work = format!("`seal --spare` of all three at once, {name}");
        print_row(&work, ours, "`snapraid sync`", peer, Within(1.0));
        Ok(())
    }

    /// The peer's parity must be there.
    fn rebuilding(&self, name: &str, source: &str) -> Result<()> {
        self.shell(&fold("out/d1 out/d2 out/d3"))?;
        let lose = format!("mv out/d1 out/lost-{{n}}; mkdir -p out/d1/box1; {COLD}");
        let ours = "drivelift repair shipment out/spare out/d2 out/d3 --onto out/d1";
        let [ours, peer] = self.race(&lose, [ours, &(snapraid(3, "fix -d d1") + "; sync")])?;
        self.shell(&format!("diff -r {source} out/d1/box1"))?;
        print_row(&format!("`repair shipment`, {name}"), ours, "`snapraid fix`", peer, Within(1.0));
        Ok(())
    }
}

fn fold(arguments: &str) -> String {
    format!("drivelift seal -q {arguments} --spare out/spare 2> out/log")
}

/// Without the first flag, it would refuse several drives on one disk.
fn snapraid(drives: u32, command: &str) -> String {
    format!(
        "snapraid --test-skip-device --test-skip-self -q -c out/{drives}.conf {command} 2> out/log"
    )
}
