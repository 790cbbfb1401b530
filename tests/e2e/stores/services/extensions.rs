//! What an object has that no manifest can say: the names of its metadata, its tags and its headers.

use crate::support::*;

/// The long one is imported in parts.
const PUT_OBJECTS: &str = "s3().create_bucket(Bucket=NAME)
for name, length in [('short', 5), ('long', 9 << 20)]:
    s3().put_object(Bucket=NAME, Key=f'pre/{NAME}/{name}', Body=bytes(length), Tagging='team=a%20b&cost%3Acentre=7',
        Metadata={'x-amz-key-v2': 'wrapped', 'file-owner': '1', '9lives': '3'},
        Expires='2040-01-02T03:04:05Z', WebsiteRedirectLocation='/elsewhere')";

fn described(world: &World, prefix: &str) -> String {
    world.python(&format!(
        "for name in ['short', 'long']:
    where = dict(Bucket=NAME, Key=f'{prefix}/{{NAME}}/{{name}}')
    found = s3().head_object(**where)
    print(sorted(pair for pair in found['Metadata'].items() if 'drivelift' not in pair[0]))
    print(sorted((tag['Key'], tag['Value']) for tag in s3().get_object_tagging(**where)['TagSet']))
    print(found.get('ExpiresString'), found.get('WebsiteRedirectLocation'))"
    ))
}

fn lost(run: &Output) -> [u64; 3] {
    ["metadata_names", "tags", "headers"]
        .map(|kind| run.summary()["not_carried"][kind].as_u64().unwrap())
}

fn exported_from_s3() -> World {
    let world = World::new(Kind::S3);
    world.python(PUT_OBJECTS);
    assert_eq!(lost(&world.ok("export STORE --drive drive")), [0; 3]);
    world
}

#[test]
#[ignore = "needs moto"]
fn an_s3_object_comes_back_as_it_was_even_by_way_of_a_folder() {
    let world = exported_from_s3();
    let first = described(&world, "pre");
    assert!(
        ["x-amz-key-v2", "cost:centre", "2040", "/elsewhere"].iter().all(|it| first.contains(it))
    );
    for _ in 0..2 {
        assert_eq!(lost(&world.ok("import drive s3://BOX/direct")), [0; 3]);
    }
    assert_eq!(described(&world, "direct"), first);
    assert_eq!(lost(&world.ok("verify drive --store s3://BOX/direct")), [0; 3]);

    assert_eq!(lost(&world.ok("import drive folder")), [0; 3]);
    world.ok("export folder --drive again");
    world.ok("import again s3://BOX/later");
    // As a file, it has gained a mode, a time and an owner.
    world.python(
        "for name in ['short', 'long']:
    found = s3().head_object(Bucket=NAME, Key=f'later/{NAME}/{name}')['Metadata']
    assert found.items() >= s3().head_object(Bucket=NAME, Key=f'pre/{NAME}/{name}')['Metadata'].items()",
    );
    let rest =
        |text: &str| Vec::from_iter(text.lines().filter(|it| !it.contains("9lives"))).concat();
    assert_eq!(rest(&described(&world, "later")), rest(&first));
}

#[test]
#[ignore = "needs moto"]
fn a_change_of_tags_alone_travels_too() {
    let world = exported_from_s3();
    world.ok("import drive s3://BOX/copy");
    world.python(
        "s3().put_object_tagging(Bucket=NAME, Key=f'pre/{NAME}/short', Tagging={'TagSet': [{'Key': 'new', 'Value': ''}]})",
    );
    world.ok("export STORE --drive next --since drive");
    world.ok("import next s3://BOX/copy");
    world.ok("export STORE --drive drive");
    world.ok("import drive s3://BOX/fresh");
    let now = described(&world, "pre");
    assert_eq!([described(&world, "copy"), described(&world, "fresh")], [now.clone(), now]);
}

#[test]
#[ignore = "needs moto, SeaweedFS and Azurite"]
fn what_a_store_cannot_hold_is_counted() {
    let source = exported_from_s3();
    let drive = source.path("drive").display().to_string();
    for (world, expected) in [
        (World::new(Kind::Azure), [2, 0, 2]),
        (World::on_s3_server("SEAWEEDFS"), [0, 0, 2]),
        (World::new(Kind::Served), [2, 2, 2]),
    ] {
        assert_eq!(lost(&world.ok(&format!("import {drive} STORE"))), expected);
        let run = world.ok(&format!("verify {drive} --store STORE"));
        assert_eq!(lost(&run), expected);
        assert!(run.verdict("next").contains("keep the drive"));
    }
}

#[test]
#[ignore = "needs moto"]
fn tags_that_the_credential_may_not_touch_are_counted_and_can_follow() {
    let mut world = exported_from_s3();
    let proxy = world.proxy(|seen| {
        match seen.header("x-amz-tagging").is_some() || seen.target.contains("?tagging") {
            true => Action::error(403, "AccessDenied"),
            false => Action::Pass,
        }
    });
    assert_eq!(lost(&world.ok("export STORE --drive blind")), [0, 2, 0]);
    assert_eq!(lost(&world.ok("import drive s3://BOX/copy")), [0, 2, 0]);
    proxy.set_rule(|_| Action::Pass);
    assert_eq!(lost(&world.ok("import drive s3://BOX/copy")), [0, 2, 0]);
    assert_eq!(lost(&world.ok("import drive s3://BOX/copy --disposition overwrite")), [0; 3]);
    assert_eq!(described(&world, "copy"), described(&world, "pre"));
}

#[test]
#[ignore = "needs Azurite"]
fn azures_tags_come_back() {
    let world = World::new(Kind::Azure);
    world.python(
        "box, tags = container(create=True), {'team': 'a b', 'cost:centre': '7'}
box.upload_blob('short', b'1', tags=tags, metadata={'Author': 'Ada'})
box.upload_blob('long', bytes(9 << 20), tags=tags)
box.upload_blob('pages', b'p' * 512, blob_type='PageBlob', tags=tags)",
    );
    world.ok("export STORE BOX/ --drive drive");
    world.python("container().delete_container()");
    assert_eq!(lost(&world.ok("import drive STORE")), [1, 0, 0]);
    world.python(
        "for name in ['short', 'long', 'pages']:
    assert container().get_blob_client(name).get_blob_tags() == {'team': 'a b', 'cost:centre': '7'}, name",
    );
}

#[test]
#[ignore = "needs moto"]
fn new_metadata_through_the_server_keeps_the_key_the_tags_and_the_class() {
    let mut world = World::new(Kind::S3);
    world.python(
        "s3().create_bucket(Bucket=NAME)
s3().put_object(Bucket=NAME, Key=f'pre/{NAME}/a', Body=b'1', Tagging='team=a', StorageClass='STANDARD_IA',
    ServerSideEncryption='aws:kms', SSEKMSKeyId='alias/theirs', Expires='2040-01-02T03:04:05Z')",
    );
    world.serve("--tier ONEZONE_IA --sse AES256");
    world.python(
        "from azure.storage.blob import ContentSettings
blob, where = container().get_blob_client('a'), dict(Bucket=NAME, Key=f'pre/{NAME}/a')
blob.set_blob_metadata({'colour': 'red'})
blob.set_http_headers(ContentSettings(content_type='a/b'))
found = s3().head_object(**where)
kept = [found.get(name) for name in ['StorageClass', 'SSEKMSKeyId', 'ContentType']]
assert kept == ['STANDARD_IA', 'alias/theirs', 'a/b'] and '2040' in found['ExpiresString'], found
assert s3().get_object_tagging(**where)['TagSet'] == [{'Key': 'team', 'Value': 'a'}]",
    );
}
