//! Imports to Azurite, which is itself the limit.

use anyhow::Result;

use super::Bench;
use super::measure::{Sample, warm};
use super::rows::{Target, print_row};
use crate::servers::{ACCOUNT, KEY, Server, blob_endpoint};

/// Shell lines that point drivelift and rclone (as `az:`) at a server.
pub fn azure_settings(port: u16) -> String {
    let endpoint = blob_endpoint(port);
    format!(
        "export AZURE_STORAGE_CONNECTION_STRING='AccountName={ACCOUNT};AccountKey={KEY};BlobEndpoint={endpoint}' \
         RCLONE_CONFIG_AZ_TYPE=azureblob RCLONE_CONFIG_AZ_ACCOUNT={ACCOUNT} RCLONE_CONFIG_AZ_KEY={KEY} \
         RCLONE_CONFIG_AZ_ENDPOINT={endpoint};"
    )
}

impl Bench<'_> {
    pub fn cloud(&self) -> Result<()> {
        for (name, label) in [("large", "large"), ("small-2000", "2,000 small files")] {
            let source = self.workload(name)?;
            self.shell(&format!("cp -rl {source} out/{name}; drivelift prepare -q --in-place --drive out/{name} --to bench --no-seal"))?;
            self.to_azurite(source, label)?;
        }
        Ok(())
    }

    /// The median of runs that each meet a new, empty server. `script` sets it up and says what to time.
    pub fn on_new_servers(
        &self,
        start: impl Fn(&Bench) -> Result<Server>,
        script: impl Fn(&Server) -> Result<String>,
    ) -> Result<Sample> {
        self.repeated(|bench| {
            bench.shell("rm -rf out/server; mkdir out/server; sync")?;
            let server = start(bench)?;
            bench.time(&script(&server)?)
        })
    }

    pub fn azurite(&self) -> Result<Server> {
        Server::azurite(self.tools, &self.sh.current_dir().join("out/server"))
    }

    /// Creates the container `bench`, and returns its URL with a SAS.
    pub fn container_url(&self, port: u16) -> Result<String> {
        let sas = self.shell(&format!(
            "{} rclone mkdir az:bench; python -c \"from azure.storage.blob import generate_container_sas as sas; \
             print(sas('{ACCOUNT}', 'bench', '{KEY}', permission='racwdl', expiry='2999-01-01T00:00:00Z'))\"",
            azure_settings(port)
        ))?;
        Ok(format!("{}/bench?{sas}", blob_endpoint(port)))
    }

    fn to_azurite(&self, source: &str, label: &str) -> Result<()> {
        let time = |bench: &Bench, script: &str| {
            let script = |server: &Server| {
                self.shell(&warm(source))?;
                Ok(format!(
                    "{} URL='{}'; {script}",
                    azure_settings(server.port),
                    self.container_url(server.port)?
                ))
            };
            bench.on_new_servers(|_| self.azurite(), script)
        };
        let ours = time(self, &format!("drivelift import out/{source} azure://{ACCOUNT}"))?;
        let rclone = time(&self.alone(), &format!("rclone copy {source} az:bench"))?;
        let azcopy = time(
            &self.alone(),
            &format!(
                "$AZCOPY copy {source} \"$URL\" --recursive --put-md5 --from-to LocalBlob --skip-version-check"
            ),
        )?;
        let work = format!("`import` to Azurite, {label}");
        print_row(&work, ours, "`rclone copy`", rclone, Target::Within(1.0));
        print_row(&work, ours, "AzCopy", azcopy, Target::Within(1.0));
        if source == "large" {
            print_row(
                &format!("{work}, CPU time"),
                ours.by_cpu_time(),
                "`rclone copy`",
                rclone.by_cpu_time(),
                Target::Within(1.0 / 3.0),
            );
        }
        Ok(())
    }
}
