//! Whose failure an error is, and what it is called.

use std::time::{Duration, SystemTime};

use super::names_of;
use crate::support::*;

on_cloud_stores!(
    a_denied_blob_is_named_and_the_rest_go_on,
    a_long_run_of_denials_stops_the_job,
    throttling_uses_up_no_retries,
    an_outage_at_the_commit_costs_no_progress,
    a_wrong_clock_is_named,
    a_dead_proxy_is_named,
);

fn denial(seen: &Seen) -> Action {
    let is_azure = seen.header("x-ms-version").is_some();
    Action::error(403, if is_azure { "AuthorizationPermissionMismatch" } else { "AccessDenied" })
}

fn deny_under(path: &'static str) -> impl FnMut(&Seen) -> Action + Send {
    move |seen| if seen.target.contains(path) { denial(seen) } else { Action::Pass }
}

mod cases {
    use super::*;

    pub fn a_denied_blob_is_named_and_the_rest_go_on(mut world: World) {
        let proxy = world.proxy(deny_under("/long"));
        let run = world.run("import drive STORE --log log.xml").exits(1);
        assert_eq!((names_of(&run.blobs("failed")), run.count("blobs")), (vec!["long"], 2));
        assert!(run.summary()["stopped"].is_null());
        assert!(world.text("log.xml").contains("BlobRequestForbidden"));
        proxy.set_rule(|_| Action::Pass);
        world.ok("import drive STORE");
        world.assert_store_is("src");

        proxy.set_rule(deny_under("/long"));
        for command in ["export STORE BOX --drive back", "verify drive --store STORE"] {
            let run = world.run(command).exits(1);
            assert_eq!(
                (&run.blobs("failed")[0]["kind"], run.count("blobs")),
                (&"denied".into(), 2)
            );
        }
    }

    pub fn a_long_run_of_denials_stops_the_job(mut world: World) {
        for number in 0..300 {
            world.write(&format!("many/closed/{number}"), "x");
        }
        world.ok("prepare many --drive other --to BOX");
        let _proxy = world.proxy(deny_under("/closed/"));
        let run = world.run("import other STORE").exits(2).says("100 blobs in a row");
        assert!((100..300).contains(&run.blobs("failed").len()), "{}", run.summary());
        world.run("import other STORE --include closed/7").exits(2).says("closed/7");
    }

    pub fn throttling_uses_up_no_retries(mut world: World) {
        let mut refusals = 0;
        let _proxy = world.proxy(move |seen| {
            if seen.is_chunk() && seen.target.contains("/z.vhd") && refusals < 3 {
                refusals += 1;
                return Action::error(503, "SlowDown");
            }
            Action::Pass
        });
        world.ok("import drive STORE --retries 1 -v").says("slowing down");
        world.assert_store_is("src");
    }

    pub fn an_outage_at_the_commit_costs_no_progress(mut world: World) {
        let proxy = world.proxy(|seen| match seen.is_commit() && seen.target.contains("/long") {
            true => Action::error(500, "InternalError"),
            false => Action::Pass,
        });
        assert_eq!(world.run("import drive STORE --retries 2").exits(1).count("failed"), 1);
        proxy.set_rule(|_| Action::Pass);
        assert_eq!(world.ok("import drive STORE").count("bytes_transferred"), 0);
        world.assert_store_is("src");
    }

    pub fn a_wrong_clock_is_named(mut world: World) {
        let _proxy = world.proxy(|seen| {
            let is_azure = seen.header("x-ms-version").is_some();
            let code = if is_azure { "AuthenticationFailed" } else { "RequestTimeTooSkewed" };
            let date = manifest_io::mtime::http_date(SystemTime::now() + Duration::from_secs(3600));
            let body = format!("<Error><Code>{code}</Code></Error>");
            Action::AnswerWith(403, format!("date: {date}\r\n"), body)
        });
        for command in ["import drive STORE", "verify drive --store STORE"] {
            let run = world.run_plain(command).exits(2).says("clock is 60 minutes behind");
            assert!(!run.mentions("credential"));
        }
    }

    pub fn a_dead_proxy_is_named(mut world: World) {
        world.set("http_proxy", "http://me:hunter2@127.0.0.1:1");
        let run = world.run_plain("import drive STORE").exits(2);
        let run = run.says("the proxy 127.0.0.1:1 that http_proxy names");
        assert!(!run.mentions("hunter2") && !run.mentions("endpoint"));
        world.set("no_proxy", "127.0.0.1");
        world.ok("import drive STORE --include a");
    }
}
