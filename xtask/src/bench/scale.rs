//! Ten times the files should take ten times as long, and no more memory.

use anyhow::Result;

use super::Bench;
use super::measure::{Sample, warm};
use super::rows::{Target, print_row};

const JOBS: [&str; 4] = ["prepare", "verify", "import", "export"];

impl Bench<'_> {
    pub fn scale(&self) -> Result<()> {
        let sources = [self.workload("files-100000")?, self.workload("files-1000000")?];
        let [few, many] = [self.alone().all_jobs(sources[0])?, self.all_jobs(sources[1])?];
        for (job, (few, many)) in JOBS.iter().zip(few.into_iter().zip(many)) {
            let peer = format!("100,000 files ({:.0} MiB)", few.peak_mib);
            print_row(&format!("`{job}`, 1,000,000 files"), many, &peer, few, Target::Within(12.0));
        }
        Ok(())
    }

    /// Each job's input is read just before, so that both sizes meet the same state of the cache.
    fn all_jobs(&self, source: &str) -> Result<Vec<Sample>> {
        let [drive, store, back] =
            ["drive", "store", "back"].map(|name| format!("out/{name}-{source}-$BUILD"));
        let jobs = [
            (source, format!("{source} --drive {drive} --to bench --no-seal")),
            (&drive, format!("--allow-cache {drive}")),
            (&drive, format!("{drive} {store}")),
            (&store, format!("{store} --drive {back} --no-seal")),
        ];
        let run = |(job, (input, arguments)): (&str, (&str, String))| {
            let measure = |bench: &Bench| {
                bench.shell(&warm(input))?;
                bench.time(&format!("drivelift {job} {arguments}"))
            };
            // The other jobs take minutes, and would each need room for a million more files.
            if job == "verify" { self.repeated(measure) } else { self.paired(0, measure) }
        };
        JOBS.into_iter().zip(jobs).map(run).collect()
    }
}
