//! The ways of Amazon's S3 and of the stores that imitate it.

use super::names_of;
use crate::stores::network::prepared;
use crate::support::*;

#[test]
#[ignore = "needs moto"]
fn any_bucket_is_shipped_as_one_container_and_keeps_its_keys() {
    let world = World::new(Kind::S3);
    world.python(
        "for bucket in ['my.' + NAME, 'new.' + NAME]:
    s3().create_bucket(Bucket=bucket)
for key in ['readme.txt', 'Photos/', 'Photos/a b.jpg', 'raw_data/x//y']:
    s3().put_object(Bucket='my.' + NAME, Key=key, Body=key.encode())",
    );
    let refused = world.run("export s3://my.BOX --drive none").exits(1);
    let names_flag = |blob: &serde_json::Value| blob.to_string().contains("--container");
    assert_eq!(refused.blobs("failed").iter().filter(|blob| names_flag(blob)).count(), 3);

    world.ok("export s3://my.BOX --container files --drive drive");
    world.remove("drive/files/readme.txt");
    world.ok("repair drive drive --store s3://my.BOX --container files");
    world.run("import drive s3://new.BOX --container other").exits(1).says("no place for files");
    world.ok("import drive s3://new.BOX --container files");
    world.ok("verify drive --store s3://new.BOX --container files");
    world.python(
        "def objects(bucket):
    return [(it['Key'], it['ETag']) for it in s3().list_objects_v2(Bucket=bucket)['Contents']]
assert objects('my.' + NAME) == objects('new.' + NAME)",
    );
    world.run("import drive local --container files").exits(2).says("only for an S3 store");
}

#[test]
#[ignore = "needs moto"]
fn encryption_and_the_requesters_consent_reach_the_store() {
    let mut world = prepared(World::new(Kind::S3));
    let _proxy = world.proxy(|seen| match seen.header("x-amz-request-payer") {
        Some("requester") => Action::Pass,
        _ => Action::error(403, "AccessDenied"),
    });
    world.run("import drive STORE").exits(2);
    world.ok("import drive STORE --requester-pays --sse-kms-key-id alias/mine");
    world.ok("import drive STORE --requester-pays --sse aes256 --include a --no-skip-identical");
    world.python(
        "def encryption(name):
    found = s3().head_object(Bucket=NAME, Key=f'pre/{NAME}/{name}')
    return found['ServerSideEncryption'], found.get('SSEKMSKeyId')
assert encryption('a') == encryption('long') == ('aws:kms', 'alias/mine')
assert encryption('a (2)') == ('AES256', None)",
    );
    world.ok("export STORE --requester-pays --drive back");
    world.run("import drive STORE --sse AES256 --sse-kms-key-id k").exits(2);
}

#[test]
#[ignore = "needs moto"]
fn an_object_under_another_key_fails_alone_with_its_cause() {
    let mut world = prepared(World::new(Kind::S3));
    world.ok("import drive STORE");
    let _proxy = world.proxy(|seen| match seen.target.rsplit('/').next().unwrap() {
        "a" => Action::error(400, "InvalidRequest"),
        "z.vhd" if seen.method == "GET" => Action::error(400, "KMS.DisabledException"),
        _ => Action::Pass,
    });
    let run = world.run("export STORE --drive back").exits(1).says("InvalidRequest").says("KMS");
    assert_eq!((names_of(&run.blobs("failed")), run.count("blobs")), (vec!["a", "z.vhd"], 1));
}

fn with_sparse_image(world: &World) {
    let data = random_bytes(3, 7 * MIB);
    let parts = [(3 << 20, &data[..]), (13 << 20, &data[..4 * MIB]), (20 << 20, &data[..512])];
    world.write_sparse("src/disk.vhd", 27 << 20, &parts);
    world.ok("prepare src --drive drive --to BOX");
}

#[test]
#[ignore = "needs moto"]
fn the_parts_of_a_sparse_image_have_one_length_through_a_resume() {
    let mut world = World::new(Kind::S3);
    with_sparse_image(&world);
    let proxy = world.proxy(|seen| match seen.target.contains("partNumber=3") {
        true => Action::error(500, "InternalError"),
        false => Action::Pass,
    });
    world.run("import drive STORE --retries 1 --concurrency 1").exits(1);
    proxy.set_rule(|_| Action::Pass);
    assert!(world.ok("import drive STORE").count("bytes_transferred") < 27 * MIB);
    world.assert_store_is("src");
    let mut lengths: Vec<_> =
        proxy.passed().iter().filter(|seen| seen.is_chunk()).map(|seen| seen.length).collect();
    lengths.sort();
    lengths.dedup();
    assert!(lengths.len() <= 2, "{lengths:?}");
}

#[test]
#[ignore = "needs moto"]
fn an_upload_that_was_begun_with_uneven_parts_keeps_them() {
    let mut world = World::new(Kind::S3);
    with_sparse_image(&world);
    let proxy = world.proxy(|seen| match seen.is_chunk() {
        true => Action::error(500, "InternalError"),
        false => Action::Pass,
    });
    world.run("import drive STORE --retries 0 --state-dir state").exits(1);
    // Format 1 has the bare id of the upload, and parts that end where a range does.
    let state = world.shell("ls state/*.db");
    let database = rusqlite::Connection::open(world.path(state.trim())).unwrap();
    database.execute("UPDATE blobs SET token = replace(token, 'even:', '')", []).unwrap();
    drop(database);
    world.python(
        "upload = s3().list_multipart_uploads(Bucket=NAME)['Uploads'][0]
s3().upload_part(Bucket=NAME, Key=upload['Key'], UploadId=upload['UploadId'], PartNumber=1,
                 Body=open('src/disk.vhd', 'rb').read(8 << 20))",
    );
    proxy.set_rule(|_| Action::Pass);
    assert_eq!(
        world.ok("import drive STORE --state-dir state").count("bytes_transferred"),
        19 * MIB
    );
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs SeaweedFS"]
fn a_name_that_seaweedfs_would_change_is_refused_and_verify_finds_one_that_it_has() {
    let world = World::on_s3_server("SEAWEEDFS");
    world.write("src/a\\b", "x");
    world.ok("prepare src --drive drive --to BOX");
    world.run("import drive STORE").exits(1).says("the store would change");
    world.python("s3().put_object(Bucket=NAME, Key=f'pre/{NAME}/a\\\\b', Body=b'x')");
    assert_eq!(world.names(), ["a/b"]);
    world.run("verify drive --store STORE").exits(1).says("it has changed the name");
}

#[test]
#[ignore = "needs SeaweedFS"]
fn seaweedfs_never_loses_an_object_to_a_folder_of_its_name() {
    let world = World::on_s3_server("SEAWEEDFS");
    for name in ["one/a", "two/a/b", "one/z/y", "two/z"] {
        world.write(name, name);
    }
    for source in ["one", "two"] {
        world.ok(&format!("prepare {source} --drive {source}-drive --to BOX"));
        world.ok(&format!("prepare {source} --drive both --to BOX/both"));
    }
    world.ok("import one-drive STORE");
    for disposition in ["rename", "no-overwrite", "overwrite"] {
        let run = world.run(&format!("import two-drive STORE --disposition {disposition}"));
        assert_eq!(run.exits(1).says("both an object and a folder").count("failed"), 2);
        world.assert_store_is("one");
    }
    let run = world.run("import both STORE").exits(1);
    assert_eq!(names_of(&run.blobs("written")), &world.names()[1..3]);
}

#[test]
#[ignore = "needs moto"]
fn a_gzip_encoded_object_is_exported_as_it_is_stored() {
    let mut world = World::new(Kind::S3);
    world.python(
        "s3().create_bucket(Bucket=NAME)
s3().put_object(Bucket=NAME, Key=f'pre/{NAME}/page', Body=b'packed', ContentEncoding='gzip')",
    );
    let _like_google = world.proxy(|seen| match seen.method.as_str() {
        _ if !seen.target.ends_with("/page") || seen.header("accept-encoding") == Some("gzip") => {
            Action::Pass
        }
        "HEAD" => Action::edit_reply(|head| without(head, &["content-length", "content-encoding"])),
        _ => Action::Answer(200, "unpacked".into()),
    });
    world.ok("export STORE --drive back --retries 0");
    assert_eq!(world.text("back/BOX/page"), "packed");
    world.shell("grep -rq gzip back/DriveManifest.files");
}

#[test]
#[ignore = "needs moto"]
fn an_object_in_glacier_is_overwritten() {
    let world = prepared(World::new(Kind::S3));
    world.ok("import drive STORE --tier deep_archive");
    assert_eq!(world.ok("import drive STORE").count("identical"), 3);
    world.ok("import drive STORE --disposition overwrite --no-skip-identical");
    world.assert_store_is("src");
}

/// The proxy plays the delete that came between the upload's start and its completion.
#[test]
#[ignore = "needs moto"]
fn an_upload_that_is_taken_up_again_may_lose_to_a_later_delete() {
    let mut world = prepared(World::new(Kind::S3));
    let is_completion = |seen: &Seen| seen.is_commit() && seen.target.contains("/long?");
    let proxy = world.proxy(move |seen| match is_completion(seen) {
        true => Action::error(500, "InternalError"),
        false => Action::Pass,
    });
    world.run("import drive STORE --retries 0").exits(1);
    let mut is_first = true;
    proxy.set_rule(move |seen| match is_completion(seen) && std::mem::take(&mut is_first) {
        true => Action::Answer(200, "<Result><ETag>lost-2</ETag></Result>".into()),
        false => Action::Pass,
    });
    world.ok("import drive STORE");
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs moto"]
fn staged_blocks_are_freed_in_a_bucket_that_keeps_versions() {
    let mut world = World::new(Kind::S3);
    world.python(
        "s3().create_bucket(Bucket=NAME)
s3().put_bucket_versioning(Bucket=NAME, VersioningConfiguration={'Status': 'Enabled'})",
    );
    let proxy = world.proxy(|seen| match seen.target.contains("versionId") {
        true => Action::error(403, "AccessDenied"),
        false => Action::Pass,
    });
    refuses_to_serve(&world, "s3:DeleteObjectVersion");
    proxy.set_rule(|_| Action::Pass);
    world.serve("");
    world.python(
        "from azure.storage.blob import BlobBlock
blob = container(create=True).get_blob_client('a')
for id in '121':
    blob.stage_block(id, bytes(1000))
blob.commit_block_list([BlobBlock(id) for id in '12'])
found = s3().list_object_versions(Bucket=NAME)
assert [it['Key'] for it in found['Versions'] if it['Size'] >= 1000] == [f'pre/{NAME}/a'], found
assert 'DeleteMarkers' not in found, found",
    );
}

#[test]
#[ignore = "needs moto"]
fn a_bucket_that_locks_every_object_is_not_served() {
    let world = World::new(Kind::S3);
    world.python(
        "s3().create_bucket(Bucket=NAME, ObjectLockEnabledForBucket=True)
rule = {'DefaultRetention': {'Mode': 'COMPLIANCE', 'Days': 1}}
s3().put_object_lock_configuration(Bucket=NAME, ObjectLockConfiguration={'ObjectLockEnabled': 'Enabled', 'Rule': rule})",
    );
    refuses_to_serve(&world, "locks every new object");
}

fn refuses_to_serve(world: &World, cause: &str) {
    let mut server = world.start("serve STORE --listen 127.0.0.1:0");
    wait_until(|| server.stdout_so_far().contains("listening") || server.has_ended());
    assert!(!server.stdout_so_far().contains("listening"));
    server.wait().exits(2).says(cause);
}

#[test]
#[ignore = "needs moto"]
fn a_directory_bucket_is_asked_only_what_it_answers() {
    let mut world = World::on_s3_server("UNSIGNED_MOTO");
    world.address = format!("s3://{}--use1-az4--x-s3/pre", world.container);
    for name in ["a-b", "a/b", "ab", "b"] {
        world.write(&format!("src/{name}"), name);
    }
    world.write("src/long", random_bytes(1, 13 * MIB));
    world.ok("prepare src --drive drive --to BOX --no-seal");
    let proxy = world.proxy(|seen| {
        let prefix = seen.target.split(['?', '&']).find_map(|it| it.strip_prefix("prefix="));
        let has_hashed_body = seen.header("x-amz-content-sha256").is_some_and(|it| it.len() == 64);
        if !seen.header("authorization").unwrap().contains("/s3express/") {
            Action::error(403, "SignatureDoesNotMatch")
        } else if seen.header("content-md5").is_some()
            || !has_hashed_body
            || seen.target.contains("start-after")
            || prefix.is_some_and(|prefix| !prefix.ends_with("%2F"))
        {
            Action::error(501, "NotImplemented")
        } else {
            Action::PassUnchecked
        }
    });
    world.ok("import drive STORE");
    world.ok("verify drive --store STORE");
    world.ok("export STORE BOX/a --drive back --no-seal");
    assert_eq!(world.listed("back").len(), 3);
    assert!(proxy.passed().iter().all(|seen| !seen.is_probe()));
}
