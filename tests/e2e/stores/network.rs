//! What a poor link and a busy service do, on both cloud stores.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::support::*;

on_cloud_stores!(
    passing_failures_are_retried,
    a_lost_commit_reply_makes_no_duplicate,
    an_expired_credential_stops_the_job,
    one_failing_blob_does_not_stop_the_rest,
    an_empty_page_does_not_end_a_listing,
    a_blob_that_changes_under_an_export_is_fetched_again,
    an_outage_costs_an_export_no_progress,
    concurrency_is_limited,
);

/// Puts a short blob, a long one and a page blob on `drive`.
pub fn prepared(world: World) -> World {
    world.write("src/a", "small");
    world.write("src/long", random_bytes(1, 13 * MIB));
    world.write("src/z.vhd", random_bytes(2, 5120));
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world
}

/// Does something to each distinct request once, and lets it pass after that.
pub fn once_each(
    mut act: impl FnMut(&Seen) -> Action + Send,
) -> impl FnMut(&Seen) -> Action + Send {
    let mut known = HashSet::new();
    move |seen| {
        let is_new = known.insert((
            seen.method.clone(),
            seen.target.clone(),
            seen.header("range").map(str::to_owned),
        ));
        if is_new { act(seen) } else { Action::Pass }
    }
}

mod cases {
    use super::*;

    pub fn passing_failures_are_retried(mut world: World) {
        let proxy = world.proxy(|_| Action::Pass);
        let failing = |turn: usize| {
            let mut count = turn;
            once_each(move |seen| {
                count += 1;
                match count % 5 {
                    _ if seen.is_chunk() && count.is_multiple_of(2) => Action::Corrupt,
                    0 => Action::error(503, "SlowDown"),
                    1 => Action::error(429, "TooManyRequests"),
                    2 => Action::error(500, "InternalError"),
                    3 if seen.method == "GET" => Action::CutReply,
                    _ => Action::Cut,
                }
            })
        };
        proxy.set_rule(failing(0));
        world.ok("import drive STORE");
        world.assert_store_is("src");
        let during_import = proxy.disturbed();
        proxy.set_rule(failing(1));
        world.ok("export STORE BOX --drive back");
        assert!(world.files("back/BOX") == world.files("src"));
        // Five requests in a row meet every kind of failure.
        assert!(during_import >= 5 && proxy.disturbed() >= during_import + 5);
    }

    pub fn a_lost_commit_reply_makes_no_duplicate(mut world: World) {
        let is_decisive = |seen: &Seen| {
            seen.is_commit()
                || seen.target.contains("comp=metadata")
                || seen.header("x-ms-blob-type").is_some()
        };
        let proxy = world.proxy(once_each(move |seen| {
            if is_decisive(seen) { Action::LoseReply } else { Action::Pass }
        }));
        assert_eq!(world.ok("import drive STORE").count("renamed"), 0);
        world.assert_store_is("src");
        assert!(proxy.disturbed() >= 3, "each blob has a commit");
    }

    pub fn an_expired_credential_stops_the_job(mut world: World) {
        let mut sent = 0;
        let proxy = world.proxy(move |seen| {
            let has_expired = sent > 5 * MIB;
            sent += seen.length;
            if has_expired { Action::error(403, "AuthenticationFailed") } else { Action::Pass }
        });
        let stopped = world.run("import drive STORE --concurrency 1").exits(1);
        assert_eq!(
            (stopped.count("failed"), &stopped.summary()["stopped"]["reason"]),
            (0, &"denied".into())
        );
        world.run("import drive STORE").says("denied");

        proxy.set_rule(|_| Action::Pass);
        assert!(world.ok("import drive STORE").count("bytes_transferred") < 6 * MIB);
        world.assert_store_is("src");
    }

    pub fn one_failing_blob_does_not_stop_the_rest(mut world: World) {
        let fails = |seen: &Seen| seen.is_chunk() && seen.target.contains("/long");
        let _proxy = world.proxy(move |seen| {
            if fails(seen) { Action::error(500, "InternalError") } else { Action::Pass }
        });
        world
            .run("import drive STORE --retries 1 --log log.xml")
            .exits(1)
            .says("500 InternalError");
        assert_eq!(world.names(), ["a", "z.vhd"]);
        assert!(world.text("log.xml").contains("BlobRequestFailed"));
    }

    pub fn an_empty_page_does_not_end_a_listing(mut world: World) {
        world.ok("import drive STORE");
        let store = world.backend();
        let mut query =
            transfer_engine::backend::ListQuery::new(world.container.parse().unwrap(), "");
        query.limit = 1;
        let marker = world.block_on(store.list(&query)).unwrap().next.unwrap();
        let page = match world.kind {
            Kind::S3 => format!(
                "<R><IsTruncated>true</IsTruncated><NextContinuationToken>{marker}</NextContinuationToken></R>"
            ),
            _ => format!("<R><Blobs/><NextMarker>{marker}</NextMarker></R>"),
        };
        let is_first_page = |seen: &Seen| {
            seen.target.contains("max")
                && !seen.target.contains("marker=")
                && !seen.target.contains("token=")
        };
        let proxy = world.proxy(move |seen| {
            if is_first_page(seen) { Action::Answer(200, page.clone()) } else { Action::Pass }
        });
        assert_eq!(world.ok("export STORE BOX --drive back").count("blobs"), 2);

        proxy.set_rule(|_| Action::error(500, "InternalError"));
        world.run("export STORE BOX --drive other --retries 0").exits(1);
    }

    pub fn a_blob_that_changes_under_an_export_is_fetched_again(mut world: World) {
        world.ok("import drive STORE");
        let (store, target) =
            (world.backend(), transfer_engine::backend::Target::new(world.blob_path("long")));
        let mut reads = 0;
        let _proxy = world.proxy(move |seen| {
            reads += usize::from(seen.header("range").is_some() && seen.target.contains("/long"));
            if reads == 2 {
                reads += 1;
                tokio::runtime::Runtime::new()
                    .unwrap()
                    .block_on(store.put(&target, b"new".to_vec().into()))
                    .unwrap();
            }
            Action::Pass
        });
        world.ok("export STORE BOX --drive back --concurrency 1 --memory 8MiB");
        assert_eq!(world.text("back/BOX/long"), "new");
        world.ok("verify back");
    }

    pub fn an_outage_costs_an_export_no_progress(mut world: World) {
        world.ok("import drive STORE");
        let last_block = format!("bytes={}-", 12 * MIB);
        let proxy = world.proxy(move |seen| match seen.header("range") {
            Some(range) if range.starts_with(&last_block) => Action::error(500, "InternalError"),
            _ => Action::Pass,
        });
        // With so little memory, a block is fetched only after the one before has been written.
        let export = "export STORE BOX --drive back --retries 2 --memory 8MiB";
        world.run(export).exits(1);
        proxy.set_rule(|_| Action::Pass);
        assert!(world.ok(export).count("bytes_transferred") <= 5 * MIB);
        assert!(world.files("back/BOX") == world.files("src"));
    }

    pub fn concurrency_is_limited(mut world: World) {
        let proxy = world.proxy(|_| Action::Pass);
        for limit in [1, 3] {
            let (held, most) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
            let noted = most.clone();
            proxy.set_rule(move |seen| {
                if !seen.is_chunk() {
                    return Action::Pass;
                }
                noted.fetch_max(held.fetch_add(1, SeqCst) + 1, SeqCst);
                let (held, most) = (held.clone(), noted.clone());
                Action::After(Box::new(move || {
                    wait_until(|| most.load(SeqCst) >= limit);
                    // This is the chance for one chunk too many. A right job passes at any speed.
                    std::thread::sleep(Duration::from_millis(100));
                    held.fetch_sub(1, SeqCst);
                }))
            });
            world.write(&format!("src{limit}/{limit}"), random_bytes(3, 33 * MIB));
            world.ok(&format!("prepare src{limit} --drive drive{limit} --to BOX --no-seal"));
            world.ok(&format!("import drive{limit} STORE --concurrency {limit}"));
            assert_eq!(most.load(SeqCst), limit);
        }
    }
}

#[test]
fn a_store_that_cannot_be_reached_or_has_no_credential_cannot_start() {
    let mut world = World::local();
    world.write("drive/a", "a");
    world.ok("prepare --in-place --drive drive --to box");
    // Port 1 of loopback is closed, and the endpoints are explicit whatever happens.
    world.set("AZURE_STORAGE_ENDPOINT", "http://127.0.0.1:1/acct");
    world.set("AZURE_STORAGE_SAS_TOKEN", "sv=1&sig=hunter2");
    let refused =
        world.run("import drive azure://acct -vv").exits(2).says("cannot connect to 127.0.0.1:1");
    assert!(!refused.mentions("hunter2"));
    assert!(!world.run("import drive azure://acct?sig=hunter2").exits(2).mentions("hunter2"));
}
