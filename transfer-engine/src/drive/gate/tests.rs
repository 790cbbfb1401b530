use manifest_core::Content;

use super::*;

fn blob(name: &str) -> Blob {
    let mut blob = Blob::new(format!("box/{name}").parse().unwrap(), name.parse().unwrap(), 0);
    blob.content = Content::Blocks(Vec::new());
    blob
}

fn manifest_of(tree: &Arc<Tree>, names: &[&str]) -> NewManifest {
    let mut new = NewManifest::start(tree, &Header::new("D".parse().unwrap())).unwrap();
    for name in names {
        new.add(SourceId::UNKNOWN, &BlobList::default(), &blob(name)).unwrap();
    }
    new
}

fn refusal(result: Result<CheckedManifest, Fault>) -> String {
    Stop::from(result.err().unwrap()).message
}

#[test]
fn only_a_retired_entry_may_be_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let tree = Arc::new(Tree::open(folder.path()).unwrap());
    assert!(manifest_of(&tree, &["a", "b", "c"]).check(None, |_| Ok(false)).is_ok());
    take_place(&tree, MANIFEST).unwrap();
    let old = Drive::in_tree(&tree, MANIFEST);

    let without_b = || manifest_of(&tree, &["a", "c", "d"]);
    assert!(refusal(without_b().check(Some(&old), |_| Ok(false))).contains("lacks box/b"));
    assert!(without_b().check(Some(&old), |old| Ok(*old == blob("b"))).is_ok());
}

#[test]
fn a_manifest_must_read_back_valid_and_as_it_was_given() {
    let folder = tempfile::tempdir().unwrap();
    let tree = Arc::new(Tree::open(folder.path()).unwrap());

    let mut with_extra = manifest_of(&tree, &["a"]);
    with_extra.writer.blob(&blob("extra")).unwrap();
    assert!(refusal(with_extra.check(None, |_| Ok(false))).contains("does not read back"));

    let mut invalid = manifest_of(&tree, &[]);
    let mut without_blocks = blob("a");
    without_blocks.length = 1;
    invalid.add(SourceId::UNKNOWN, &BlobList::default(), &without_blocks).unwrap();
    assert!(refusal(invalid.check(None, |_| Ok(false))).contains("invalid"));
}
