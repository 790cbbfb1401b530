//! Servers on loopback, which end when they are dropped.

use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use xshell::{Shell, cmd};

use crate::tools::Tools;

pub const ACCOUNT: &str = "myaccount";
/// "a key for loopback only", in Base64.
pub const KEY: &str = "YSBrZXkgZm9yIGxvb3BiYWNrIG9ubHk=";
const START_LIMIT: Duration = Duration::from_secs(120);

/// moto takes three requests unsigned, and these make a user whose signatures it then checks.
const CREATE_USER: &str = r#"
import boto3, json, sys
iam = boto3.client("iam", endpoint_url=sys.argv[1], region_name="us-east-1",
                   aws_access_key_id="setup", aws_secret_access_key="setup")
policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "*", "Resource": "*"}]}
iam.create_user(UserName="tests")
iam.put_user_policy(UserName="tests", PolicyName="all", PolicyDocument=json.dumps(policy))
key = iam.create_access_key(UserName="tests")["AccessKey"]
print(key["AccessKeyId"], key["SecretAccessKey"])
"#;

pub struct Server {
    child: Child,
    pub port: u16,
    /// A process that it needs, and that ends after it.
    _behind: Option<Box<Server>>,
}

impl Server {
    pub fn azurite(tools: &Tools, folder: &Path) -> Result<Self> {
        let mut command = Command::new(tools.azurite());
        command.env("AZURITE_ACCOUNTS", format!("{ACCOUNT}:{KEY}")).arg("--location").arg(folder);
        command.args([
            "--disableTelemetry",
            "--skipApiVersionCheck",
            "--silent",
            "--blobHost",
            "127.0.0.1",
        ]);
        Self::start(command, |port| ["--blobPort".into(), port.to_string()])
    }

    /// A moto that checks no signatures.
    pub fn moto(tools: &Tools) -> Result<Self> {
        Self::moto_with(tools, &[])
    }

    /// A moto that checks signatures, with the id and the secret of its one key.
    pub fn strict_moto(sh: &Shell, tools: &Tools) -> Result<(Self, String, String)> {
        let server = Self::moto_with(tools, &[("INITIAL_NO_AUTH_ACTION_COUNT", "3")])?;
        let (python, url) = (tools.python_bin().join("python"), url(server.port));
        let key = cmd!(sh, "{python} -c {CREATE_USER} {url}")
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .read()?;
        let (id, secret) = key.split_once(' ').context("moto made no key")?;
        Ok((server, id.to_owned(), secret.to_owned()))
    }

    fn moto_with(tools: &Tools, variables: &[(&str, &str)]) -> Result<Self> {
        let mut command = Command::new(tools.python_bin().join("moto_server"));
        command
            .envs(variables.iter().copied())
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .args(["-H", "127.0.0.1"]);
        Self::start(command, |port| ["-p".into(), port.to_string()])
    }

    /// SeaweedFS with one key, once it stores what it is sent.
    pub fn seaweedfs(tools: &Tools, folder: &Path, key_id: &str, secret: &str) -> Result<Self> {
        let identity = format!(
            r#"{{"identities": [{{"name": "tests", "actions": ["Admin", "Read", "Write", "List"],
                "credentials": [{{"accessKey": "{key_id}", "secretKey": "{secret}"}}]}}]}}"#
        );
        std::fs::write(folder.join("s3.json"), identity)?;
        let bin = tools.conda_bin().context("SeaweedFS needs micromamba")?;
        let weed = |part| {
            let mut command = Command::new(bin.join("weed"));
            command.current_dir(folder).env_clear();
            command.args(["-logtostderr", part, "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
            command
        };
        // Its parts find each other by ports that are 10,000 apart.
        let [master_port, volume_port, filer_port, s3_port] = free_port_pairs()?;
        let mut volumes = weed("server");
        // Each bucket gets volumes of its own, by default seven at a time.
        volumes.env("WEED_MASTER_VOLUME_GROWTH_COPY_1", "1");
        volumes.args(["-dir=.", "-master.telemetry=false", "-master.peers=none"]);
        volumes.args(["-volume.max=1000", "-master.volumeSizeLimitMB=256"]);
        volumes
            .args([format!("-master.port={master_port}"), format!("-volume.port={volume_port}")]);
        let volumes = Self::start_on(volumes, volume_port)?;

        // Unless the master is named with both its ports, which `weed server` cannot do, the filer
        // connects twice. In 4.18, the master may then flood it for good, and so take a whole core.
        let mut filer = weed("filer");
        filer.arg(format!("-master=127.0.0.1:{master_port}.{}", master_port + 10_000));
        filer.args(["-defaultStoreDir=.", "-s3", "-s3.config=s3.json", "-s3.port.iceberg=0"]);
        filer.args(["-localSocket=filer.sock", "-s3.localSocket=s3.sock"]);
        filer.args([format!("-port={filer_port}"), format!("-s3.port={s3_port}")]);
        let mut server = Self::start_on(filer, s3_port)?;
        server._behind = Some(Box::new(volumes));

        let mut first_write = Command::new("sh");
        first_write
            .args(["-c", "$0 mb s3://ready; $0 cp s3.json s3://ready/"])
            .arg(bin.join("s5cmd"))
            .current_dir(folder)
            .env_clear()
            .envs(s3_variables(server.port, key_id, secret));
        let started = Instant::now();
        while !first_write.output()?.status.success() {
            ensure!(started.elapsed() < START_LIMIT, "SeaweedFS stores nothing");
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(server)
    }

    pub fn drivelift(binary: &Path, store: &Path) -> Result<Self> {
        let mut command = Command::new(binary);
        command
            .env("DRIVELIFT_SERVE_ACCOUNT", ACCOUNT)
            .env("DRIVELIFT_SERVE_KEY", KEY)
            .arg("serve")
            .arg(store);
        Self::start(command, |port| ["--listen".into(), format!("127.0.0.1:{port}")])
    }

    fn start(mut command: Command, port_arguments: impl Fn(u16) -> [String; 2]) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        command.args(port_arguments(port));
        Self::start_on(command, port)
    }

    fn start_on(mut command: Command, port: u16) -> Result<Self> {
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let name = command.get_program().display().to_string();
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let mut server = Self { child, port, _behind: None };
        let started = Instant::now();
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            if let Some(status) = server.child.try_wait()? {
                bail!("{name} ended with {status}");
            }
            ensure!(started.elapsed() < START_LIMIT, "{name} does not listen");
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(server)
    }

    /// The most memory that the server has had, in MiB.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }
}

pub fn url(port: u16) -> String {
    format!("http://127.0.0.1:{port}")
}

pub fn blob_endpoint(port: u16) -> String {
    format!("{}/{ACCOUNT}", url(port))
}

/// What points drivelift and s5cmd at an S3 server.
pub fn s3_variables(port: u16, key_id: &str, secret: &str) -> [(&'static str, String); 6] {
    [
        ("AWS_ACCESS_KEY_ID", key_id.to_owned()),
        ("AWS_SECRET_ACCESS_KEY", secret.to_owned()),
        ("AWS_REGION", "us-east-1".to_owned()),
        ("AWS_EC2_METADATA_DISABLED", "true".to_owned()),
        ("AWS_ENDPOINT_URL", url(port)),
        ("S3_ENDPOINT_URL", url(port)),
    ]
}

/// Ports that are free, as are those 10,000 above them. No client's socket gets ports so low.
fn free_port_pairs<const N: usize>() -> Result<[u16; N]> {
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let candidates = fastrand::u16(12_000..20_000)..22_000;
    let free = candidates.filter(|&port| is_free(port) && is_free(port + 10_000));
    Vec::from_iter(free.take(N)).try_into().ok().context("no ports are free")
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
