//! Settings under the names of the usual environment variables.

use std::collections::BTreeMap;
use std::fmt;

/// Credentials and endpoints, as `AZURE_*` and `AWS_*` variables. `Debug` shows only the names. On
/// Windows, their letter case does not matter.
#[derive(Clone, Default)]
pub struct Variables(BTreeMap<String, String>);

impl Variables {
    /// This process's environment. A value that is not Unicode is kept as nearly as can be, so that
    /// it is refused and not passed over.
    pub fn from_env() -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        std::env::vars_os().map(|(name, value)| (text(name), text(value))).collect()
    }

    /// The environment for a command that gives credentials.
    #[cfg(any(feature = "azure", feature = "s3"))]
    pub(crate) fn all(&self) -> &BTreeMap<String, String> {
        &self.0
    }

    /// The value of the first of `names` that is set and not blank.
    pub fn first(&self, names: &[&str]) -> Option<&str> {
        names
            .iter()
            .filter_map(|name| self.0.get(&key(name)))
            .map(|value| value.trim())
            .find(|value| !value.is_empty())
    }

    /// The home folder, as the AWS CLI finds it. On Windows that is never `HOME`, which Git Bash sets.
    #[cfg(feature = "s3")]
    pub(crate) fn home(&self) -> Option<String> {
        if !cfg!(windows) {
            return self.first(&["HOME"]).map(str::to_owned);
        }
        if let Some(profile) = self.first(&["USERPROFILE"]) {
            return Some(profile.to_owned());
        }
        let drive = self.first(&["HOMEDRIVE"]).unwrap_or_default();
        Some(format!("{drive}{}", self.first(&["HOMEPATH"])?))
    }
}

fn key(name: &str) -> String {
    if cfg!(windows) { name.to_uppercase() } else { name.to_owned() }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Variables {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        Self(pairs.into_iter().map(|(name, value)| (key(&name.into()), value.into())).collect())
    }
}

impl fmt::Debug for Variables {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

#[cfg(all(test, feature = "s3"))]
mod tests {
    use super::*;

    #[test]
    fn names_and_the_home_folder_are_read_as_the_system_has_them() {
        let variables = Variables::from_iter([
            ("aws_profile", "lab"),
            ("HOME", "unix"),
            ("USERPROFILE", "win"),
        ]);
        let expected = if cfg!(windows) { (Some("lab"), "win") } else { (None, "unix") };
        assert_eq!((variables.first(&["AWS_PROFILE"]), &*variables.home().unwrap()), expected);
    }
}
