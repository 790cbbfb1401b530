//! Azure's CRC-64, which a client may give in place of an MD5.

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::{CrcAlgorithm, Digest};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use transfer_engine::backend::Bytes;

pub(super) const CONTENT_CRC: &str = "x-ms-content-crc64";
pub(super) const SOURCE_CRC: &str = "x-ms-source-content-crc64";

/// A header has the least significant byte first.
pub(super) fn parse(text: &str) -> Option<u64> {
    Some(u64::from_le_bytes(BASE64_STANDARD.decode(text).ok()?.try_into().ok()?))
}

/// The same bytes, which end in `mismatch` unless they have the CRC that is claimed.
pub(super) fn checked<E: Send + 'static>(
    bytes: BoxStream<'static, Result<Bytes, E>>,
    claimed: Option<u64>,
    mismatch: fn() -> E,
) -> BoxStream<'static, Result<Bytes, E>> {
    let Some(claimed) = claimed else { return bytes };
    let next = move |(mut bytes, mut digest): (BoxStream<'static, _>, Digest)| async move {
        let frame: Option<Bytes> = bytes.try_next().await?;
        match frame {
            Some(frame) => {
                digest.update(&frame);
                Ok(Some((frame, (bytes, digest))))
            }
            None if digest.finalize() == claimed => Ok(None),
            None => Err(mismatch()),
        }
    };
    stream::try_unfold((bytes, Digest::new(CrcAlgorithm::Crc64Nvme)), next).boxed()
}
