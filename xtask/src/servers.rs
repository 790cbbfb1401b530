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
        let (python, url) = (tools.python_bin().join("python"), server.url());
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
        command
            .args(port_arguments(port))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let name = command.get_program().display().to_string();
        let mut server =
            Self { child: command.spawn().with_context(|| format!("cannot start {name}"))?, port };
        let started = Instant::now();
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            if let Some(status) = server.child.try_wait()? {
                bail!("{name} ended with {status}");
            }
            ensure!(started.elapsed() < Duration::from_secs(120), "{name} does not listen");
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(server)
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn blob_endpoint(&self) -> String {
        format!("{}/{ACCOUNT}", self.url())
    }

    /// The most memory that the server has had, in MiB.
    pub fn peak_memory(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("no VmHWM")?;
        Ok(line.trim_end_matches("kB").trim().parse::<f64>()? / 1024.0)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
