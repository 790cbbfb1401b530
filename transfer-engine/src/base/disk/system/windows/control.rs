//! Requests to the driver of a file or a volume, as bytes in and bytes out.

use std::fs::File;
use std::io;
use std::os::windows::io::AsRawHandle;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::ERROR_MORE_DATA;
use windows_sys::Win32::System::IO::DeviceIoControl;

use super::errors::{checked, code_of};

/// The longest answer that is taken.
const ANSWER_LENGTH: usize = 4096;

pub struct Answer {
    pub bytes: Vec<u8>,
    /// Whether the driver had more to say.
    pub has_more: bool,
}

impl Answer {
    pub fn u32_at(&self, offset: usize) -> Option<u32> {
        Some(u32::from_le_bytes(*self.bytes.get(offset..)?.first_chunk()?))
    }

    pub fn u64_at(&self, offset: usize) -> Option<u64> {
        Some(u64::from_le_bytes(*self.bytes.get(offset..)?.first_chunk()?))
    }
}

/// Sends a request whose input and output hold no pointers. Words keep both aligned.
pub fn control(file: &File, code: u32, input: &[u64]) -> io::Result<Answer> {
    let mut output = [0u64; ANSWER_LENGTH / 8];
    let mut length = 0;
    // SAFETY: each buffer is as long as is said, and the handle is not one for overlapped calls, so
    // the driver is done with them on return.
    let result = checked(unsafe {
        DeviceIoControl(
            file.as_raw_handle(),
            code,
            if input.is_empty() { std::ptr::null() } else { input.as_ptr().cast() },
            size_of_val(input) as u32,
            output.as_mut_ptr().cast(),
            ANSWER_LENGTH as u32,
            &mut length,
            null_mut(),
        )
    });
    let has_more = match result {
        Ok(()) => false,
        Err(error) if code_of(&error) == ERROR_MORE_DATA => true,
        Err(error) => return Err(error),
    };
    let bytes = output.iter().flat_map(|word| word.to_le_bytes()).take(length as usize).collect();
    Ok(Answer { bytes, has_more })
}
