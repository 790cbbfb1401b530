//! The MD5 of a file that is read or written as a stream.

use std::io::{self, Read, Write};

use manifest_core::Md5;
use md5::Digest;

pub(crate) type Hashing<W> = digest_io::HashWriter<md5::Md5, W>;

pub(crate) fn md5_of(input: impl Read) -> io::Result<Md5> {
    let mut hasher = Hashing::new(io::sink());
    io::copy(&mut io::BufReader::with_capacity(1 << 16, input), &mut hasher)?;
    Ok(output_and_md5(hasher).1)
}

pub(crate) fn output_and_md5<W: Write>(hashing: Hashing<W>) -> (W, Md5) {
    let (hasher, output) = hashing.into_parts();
    (output, Md5::from_bytes(hasher.finalize().into()))
}
