//! Seeded mutation of each format. `cargo xtask fuzz` runs it for minutes instead of moments.

use std::time::{Duration, Instant};

use manifest_core::Rules;
use manifest_io::*;

use crate::manifest_forms::CLEAN;
use crate::other_files::{DATASET, LOG_2018, LOG_2021};

#[rustfmt::skip]
const TOKENS: &[&[u8]] = &[
    b"<", b">", b"/>", b"</", b"&", b"&#", b"&#x0;", b"&#xD800;", b"&amp;", b"\"", b"'", b"=", b":",
    b"<![CDATA[", b"]]>", b"<!--", b"-->", b"<?", b"?>", b"<!DOCTYPE", b"\0", b"\r", b"\n", b",",
    b";", b"\t", b"..", b"\\", b"\xFF\xFE", b"\xEF\xBB\xBF", b"\xF0\x9F\x98\x80", b"\xC3", b"-1",
    b"18446744073709551615", b"<Blob>", b"</Blob>", b"<PageRangeList>", b"<BlobList>",
    b"<PageRangeList><PageRange Offset='512' Length='512'/></PageRangeList>",
    b"<Snapshot>2024-01-02T03:04:05Z</Snapshot>", b"<ContainerSas>box?a</ContainerSas>",
    b"<MetadataPath Hash='0CC175B9C0F1B6A831C399E269772661'>m</MetadataPath>",
];

fn mutate(random: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    let start = random.usize(..=bytes.len());
    let end = random.usize(start..=bytes.len().min(start + 200));
    let insert = match random.u8(..6) {
        0 => return drop(bytes.drain(start..end)),
        1 => return bytes.get_mut(start).map_or((), |byte| *byte = random.u8(..)),
        2 => bytes[start..end].repeat(random.usize(1..40)),
        3 => bytes[random.usize(..=start)..start].iter().take(300).copied().collect(),
        _ => TOKENS[random.usize(..TOKENS.len())].to_vec(),
    };
    bytes.splice(start..start, insert);
}

/// `accepts` must not panic, and must both accept and refuse some inputs.
fn fuzz(seeds: &[&str], accepts: impl Fn(&[u8]) -> bool) {
    let seconds = std::env::var("DRIVELIFT_FUZZ_SECONDS").map_or(0, |text| text.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(seconds);
    let mut random = fastrand::Rng::with_seed(7);
    let (mut cases, mut accepted) = (0u64, 0u64);
    while cases < 3000 || Instant::now() < end {
        let mut bytes = seeds[random.usize(..seeds.len())].as_bytes().to_vec();
        (0..random.u8(1..6)).for_each(|_| mutate(&mut random, &mut bytes));
        accepted += u64::from(accepts(&bytes));
        cases += 1;
    }
    println!("{cases} inputs, {accepted} accepted");
    assert!(0 < accepted && accepted < cases);
}

#[test]
fn manifest() {
    fuzz(&[CLEAN], |bytes| !crate::problems(bytes, Rules::General).iter().any(|p| p.is_error()));
}

#[test]
fn log() {
    fuzz(&[LOG_2018, LOG_2021], |bytes| {
        LogReader::new(bytes).is_ok_and(|log| log.filter(Result::is_err).count() == 0)
    });
}

#[test]
fn csv() {
    fuzz(&[DATASET, "\\a\t/b\n"], |bytes| {
        read_dataset(bytes, None).is_ok() | read_path_map(bytes).is_ok()
    });
}

#[test]
fn lists() {
    let hash = "d41d8cd98f00b204e9800998ecf8427e";
    let seeds = [
        format!("{hash}  a\r\n\\{hash} *b\\n\n"),
        format!("MD5 (é) = {hash}\0"),
        format!("; MD5 checksums created by TeraCopy\n{hash} ?MD5*a\n"),
        format!("%%%% HASHDEEP-1.0\n%%%% size,md5,filename\n## $\n0,{hash},a,b\n"),
        format!("MD5 hash of é:\n{hash}\nCertUtil: done\n"),
        format!("Algorithm Hash Path\n--- ---\nMD5 {hash} é b\n"),
        format!("Algorithm : MD5\nHash : {hash}\nPath : a\n  b\n"),
        format!("\"Hash\",\"Path\"\n\"{hash}\",\"é,\"\"\"\n"),
        format!(
            "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n{hash}  a\n-----BEGIN PGP SIGNATURE-----\n"
        ),
        "; comment\né b 0000ABCD\n".into(),
    ];
    fuzz(&seeds.each_ref().map(String::as_str), |bytes| {
        read_checksum_list(bytes).is_ok_and(|mut list| list.all(|entry| entry.is_ok()))
    });
}

#[test]
fn media_hash_lists() {
    let (c4, hash) =
        (format!("c4{}", "2".repeat(88)), "<xxh64 action='original'>44bc2cf5ad770999</xxh64>");
    let folder = format!("<content>{hash}</content><structure>{hash}</structure>");
    let seeds = [
        format!(
            "<hashlist version='2.0'><creatorinfo><tool version='1'>t</tool></creatorinfo><processinfo>\
             <roothash>{folder}</roothash><ignore><pattern>a</pattern></ignore></processinfo><hashes>\
             <hash><path size='3'>d/é</path>{hash}<previousPath>b</previousPath></hash>\
             <directoryhash><path>d</path>{folder}</directoryhash></hashes><references>\
             <hashlistreference><path>a/ascmhl/1.mhl</path><c4>{c4}</c4></hashlistreference></references></hashlist>"
        ),
        "<hashlist version='1.1'><hash><file>a</file><xxhash>7</xxhash></hash></hashlist>".into(),
        format!(
            "<ascmhldirectory><hashlist><path>1.mhl</path><c4>{c4}</c4></hashlist></ascmhldirectory>"
        ),
    ];
    fuzz(&seeds.each_ref().map(String::as_str), |bytes| {
        mhl::HashListReader::new(bytes).is_ok_and(|mut list| list.all(|it| it.is_ok()))
            | mhl::read_chain(bytes).is_ok()
    });
}

#[test]
fn bags() {
    let declaration = bagit::Declaration::read(bagit::DECLARATION_TEXT.as_bytes()).unwrap();
    let seeds = [
        bagit::DECLARATION_TEXT,
        "d41d8cd98f00b204e9800998ecf8427e  data/é%25\n",
        "https://a 1 data/a b\n",
    ];
    fuzz(&seeds, |bytes| {
        let stays =
            |it: bagit::BagEntry| assert!(it.path.starts_with("data") && !it.path.contains("/../"));
        let manifest = declaration.read_manifest(bytes, bagit::Part::Payload, HashKind::Md5);
        manifest.is_ok_and(|mut entries| entries.all(|it| it.map(stays).is_ok()))
            | declaration.read_fetch(bytes).is_ok_and(|mut lines| lines.all(|it| it.is_ok()))
            | bagit::Declaration::read(bytes).is_ok()
    });
}

#[test]
fn block_list_and_small_documents() {
    let seeds = [
        "<BlockList><Latest>AAAA</Latest><Committed>AAAB</Committed></BlockList>",
        "<BlockList><Uncommitted>AAAAAA==</Uncommitted></BlockList>",
        "<BlobList><BlobPath IncludeSnapshots='true'>box/a</BlobPath></BlobList>",
        "<Metadata><a>1</a></Metadata>",
        "<Properties><Content-Type>a/b</Content-Type></Properties>",
    ];
    fuzz(&seeds, |bytes| {
        read_block_list(bytes).is_ok()
            | read_export_list(bytes).is_ok()
            | read_metadata(bytes).is_ok()
            | read_properties(bytes).is_ok()
    });
}

#[test]
fn catalogue() {
    const LINES: &str = r#"{"format":1,"from":"Ada","mounts":["1f 2e"]}
{"type":"folder","path":"box","needs_object":true,"mode":"755","owner":[1,2],"source":"1f"}
{"type":"link","path":"box/l","target":"a","disposition":"overwrite","source":"1f 2e"}
{"type":"file","path":"box/a","file":"\\box\\a","time":"1969-07-20T20:17:40.5Z","link_group":"7","source":"1f"}
"#;
    fuzz(&[LINES], |bytes| {
        let packed = flate2::read::GzEncoder::new(bytes, flate2::Compression::none());
        let read = manifest_io::companions::CatalogueReader::new(packed);
        read.is_ok_and(|(_, mut lines)| lines.all(|line| line.is_ok()))
    });
}
