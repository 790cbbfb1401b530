//! The emulators and clients that tests and benchmarks use, pinned and installed under `target/`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

const PYTHON_PACKAGES: &[&str] = &[
    "moto[server]==5.2.7",
    "azure-storage-blob==12.31.1",
    "adlfs==2026.8.0",
    "obstore==0.12.1",
    "pyarrow==26.0.0",
    "ascmhl==1.2",
    "bagit==1.9.0",
];
const CONDA_PACKAGES: &[&str] = &["seaweedfs=4.18", "rclone=1.73.3", "s5cmd=2.3.0"];
/// Neither Debian nor conda-forge has a build of it.
const PAR2: &str = "par2cmdline-turbo==1.4.0";
const AZURITE: &str = "azurite@3.35.0";
const NODE_SDK: &str = "@azure/storage-blob@12.29.1";
const AZCOPY: &str = "@azure-tools/azcopy-linux@10.32.2";

pub struct Tools {
    folder: PathBuf,
}

impl Tools {
    pub fn install(sh: &Shell) -> Result<Self> {
        let folder = crate::target_dir(sh).join("tools");
        let (python, node) = (folder.join("python"), folder.join("node"));
        once(sh, &python, PYTHON_PACKAGES, || {
            cmd!(sh, "python3 -m venv {python}").run().context("Python 3 with venv is needed")?;
            // The tests import only a small part of these.
            Ok(cmd!(sh, "{python}/bin/pip install --quiet --no-compile {PYTHON_PACKAGES...}")
                .run()?)
        })?;
        let packages: Vec<_> = [AZURITE, NODE_SDK]
            .into_iter()
            .chain(cfg!(target_os = "linux").then_some(AZCOPY))
            .collect();
        once(sh, &node, &packages, || {
            let packages = &packages;
            let install =
                cmd!(sh, "npm install --silent --no-audit --no-fund --prefix {node} {packages...}");
            install.run().context("Node.js with npm is needed")?;
            // AzCopy's package does not mark it as a program.
            Ok(cmd!(sh, "find {node} -name azcopy_linux_* -exec chmod +x")
                .args(["{}", "+"])
                .run()?)
        })?;
        // Without micromamba, the tests that need these say that they were not run.
        if works(sh, "micromamba", &["--version"]) {
            let conda = folder.join("conda");
            once(sh, &conda, CONDA_PACKAGES, || {
                let create = cmd!(sh, "micromamba create --quiet --yes --prefix {conda}");
                let channel = ["--override-channels", "--channel", "conda-forge"];
                Ok(create.args(channel).args(CONDA_PACKAGES).run()?)
            })?;
        }
        Ok(Self { folder })
    }

    /// The folder of `weed`, `rclone` and `s5cmd`, if they could be installed.
    pub fn conda_bin(&self) -> Option<PathBuf> {
        let folder = self.folder.join("conda");
        if folder.join("installed").exists() { Some(folder.join("bin")) } else { None }
    }

    /// The folder of `python` and `moto_server`.
    pub fn python_bin(&self) -> PathBuf {
        self.folder.join("python/bin")
    }

    /// Installs the peer of `seal`, which only a benchmark needs.
    pub fn par2(&self, sh: &Shell) -> Result<PathBuf> {
        let folder = self.folder.join("par2");
        once(sh, &folder, &[PAR2], || {
            cmd!(sh, "python3 -m venv {folder}").run()?;
            Ok(cmd!(sh, "{folder}/bin/pip install --quiet {PAR2}").run()?)
        })?;
        Ok(folder.join("bin/par2"))
    }

    pub fn node_modules(&self) -> PathBuf {
        self.folder.join("node/node_modules")
    }

    pub fn azurite(&self) -> PathBuf {
        self.folder.join("node/node_modules/.bin/azurite-blob")
    }

    pub fn azcopy(&self) -> PathBuf {
        self.folder.join("node/node_modules/@azure-tools/azcopy-linux/dist/bin/azcopy_linux_amd64")
    }
}

/// Installs into `folder`, unless a whole install of these packages is there.
fn once(
    sh: &Shell,
    folder: &Path,
    packages: &[&str],
    install: impl FnOnce() -> Result<()>,
) -> Result<()> {
    // A Python environment cannot be moved, so its place is part of what must match.
    let (stamp, wanted) = (folder.join("installed"), format!("{packages:?} {}", folder.display()));
    if sh.read_file(&stamp).ok().as_ref() != Some(&wanted) {
        sh.remove_path(folder)?;
        install()?;
        sh.write_file(stamp, wanted)?;
    }
    Ok(())
}

/// Whether a program is there and starts.
pub fn works(sh: &Shell, program: impl AsRef<Path>, arguments: &[&str]) -> bool {
    sh.cmd(program).args(arguments).quiet().ignore_stdout().ignore_stderr().run().is_ok()
}
