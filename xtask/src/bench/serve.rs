//! The serve endpoint under other people's clients.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::cloud::azure_settings;
use super::measure::{Sample, warm};
use super::rows::{Target, print_memory_row, print_row};
use super::{Bench, workloads};
use crate::servers::Server;

impl Bench<'_> {
    pub fn serve(&self) -> Result<()> {
        let source = self.workload("large")?;
        let upload = |server: &Server| {
            self.shell(&warm(source))?;
            Ok(format!("{} rclone copy {source} az:bench", azure_settings(server.port)))
        };
        let ours = Sample {
            peak_mib: 0.0,
            ..self.on_new_servers(|bench| bench.own_server("out/server"), upload)?
        };
        let azurite = self.alone().on_new_servers(|_| self.azurite(), upload)?;
        print_row(
            "`rclone copy` to `serve`, large",
            ours,
            "to Azurite",
            azurite,
            Target::TimesFaster(2.0),
        );

        self.shell(&format!("mkdir out/parts; split -b 32M {source}/0.bin out/parts/"))?;
        let crowded = self.repeated(|bench| bench.many_clients())?;
        print_memory_row("`serve`, 64 rclones send 64 MiB each, none lost", crowded, 512.0);

        let [few, many] = [self.alone().listing(10_000)?, self.listing(100_000)?];
        print_row(
            "A page of 1,000 from a folder of 100,000 blobs",
            many,
            "of 10,000",
            few,
            Target::Within(1.5),
        );
        Ok(())
    }

    fn own_server(&self, store: &str) -> Result<Server> {
        Server::drivelift(self.binary, &self.sh.current_dir().join(store))
    }

    fn many_clients(&self) -> Result<Sample> {
        self.shell("rm -rf out/crowded; sync")?;
        let server = self.own_server("out/crowded")?;
        let settings = azure_settings(server.port);
        self.shell(&format!("{settings} rclone mkdir az:bench"))?;
        let clients =
            "seq 64 | xargs -P 64 -I N rclone copy --include 'a[a-b]' out/parts az:bench/N";
        let sample = self.time(&format!("{settings} {clients}"))?;
        self.shell("for n in $(seq 64); do for part in aa ab; do cmp out/parts/$part out/crowded/bench/$n/$part; done; done")?;
        Ok(Sample { peak_mib: server.peak_memory()?, ..sample })
    }

    fn listing(&self, blobs: usize) -> Result<Sample> {
        let (source, store) = (format!("out/flat-{blobs}"), format!("out/listed-{blobs}"));
        workloads::files(
            &self.sh.current_dir().join(&source),
            blobs,
            blobs,
            1 << 10,
            &mut fastrand::Rng::with_seed(1),
        )?;
        self.shell(&format!("drivelift prepare -q --in-place --drive {source} --to bench --no-seal; drivelift import -q {source} {store}"))?;
        self.repeated(|bench| bench.listing_page(&store, blobs))
    }

    /// The mean time of a page over a whole listing, the first reading of the folder included.
    fn listing_page(&self, store: &str, blobs: usize) -> Result<Sample> {
        let server = self.own_server(store)?;
        let url = self.container_url(server.port)?.replace(&crate::servers::url(server.port), "");

        let (start, mut marker, mut pages) = (Instant::now(), String::new(), 0);
        while pages == 0 || !marker.is_empty() {
            let (mut connection, mut reply) =
                (TcpStream::connect(("127.0.0.1", server.port))?, String::new());
            let request = format!(
                "GET {url}&restype=container&comp=list&maxresults=1000&marker={marker} HTTP/1.0\r\n\r\n"
            );
            connection.write_all(request.as_bytes())?;
            connection.read_to_string(&mut reply)?;
            let next = reply.rsplit_once("<NextMarker>").and_then(|(_, rest)| rest.split_once('<'));
            (marker, pages) = (next.context("the listing failed")?.0.to_owned(), pages + 1);
        }
        ensure!(pages == blobs / 1000, "{blobs} blobs came in {pages} pages");
        Ok(Sample {
            seconds: start.elapsed().as_secs_f64() / pages as f64,
            cpu_seconds: 0.0,
            peak_mib: server.peak_memory()?,
            slowdown: None,
        })
    }
}
