//! Arguments of the form `/flag:value`, in any letter case.
//!
//! A slip can put a key into any word. So no error quotes a word, or a value, that it has not recognised.

use std::ffi::OsString;

use anyhow::{Context, Result, bail, ensure};
use manifest_core::Credential;

use crate::output::{Console, Remark};
use crate::paths::{is_key_flag, may_hold_secret};

/// No flag has a longer name, and every key is longer.
const LONGEST_NAME: usize = 20;

/// The flags that have not been taken yet.
pub struct Flags {
    left: Vec<Flag>,
}

struct Flag {
    name: String,
    value: Option<String>,
}

impl Flags {
    pub fn parse(words: &[OsString]) -> Result<Self> {
        let mut left: Vec<Flag> = Vec::new();
        for (number, word) in (1..).zip(words) {
            let flag = word.to_str().and_then(Flag::parse).with_context(|| {
                format!(
                    "argument {number} after the command is not of the form /flag:value; leave no \
                     space after the colon, and put quotes around a value that has spaces"
                )
            })?;
            let name = &flag.name;
            ensure!(
                !left.iter().any(|other| other.name.eq_ignore_ascii_case(name)),
                "/{name} is given twice"
            );
            // On Windows, the \" at the end of "C:\a b\" does not end the value.
            let value = flag.value.as_deref().unwrap_or_default();
            let has_run_on = cfg!(windows) && value.contains('"')
                || value.split(' ').any(is_key_flag)
                || may_hold_secret(value) && !is_key_flag(&format!("/{name}:"));
            ensure!(
                !has_run_on,
                "the value of /{name}: has a quote or a key in it; a backslash before a closing \
                 quote must be left out or doubled"
            );
            left.push(flag);
        }
        Ok(Self { left })
    }

    fn take(&mut self, name: &str) -> Option<Flag> {
        let index = self.left.iter().position(|flag| flag.name.eq_ignore_ascii_case(name))?;
        Some(self.left.remove(index))
    }

    pub fn switch(&mut self, name: &str) -> Result<bool> {
        let Some(flag) = self.take(name) else { return Ok(false) };
        ensure!(flag.value.is_none(), "/{name} takes no value");
        Ok(true)
    }

    pub fn optional(&mut self, name: &str) -> Result<Option<String>> {
        match self.take(name).map(|flag| flag.value.unwrap_or_default()) {
            Some(value) if value.is_empty() => bail!("/{name}: needs a value after its colon"),
            value => Ok(value),
        }
    }

    /// `what` says what the value is.
    pub fn required(&mut self, name: &str, what: &str) -> Result<String> {
        self.optional(name)?.with_context(|| format!("/{name}: is missing; it names {what}"))
    }

    /// Fails if the flag is there. `instead` says what to do.
    pub fn refuse(&mut self, name: &str, instead: &str) -> Result<()> {
        ensure!(self.take(name).is_none(), "drivelift cannot do /{name}; {instead}");
        Ok(())
    }

    /// The account key of `/sk:`, or the SAS of `/csas:`.
    pub fn credential(&mut self, console: &Console) -> Result<Option<Credential>> {
        let (flag, variable, credential) = match (self.optional("sk")?, self.optional("csas")?) {
            (None, None) => return Ok(None),
            (Some(key), None) => ("/sk:", "AZURE_STORAGE_KEY", Credential::account_key(&key)),
            (None, Some(sas)) => {
                ("/csas:", "AZURE_STORAGE_SAS_TOKEN", Credential::container_sas(&sas))
            }
            (Some(_), Some(_)) => bail!("give /sk: or /csas:, and not both"),
        };
        let credential = credential.with_context(|| format!("{flag} is refused"))?;
        console.warning(Remark::ExposedSecret, &format!(
            "other users of this machine can see the value of {flag}, and the shell may keep it; the \
             command below would take it from {variable}"
        ));
        Ok(Some(credential))
    }

    /// Takes the flags that every command has and none needs, and refuses any that are left.
    pub fn finish(mut self, console: &Console) -> Result<()> {
        let has_key = self.optional("bk")?.is_some();
        let has_log_folder = self.optional("logdir")?.is_some();
        self.switch("silentmode")?;
        if let Some(flag) = self.left.first() {
            bail!("/{} is not a flag of this command, or does not go with the others", flag.name);
        }
        if has_key {
            console.warning(
                Remark::UnusedFlag,
                "/bk: is not used, since the drive must be unlocked already; other users of this \
                 machine can see its value, so leave it out",
            );
        }
        if has_log_folder {
            console.warning(
                Remark::UnusedFlag,
                "nothing is written to /logdir:, since drivelift prints all that it has to say",
            );
        }
        Ok(())
    }
}

impl Flag {
    fn parse(word: &str) -> Option<Self> {
        let word = word.strip_prefix('/')?;
        let (name, value) = match word.split_once(':') {
            Some((name, value)) => (name, Some(value.to_owned())),
            None => (word, None),
        };
        let is_name = (1..=LONGEST_NAME).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if is_name { Some(Self { name: name.to_owned(), value }) } else { None }
    }
}
