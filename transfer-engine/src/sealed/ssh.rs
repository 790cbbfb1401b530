//! Signatures, by way of `ssh-keygen`, which knows every kind of key, agent and hardware token.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::job::{JobError, Signer};

const PROGRAM: &str = "ssh-keygen";
const NAMESPACE: &str = "drivelift";

#[derive(Debug, Clone)]
pub(crate) struct SigningKey {
    path: PathBuf,
    /// As in `SHA256:...`.
    pub fingerprint: String,
}

impl SigningKey {
    /// It takes no passphrase, so a job can do it before its long work.
    pub fn open(path: &Path) -> Result<Self, JobError> {
        let refused =
            |why| JobError::Refused(format!("cannot sign with {}: {why}", path.display()));
        let listed =
            run(&[&"-l", &"-E", &"sha256", &"-f", &path], Stdio::null())?.map_err(refused)?;
        let fingerprint = fingerprint_in(&listed).ok_or_else(|| refused("it is no key".into()))?;
        Ok(Self { path: path.to_owned(), fingerprint })
    }

    /// Writes the signature beside the file, with `.sig` added to its name. The program may ask for
    /// a passphrase on the terminal.
    pub fn sign(&self, file: &Path) -> Result<(), JobError> {
        let arguments: [&dyn AsRef<OsStr>; _] =
            [&"-q", &"-Y", &"sign", &"-n", &NAMESPACE, &"-f", &self.path, &file];
        match run(&arguments, Stdio::inherit())? {
            Ok(_) => Ok(()),
            Err(why) => {
                Err(JobError::Refused(format!("cannot sign with {}: {why}", self.path.display())))
            }
        }
    }
}

/// Who of the `allowed` signers has signed `file`, or else why none has.
pub(super) fn verify(
    allowed: &Path,
    signature: &Path,
    file: &Path,
) -> Result<Result<Signer, String>, JobError> {
    let find: [&dyn AsRef<OsStr>; _] =
        [&"-Y", &"find-principals", &"-f", &allowed, &"-s", &signature];
    let principals = match run(&find, Stdio::null())? {
        Ok(principals) => principals,
        Err(why) => return Ok(Err(format!("it is damaged, or by no allowed key ({why})"))),
    };
    let mut last_complaint = String::new();
    for principal in principals.lines() {
        let input = File::open(file).map_err(JobError::io("read", file))?;
        let verify: [&dyn AsRef<OsStr>; _] = [
            &"-Y", &"verify", &"-n", &NAMESPACE, &"-f", &allowed, &"-s", &signature, &"-I",
            &principal,
        ];
        match run(&verify, input.into())? {
            Ok(said) => {
                let key = fingerprint_in(said.trim_end().rsplit(' ').next().unwrap_or_default());
                return Ok(Ok(Signer {
                    principal: principal.into(),
                    key: key.unwrap_or_default(),
                }));
            }
            Err(why) => last_complaint = why,
        }
    }
    Ok(Err(format!("it does not hold ({last_complaint})")))
}

fn fingerprint_in(text: &str) -> Option<String> {
    text.split_whitespace().find(|word| word.starts_with("SHA256:")).map(str::to_owned)
}

/// What the program printed, or else what it complained of.
fn run(arguments: &[&dyn AsRef<OsStr>], input: Stdio) -> Result<Result<String, String>, JobError> {
    let output =
        Command::new(PROGRAM).args(arguments.iter().map(|it| it.as_ref())).stdin(input).output();
    let output = output.map_err(|error| {
        JobError::Refused(format!(
            "signatures need OpenSSH's {PROGRAM}, which cannot be run: {error}"
        ))
    })?;
    if output.status.success() {
        return Ok(Ok(String::from_utf8_lossy(&output.stdout).into_owned()));
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    let lines = complaint.lines().map(|line| line.trim_matches([' ', '@', '\r', '.']));
    Ok(Err(Vec::from_iter(lines.filter(|line| !line.is_empty())).join("; ")))
}
