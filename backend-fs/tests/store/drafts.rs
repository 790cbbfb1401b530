//! Blocks that are staged where their blob will have them.

use std::fs;

use futures::future::join_all;

use super::*;

async fn stage(store: &LocalStore, blocks: &[(u8, &str)]) {
    for &(number, text) in blocks {
        store.stage_block(&path("a"), &id(number), text.as_bytes().to_vec().into()).await.unwrap();
    }
}

async fn commit(store: &LocalStore, numbers: &[u8]) -> String {
    let list: Vec<_> = numbers.iter().copied().map(latest).collect();
    store.commit_blocks(&Target::new(path("a")), &list).await.unwrap();
    String::from_utf8(content(store, "a").await.unwrap()).unwrap()
}

#[cfg(unix)]
#[tokio::test]
async fn counted_blocks_in_any_order_are_written_once() {
    use std::os::unix::fs::MetadataExt;
    let (folder, store) = new_store().await;
    for last in ["c", "cc"] {
        stage(&store, &[(1, "bb"), (2, last), (0, "aa")]).await;
        let [draft] = &staged_files(&folder)[..] else { panic!("not one staged file") };
        let draft = fs::File::open(draft).unwrap();

        assert_eq!(commit(&store, &[0, 1, 2]).await, format!("aabb{last}"));
        let blob = fs::metadata(folder.path().join("box/a")).unwrap();
        assert_eq!(blob.ino(), draft.metadata().unwrap().ino());
        assert_eq!(staged_files(&folder).len(), 0);
    }
}

#[tokio::test]
async fn a_wrong_guess_changes_nothing() {
    let (folder, store) = new_store().await;
    let even = [(0, "aa"), (1, "bb"), (2, "cc")];
    for (blocks, list, expected) in [
        (&even[..], &[2, 1, 0][..], "ccbbaa"),
        (&even, &[0, 1], "aabb"),
        (&even, &[1, 2], "bbcc"),
        (&even, &[0, 1, 1], "aabbbb"),
        (&[(0, "aa"), (1, "b"), (2, "cc")], &[0, 1, 2], "aabcc"),
        (&[(1, "b"), (0, "aa"), (2, "cc")], &[0, 1, 2], "aabcc"),
        (&[(0, "aa"), (1, "bb"), (0, "x")], &[0, 1], "xbb"),
        (&[(0, "aa"), (255, "zz")], &[0, 255], "aazz"),
    ] {
        stage(&store, blocks).await;
        assert_eq!(commit(&store, list).await, expected);
        assert_eq!(staged_files(&folder).len(), 0);
    }
}

#[tokio::test]
async fn another_process_may_add_to_a_draft_or_commit_it() {
    let (folder, store) = new_store().await;
    let other = LocalStore::new(folder.path()).unwrap();
    stage(&store, &[(0, "aa"), (1, "bb")]).await;
    stage(&other, &[(1, "xx")]).await;
    assert_eq!(commit(&store, &[0, 1]).await, "aaxx");

    stage(&store, &[(0, "cc")]).await;
    assert_eq!(commit(&other, &[0]).await, "cc");
    stage(&store, &[(1, "dd")]).await;
    assert_eq!(content(&store, "a").await.unwrap(), b"cc");
    assert_eq!(commit(&store, &[0, 1]).await, "ccdd");
}

#[tokio::test]
async fn rows_that_a_crash_left_of_a_committed_draft_are_no_blocks() {
    let (folder, store) = new_store().await;
    stage(&store, &[(0, "aa"), (1, "bb")]).await;
    fs::rename(&staged_files(&folder)[0], folder.path().join("box/a")).unwrap();
    assert_eq!(store.staged_blocks(&path("a")).await.unwrap(), []);

    let longer_id = BlockId::from_bytes(b"of another length").unwrap();
    store.stage_block(&path("a"), &longer_id, vec![1].into()).await.unwrap();
    assert_eq!(content(&store, "a").await.unwrap(), b"aabb");
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_that_race_a_commit_never_reach_its_blob() {
    let (_folder, store) = new_store().await;
    for _ in 0..100 {
        stage(&store, &[(0, "aa")]).await;
        let late = [[(1, "bb")], [(2, "cc")], [(3, "dd")]];
        let late = join_all(late.iter().map(|block| stage(&store, block)));
        futures::join!(commit(&store, &[0]), late);
        assert_eq!(content(&store, "a").await.unwrap(), b"aa");

        // Those that came after the commit are still whole.
        let kept = store.staged_blocks(&path("a")).await.unwrap();
        let kept: Vec<_> = (1..4).filter(|&n| kept.iter().any(|block| block.id == id(n))).collect();
        let expected: String = kept.iter().map(|&n| ["bb", "cc", "dd"][n as usize - 1]).collect();
        assert_eq!(commit(&store, &kept).await, expected);
    }
}
