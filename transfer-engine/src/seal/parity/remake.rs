//! Makes a group anew, just as it was, from its outline and its members' files.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use manifest_io::companions::parity_index::{
    GroupHeader, Member, MemberSectors, SECTOR, body, members_of,
};
use tokio_util::sync::CancellationToken;

use super::encoder::{EncodedGroup, Encoder};
use super::geometry::Geometry;
use super::group::Outline;
use crate::base::disk::{Cursor, system};
use crate::base::ranges;
use crate::base::threads::side_by_side;
use crate::run::pipeline::{PathMatcher, SLAB_LENGTH};

/// So much is read while as much is encoded.
const BATCH_LENGTH: u64 = 2 * SLAB_LENGTH;

/// Some bytes of a member, with their offset in its file.
type Part<'a> = (&'a Member, u64, Bytes);

/// Fails unless the files have the bytes that the group was made of. One that is not on the drive is
/// looked for among the documents.
pub(crate) fn remake(
    [drive, documents]: &[Arc<PathMatcher>; 2],
    outline: &Outline,
    halt: &CancellationToken,
) -> io::Result<EncodedGroup> {
    let invalid = || io::Error::other("its outline is invalid");
    let pages = outline.pages.as_chunks().0;
    let (header, _) = pages.first().and_then(GroupHeader::of_sector).ok_or_else(invalid)?;
    let pages = pages.get(..header.member_sectors as usize).ok_or_else(invalid)?;
    let mut encoder = Encoder::new(Geometry::of(&header).ok_or_else(invalid)?)?;
    let mut listed = MemberSectors::default();
    let mut cursor = Cursor::default();
    for page in pages {
        listed.bodies.push(body(page).to_vec());
        let members = members_of(&header, page).ok_or_else(invalid)?;
        let mut parts = members.iter().flat_map(|member| {
            ranges::cut(member.range.clone(), SLAB_LENGTH).map(move |range| (member, range))
        });
        let mut open = None;
        let mut read_batch = || {
            let (mut batch, mut length) = (Vec::new(), 0);
            while length < BATCH_LENGTH
                && let Some((member, range)) = parts.next()
            {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                if range.start == member.range.start && !member.is_gap() {
                    let path = Path::new(&member.path);
                    open = Some(
                        drive
                            .open(&mut cursor, path)
                            .or_else(|_| documents.open(&mut cursor, path))?
                            .0,
                    );
                }
                if let Some(file) = open.as_ref().filter(|_| !member.is_gap()) {
                    system::read_at(file, range.start, &mut bytes)?;
                }
                length += bytes.len().max(SECTOR) as u64;
                batch.push((member, range.start, bytes.into()));
            }
            io::Result::Ok(batch)
        };
        let mut batch = read_batch()?;
        while !batch.is_empty() && !halt.is_cancelled() {
            batch = side_by_side(&mut read_batch, || encode(&mut encoder, batch)).0?;
        }
    }
    let group = encoder.finish_as(header, listed);
    if group.index_hash()? != outline.sha256 {
        return Err(io::Error::other("its files do not read back as they were sealed"));
    }
    Ok(group)
}

fn encode(encoder: &mut Encoder, batch: Vec<Part<'_>>) {
    for (member, offset, mut bytes) in batch {
        if offset == member.range.start {
            encoder.close_member();
        }
        encoder.add(&member.path, [0; 16], offset, &mut bytes);
    }
    encoder.flush();
}
