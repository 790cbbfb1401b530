//! What Windows' error codes mean.

use std::io;

use windows_sys::Win32::Foundation::{
    ERROR_CANT_RESOLVE_FILENAME, ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED,
};
use windows_sys::core::BOOL;

/// Whether the error says that the file system lacks the feature.
pub fn is_unsupported(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput)
        || matches!(code_of(error), ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED)
}

/// Whether the error says that the file system has no lock service. Here all have one.
pub fn has_no_locks(_: &io::Error) -> bool {
    false
}

/// Whether symbolic links lead to each other without end.
pub fn is_link_loop(error: &io::Error) -> bool {
    code_of(error) == ERROR_CANT_RESOLVE_FILENAME
}

/// The system's number for an error, or 0.
pub(super) fn code_of(error: &io::Error) -> u32 {
    error.raw_os_error().unwrap_or(0).cast_unsigned()
}

/// The result of a call that returns 0 if it fails.
pub(super) fn checked(result: BOOL) -> io::Result<()> {
    if result == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
