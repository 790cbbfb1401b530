//! Whatever is written reads back as the same model.

use manifest_core::*;
use manifest_io::*;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const TEXT: &str = "[a-z <>&'\"\t\r\n\\]é日😀]{0,12}";

fn hash() -> impl Strategy<Value = Md5> {
    any::<[u8; 16]>().prop_map(Md5::from_bytes)
}

fn drive_path() -> impl Strategy<Value = DrivePath> {
    "[a-z &<é]{1,5}(/[a-z '\"\t]{1,5}){0,3}".prop_map(|text| text.parse().unwrap())
}

fn side_files() -> impl Strategy<Value = SideFiles> {
    let file =
        || option::of((drive_path(), hash()).prop_map(|(path, hash)| SideFile { path, hash }));
    (file(), file()).prop_map(|both| {
        let mut files = SideFiles::default();
        (files.metadata, files.properties) = both;
        files
    })
}

fn content() -> impl Strategy<Value = (u64, Content)> {
    (0..3u8, vec((0..3u64, 1..8192u64, hash()), 0..5)).prop_map(|(shape, pieces)| {
        let (mut end, mut extents) = (0, Vec::new());
        for (index, (gap, size, hash)) in (0..).zip(pieces) {
            let mut extent = match shape {
                0 => Extent::new(end + gap * 512, size * 512, hash),
                _ => Extent::new(end, size, hash),
            };
            extent.id = (shape == 1).then(|| BlockId::proving(index, hash));
            end = extent.range().end;
            extents.push(extent);
        }
        (end, if shape == 0 { Content::Pages(extents) } else { Content::Blocks(extents) })
    })
}

prop_compose! {
    fn blob()(
        name in "[a-z ./<>&%#é日😀\\\\]{1,20}",
        file in drive_path(),
        (length, content) in content(),
        client_data in option::of(TEXT),
        snapshot in option::of("2024-01-1[0-9]T03:04:05\\.[0-9]{7}Z"),
        disposition in option::of("rename|overwrite|no-overwrite"),
        side_files in side_files(),
    ) -> Blob {
        let mut blob = Blob::new(format!("box/{name}").parse().unwrap(), file, length);
        blob.content = content;
        blob.client_data = client_data;
        blob.snapshot = snapshot.map(|text| text.parse().unwrap());
        blob.disposition = disposition.map(|text| text.parse().unwrap());
        blob.side_files = side_files;
        blob
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        cases: 128,
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn manifests(
        credential in 0..3usize,
        creator in option::of(TEXT),
        lists in vec((option::of(TEXT), side_files(), vec(blob(), 0..4)), 0..3),
    ) {
        let mut header = Header::new("WD-1 &".parse().unwrap());
        header.creator = creator;
        header.credential = [Credential::account_key("a2V5"), Credential::container_sas("box?a&b")]
            .get(credential)
            .map(|credential| credential.clone().unwrap());

        let mut writer = ManifestWriter::new(Vec::new(), &header).unwrap();
        let mut expected = Vec::new();
        for (id, side_files, blobs) in lists {
            let mut list = BlobList::default();
            (list.id, list.side_files) = (id, side_files);
            writer.list(&list).unwrap();
            blobs.iter().for_each(|blob| writer.blob(blob).unwrap());
            expected.push(ManifestItem::List(list));
            expected.extend(blobs.into_iter().map(ManifestItem::Blob));
        }
        let bytes = writer.finish().unwrap();

        let mut reader = ManifestReader::new(&bytes[..], Rules::General);
        prop_assert_eq!(reader.by_ref().collect::<Vec<_>>(), expected);
        prop_assert_eq!(reader.header(), Some(header));
    }

    #[test]
    fn side_file_contents(pairs in vec(("[A-Za-z_][a-z0-9_]{0,5}", TEXT), 0..5), kind in "[ -~]{0,9}") {
        let (mut metadata, mut properties) = (Metadata::default(), Properties::default());
        pairs.iter().for_each(|(name, value)| metadata.set(name, value).unwrap());
        properties.set(Property::ContentType, &kind).unwrap();
        prop_assert_eq!(read_metadata(&write_metadata(&metadata)).unwrap(), metadata);
        let read = read_properties(&write_properties(&properties, None)).unwrap();
        prop_assert_eq!(read, (properties, vec![]));
    }
}
