//! What only S3 has, checked with boto3 and rclone against moto.

use crate::support::*;

#[test]
#[ignore = "needs moto"]
fn parts_are_legal_and_completion_is_conditional() {
    let mut world = World::new(Kind::S3);
    world.write("src/long", random_bytes(1, 17 * MIB));
    world.write("meta.xml", "<Metadata><Place>Zürich</Place></Metadata>");
    world.ok("prepare src --drive drive --to BOX --metadata meta.xml");
    let mut is_first = true;
    let proxy = world.proxy(move |seen| match seen.is_commit() && std::mem::take(&mut is_first) {
        true => Action::error(200, "InternalError"),
        false => Action::Pass,
    });
    world.ok("import drive STORE --tier standard_ia");

    let passed = proxy.passed();
    let mut parts: Vec<_> =
        passed.iter().filter(|seen| seen.is_chunk()).map(|seen| seen.length / MIB).collect();
    parts.sort();
    assert_eq!((parts, passed.last().unwrap().header("if-none-match")), (vec![1, 8, 8], Some("*")));
    world.python(
        "from email.header import decode_header
found = s3().get_object(Bucket=NAME, Key=f'pre/{NAME}/long')
assert found['Body'].read() == open('src/long', 'rb').read() and found['StorageClass'] == 'STANDARD_IA'
assert decode_header(found['Metadata']['place'])[0][0].decode() == 'Zürich'",
    );
}

#[test]
#[ignore = "needs moto"]
fn containers_can_be_buckets_and_rclone_reads_the_times() {
    let mut world = World::new(Kind::S3);
    world.address = "s3://".into();
    world.write("src/a", "a");
    world.shell("touch -d 2020-01-02T03:04:05.5Z src/a");
    world.ok("prepare src --drive drive --to BOX --preserve-mtime");
    world.ok("import drive STORE");
    let remote = format!(":s3,provider=Other,endpoint='http://127.0.0.1:{}':BOX", world.port);
    let keys = format!(
        "--s3-access-key-id {} --s3-secret-access-key {}",
        setting("MOTO_KEY_ID"),
        setting("MOTO_SECRET")
    );
    world.set("TZ", "UTC");
    world.tool(setting("RCLONE"), &format!("lsl {remote} {keys}")).says("2020-01-02 03:04:05.5");
}

#[test]
#[ignore = "needs moto"]
fn odd_keys_and_cold_objects_are_reported_and_the_rest_goes_on() {
    let world = World::new(Kind::S3);
    world.python(
        "client = s3()
client.create_bucket(Bucket=NAME)
for key in ['a', 'b\\x01', 'dir/', 'x//y']:
    client.put_object(Bucket=NAME, Key=f'pre/{NAME}/{key}', Body=b'', Metadata={'s3cmd-attrs': '1'})
client.put_object(Bucket=NAME, Key=f'pre/{NAME}/cold', Body=b'1', StorageClass='GLACIER')
client.put_object(Bucket=NAME, Key='pre/loose', Body=b'1')",
    );
    let run = world.run("export STORE --drive drive").exits(1);
    assert_eq!((run.count("blobs"), run.count("failed")), (3, 3));
    world.shell("grep -rq s3cmd_attrs drive/DriveManifest.files");
}

#[test]
#[ignore = "needs moto"]
fn too_much_metadata_a_wrong_secret_and_a_missing_bucket_are_explained() {
    let mut world = World::new(Kind::S3);
    world.write("src/a", "a");
    world.write("meta.xml", format!("<Metadata><essay>{}</essay></Metadata>", "x".repeat(2048)));
    world.ok("prepare src --drive wordy --to BOX --metadata meta.xml");
    world.run("import wordy STORE").exits(1).says("the metadata essay");
    world.run("export STORE --drive back").exits(2).says("there is no bucket");

    world.ok("prepare src --drive drive --to BOX");
    world.set("AWS_SECRET_ACCESS_KEY", "hunter2");
    assert!(
        !world
            .run("import drive STORE -vv")
            .exits(2)
            .says("SignatureDoesNotMatch")
            .mentions("hunter2")
    );
}
