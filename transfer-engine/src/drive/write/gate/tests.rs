use manifest_core::Content;

use super::*;
use crate::api::Stop;
use crate::drive::write::partial::take_place;

fn blob(name: &str) -> Blob {
    let mut blob = Blob::new(format!("box/{name}").parse().unwrap(), name.parse().unwrap(), 0);
    blob.content = Content::Blocks(Vec::new());
    blob
}

fn manifest_of<'a>(tree: &Arc<Tree>, names: &[&str], is_retired: IsRetired<'a>) -> NewManifest<'a> {
    let old = OldEntries::of(Drive::find_in(tree).unwrap().as_ref(), is_retired).unwrap();
    let mut new = NewManifest::in_tree(tree, &Header::new("D".parse().unwrap()), old).unwrap();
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
    assert!(manifest_of(&tree, &["a", "b", "c"], &|_| Ok(false)).check().is_ok());
    take_place(&tree, MANIFEST).unwrap();

    let without_b =
        |is_retired: IsRetired<'_>| manifest_of(&tree, &["a", "c", "d"], is_retired).check();
    assert!(refusal(without_b(&|_| Ok(false))).contains("lacks box/b"));
    assert!(without_b(&|old| Ok(*old == blob("b"))).is_ok());
    assert!(manifest_of(&tree, &[], &|_| Ok(true)).check().is_ok());
}

#[test]
fn a_manifest_must_read_back_valid_and_as_it_was_given() {
    let folder = tempfile::tempdir().unwrap();
    let tree = Arc::new(Tree::open(folder.path()).unwrap());

    let mut with_extra = manifest_of(&tree, &["a"], &|_| Ok(false));
    with_extra.writer.blob(&blob("extra")).unwrap();
    assert!(refusal(with_extra.check()).contains("does not read back"));

    let mut invalid = manifest_of(&tree, &[], &|_| Ok(false));
    let mut without_blocks = blob("a");
    without_blocks.length = 1;
    invalid.add(SourceId::UNKNOWN, &BlobList::default(), &without_blocks).unwrap();
    assert!(refusal(invalid.check()).contains("invalid"));
}
