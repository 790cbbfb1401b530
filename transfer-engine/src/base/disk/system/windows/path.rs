//! The two forms of a path.
//!
//! People write `E:\a` and `\\nas\share\a`. The exact forms are `\\?\E:\a` and `\\?\UNC\nas\share\a`,
//! which may have any length, and in which `con` or `a.` is a name like any other.

use std::ffi::OsString;
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf, Prefix};

use windows_sys::Win32::Foundation::{ERROR_INVALID_FUNCTION, ERROR_UNRECOGNIZED_VOLUME};

use super::errors::code_of;

/// The absolute path of something that exists, without links, and as people write it.
pub fn real_path(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    match path.as_ref().canonicalize() {
        Ok(exact) => Ok(plain_path(&exact).unwrap_or(exact)),
        // The drivers of some RAM disks and encrypted volumes cannot name an open file.
        Err(error)
            if matches!(code_of(&error), ERROR_INVALID_FUNCTION | ERROR_UNRECOGNIZED_VOLUME) =>
        {
            path.as_ref().metadata()?;
            std::path::absolute(path)
        }
        Err(error) => Err(error),
    }
}

/// A [`real_path`] in the form that the system takes at any length.
pub fn exact_path(path: &Path) -> PathBuf {
    match prefix_of(path) {
        Some(Prefix::Disk(letter)) => with_root(format!(r"\\?\{}:\", letter as char).into(), path),
        Some(Prefix::UNC(host, share)) => with_root(share_root(r"\\?\UNC\", host, share), path),
        _ => path.to_owned(),
    }
}

/// `None` if the plain form would mean another file.
fn plain_path(exact: &Path) -> Option<PathBuf> {
    let plain = match prefix_of(exact)? {
        Prefix::VerbatimDisk(letter) => with_root(format!(r"{}:\", letter as char).into(), exact),
        Prefix::VerbatimUNC(host, share) => with_root(share_root(r"\\", host, share), exact),
        _ => return None,
    };
    let is_unchanged = std::path::absolute(&plain).is_ok_and(|understood| understood == plain);
    if is_unchanged { Some(plain) } else { None }
}

fn prefix_of(path: &Path) -> Option<Prefix<'_>> {
    match path.components().next()? {
        Component::Prefix(prefix) if path.is_absolute() => Some(prefix.kind()),
        _ => None,
    }
}

fn share_root(start: &str, host: &std::ffi::OsStr, share: &std::ffi::OsStr) -> OsString {
    OsString::from_iter([start.as_ref(), host, r"\".as_ref(), share, r"\".as_ref()])
}

fn with_root(root: OsString, path: &Path) -> PathBuf {
    let mut result = PathBuf::from(root);
    for part in path.components() {
        if !matches!(part, Component::Prefix(_) | Component::RootDir) {
            result.push(part);
        }
    }
    result
}

/// The path as the system's calls take it.
pub fn wide(path: &Path) -> io::Result<Vec<u16>> {
    let mut text: Vec<_> = path.as_os_str().encode_wide().collect();
    if text.contains(&0) {
        return Err(io::ErrorKind::InvalidFilename.into());
    }
    text.push(0);
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_leads_to_the_other() {
        let long = format!(r"\{}", "x".repeat(200)).repeat(3);
        for (plain, exact) in [
            (r"E:\".to_owned(), r"\\?\E:\".to_owned()),
            (r"E:\a b\c".to_owned(), r"\\?\E:\a b\c".to_owned()),
            (r"\\nas\share\".to_owned(), r"\\?\UNC\nas\share\".to_owned()),
            (r"\\nas\share\a".to_owned(), r"\\?\UNC\nas\share\a".to_owned()),
            (format!("E:{long}"), format!(r"\\?\E:{long}")),
        ] {
            assert_eq!(exact_path(plain.as_ref()).to_str().unwrap(), exact);
            assert_eq!(plain_path(exact.as_ref()).unwrap().to_str().unwrap(), plain);
        }
    }

    #[test]
    fn a_path_stays_exact_if_its_plain_form_means_something_else() {
        for exact in [r"\\?\E:\a.", r"\\?\E:\a ", r"\\?\E:\nul", r"\\?\Volume{1}\a"] {
            assert_eq!(plain_path(exact.as_ref()), None, "{exact}");
        }
    }
}
