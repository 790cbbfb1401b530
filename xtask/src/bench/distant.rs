//! Stores at the far end of a link.

use std::time::Duration;

use anyhow::Result;

use super::Bench;
use super::cloud::azure_settings;
use super::link::{Link, Quality};
use super::measure::Sample;
use super::rows::Target::Within;
use super::rows::{print_rate_row, print_row};
use super::s3::{KEY, WARM_UP, s3_settings};
use crate::servers::{ACCOUNT, Server};

const BLOBS: f64 = 3000.0;
const FAR: Quality = Quality { round_trip: Duration::from_millis(100), bits_per_second: None };
const NEARER: Quality = Quality { round_trip: Duration::from_millis(50), ..FAR };
const SLOW: Quality = Quality { bits_per_second: Some(2_000_000), ..FAR };

#[derive(Clone, Copy, PartialEq)]
enum Service {
    /// `drivelift serve` stands for it, since Azurite would itself be the limit.
    Azure,
    S3,
}

/// A server behind a link.
struct Remote<'a> {
    bench: &'a Bench<'a>,
    service: Service,
    link: Link,
    /// Shell lines that point all tools at it.
    settings: String,
}

impl Bench<'_> {
    pub fn distant(&self) -> Result<()> {
        let folder = self.sh.create_dir("out/server")?;
        for service in [Service::Azure, Service::S3] {
            let server = match service {
                Service::Azure => Server::drivelift(self.binary, &folder.join("store"))?,
                Service::S3 => Server::seaweedfs(self.tools, &folder, KEY, KEY)?,
            };
            if service == Service::S3 {
                std::thread::sleep(WARM_UP);
                self.shell(&format!("{} s5cmd mb s3://bucket", s3_settings(server.port)))?;
            }
            let remote = |quality| Remote::new(self, service, &server, quality);
            remote(FAR)?.small_blobs()?;
            remote(NEARER)?.long_blob()?;
            remote(SLOW)?.slow_link()?;
        }
        Ok(())
    }
}

impl<'a> Remote<'a> {
    fn new(
        bench: &'a Bench<'a>,
        service: Service,
        server: &Server,
        quality: Quality,
    ) -> Result<Self> {
        let link = Link::to(server.port, quality)?;
        let settings = match service {
            Service::Azure => format!(
                "{} STORE=azure://{ACCOUNT} REMOTE=az: URL='{}';",
                azure_settings(link.port),
                bench.container_url(link.port)?
            ),
            Service::S3 => {
                format!("{} STORE=s3://bucket REMOTE=s3:bucket/;", s3_settings(link.port))
            }
        };
        Ok(Self { bench, service, link, settings })
    }

    fn name(&self) -> &'static str {
        if self.service == Service::Azure { "Azure" } else { "S3" }
    }

    /// The median time, and the mean number of requests.
    fn time(&self, before: &str, script: &str) -> Result<(Sample, f64)> {
        self.link.take_requests();
        let [sample] = self.bench.race(before, [&format!("{} {script}", self.settings)])?;
        Ok((sample, self.link.take_requests() as f64 / f64::from(self.bench.rounds)))
    }

    /// Each run of it goes to a folder of its own, and the last one's stays as `out/drive`.
    fn time_import(&self, source: &str, to: &str) -> Result<(Sample, f64)> {
        let prepare = format!(
            "rm -rf out/drive; drivelift prepare {source} --drive out/drive --to bench/{to}-{{n}} --no-seal > /dev/null 2>&1"
        );
        self.time(&prepare, "drivelift import out/drive $STORE")
    }

    /// The folder in the container that `out/drive` went to.
    fn imported(&self) -> Result<String> {
        self.bench.shell("basename out/drive/bench/*")
    }

    /// The service's fastest tool, with its commands that upload `source` and download `folder`.
    fn own_tool(&self, source: &str, folder: &str) -> (&'static str, [String; 2]) {
        let azcopy = "$AZCOPY copy --recursive --skip-version-check --from-to";
        let url = |folder: &str| format!("\"${{URL%%\\?*}}/{folder}?${{URL#*\\?}}\"");
        match self.service {
            Service::Azure => (
                "AzCopy",
                [
                    format!("{azcopy} LocalBlob --put-md5 {source} {}", url("{n}")),
                    format!("{azcopy} BlobLocal {} out/{{n}}", url(folder)),
                ],
            ),
            Service::S3 => (
                "`s5cmd cp`",
                [
                    format!("s5cmd cp '{source}/*' s3://bucket/bench/{{n}}/"),
                    format!("s5cmd cp 's3://bucket/bench/{folder}/*' out/{{n}}/"),
                ],
            ),
        }
    }

    fn small_blobs(&self) -> Result<()> {
        let source = self.bench.workload("blobs-3000")?;
        let import = self.time_import(source, "small")?;
        let folder = self.imported()?;
        let export = self.time("sync", &export_of(&folder))?;
        let (tool, [upload, download]) = self.own_tool(source, &folder);
        let rclone_up = format!("rclone copy {source} ${{REMOTE}}bench/{{n}}");
        let rclone_down = format!("rclone copy ${{REMOTE}}bench/{folder} out/{{n}}");
        for (job, (ours, requests), rclone, other) in
            [("import", import, rclone_up, upload), ("export", export, rclone_down, download)]
        {
            let work = format!("`{job}`, {}, 3,000 blobs at 100 ms", self.name());
            let per_round_trip = BLOBS * FAR.round_trip.as_secs_f64() / ours.seconds;
            print_rate_row(&work, ours, per_round_trip, requests / BLOBS, 100.0);
            let many = format!("{rclone} --transfers 64");
            print_row(
                &work,
                ours,
                "`rclone --transfers 64`",
                self.time("sync", &many)?.0,
                Within(1.0),
            );
            print_row(&work, ours, tool, self.time("sync", &other)?.0, Within(1.0));
            // It takes minutes, and only waits.
            let [rclone] = Bench { rounds: 1, ..*self.bench }
                .race("sync", [&format!("{} {rclone}", self.settings)])?;
            print_row(&work, ours, "`rclone copy`", rclone, Within(1.0));
        }
        Ok(())
    }

    fn long_blob(&self) -> Result<()> {
        let source = self.bench.workload("one-blob")?;
        self.time_import(source, "long")?;
        let folder = self.imported()?;
        let before = "find out/[0-9]* -size +16M -delete; sync";
        let (ours, _) = self.time(before, &export_of(&folder))?;
        let (tool, [_, download]) = self.own_tool(source, &folder);
        let rclone = format!("rclone copy ${{REMOTE}}bench/{folder} out/{{n}}");
        let work = format!("`export`, {}, 256 MiB at 50 ms", self.name());
        for (name, script) in [("`rclone copy`", rclone), (tool, download)] {
            let (peer, _) = self.time(before, &format!("{script}; sync"))?;
            print_row(&work, ours, name, peer, Within(1.0));
        }
        Ok(())
    }

    fn slow_link(&self) -> Result<()> {
        let source = self.bench.workload("small-300")?;
        let import = self.time_import(source, "slow")?;
        let export = self.time("sync", &format!("{} --retries 0", export_of(&self.imported()?)))?;
        let bytes: f64 = self.bench.shell(&format!("cat {source}/*/* | wc -c"))?.trim().parse()?;
        let seconds = 8.0 * bytes / SLOW.bits_per_second.unwrap_or(1) as f64;
        let least = Sample { seconds, cpu_seconds: 0.0, peak_mib: 0.0, slowdown: None };
        for (job, (ours, _)) in [("import", import), ("export", export)] {
            let work = format!("`{job}`, {}, 300 small files at 2 Mbit/s", self.name());
            print_row(&work, ours, "the bytes alone", least, Within(1.15));
        }
        Ok(())
    }
}

fn export_of(folder: &str) -> String {
    format!("drivelift export $STORE bench/{folder}/ --drive out/{{n}} --no-seal")
}
