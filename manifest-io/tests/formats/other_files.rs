//! Logs, lists, side files and `dataset.csv`.

use manifest_core::{BlobKind, Code, Disposition, Md5, Problem};
use manifest_io::*;

pub const LOG_2018: &str = r#"<DriveLog Version="2018-10-01"><DriveId>D</DriveId>
<Summary><CopyErrors><None Count="1"/></CopyErrors></Summary>
<Blob Status="ContainerRenamed"><BlobPath>new/a.vhd</BlobPath>
  <OriginalFilePath>\Old Name\a.vhd</OriginalFilePath><SizeInBytes>512</SizeInBytes></Blob>
<File Status="Completed"><FileStoragePath>share/b</FileStoragePath></File>
<Blob Status="LeasePresent"><BlobPath>box/c</BlobPath><FilePath>\c</FilePath>
  <PageRangeList><PageRange Offset="0" Length="512" Status="Corrupted"/></PageRangeList>
  <Properties Status="Failed"/></Blob>
<Status>CompletedWithErrors</Status></DriveLog>"#;

pub const LOG_2021: &str = r#"<File CloudFormat="BlockBlob" Path="box\d/a" Size="3" crc64="1">
</File><ErroredEntity Path="box\b"><Category>UploadErrorCloudHttp</Category></ErroredEntity>
<ErroredEntity Path="box\c."><Category>BlobRenamed</Category>
<ErrorMessage>It has been renamed to: Box-1 :from: c. :because</ErrorMessage></ErroredEntity>
<CopyLog Summary="Summary"><Status>Failed</Status></CopyLog>"#;

pub const DATASET: &str = "\
BasePath,DstBlobPathOrPrefix,BlobType,Disposition,MetadataFile,PropertiesFile
\"F:\\café, etc\\\",box/pre/,BlockBlob,overwrite,None,p.xml
disk.img,disks/a.vhd,PageBlob,rename,\"None\",None
";

fn log(text: &str) -> Vec<Result<LogEntry, Problem>> {
    LogReader::new(text.as_bytes()).unwrap().collect()
}

#[test]
fn our_log_reads_back() {
    let mut entry = LogEntry::new("box/a (2)", Status::CompletedWithErrors);
    entry.file = Some("box/a".parse().unwrap());
    (entry.length, entry.kind) = (Some(1), Some(BlobKind::Block));
    (entry.disposition, entry.effect) = (Some(Disposition::Rename), Some(Effect::Cancelled));
    let (id, hash) = ("AAAA".parse().ok(), Some(Md5::of(b"a")));
    entry.ranges = vec![LogRange { offset: 0, length: 1, id, hash, status: Status::Corrupted }];
    entry.metadata = Some(Status::FileNotFound);

    let mut writer = LogWriter::new(Vec::new(), &"D".parse().unwrap());
    writer.entry(&entry).unwrap();
    let text = String::from_utf8(writer.finish().unwrap()).unwrap();
    assert!(text.contains("<Status>CompletedWithErrors</Status>"));
    assert_eq!(log(&text), [Ok(entry)]);
}

#[test]
fn a_log_of_2018_is_read_past_its_azure_files() {
    let [Ok(renamed), Err(file), Ok(failed)] = &log(LOG_2018)[..] else { panic!("wrong shape") };
    assert_eq!((renamed.is_failed(), renamed.effect), (false, Some(Effect::Renamed)));
    assert_eq!(renamed.file.as_ref().unwrap().as_str(), r"\Old Name\a.vhd");
    assert_eq!((file.code, file.line), (Code::Unsupported, Some(5)));
    assert_eq!((failed.status, failed.ranges[0].status), (Status::Failed, Status::Corrupted));
}

#[test]
fn a_log_of_2021_has_no_root() {
    let entries: Vec<_> = log(LOG_2021).into_iter().map(Result::unwrap).collect();
    let seen: Vec<_> = entries.iter().map(|entry| (&*entry.path, entry.is_failed())).collect();
    assert_eq!(seen, [("box/d/a", false), ("box/b", true), ("box/Box-1", false)]);
    assert_eq!(entries[2].renamed_from.as_deref(), Some("box/c."));
}

#[test]
fn an_abridged_log_is_refused_as_such() {
    let cut = LOG_2021.replace("\n<CopyLog", "\n-----CUT-----\n<CopyLog");
    let problem = log(&cut).pop().unwrap().unwrap_err();
    assert!(problem.message.contains("cut out") && problem.line == Some(5), "{problem}");
}

#[test]
fn export_lists() {
    let text = "<BlobList><BlobPath>box/a</BlobPath><BlobPathPrefix>/bo</BlobPathPrefix>\
        <BlobPath IncludeSnapshots='False'>box/b</BlobPath>\
        <BlobPath SnapshotTime='2024-01-02T03:04:05Z'>box/c</BlobPath></BlobList>";
    let blob = |path: &str, snapshots| Selector::Blob(path.parse().unwrap(), snapshots);
    let expected = [
        blob("box/a", Snapshots::All),
        Selector::Prefix("bo".into(), Snapshots::All),
        blob("box/b", Snapshots::None),
        blob("box/c", Snapshots::Only("2024-01-02T03:04:05Z".parse().unwrap())),
    ];
    assert_eq!(read_export_list(text.as_bytes()).unwrap(), expected);
    assert!(read_export_list(text.replace("BlobPathPrefix", "Prefix").as_bytes()).is_err());
}

#[test]
fn path_maps() {
    let map = read_path_map("\\a b\t/x/a b\r\n\n\\c    D:\\c\n\\d\t\n".as_bytes()).unwrap();
    let seen: Vec<_> = map.iter().map(|(file, to)| (file.as_str(), to.as_deref())).collect();
    assert_eq!(seen, [(r"\a b", Some("/x/a b")), (r"\c", Some(r"D:\c")), (r"\d", None)]);
}

#[test]
fn side_files_are_checked() {
    let code = |text: &str| read_metadata(text.as_bytes()).unwrap_err().code;
    assert_eq!(code("<Metadata><a-b>1</a-b></Metadata>"), Code::MetadataName);
    assert_eq!(code("<Metadata><a>1</a><A>2</A></Metadata>"), Code::MetadataName);
    assert_eq!(code("<Properties/>"), Code::WrongDocument);
    let padded = |length: usize| format!("<Metadata/>{}", " ".repeat(length - 11));
    assert!(read_metadata(padded(1 << 20).as_bytes()).is_ok());
    assert_eq!(code(&padded((1 << 20) + 1)), Code::ParserLimit);

    let (_, warnings) = read_properties(b"<Properties><Etag>1</Etag><X/></Properties>").unwrap();
    assert_eq!(warnings.len(), 1);
    assert!(read_properties(b"<Properties><Content-MD5>x</Content-MD5></Properties>").is_err());
}

#[test]
fn datasets_read_alike_however_they_were_saved() {
    let rows = |bytes: &[u8], code_page| {
        let rows = read_dataset(bytes, code_page).unwrap().into_iter();
        rows.map(|r| (r.base_path, r.name_or_prefix, r.kind, r.metadata_file, r.properties_file))
            .collect::<Vec<_>>()
    };
    let expected = rows(DATASET.as_bytes(), None);
    let first =
        (r"F:\café, etc\".into(), "pre/".into(), Some(BlobKind::Block), None, Some("p.xml".into()));
    assert_eq!(expected[0], first);

    let delimited = |by| DATASET.replace(',', by).replace(&format!("é{by}"), "é,");
    for text in [
        DATASET.replace("DstBlob", "DstItem").replace("BlobType", "ItemType"),
        format!("\u{feff}{}", DATASET.replace('\n', ",,\r\n\r\n")),
        format!("sep=;\n{}", delimited(";")),
        DATASET.replace('\n', " \r"),
        delimited("\t"),
        DATASET.replace('\n', ",Remarks\n"),
    ] {
        assert_eq!(rows(text.as_bytes(), None), expected, "{text}");
    }
    let marked = format!("\u{feff}{DATASET}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(rows(&utf16, None), expected);

    let legacy: Vec<u8> = DATASET.chars().map(|c| c as u8).collect();
    assert_eq!(rows(&legacy, Some("windows-1252")), expected);
    let refusal = read_dataset(&legacy[..], None).unwrap_err();
    assert_eq!((refusal.code, refusal.line), (Code::Encoding, Some(2)));
}

#[test]
fn dataset_errors_name_row_and_column() {
    let message = |text: &str| read_dataset(text.as_bytes(), None).unwrap_err().message;
    let short = "BasePath,DstItemPathOrPrefix,ItemType\n\n";
    assert!(read_dataset(format!("{short}a,box/,BlockBlob").as_bytes(), None).is_ok());
    assert!(message(&format!("{short}a,Share/,file")).contains("Azure Files"));
    assert!(message(&format!("{short}a,box/,Blok")).starts_with("row 3, column ItemType"));
    assert!(message(&format!("{short}a,,page")).starts_with("row 3, column DstItemPathOrPrefix"));
    assert!(message(&format!("{short}a,box/,page,x")).starts_with("row 3, column 4"));
    assert!(message(&DATASET.replace("Disposition", "Dispositon")).starts_with("column 4"));
    assert!(message("DriveLetter,FormatOption\nG,Format").contains("driveset.csv"));
}

#[test]
fn a_line_may_end_at_the_edge_of_a_buffer() {
    for padding in 0..4 {
        let text = format!("{}{}", "x".repeat(padding), "ab\r\n".repeat(20_000));
        let lines: Vec<_> = read_lines(text.as_bytes()).unwrap().map(Result::unwrap).collect();
        assert_eq!((lines.len(), lines[19_999].number), (20_000, 20_000));
        assert!(lines[1..].iter().all(|line| line.text == "ab"));
    }
}
