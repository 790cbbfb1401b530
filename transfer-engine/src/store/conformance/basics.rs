//! What every store must do.

use std::time::{Duration, SystemTime};

use futures::StreamExt;
use manifest_core::{BlobKind, Md5, Property};

use super::{Suite, assert_fails, pattern, sample_attributes};
use crate::store::backend::{
    BackendError, Body, Bytes, Conditions, ContainerEntry, ErrorKind, Layout, ListQuery, Result,
};

impl Suite<'_> {
    pub async fn containers(&self) {
        assert_eq!(self.find("anything").await, None);
        if let Err(error) = self.store.create_container(&self.container).await {
            assert_eq!(error.kind(), ErrorKind::AlreadyExists, "{error}");
        }
        assert_fails(self.store.create_container(&self.container).await, ErrorKind::AlreadyExists);
        self.put(&self.target("first"), b"1").await.expect("put");
        let is_ours = |entry: &_| matches!(entry, ContainerEntry::Container(name, _) if *name == self.container);
        assert!(self.store.containers().await.expect("containers").iter().any(is_ours));
    }

    pub async fn puts(&self) {
        for length in [0, 1, 513, (1 << 20) + 1] {
            let data = pattern(1, length);
            let version = self.put(&self.target("put"), &data).await.expect("put");
            self.assert_holds("put", &data).await;
            let blob = self.stat("put").await;
            assert_eq!((blob.kind, &blob.version.etag), (BlobKind::Block, &version.etag));
            assert_eq!(blob.attributes.properties.content_md5(), Some(Md5::of(&data)));
        }
        let old = self.stat("put").await;
        assert_eq!(self.store.read(&old, 7..9).await.expect("read"), pattern(1, 9)[7..]);
        self.put(&self.target("put"), &pattern(3, old.length as usize)).await.expect("put");
        assert_fails(self.store.read(&old, 0..1).await, ErrorKind::ConditionFailed);

        self.store.delete(&self.path("put"), &Conditions::default()).await.expect("delete");
        assert_eq!(self.find("put").await, None);
    }

    /// What saves a request must say the same as the request would.
    pub async fn shortcuts(&self) {
        let mut target = self.target("shortcut");
        target.may_note_layout = true;
        target.attributes.metadata.set("plain", "1").expect("legal metadata");
        for attributes in [target.attributes.clone(), sample_attributes()] {
            self.put(&target.clone().with_attributes(attributes.clone()), b"small")
                .await
                .expect("put");
            let blob = self.stat("shortcut").await;
            assert_eq!(blob.attributes.metadata, attributes.metadata);
            if blob.is_plain {
                assert_eq!(self.store.layout(&blob).await.expect("layout"), Layout::Plain);
            }
            for listed_length in 4..=6 {
                let both = self.store.stat_and_read(&blob.path, listed_length).await;
                if let Some(both) = both.expect("stat_and_read") {
                    assert_eq!(both, (blob.clone(), Bytes::from_static(b"small")));
                }
            }
        }
    }

    pub async fn attributes(&self) {
        let target = self.target("attributes").with_attributes(sample_attributes());
        self.put(&target, b"not gzip").await.expect("put");
        assert_eq!(self.stat("attributes").await.attributes, target.attributes);
        self.assert_holds("attributes", b"not gzip").await;

        self.put(&self.target("attributes"), b"").await.expect("put");
        let cleared = self.stat("attributes").await.attributes;
        assert!(
            cleared.metadata.is_empty() && cleared.properties.get(Property::CacheControl).is_none()
        );

        let mut awkward = self.target("awkward");
        awkward.attributes.metadata.set("note", "é\n=?x?=").expect("legal metadata");
        if self.store.check(&awkward.path, &awkward.attributes).is_ok() {
            self.put(&awkward, b"").await.expect("put");
            assert_eq!(self.stat("awkward").await.attributes.metadata, awkward.attributes.metadata);
        } else {
            assert_fails(self.put(&awkward, b"").await, ErrorKind::Refused);
        }
    }

    pub async fn new_properties(&self) {
        let (before, properties) = (self.stat("delta").await, sample_attributes().properties);
        let layout = self.store.layout(&before).await.expect("layout");
        let unchanged = Conditions::matching(before.version.etag.clone());
        let set = || self.service().set_properties(&before.path, &properties, &unchanged);
        if !self.service().sets_properties() {
            return assert_fails(set().await, ErrorKind::Unsupported);
        }
        let version = set().await.expect("set properties");
        assert_fails(set().await, ErrorKind::ConditionFailed);
        let after = self.stat("delta").await;
        assert_eq!((&after.version.etag, after.length), (&version.etag, before.length));
        assert_eq!(after.attributes.properties, properties);
        assert_eq!(after.attributes.metadata, before.attributes.metadata);
        assert_eq!(self.store.layout(&after).await.expect("layout"), layout);
    }

    pub async fn deleted_containers(&self) {
        if !self.service().deletes_containers() {
            let deleted = self.service().delete_container(&self.container).await;
            return assert_fails(deleted, ErrorKind::Unsupported);
        }
        let stem: String =
            self.container.as_str().replace(['$', '-'], "").chars().take(58).collect();
        let container = format!("{stem}-gone").parse().expect("a legal name");
        let other = Suite { container, ..*self };
        other.containers().await;
        other.put(&other.target("in/a/folder"), b"2").await.expect("put");
        self.service().delete_container(&other.container).await.expect("delete the container");
        let is_it = |entry: &_| matches!(entry, ContainerEntry::Container(name, _) if *name == other.container);
        assert!(!self.store.containers().await.expect("containers").iter().any(is_it));
        assert_eq!(other.find("in/a/folder").await, None);
        self.assert_holds("first", b"1").await;
    }

    pub async fn conditions(&self) {
        let when = |conditions| self.target("guarded").with_conditions(conditions);
        let first = self.put(&when(Conditions::absent()), b"1").await.expect("put if absent");
        assert_fails(self.put(&when(Conditions::absent()), b"2").await, ErrorKind::AlreadyExists);
        let unchanged = when(Conditions::matching(first.etag));
        self.put(&unchanged, b"3").await.expect("put if unchanged");
        assert_fails(self.put(&unchanged, b"4").await, ErrorKind::ConditionFailed);
        self.assert_holds("guarded", b"3").await;

        let yesterday = Some(SystemTime::now() - Duration::from_secs(86_400));
        let untouched =
            when(Conditions { if_unmodified_since: yesterday, ..Conditions::default() });
        if !self.can.date_conditions() {
            return assert_fails(self.put(&untouched, b"5").await, ErrorKind::Unsupported);
        }
        assert_fails(self.put(&untouched, b"5").await, ErrorKind::ConditionFailed);
        let touched = when(Conditions { if_modified_since: yesterday, ..Conditions::default() });
        self.put(&touched, b"6").await.expect("put if modified");
    }

    pub async fn racing_creates(&self) {
        let target = self.target("race").with_conditions(Conditions::absent());
        let create = async |n: u8| self.put(&target, &[n]).await.ok().map(|_| n);
        let winners: Vec<_> =
            futures::future::join_all((0..8).map(create)).await.into_iter().flatten().collect();
        assert_eq!(winners.len(), 1, "one writer must win");
        self.assert_holds("race", &winners).await;
    }

    pub async fn streamed_bodies(&self) {
        let body = |last: Result<Bytes>, claimed: &[u8]| Body::Streamed {
            stream: futures::stream::iter([Ok(Bytes::from("ab")), last]).boxed(),
            md5: Some(Md5::of(claimed)),
        };
        let target = self.target("streamed");
        let cut = BackendError::new(ErrorKind::Other, "cut");
        assert_fails(self.store.put(&target, body(Err(cut), b"ab")).await, ErrorKind::Other);
        assert_fails(
            self.store.put(&target, body(Ok("c".into()), b"abd")).await,
            ErrorKind::ChecksumMismatch,
        );
        assert_eq!(self.find("streamed").await, None);
        self.store.put(&target, body(Ok("c".into()), b"abc")).await.expect("put");
        self.assert_holds("streamed", b"abc").await;
    }

    pub async fn odd_names(&self) {
        let long = "x".repeat(300);
        let required = [
            "100%", "%20", "a#b", "a+b c", "a?b[1]*", "é日本", "e\u{301}", "A", "a", "a/b", "z/y",
            "z", "a:b", &long,
        ];
        let optional = ["dir/", "a//b", "/lead", "../up", "a/./b", "dot.", "a\\b", "del\u{7f}"];
        let mut kept = Vec::new();
        for name in required.into_iter().chain(optional) {
            let target = self.target(&format!("odd/{name}"));
            if self.can.file_tree() && ["a/b", "z", &long].contains(&name) {
                assert_fails(self.put(&target, b"").await, ErrorKind::Refused);
                continue;
            }
            if optional.contains(&name)
                && self.store.check(&target.path, &target.attributes).is_err()
            {
                assert_fails(self.put(&target, b"").await, ErrorKind::Refused);
                continue;
            }
            self.put(&target, target.path.name().as_bytes())
                .await
                .unwrap_or_else(|error| panic!("{name}: {error}"));
            kept.push(target.path.name().to_owned());
        }
        for name in &kept {
            self.assert_holds(name, name.as_bytes()).await;
        }
        kept.sort();
        assert_eq!(self.list(ListQuery::new(self.container.clone(), "odd/")).await, kept);
    }

    pub async fn listings(&self) {
        let names = ["list/a", "list/b-c", "list/b/c", "list/b/d/e", "list/b0", "list/c/d"];
        let before = if self.can.file_tree() { "list-" } else { "list" };
        for name in names.iter().chain(&[before, "lisu"]) {
            self.put(&self.target(name), b"").await.expect("put");
        }
        for limit in [1, 2, 1000] {
            let query =
                |prefix| ListQuery { limit, ..ListQuery::new(self.container.clone(), prefix) };
            assert_eq!(self.list(query("list/")).await, names);
            assert_eq!(self.list(query("list/b")).await, names[1..5]);
            assert_eq!(self.list(query("list/x")).await, [""; 0]);
        }
        for (prefix, start) in
            [("list/", "list/b-c"), ("list/b", "list/b/d"), ("", "list/b0"), ("", "list-")]
        {
            let mut query = ListQuery::new(self.container.clone(), prefix);
            let mut wanted = self.list(query.clone()).await;
            query.start = Some(start.into());
            let mut found = self.list(query).await;
            for names in [&mut wanted, &mut found] {
                names.retain(|name| **name >= *start);
            }
            assert_eq!(found, wanted, "from {start} on");
        }
        let folded = ListQuery {
            delimiter: Some("/".into()),
            ..ListQuery::new(self.container.clone(), "list/")
        };
        assert_eq!(
            self.list(folded).await,
            ["list/a", "list/b-c", "list/b/", "list/b0", "list/c/"]
        );
    }

    pub async fn batches(&self) {
        let names: Vec<_> = (0..20).map(|n| format!("batch/{}", n % 19)).collect();
        let put = |name: &String| {
            (
                self.target(name).with_conditions(Conditions::absent()),
                name.clone().into_bytes().into(),
            )
        };
        let results = self.store.put_many(names.iter().map(put).collect()).await;
        assert_eq!(
            results.iter().filter(|result| result.is_ok()).count(),
            19,
            "one name is there twice"
        );

        let found = self.store.stat_many(vec![self.path("batch/18"), self.path("batch/19")]).await;
        let lengths: Vec<_> =
            found.into_iter().map(|blob| blob.expect("stat").map(|blob| blob.length)).collect();
        assert_eq!(lengths, [Some(8), None]);
        self.assert_holds("batch/7", b"batch/7").await;
    }
}
