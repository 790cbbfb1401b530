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
    postcard::from_bytes(checked(bytes)?).ok()
}

/// Like [`decode`], for a pair whose second part may be left out.
pub(crate) fn decode_with_tail<'a, T: Deserialize<'a>, Tail: Deserialize<'a> + Default>(
    bytes: &'a [u8],
) -> Option<(T, Tail)> {
    match postcard::take_from_bytes(checked(bytes)?).ok()? {
        (record, []) => Some((record, Tail::default())),
        (record, tail) => Some((record, postcard::from_bytes(tail).ok()?)),
    }
}

fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (record, crc) = bytes.split_last_chunk()?;
    (crc32fast::hash(record).to_le_bytes() == *crc).then_some(record)
}

/// For a row that ends with the job, and so needs no CRC.
pub(crate) fn pack(value: &impl Serialize) -> rusqlite::Result<Vec<u8>> {
    postcard::to_stdvec(value)
        .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

/// The value that [`pack`] made of a row's first column.
pub(crate) fn unpack<T: DeserializeOwned>(row: &rusqlite::Row<'_>) -> rusqlite::Result<T> {
    postcard::from_bytes(row.get_ref(0)?.as_blob()?).map_err(|error| {
        rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, error.into())
    })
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
