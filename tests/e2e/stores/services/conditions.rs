//! S3 stores that ignore or refuse conditional writes.

use crate::stores::network::prepared;
use crate::support::*;

fn is_conditional(seen: &Seen) -> bool {
    seen.method != "GET" && seen.header("if-none-match").or(seen.header("if-match")).is_some()
}

fn like_garage(seen: &Seen) -> Action {
    match is_conditional(seen) {
        true => Action::edit_request(|head| without(head, &["if-none-match", "if-match"])),
        false => Action::Pass,
    }
}

fn like_backblaze(seen: &Seen) -> Action {
    if is_conditional(seen) { Action::error(501, "NotImplemented") } else { Action::Pass }
}

fn write_only(store: fn(&Seen) -> Action) -> impl FnMut(&Seen) -> Action + Send {
    move |seen| match seen.method.as_str() {
        "PUT" | "POST" => store(seen),
        _ => Action::error(403, "AccessDenied"),
    }
}

/// Every version and delete marker in the bucket, by name.
fn versions(world: &World) -> String {
    world.python(
        "found = s3().list_object_versions(Bucket=NAME)
print(*sorted(it['Key'].split('/')[-1] for it in found.get('Versions', []) + found.get('DeleteMarkers', [])))",
    )
}

#[test]
#[ignore = "needs moto"]
fn without_conditions_an_import_looks_first_warns_once_and_leaves_nothing() {
    for store in [like_garage, like_backblaze] {
        let mut world = prepared(World::on_s3_server("UNSIGNED_MOTO"));
        world.python(
            "s3().create_bucket(Bucket=NAME)
s3().put_bucket_versioning(Bucket=NAME, VersioningConfiguration={'Status': 'Enabled'})",
        );
        // Another writer comes just after the job has seen that the container is empty.
        let (backend, target) =
            (world.backend(), transfer_engine::backend::Target::new(world.blob_path("a")));
        let mut rival = Some(move || {
            let runtime = tokio::runtime::Runtime::new().unwrap();
            runtime.block_on(backend.put(&target, b"theirs".to_vec().into())).unwrap();
        });
        let _proxy = world.proxy(move |seen| {
            if let Some(write) = rival.take_if(|_| seen.method == "PUT") {
                write();
            }
            store(seen)
        });
        let run = world.ok("import drive STORE").says("imports that run at the same time");
        assert_eq!((run.count("warnings"), &*world.contents()["a"]), (1, &b"theirs"[..]));
        assert_eq!(versions(&world), "a a (2) long z.vhd");
        let kept = world.ok("import drive STORE --disposition no-overwrite");
        assert_eq!((kept.count("skipped"), kept.count("identical")), (1, 2));
        assert_eq!(world.ok("import drive STORE --disposition overwrite").count("warnings"), 0);
    }
}

#[test]
#[ignore = "needs moto"]
fn a_key_that_may_not_look_cannot_overwrite_by_accident() {
    for store in [like_garage, like_backblaze] {
        let mut world = prepared(World::on_s3_server("UNSIGNED_MOTO"));
        world.put("a", "theirs");
        let _proxy = world.proxy(write_only(store));
        let run = world.run("import drive STORE --disposition no-overwrite").exits(2);
        assert_eq!(run.says("only --disposition overwrite").count("bytes_transferred"), 0);
        assert_eq!((versions(&world), &*world.contents()["a"]), ("a".into(), &b"theirs"[..]));
        world.python("assert 'Uploads' not in s3().list_multipart_uploads(Bucket=NAME)");
        world.ok("import drive STORE --disposition overwrite");
    }
}

#[test]
#[ignore = "needs SeaweedFS"]
fn seaweedfs_honours_conditions_even_for_a_key_that_may_only_write() {
    let mut world = prepared(World::on_s3_server("SEAWEEDFS"));
    world.put("a", "theirs");
    let proxy = world.proxy(|_| Action::Pass);
    assert_eq!(world.ok("import drive STORE --include a").count("warnings"), 0);
    assert!(!proxy.passed().iter().any(Seen::is_probe));

    proxy.set_rule(|seen| match seen.method.as_str() {
        "PUT" if seen.is_probe() => Action::PassUnchecked,
        "PUT" | "POST" => Action::Pass,
        _ => Action::error(403, "AccessDenied"),
    });
    world.ok("import drive STORE");
    let keys = "print(*(it['Key'].split('/')[-1] for it in s3().list_objects_v2(Bucket=NAME)['Contents']))";
    assert_eq!(world.python(keys), "a a (2) a (3) long z.vhd");
}
