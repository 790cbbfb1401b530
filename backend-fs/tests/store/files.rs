//! The store as a folder that other programs touch.

use std::fs;

use super::*;

async fn put_with_note(store: &LocalStore, name: &str) {
    let mut target = Target::new(path(name));
    target.attributes.metadata.set("note", "ours").unwrap();
    store.put(&target, b"old".to_vec().into()).await.unwrap();
}

async fn names(store: &LocalStore, limit: usize) -> Vec<String> {
    let (mut query, mut names) = (ListQuery::new("box".parse().unwrap(), ""), Vec::new());
    query.limit = limit;
    loop {
        let page = store.list(&query).await.unwrap();
        names.extend(page.entries.iter().map(|entry| entry.name().to_owned()));
        let Some(next) = page.next else { return names };
        query.marker = Some(next);
    }
}

#[tokio::test]
async fn a_folder_of_plain_files_is_a_store_and_reading_leaves_it_alone() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("box/empty")).unwrap();
    fs::write(folder.path().join("box/a"), "plain").unwrap();
    let store = LocalStore::new(folder.path()).unwrap();
    assert_eq!(names(&store, 10).await, ["a"]);
    assert_eq!(content(&store, "a").await.unwrap(), b"plain");
    assert!(!folder.path().join(".drivelift").exists());
}

#[tokio::test]
async fn a_file_changed_behind_our_back_is_a_plain_blob() {
    let (folder, store) = new_store().await;
    put_with_note(&store, "a").await;
    let before = store.stat(&path("a")).await.unwrap().unwrap();
    fs::write(folder.path().join("box/a"), "new").unwrap();

    let after = store.stat(&path("a")).await.unwrap().unwrap();
    assert!(after.attributes.metadata.is_empty() && after.version.etag != before.version.etag);
    assert_eq!(store.read(&before, 0..3).await.unwrap_err().kind(), ErrorKind::ConditionFailed);
}

#[tokio::test]
async fn a_record_whose_rename_never_came_is_ignored() {
    let (folder, store) = new_store().await;
    put_with_note(&store, "a").await;
    let crashed = "INSERT INTO blobs SELECT path, generation + 1, length, mtime, inode + 1, 0, '{}' FROM blobs";
    catalog(&folder).execute(crashed, []).unwrap();
    let blob = store.stat(&path("a")).await.unwrap().unwrap();
    assert_eq!(blob.attributes.metadata.get("note"), Some("ours"));
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let (folder, _store) = new_store().await;
    catalog(&folder).pragma_update(None, "user_version", 2).unwrap();
    assert!(LocalStore::new(folder.path()).unwrap_err().to_string().contains("newer drivelift"));
}

#[cfg(unix)]
#[tokio::test]
async fn links_are_never_followed() {
    let ((folder, store), outside) = (new_store().await, tempfile::tempdir().unwrap());
    fs::write(outside.path().join("secret"), "secret").unwrap();
    std::os::unix::fs::symlink(outside.path(), folder.path().join("box/dir")).unwrap();
    std::os::unix::fs::symlink(outside.path().join("secret"), folder.path().join("box/file"))
        .unwrap();

    for name in ["dir/secret", "file", "../.drivelift/catalog.db"] {
        assert_eq!(content(&store, name).await, None);
        put_with_note(&store, name).await;
        assert_eq!(content(&store, name).await.unwrap(), b"old");
    }
    assert_eq!(fs::read(outside.path().join("secret")).unwrap(), b"secret");
}

#[tokio::test]
async fn a_remembered_folder_shows_later_changes() {
    let (folder, store) = new_store().await;
    (0..300).for_each(|n| fs::write(folder.path().join(format!("box/{n:03}")), "").unwrap());
    std::thread::sleep(std::time::Duration::from_millis(50));
    assert_eq!(names(&store, 7).await.len(), 300);
    fs::write(folder.path().join("box/150a"), "").unwrap();
    assert_eq!(names(&store, 7).await[151], "150a");
}

#[tokio::test]
async fn any_names_are_kept_and_listed_in_order() {
    let (_folder, store) = new_store().await;
    let mut random = fastrand::Rng::with_seed(3);
    let pieces = ["a", "A", "/", "/", ".", "-", "é", &"x".repeat(219), ".drivelift-escaped"];
    let name = |_| {
        (0..random.usize(1..5)).map(|_| pieces[random.usize(..pieces.len())]).collect::<String>()
    };
    let mut expected: Vec<_> = (0..400).map(name).collect();
    let put = |name: &String| (Target::new(path(name)), name.clone().into_bytes().into());
    assert!(store.put_many(expected.iter().map(put).collect()).await.iter().all(Result::is_ok));

    expected.sort();
    expected.dedup();
    assert_eq!(names(&store, 9).await, expected);
    for name in &expected {
        assert_eq!(content(&store, name).await.unwrap(), name.as_bytes());
        store.delete(&path(name), &Conditions::default()).await.unwrap();
    }
    assert_eq!(names(&store, 9).await, [""; 0]);
}
