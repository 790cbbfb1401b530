//! The ways in which a manifest may be saved, and the input that is refused.

use std::io::{self, Read};

use manifest_core::Code;
use manifest_core::Rules::General;
use manifest_io::{ManifestItem, ManifestReader};

use crate::{HASH, assert_codes, blob, manifest, problems, read, with_list};

pub const CLEAN: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<DriveManifest Version="2014-11-01">
  <Drive>
    <DriveId>D</DriveId>
    <BlobList>
      <Blob>
        <BlobPath>box/ café &amp; co </BlobPath>
        <FilePath>\box\café</FilePath>
        <Length>1</Length>
        <ImportDisposition>overwrite</ImportDisposition>
        <BlockList>
          <Block Offset="0" Length="1" Id="AAAA" Hash="0CC175B9C0F1B6A831C399E269772661"/>
        </BlockList>
      </Blob>
    </BlobList>
  </Drive>
</DriveManifest>
"#;

#[test]
fn every_form_reads_like_the_clean_file() {
    let expected = read(CLEAN, General);
    assert!(matches!(&expected[1], ManifestItem::Blob(blob) if blob.path.name() == " café & co "));

    let declared = |name| CLEAN.replace("UTF-8", name);
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let length = "<Length>1</Length>";
    let texts = [
        format!("\u{feff}{CLEAN}"),
        declared("utf-16"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace("café", "ca<!-- x -->f&#xE9;"),
        CLEAN.replace(" &amp; co", "<![CDATA[ & co]]>"),
        CLEAN.replace("<DriveManifest", "<DriveManifest xmlns='urn:x'"),
        CLEAN.replace("<BlobList>", "<ClientCreator>x</ClientCreator><BlobList>"),
        CLEAN.replace(length, "").replace("</Blob>", &format!("{length}</Blob>")),
        CLEAN.replace(HASH, &format!(" {} ", HASH.to_lowercase())),
        CLEAN.replace(">1<", ">\n 1 <").replace("\"0\"", "\" 0\"").replace(">over", "> over"),
        CLEAN.replace(r"\box\", "box/"),
        CLEAN.replace("\"/>", "\"></Block>"),
    ];
    let encoded: [Vec<u8>; 4] = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{}", declared("UTF-16")), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        declared("windows-1252").chars().map(|c| c as u8).collect(),
    ];
    for (index, form) in texts.map(String::into_bytes).into_iter().chain(encoded).enumerate() {
        assert_eq!(read(form, General), expected, "form {index}");
    }
}

#[test]
fn an_undeclared_code_page_is_refused_at_its_line() {
    let latin1: Vec<u8> = CLEAN.chars().map(|c| c as u8).collect();
    let found = problems(latin1, General);
    assert_eq!((found[0].code, found[0].line), (Code::Encoding, Some(7)));
}

#[test]
fn every_truncation_is_an_error() {
    for end in 0..CLEAN.trim_end().len() {
        let found = problems(&CLEAN.as_bytes()[..end], General);
        assert!(found.iter().any(|problem| problem.is_error()), "cut at {end}");
    }
    assert_codes(CLEAN.replace("</DriveManifest>", ""), General, &["truncated"]);
}

#[test]
fn nothing_may_follow_the_root() {
    assert_codes(format!("{CLEAN}junk"), General, &["syntax"]);
    assert_codes(format!("{CLEAN}<DriveManifest/>"), General, &["syntax"]);
}

#[test]
fn parser_limits() {
    assert_codes(format!("<!DOCTYPE a>{}", with_list("")), General, &["parser-limit"]);
    let nested = |depth: usize| with_list(&("<a>".repeat(depth - 3) + &"</a>".repeat(depth - 3)));
    assert_codes(nested(32), General, &["unknown"]);
    assert_codes(nested(33), General, &["unknown", "parser-limit"]);
    let data = |n| with_list(&blob(0, &format!("<ClientData>{}</ClientData>", "x".repeat(n))));
    assert_codes(data(65_536), General, &[]);
    assert_codes(data(65_537), General, &["parser-limit"]);
}

#[test]
fn an_endless_token_is_refused() {
    for start in ["<DriveManifest><Drive><DriveId>", "<DriveManifest a='", "<!--", "<"] {
        let last = ManifestReader::new(start.as_bytes().chain(io::repeat(b'x')), General).last();
        assert!(matches!(last, Some(ManifestItem::Problem(p)) if p.code == Code::ParserLimit));
    }
}

#[test]
fn errors_do_not_quote_a_credential() {
    for sas in ["box?sv=1&sig=hunter2;x", "box?sv=1&sig=hunter2", "sig=hunter2"] {
        let text = manifest(&format!("<DriveId>D</DriveId><ContainerSas>{sas}</ContainerSas>"));
        let found = problems(text, General);
        assert!(!found.is_empty() && !format!("{found:?}").contains("hunter2"), "{found:?}");
    }
}
