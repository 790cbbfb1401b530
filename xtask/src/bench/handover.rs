//! Drives in the formats of other tools.

use anyhow::Result;

use super::Bench;
use super::measure::warm;
use super::rows::Target::{TimesFaster, Within};
use super::rows::print_row;

impl Bench<'_> {
    /// The peers hash their copy from the cache. `ascmhl` looks for updates, so it gets no network.
    pub fn handover(&self) -> Result<()> {
        for (name, folder) in [("large", "large"), ("10,000 small files", "small-10000")] {
            let source = self.workload(folder)?;
            let prepare =
                |flag| format!("drivelift prepare {source} --drive out/{{n}} --to bench {flag}");
            let copy_and = |tool| format!("cp -r {source} out/{{n}}; {tool} out/{{n}}; sync");
            let before = format!("find out -size +16M -delete; {}", warm(source));
            let scripts = [
                prepare(""),
                prepare("--mhl"),
                prepare("--bagit"),
                copy_and("unshare -n ascmhl create -h xxh64"),
                copy_and("python -m bagit --quiet --sha256"),
            ];
            let [plain, mhl, bag, ascmhl, bagit] =
                self.race(&before, scripts.each_ref().map(String::as_str))?;
            for (flag, ours, peer_name, peer) in [
                ("--mhl", mhl, "`cp`, `ascmhl create`", ascmhl),
                ("--bagit", bag, "`cp`, `bagit`", bagit),
            ] {
                let work = format!("`prepare {flag}`, {name}");
                print_row(&work, ours, "`prepare`", plain, Within(1.1));
                print_row(&work, ours, peer_name, peer, TimesFaster(2.0));
            }
        }
        Ok(())
    }
}
