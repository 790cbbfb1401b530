//! Imports to SeaweedFS, a real S3 server.

use std::time::Duration;

use anyhow::Result;

use super::Bench;
use super::measure::{median, warm};
use super::rows::{Target, print_row};
use crate::servers::{Server, s3_variables, url};

pub const KEY: &str = "bench";
/// A new server holds up the writes to a new bucket for about a quarter of a minute.
pub const WARM_UP: Duration = Duration::from_secs(17);

impl Bench<'_> {
    pub fn s3(&self) -> Result<()> {
        for (name, label) in [("large", "large"), ("small-10000", "10,000 small files")] {
            let source = self.workload(name)?;
            self.shell(&format!(
                "cp -rl {source} out/{name}; drivelift prepare -q --in-place --drive out/{name} --to bench --no-seal"
            ))?;
            let on_new_server = |bench: &Bench, script: &str| {
                bench.shell("rm -rf out/server; mkdir out/server")?;
                let folder = self.sh.current_dir().join("out/server");
                let server = Server::seaweedfs(self.tools, &folder, KEY, KEY)?;
                std::thread::sleep(WARM_UP);
                let settings = s3_settings(server.port);
                bench.shell(&format!("{settings} s5cmd mb s3://bucket; {}", warm(source)))?;
                bench.time(&format!("{settings} {script}"))
            };
            let (mut ours, mut s5cmd, mut rclone) = (Vec::new(), Vec::new(), Vec::new());
            for round in 0..self.rounds {
                let import = format!("drivelift import out/{source} s3://bucket");
                ours.push(self.paired(round, |bench| on_new_server(bench, &import))?);
                s5cmd.push(on_new_server(
                    self,
                    &format!("s5cmd cp '{source}/*' s3://bucket/bench/"),
                )?);
                rclone.push(on_new_server(self, &format!("rclone copy {source} s3:bucket/bench"))?);
            }
            let (work, ours) = (format!("`import` to SeaweedFS, {label}"), median(ours));
            print_row(&work, ours, "`s5cmd cp`", median(s5cmd), Target::Within(1.0));
            print_row(&work, ours, "`rclone copy`", median(rclone), Target::Within(1.0));
        }
        Ok(())
    }
}

/// Shell lines that point drivelift, s5cmd and rclone (as `s3:`) at a server.
pub fn s3_settings(port: u16) -> String {
    let variables = s3_variables(port, KEY, KEY).map(|(name, value)| format!("{name}={value}"));
    format!(
        "export {} RCLONE_CONFIG_S3_TYPE=s3 RCLONE_CONFIG_S3_PROVIDER=SeaweedFS \
         RCLONE_CONFIG_S3_ACCESS_KEY_ID={KEY} RCLONE_CONFIG_S3_SECRET_ACCESS_KEY={KEY} \
         RCLONE_CONFIG_S3_ENDPOINT={};",
        variables.join(" "),
        url(port)
    )
}
