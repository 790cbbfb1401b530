//! One test's folder and container.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};

use manifest_core::{Blob, BlobPath, Rules};
use manifest_io::{ManifestItem, ManifestReader};
use tokio::runtime::Runtime;
use transfer_engine::backend::{
    BlobBackend, BlobInfo, ErrorKind, ListQuery, Target, is_bookkeeping,
};

use super::{
    ACCOUNT, Action, Kind, LOOPBACK_KEY, Output, Proxy, Running, Seen, binary, setting, wait_until,
};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub struct World {
    pub kind: Kind,
    /// A name that no other test uses. `BOX` stands for it in commands.
    pub container: String,
    /// The store's address. `STORE` stands for it in commands.
    pub address: String,
    pub variables: BTreeMap<String, String>,
    pub port: u16,
    pub server: Option<Running>,
    /// The address of the store behind the server.
    served: String,
    /// A command that runs every other, such as `nice`, with its arguments.
    pub launcher: Vec<String>,
    folder: tempfile::TempDir,
}

impl World {
    pub fn local() -> Self {
        Self::new(Kind::Local)
    }

    pub fn new(kind: Kind) -> Self {
        let container = format!("box{:012x}", fastrand::u64(..1 << 48));
        let (address, port) = match kind {
            Kind::Local | Kind::Served => ("store".to_owned(), 0),
            Kind::Azure => (format!("azure://{ACCOUNT}"), setting("AZURITE_PORT").parse().unwrap()),
            Kind::S3 => (format!("s3://{container}/pre"), setting("MOTO_PORT").parse().unwrap()),
        };
        let (folder, variables) =
            (tempfile::tempdir().unwrap(), kind.variables(port).into_iter().collect());
        let (server, served, launcher) = (None, address.clone(), Vec::new());
        let mut world =
            Self { kind, container, address, variables, port, server, served, launcher, folder };
        if kind == Kind::Served {
            world.serve("");
        }
        world
    }

    /// Another S3 server than the moto that checks signatures. All have the same key.
    pub fn on_s3_server(name: &str) -> Self {
        let mut world = Self::new(Kind::S3);
        world.port = setting(&format!("{name}_PORT")).parse().unwrap();
        world.variables.extend(Kind::S3.variables(world.port));
        world
    }

    /// Starts `drivelift serve` on the store that this world began with, and makes it this world's
    /// store. Any proxy that is there by then lies behind the server.
    pub fn serve(&mut self, flags: &str) {
        self.serve_by(|world| world.command(binary()), flags);
    }

    /// Ends the server with a signal, and starts another. Commands go on using the address that they
    /// have, which should be a proxy's.
    pub fn restart_server(&mut self, signal: &str) {
        self.server.take().unwrap().signal(signal);
        let variables = self.variables.clone();
        self.serve("");
        self.variables = variables;
    }

    /// A server in front of an S3 server of this name.
    pub fn gateway_to(name: &str) -> Self {
        let mut world = Self::on_s3_server(name);
        world.serve("");
        world
    }

    /// Like [`World::serve`], where `launcher` gives the command up to its arguments.
    pub fn serve_by(&mut self, launcher: impl FnOnce(&Self) -> Command, flags: &str) {
        self.set("DRIVELIFT_SERVE_ACCOUNT", ACCOUNT);
        self.set("DRIVELIFT_SERVE_KEY", LOOPBACK_KEY);
        if self.kind != Kind::Served {
            self.served = self.address.clone();
        }
        let mut command = launcher(self);
        command.args(
            self.words(&format!("serve {} --listen 127.0.0.1:0 {flags} --json", self.served)),
        );
        let mut server = Running::start(command);
        let announcement = |server: &Running| {
            let lines = server.stdout_so_far();
            let mut events = lines.lines().flat_map(serde_json::from_str::<serde_json::Value>);
            events.find(|event| event["type"] == "listening")
        };
        wait_until(|| announcement(&server).is_some() || server.has_ended());
        let first = announcement(&server).unwrap();
        self.port =
            first["endpoint"].as_str().unwrap().split([':', '/']).nth(4).unwrap().parse().unwrap();
        self.variables.extend(Kind::Served.variables(self.port));
        (self.kind, self.address, self.server) =
            (Kind::Served, format!("azure://{ACCOUNT}"), Some(server));
    }

    /// Puts a proxy between the command and the store.
    pub fn proxy(&mut self, rule: impl FnMut(&Seen) -> Action + Send + 'static) -> Proxy {
        let proxy = Proxy::start(self.port, rule);
        self.variables.extend(self.kind.variables(proxy.port));
        proxy
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.variables.insert(name.to_owned(), value.to_owned());
    }

    /// A program in this folder that sees none of the user's own settings.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        // For a bare name under another `PATH`, `Command` forks this whole process, which is slow.
        let located =
            |program: &Path| Command::new(which::which(program).unwrap_or(program.into()));
        let mut command = located(program.as_ref());
        if let [launcher, arguments @ ..] = &self.launcher[..] {
            command = located(launcher.as_ref());
            command.args(arguments).arg(program.as_ref());
        }
        command
            .current_dir(self.folder.path())
            .env_clear()
            // The order of a manifest must not depend on the machine that runs the tests.
            .env(
                "DRIVELIFT_DISK_TYPE",
                std::env::var("DRIVELIFT_DISK_TYPE").unwrap_or("solid".into()),
            )
            .envs(&self.variables)
            .env("HOME", self.folder.path());
        if cfg!(windows) {
            for name in ["USERPROFILE", "APPDATA", "LOCALAPPDATA"] {
                command.env(name, self.folder.path().join(name));
            }
            command.env("TMP", std::env::temp_dir());
            command.env("SYSTEMROOT", std::env::var_os("SYSTEMROOT").unwrap());
        }
        command
            .env("PATH", std::env::var_os("PATH").unwrap())
            // Compiling Python's libraries for each script would take longer than most tests.
            .env("PYTHONPYCACHEPREFIX", Path::new(env!("CARGO_TARGET_TMPDIR")).join("python"))
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    pub fn words(&self, line: &str) -> Vec<String> {
        line.split_whitespace()
            .map(|word| word.replace("BOX", &self.container).replace("STORE", &self.address))
            .collect()
    }

    pub fn start(&self, line: &str) -> Running {
        let mut command = self.command(binary());
        command.args(self.words(line)).arg("--json");
        Running::start(command)
    }

    pub fn run(&self, line: &str) -> Output {
        self.start(line).wait()
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Output {
        self.run(line).exits(0)
    }

    /// Runs the command without `--json`.
    pub fn run_plain(&self, line: &str) -> Output {
        self.tool(binary(), line)
    }

    pub fn tool(&self, program: impl AsRef<Path>, line: &str) -> Output {
        let mut command = self.command(program);
        command.args(self.words(line));
        Running::start(command).wait()
    }

    /// A test that calls this is ignored on other systems than Linux, whose tools the scripts use.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut command = self.command("sh");
        command.args(["-ec", &script.replace("BOX", &self.container)]).env("DRIVELIFT", binary());
        Running::start(command).wait().exits(0).stdout
    }

    /// Runs Python, with the helpers of `clients/common.py`, straight against the store.
    #[track_caller]
    pub fn python(&self, script: &str) -> String {
        let mut command = self.command(Path::new(&setting("PYTHON_BIN")).join("python"));
        command.envs(self.kind.variables(self.port)).env("CONTAINER", &self.container);
        command.env("PYTHONPATH", Path::new(env!("CARGO_MANIFEST_DIR")).join("clients"));
        command.args(["-c", &format!("from common import *\n{script}")]);
        Running::start(command).wait().exits(0).stdout.trim().to_owned()
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative.replace("BOX", &self.container))
    }

    /// The files that were set aside on a drive.
    pub fn set_aside(&self, drive: &str) -> BTreeMap<String, Vec<u8>> {
        let folder = format!("{drive}/DriveManifest.files/replaced");
        if self.path(&folder).exists() { self.files(&folder) } else { BTreeMap::new() }
    }

    /// The blob paths in a drive's manifest, in order.
    pub fn listed(&self, drive: &str) -> Vec<String> {
        self.manifest(drive).iter().map(|blob| blob.path.to_string()).collect()
    }

    pub fn manifest(&self, drive: &str) -> Vec<Blob> {
        let bytes = self.read(&format!("{drive}/DriveManifest.xml"));
        let blob = |item| if let ManifestItem::Blob(blob) = item { Some(blob) } else { None };
        ManifestReader::new(&bytes[..], Rules::General).filter_map(blob).collect()
    }

    /// Rewrites each blob of a drive's manifest, as another tool might have written it.
    pub fn edit_manifest(&self, drive: &str, edit: impl Fn(Blob) -> Vec<Blob>) {
        let header = manifest_core::Header::new("D1".parse().unwrap());
        let mut writer = manifest_io::ManifestWriter::new(Vec::new(), &header).unwrap();
        self.manifest(drive)
            .into_iter()
            .flat_map(edit)
            .for_each(|blob| writer.blob(&blob).unwrap());
        self.write(&format!("{drive}/DriveManifest.xml"), writer.finish().unwrap());
        self.strip(drive);
    }

    /// Leaves a drive as another tool would have written it, with no record of its manifest.
    pub fn strip(&self, drive: &str) {
        for name in
            ["manifest.md5", "manifest.xml", "manifest.xml.gz", "seal.json", "seal.stale", "parity"]
        {
            self.remove_if_there(&format!("{drive}/DriveManifest.files/{name}"));
        }
        for name in ["SHA256SUMS", "DriveReport.html"] {
            self.remove_if_there(&format!("{drive}/{name}"));
        }
    }

    /// Replaces text in a file, and keeps its time.
    #[track_caller]
    pub fn replace_text(&self, file: &str, old: &str, new: &str) {
        let (text, modified) = (self.text(file), self.modified(file));
        assert!(text.contains(old), "no {old} in {file}");
        self.write(file, text.replace(old, new));
        self.set_modified(file, modified);
    }

    /// Gives every block an id that counts, as Microsoft's tool does, and so proves nothing.
    pub fn use_counted_ids(&self, drive: &str) {
        self.edit_manifest(drive, |mut blob| {
            if let manifest_core::Content::Blocks(blocks) = &mut blob.content {
                (0u32..).zip(blocks).for_each(|(n, block)| {
                    block.id = manifest_core::BlockId::from_bytes(&n.to_le_bytes()).ok()
                });
            }
            vec![blob]
        });
    }

    pub fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        RUNTIME.block_on(work)
    }

    /// The store itself, never through a proxy.
    pub fn backend(&self) -> Arc<dyn BlobBackend> {
        self.kind.backend(self.folder.path(), &self.address, self.port)
    }

    pub fn blob_path(&self, name: &str) -> BlobPath {
        format!("{}/{name}", self.container).parse().unwrap()
    }

    pub fn put(&self, name: &str, data: impl AsRef<[u8]>) {
        self.put_target(&Target::new(self.blob_path(name)), data.as_ref());
    }

    pub fn put_target(&self, target: &Target, data: &[u8]) {
        let store = self.backend();
        let _ = self.block_on(store.create_container(&target.path.container()));
        self.block_on(store.put(target, data.to_vec().into())).unwrap();
    }

    pub fn stat(&self, name: &str) -> Option<BlobInfo> {
        self.block_on(self.backend().stat(&self.blob_path(name))).unwrap()
    }

    /// Every blob of the container, with its bytes.
    pub fn blobs(&self) -> BTreeMap<String, (BlobInfo, Vec<u8>)> {
        let (store, mut all) = (self.backend(), BTreeMap::new());
        let mut query = ListQuery::new(self.container.parse().unwrap(), "");
        loop {
            let page = match self.block_on(store.list(&query)) {
                Err(error)
                    if matches!(
                        error.kind(),
                        ErrorKind::ContainerNotFound | ErrorKind::Misconfigured
                    ) =>
                {
                    return all;
                }
                page => page.unwrap(),
            };
            for entry in page.entries.iter().filter(|entry| !is_bookkeeping(entry.name())) {
                let blob =
                    self.block_on(store.stat(&self.blob_path(entry.name()))).unwrap().unwrap();
                let data = (blob.length > 0)
                    .then(|| self.block_on(store.read(&blob, 0..blob.length)).unwrap());
                all.insert(entry.name().to_owned(), (blob, data.unwrap_or_default().to_vec()));
            }
            let Some(next) = page.next else { return all };
            query.marker = Some(next);
        }
    }

    pub fn contents(&self) -> BTreeMap<String, Vec<u8>> {
        self.blobs().into_iter().map(|(name, (_, data))| (name, data)).collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.blobs().into_keys().collect()
    }

    /// Checks that the container holds exactly the files of a folder.
    #[track_caller]
    pub fn assert_store_is(&self, folder: &str) {
        let (stored, files) = (self.contents(), self.files(folder));
        assert_eq!(Vec::from_iter(stored.keys()), Vec::from_iter(files.keys()));
        assert!(stored == files, "the store's bytes differ from those of {folder}");
    }
}
