//! Signatures, by way of `ssh-keygen`, which knows every kind of key, agent and hardware token.

use std::ffi::OsStr;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use crate::api::{JobError, Signer};

const PROGRAM: &str = "ssh-keygen";
const NAMESPACE: &str = "drivelift";
/// The program reads a whole key into memory, and no key is nearly this long.
const MAX_KEY_LENGTH: u64 = 1 << 20;

#[derive(Debug, Clone)]
pub(crate) struct SigningKey {
    path: PathBuf,
    /// As in `SHA256:...`.
    pub fingerprint: String,
}

impl SigningKey {
    /// It takes no passphrase, so a job can do it before its long work.
    pub fn open(path: &Path) -> Result<Self, JobError> {
        let refused = |why| JobError::CannotSign { key: path.to_owned(), why };
        if path.metadata().is_ok_and(|found| found.len() > MAX_KEY_LENGTH) {
            return Err(refused("it is over 1 MiB, so it is no key".into()));
        }
        let listed =
            run(&[&"-l", &"-E", &"sha256", &"-f", &path], Stdio::null())?.map_err(refused)?;
        let fingerprint = fingerprint_in(&listed).ok_or_else(|| refused("it is no key".into()))?;
        Ok(Self { path: path.to_owned(), fingerprint })
    }

    /// Whether `signature` is this key's, of what `input` holds.
    pub fn has_signed(&self, signature: &Path, input: File) -> bool {
        let check: [&dyn AsRef<OsStr>; _] =
            [&"-Y", &"check-novalidate", &"-n", &NAMESPACE, &"-s", &signature];
        let Ok(Ok(said)) = run(&check, input.into()) else { return false };
        fingerprint_in(&said).as_ref() == Some(&self.fingerprint)
    }

    /// Writes the signature beside the file, with `.sig` added to its name. The program may ask for
    /// a passphrase on the terminal.
    pub fn sign(&self, file: &Path) -> Result<(), JobError> {
        let arguments: [&dyn AsRef<OsStr>; _] =
            [&"-q", &"-Y", &"sign", &"-n", &NAMESPACE, &"-f", &self.path, &file];
        let signed = run(&arguments, Stdio::inherit())?;
        signed.map(drop).map_err(|why| JobError::CannotSign { key: self.path.clone(), why })
    }
}

/// Who of the signers in the text `allowed` has signed `file`, or else why none has. The list is
/// written to `scratch`.
pub(super) fn verify_signature(
    allowed: &str,
    scratch: &Path,
    signature: &Path,
    file: &Path,
) -> Result<Result<Signer, String>, JobError> {
    let verify_by = |list: &str| {
        std::fs::write(scratch, list).map_err(JobError::io("write", scratch))?;
        verify_by_first_match(scratch, signature, file)
    };
    let complaint = match verify_by(allowed)? {
        Ok(signer) => return Ok(Ok(signer)),
        Err(complaint) => complaint,
    };
    // The first line with the key may be for another namespace, and hide a later one. Lines
    // without options are for every namespace, so only the others can hide one.
    let is_restricted = |line: &&str| line.to_ascii_lowercase().contains("namespaces=");
    let (restricted, plain): (Vec<_>, Vec<_>) = allowed.lines().partition(is_restricted);
    if restricted.is_empty() {
        return Ok(Err(complaint));
    }
    for list in std::iter::once(plain.join("\n").as_str()).chain(restricted) {
        if let Ok(signer) = verify_by(&format!("{list}\n"))? {
            return Ok(Ok(signer));
        }
    }
    Ok(Err(complaint))
}

fn verify_by_first_match(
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
    let output = output.map_err(|error| JobError::NoSshKeygen { cause: Arc::new(error) })?;
    if output.status.success() {
        return Ok(Ok(String::from_utf8_lossy(&output.stdout).into_owned()));
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    let lines = complaint.lines().map(|line| line.trim_matches([' ', '@', '\r', '.']));
    Ok(Err(Vec::from_iter(lines.filter(|line| !line.is_empty())).join("; ")))
}
