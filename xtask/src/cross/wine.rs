//! Wine, with a Windows of its own under `target/` and no network but loopback.

use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Shell, cmd};

use super::platform::quoted;

/// Wine 8 lacks the library from which Rust programs get random bytes, and none starts without it.
const RANDOM_BYTES: &str = r#"
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID buffer, ULONG length);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE buffer, SIZE_T length) {
    return SystemFunction036(buffer, (ULONG)length);
}
"#;

pub fn prefix(folder: &Path) -> PathBuf {
    folder.join("prefix")
}

/// Runs its arguments. Wine's services are started first, or they would hold the program's output
/// open. With random addresses, Debian's Wine now and then fails to start a program.
pub fn script(folder: &Path) -> Result<String> {
    let prefix = quoted(&prefix(folder))?;
    Ok(format!(
        r#"export WINEPREFIX={prefix} WINEDLLOVERRIDES='mscoree,mshtml,winemenubuilder.exe='
export WINEDEBUG=-all LC_ALL=C.UTF-8 PATH="$PATH:/usr/sbin"
unset DISPLAY WAYLAND_DISPLAY
[ "$(id -u)" = 0 ] || as_root=--map-root-user
exec unshare --net $as_root sh -ec '
    ip link set lo up
    setarch --addr-no-randomize wine cmd /c exit < /dev/null > /dev/null 2>&1
    exec setarch --addr-no-randomize wine "$@"' sh "$@""#
    ))
}

pub fn set_up(sh: &Shell, folder: &Path, runner: &Path, compiler: &str) -> Result<()> {
    let library = prefix(folder).join("drive_c/windows/system32/bcryptprimitives.dll");
    if !library.exists() {
        cmd!(sh, "{runner} cmd /c exit").run()?;
    }
    // A later Wine has just made its own.
    if !library.exists() {
        cmd!(sh, "{compiler} -shared -x c - -o {library} -ladvapi32").stdin(RANDOM_BYTES).run()?;
    }
    // An empty drive for the tests. Wine reads its number from that file as it starts.
    let drive = prefix(folder).join("drive_p");
    sh.remove_path(&drive)?;
    sh.write_file(drive.join(".windows-serial"), "1A2B3C4D\n")?;
    let letter = prefix(folder).join("dosdevices/p:");
    Ok(cmd!(sh, "ln -sfn {drive} {letter}").quiet().run()?)
}
