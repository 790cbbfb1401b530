//! Checks that a program needs no library that its users may lack.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

/// The README promises this one.
const OLDEST_GLIBC: (u32, u32) = (2, 34);
/// Parts of every Windows 10, as are the libraries whose names start with `api-ms-win-`.
const WINDOWS_LIBRARIES: &[&str] = &[
    "advapi32",
    "bcrypt",
    "bcryptprimitives",
    "combase",
    "crypt32",
    "kernel32",
    "msvcrt",
    "ntdll",
    "ole32",
    "oleaut32",
    "shell32",
    "user32",
    "userenv",
    "ws2_32",
];

pub fn check_windows(sh: &Shell, program: &Path) -> Result<()> {
    let headers = cmd!(sh, "x86_64-w64-mingw32-objdump -p {program}").read()?.to_lowercase();
    let libraries = headers.lines().filter_map(|line| line.trim().strip_prefix("dll name: "));
    // A library is listed once for each table that imports from it.
    let libraries: BTreeSet<_> = libraries.map(|name| name.trim_end_matches(".dll")).collect();
    ensure!(libraries.contains("kernel32"), "objdump lists no libraries");
    for name in &libraries {
        ensure!(
            WINDOWS_LIBRARIES.contains(name) || name.starts_with("api-ms-win-"),
            "the program needs {name}.dll, which is not known to be a part of Windows"
        );
    }
    println!("It needs only these libraries of Windows: {}", Vec::from_iter(libraries).join(", "));
    Ok(())
}

pub fn check_linux(sh: &Shell, program: &Path) -> Result<()> {
    let symbols = cmd!(sh, "readelf --version-info --wide {program}").read()?;
    let version = |word: &str| {
        let mut numbers = word.strip_prefix("GLIBC_")?.split('.');
        Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
    };
    let needed = symbols.split_whitespace().filter_map(version).max();
    let (major, minor): (u32, u32) = needed.context("readelf lists no version of glibc")?;
    ensure!(
        (major, minor) <= OLDEST_GLIBC,
        "the program needs glibc {major}.{minor}, which is later than the README says; build it on \
         Debian 12"
    );
    println!("It needs glibc {major}.{minor}.");
    Ok(())
}
