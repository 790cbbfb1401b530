//! Each rule of the format, on both sides of its boundary.

use manifest_core::Rules::{Export, General, Import};
use manifest_core::{BlockId, Md5};

use crate::{HASH, assert_codes, blob, manifest, problems, with_list};

const MIB: u64 = 1 << 20;
const KEY: &str = "<StorageAccountKey>a2V5</StorageAccountKey>";
const SAS: &str = "<ContainerSas>box?sv=1&amp;sig=x</ContainerSas>";

fn blocks(length: u64, blocks: &[(u64, u64, &str)]) -> String {
    let block = |(offset, length, id): &(u64, u64, &str)| {
        let id = if id.is_empty() { String::new() } else { format!(" Id='{id}'") };
        format!("<Block Offset='{offset}' Length='{length}'{id} Hash='{HASH}'/>")
    };
    let list: String = blocks.iter().map(block).collect();
    with_list(&blob(length, &format!("<BlockList>{list}</BlockList>")))
}

fn even_blocks(count: u64, size: u64) -> String {
    let ids: Vec<_> = (0..count as u32).map(|i| BlockId::proving(i, Md5::of(b""))).collect();
    let list: Vec<_> = (0..).zip(&ids).map(|(i, id)| (i * size, size, id.as_str())).collect();
    blocks(count * size, &list)
}

fn pages(length: u64, ranges: &[(u64, u64)]) -> String {
    let range = |(offset, length): &(u64, u64)| {
        format!("<PageRange Offset='{offset}' Length='{length}' Hash='{HASH}'/>")
    };
    let list: String = ranges.iter().map(range).collect();
    with_list(&blob(length, &format!("<PageRangeList>{list}</PageRangeList>")))
}

#[test]
fn credentials_by_kind_of_job() {
    let with = |credentials: &str| manifest(&format!("<DriveId>D</DriveId>{credentials}"));
    assert_codes(with(""), General, &[]);
    assert_codes(with(""), Export, &[]);
    assert_codes(with(""), Import, &[]);
    for one in [KEY, SAS] {
        assert_codes(with(one), General, &[]);
        assert_codes(with(one), Import, &["credential-embedded"]);
        assert_codes(with(one), Export, &["not-for-export"]);
    }
    assert_codes(with(&[KEY, SAS].concat()), General, &["credential-conflict"]);
    assert_codes(with(&KEY.replace("a2V5", "!")), General, &["credential-invalid"]);
    assert_codes(with(&SAS.replace("box?", "")), General, &["credential-invalid"]);
}

#[test]
fn the_drive_id_comes_once_and_first() {
    assert_codes(manifest("<DriveId>D</DriveId><BlobList/>"), General, &[]);
    assert_codes(manifest("<BlobList/><DriveId>D</DriveId>"), General, &["misplaced"]);
    assert_codes(manifest("<BlobList/>"), General, &["missing"]);
    assert_codes(manifest("<DriveId> </DriveId>"), General, &["drive-id"]);
    assert_codes(manifest(&"<DriveId>D</DriveId>".repeat(2)), General, &["repeated"]);
}

#[test]
fn versions() {
    assert_codes(with_list("").replace("2014-11-01", "2011-10-01"), General, &[]);
    assert_codes(with_list("").replace("2014-11-01", "2015-01-01"), General, &["version"]);
}

#[test]
fn what_only_imports_or_exports_hold() {
    let snapshot = with_list(&blob(0, "<Snapshot>2024-01-02T03:04:05.1234567Z</Snapshot>"));
    assert_codes(&snapshot, Export, &[]);
    assert_codes(&snapshot, Import, &["not-for-import"]);
    assert_codes(snapshot.replace("2024-01", "2024-13"), Export, &["snapshot"]);

    let disposition = with_list(&blob(0, "<ImportDisposition>overwrite</ImportDisposition>"));
    let defaults = format!("<MetadataPath Hash='{HASH}'>m</MetadataPath>");
    for import_only in [&disposition, &with_list(&defaults)] {
        assert_codes(import_only, Import, &[]);
        assert_codes(import_only, Export, &["not-for-export"]);
    }
    assert_codes(with_list(&blob(0, &defaults)), Export, &[]);
    assert_codes(with_list(&(blob(0, "") + &defaults)), General, &["misplaced"]);
    assert_codes(disposition.replace("overwrite", "replace"), General, &["keyword"]);
}

#[test]
fn names() {
    let named = |name| with_list(&blob(0, "")).replace("box/a", name);
    assert_codes(named("$root/a"), General, &[]);
    assert_codes(named("$root/a/b"), General, &["blob-name"]);
    assert_codes(named("a"), General, &["blob-name"]);
    assert_codes(named("Box/a"), General, &["container-name"]);
    assert_codes(named("box/a").replace(">a<", ">..\\a<"), General, &["file-path"]);
}

#[test]
fn a_blob_outside_a_list_is_an_error() {
    let stray = manifest(&format!("<DriveId>D</DriveId>{}", blob(0, "")));
    assert_codes(stray, General, &["misplaced"]);
}

#[test]
fn blocks_cover_the_blob_in_order() {
    assert_codes(blocks(0, &[]), General, &[]);
    assert_codes(blocks(5, &[(0, 2, ""), (2, 3, "")]), General, &[]);
    assert_codes(blocks(5, &[(0, 2, ""), (3, 2, "")]), General, &["block-coverage"]);
    assert_codes(blocks(5, &[(0, 2, ""), (1, 4, "")]), General, &["block-order"]);
    assert_codes(blocks(5, &[(2, 3, ""), (0, 2, "")]), General, &["block-coverage", "block-order"]);
    for length in [4, 6] {
        assert_codes(blocks(length, &[(0, 5, "")]), General, &["block-coverage"]);
    }
    assert_codes(blocks(1, &[]), General, &["block-coverage"]);
}

#[test]
fn block_lengths() {
    assert_codes(blocks(0, &[(0, 0, "")]), General, &["extent-length"]);
    assert_codes(even_blocks(1, 4 * MIB), Import, &[]);
    assert_codes(even_blocks(1, 4 * MIB + 1), Import, &["extent-length"]);
    assert_codes(even_blocks(1, 100 * MIB), General, &["large-blocks"]);
    assert_codes(even_blocks(1, 100 * MIB + 1), General, &["large-blocks", "extent-length"]);
}

#[test]
fn block_count() {
    assert_codes(even_blocks(50_000, 4 * MIB), General, &[]);
    assert_codes(even_blocks(50_001, 1), General, &["block-count"]);
    assert_codes(even_blocks(50_005, 1), General, &["block-count"]);
}

#[test]
fn blob_lengths() {
    assert_codes(with_list(&blob(200 << 30, "")), General, &["no-list"]);
    assert_codes(with_list(&blob((200 << 30) + 1, "")), General, &["blob-too-long", "no-list"]);
    assert_codes(pages(1 << 40, &[]), General, &[]);
    assert_codes(pages((1 << 40) + 512, &[]), General, &["blob-too-long"]);
    for bad in ["-1", "1.0", "", "18446744073709551616"] {
        assert_codes(pages(0, &[]).replace(">0<", &format!(">{bad}<")), General, &["number"]);
    }
}

#[test]
fn block_ids() {
    let two = |first, second| blocks(3, &[(0, 1, first), (1, 2, second)]);
    assert_codes(two("AAAA", "AAAB"), General, &[]);
    assert_codes(two("AAAA", ""), General, &["block-id-missing"]);
    assert_codes(two("AAAA", "AAA="), General, &["block-id-length"]);
    assert_codes(two("AAAA", "A!AA"), General, &["block-id"]);
    assert_codes(two("AAAA", "AAAA"), General, &["block-id-reused"]);
    assert_codes(blocks(2, &[(0, 1, "AAAA"), (1, 1, "AAAA")]), General, &[]);

    let mut unnamed: Vec<_> = (0..16).map(|i| (i * 4 * MIB, 4 * MIB, "")).collect();
    assert_codes(blocks(64 * MIB, &unnamed), General, &[]);
    unnamed.push((64 * MIB, 1, ""));
    assert_codes(blocks(64 * MIB + 1, &unnamed), General, &["block-id-missing"]);
}

#[test]
fn page_ranges() {
    assert_codes(pages(8 * MIB, &[(0, 512), (512, 512), (4 * MIB, 4 * MIB)]), General, &[]);
    assert_codes(pages(513, &[]), General, &["page-alignment"]);
    assert_codes(pages(1024, &[(1, 512)]), General, &["page-alignment"]);
    assert_codes(pages(1024, &[(0, 511)]), General, &["page-alignment"]);
    assert_codes(pages(2048, &[(0, 1024), (512, 512)]), General, &["page-order"]);
    assert_codes(pages(2048, &[(512, 512), (0, 512)]), General, &["page-order"]);
    assert_codes(pages(1024, &[(1024, 512)]), General, &["page-bounds"]);
    assert_codes(pages(8 * MIB, &[(0, 4 * MIB + 512)]), General, &["extent-length"]);
    assert_codes(with_list(&blob(0, "<BlockList/><PageRangeList/>")), General, &["both-lists"]);
}

#[test]
fn offsets_cannot_overflow() {
    assert_codes(pages(512, &[(u64::MAX - 511, 1024)]), General, &["page-bounds"]);
    let wrapping = blocks(1, &[(0, 1, ""), (u64::MAX, 2, "")]);
    assert_codes(wrapping, General, &["block-coverage", "block-coverage"]);
}

#[test]
fn all_problems_come_in_one_pass_with_line_and_blob() {
    let text = with_list(&format!(
        "\n<Blob><Length>2</Length>\n<BlockList>\n<Block Offset='1' Length='1' Hash='x'/>\
         </BlockList>\n<BlobPath>Bad/name</BlobPath></Blob>\n{}",
        blob(0, "\n<Colour/>")
    ));
    let found = problems(text, General);
    let places: Vec<_> = found
        .iter()
        .map(|p| (p.code.as_str(), p.line.unwrap(), p.blob.as_deref().unwrap()))
        .collect();
    let expected = [
        ("missing", 2, "Bad/name"),
        ("hash", 4, "Bad/name"),
        ("block-coverage", 4, "Bad/name"),
        ("container-name", 5, "Bad/name"),
        ("unknown", 7, "box/a"),
    ];
    assert_eq!(places, expected);
}
