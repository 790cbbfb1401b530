//! The limits and lifetimes of Put Block List.

use super::*;

async fn stage(store: &LocalStore, number: u8, length: usize) -> Result<(), ErrorKind> {
    let staged = store.stage_block(&path("a"), &id(number), vec![number; length].into()).await;
    staged.map(drop).map_err(|error| error.kind())
}

#[tokio::test]
async fn a_block_has_1_byte_to_100_mib() {
    let (_folder, store) = new_store().await;
    assert_eq!(stage(&store, 1, 0).await, Err(ErrorKind::Refused));
    assert_eq!(stage(&store, 1, 100 << 20).await, Ok(()));
    assert_eq!(stage(&store, 1, (100 << 20) + 1).await, Err(ErrorKind::Refused));
}

#[tokio::test]
async fn a_blob_has_50_000_blocks() {
    let (_folder, store) = new_store().await;
    stage(&store, 1, 1).await.unwrap();
    store.commit_blocks(&Target::new(path("a")), &vec![latest(1); 50_000]).await.unwrap();
    assert_eq!(content(&store, "a").await.unwrap(), [1; 50_000]);
}

#[tokio::test]
async fn a_blob_has_100_000_staged_blocks() {
    let (folder, store) = new_store().await;
    stage(&store, 1, 1).await.unwrap();
    // Staging that many durably would take minutes, so the count is moved on.
    catalog(&folder).execute("UPDATE stagings SET blocks = 99999", []).unwrap();
    assert_eq!(stage(&store, 2, 1).await, Ok(()));
    assert_eq!(stage(&store, 2, 5).await, Ok(()));
    assert_eq!(stage(&store, 3, 1).await, Err(ErrorKind::TooManyBlocks));
    assert_eq!(staged_files(&folder).len(), 2);
}

#[tokio::test]
async fn staged_blocks_last_a_week_from_the_last_one() {
    let (folder, store) = new_store().await;
    let wait = |seconds: u32| {
        catalog(&folder).execute("UPDATE stagings SET touched = touched - ?", [seconds]).unwrap()
    };
    for number in [1, 2] {
        stage(&store, number, 1).await.unwrap();
        wait(7 * 86_400 - 60);
    }
    assert_eq!(store.staged_blocks(&path("a")).await.unwrap().len(), 2);

    wait(120);
    let late = store.commit_blocks(&Target::new(path("a")), &[latest(1)]).await;
    assert_eq!(late.unwrap_err().kind(), ErrorKind::InvalidBlockList);
    LocalStore::new(folder.path())
        .unwrap()
        .create_container(&"other".parse().unwrap())
        .await
        .unwrap();
    assert_eq!(staged_files(&folder).len(), 0);
}

#[tokio::test]
async fn a_one_shot_put_collects_staged_blocks() {
    let (folder, store) = new_store().await;
    stage(&store, 1, 1).await.unwrap();
    store.put(&Target::new(path("a")), vec![7].into()).await.unwrap();
    assert_eq!(
        (store.staged_blocks(&path("a")).await.unwrap(), staged_files(&folder).len()),
        (vec![], 0)
    );
}
