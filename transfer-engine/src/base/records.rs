//! The stored form of job state: postcard, and then a CRC-32 of it.

use std::io::{self, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const MAX_LENGTH: u32 = 1 << 20;

pub(crate) fn encode(record: &impl Serialize) -> postcard::Result<Vec<u8>> {
    let mut bytes = postcard::to_extend(record, Vec::with_capacity(512))?;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(bytes)
}

/// `None` if the record is damaged.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    let (record, crc) = bytes.split_last_chunk()?;
    if crc32fast::hash(record).to_le_bytes() == *crc {
        postcard::from_bytes(record).ok()
    } else {
        None
    }
}

/// In a file, each record follows its length without the CRC.
pub(crate) fn write(output: &mut impl Write, record: &impl Serialize) -> io::Result<()> {
    let bytes = encode(record).map_err(io::Error::other)?;
    output.write_all(&(bytes.len() as u32 - 4).to_le_bytes())?;
    output.write_all(&bytes)
}

/// The next record of a file, and the bytes that it takes.
pub(crate) fn read<T: DeserializeOwned>(input: &mut impl Read) -> io::Result<(T, u64)> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let mut bytes = vec![0; u32::from_le_bytes(length).min(MAX_LENGTH) as usize + 4];
    input.read_exact(&mut bytes)?;
    Ok((decode(&bytes).ok_or(io::ErrorKind::InvalidData)?, bytes.len() as u64 + 4))
}
