//! What only Azure has, checked with Microsoft's SDK against Azurite.

use crate::support::*;

fn prepared() -> World {
    let world = World::new(Kind::Azure);
    world.write("src/a", "small");
    world.write("src/long", random_bytes(1, 9 * MIB));
    world.ok("prepare src --drive drive --to BOX --no-seal");
    world
}

/// Leaves the endpoint, and takes the key away.
fn without_key(world: &mut World, port: u16) {
    world.set(
        "AZURE_STORAGE_CONNECTION_STRING",
        &format!("BlobEndpoint=http://127.0.0.1:{port}/{ACCOUNT}"),
    );
}

#[test]
#[ignore = "needs Azurite"]
fn blocks_pages_and_tier_arrive_as_the_manifest_lists_them() {
    let mut world = prepared();
    world.write_sparse("src/disk.vhd", 1 << 30, &[(1 << 20, b"x")]);
    world.ok("prepare src --drive drive --to BOX");
    world.ok(&format!("prepare src/a --drive drive --to {}-2", world.container));
    world.write(&format!("root/{}", world.container), "root");
    world.ok("prepare root --drive drive --to $root");
    let proxy = world.proxy(|_| Action::Pass);
    world.ok("import drive STORE --tier cool");

    let commits: Vec<_> = proxy
        .passed()
        .into_iter()
        .filter(|seen| seen.is_commit() && seen.target.contains("/long"))
        .collect();
    let listed =
        world.manifest("drive").into_iter().find(|blob| blob.path.name() == "long").unwrap();
    let ids: Vec<_> =
        listed.content.extents().iter().map(|block| block.id.clone().unwrap()).collect();
    let sent = manifest_io::read_block_list(commits[0].body.as_bytes()).unwrap();
    assert_eq!(
        (
            Vec::from_iter(sent.into_iter().map(|entry| entry.id)),
            commits[0].header("if-none-match")
        ),
        (ids, Some("*"))
    );
    world.python(
        "box = container()
assert box.download_blob('long').readall() == open('src/long', 'rb').read()
assert box.get_blob_client('a').get_block_list()[0] == []
assert box.get_blob_client('long').get_blob_properties().blob_tier == 'Cool'
disk = box.get_blob_client('disk.vhd')
assert [(r.start, r.end) for r in disk.list_page_ranges()] == [(1 << 20, (1 << 20) + 511)]
assert not any('drivelift' in name for name in disk.get_blob_properties().metadata)
assert service().get_blob_client(NAME + '-2', 'a').download_blob().readall() == b'small'
assert service().get_blob_client('$root', NAME).download_blob().readall() == b'root'",
    );
}

#[test]
#[ignore = "needs Azurite"]
fn a_delta_commits_the_rest_as_committed() {
    let mut world = World::new(Kind::Azure);
    let proxy = world.proxy(|_| Action::Pass);
    crate::stores::import::only_changed_blocks_are_sent(&world, 256 * MIB);
    assert_eq!(
        proxy
            .passed()
            .iter()
            .rfind(|seen| seen.is_commit())
            .unwrap()
            .body
            .matches("<Committed>")
            .count(),
        63
    );
}

#[test]
#[ignore = "needs Azurite"]
fn a_write_only_sas_from_the_manifest_imports() {
    let mut world = prepared();
    world.write("src/disk.vhd", [1; 512]);
    let token = world.python("container(create=True).upload_blob('a', b'old'); print(sas('w'))");
    let port = world.port;
    without_key(&mut world, port);
    world.set("AZURE_STORAGE_SAS_TOKEN", &token);
    world.ok("prepare src --drive drive --to BOX --embed-credential");
    world.variables.remove("AZURE_STORAGE_SAS_TOKEN");

    let run = world.ok("import drive STORE -vv --log log.xml");
    assert_eq!(world.names(), ["a", "a (2)", "disk.vhd", "long"]);
    assert!(!run.mentions("sig=") && !world.text("log.xml").contains("sig="));
}

#[test]
#[ignore = "needs Azurite"]
fn an_expired_sas_or_a_wrong_key_cannot_start_and_the_manifests_key_can() {
    let mut world = prepared();
    world.ok("prepare src --drive keyed --to BOX --embed-credential");
    let (token, port) =
        (world.python("container(create=True); print(sas('rwl', expiry=hours(-1)))"), world.port);
    without_key(&mut world, port);
    for (name, value) in
        [("AZURE_STORAGE_SAS_TOKEN", token.as_str()), ("AZURE_STORAGE_KEY", "d3Jvbmc=")]
    {
        world.set(name, value);
        let run = world.run_plain("import drive STORE").exits(2).says("put the credential right");
        assert_eq!(run.mentions("the SAS has expired"), name.contains("SAS"));
        world.variables.remove(name);
    }
    world.ok("import keyed STORE");
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs Azurite"]
fn a_service_principal_sends_its_token_and_no_redirect_is_followed() {
    let mut world = prepared();
    let authority = Proxy::start(0, |seen| match seen.body.contains("client_secret=hunter2") {
        true => Action::Answer(200, r#"{"access_token": "granted", "expires_in": 3600}"#.into()),
        false => Action::Answer(401, String::new()),
    });
    // Azurite takes tokens only over HTTPS, so a mock stands in for it.
    let store =
        Proxy::start(0, |seen| match (seen.header("authorization"), seen.method.as_str()) {
            (Some("Bearer granted"), "HEAD") => Action::Answer(404, String::new()),
            (Some("Bearer granted"), _) => Action::Answer(307, String::new()),
            _ => Action::error(401, "NoAuthenticationInformation"),
        });
    without_key(&mut world, store.port);
    world.set("AZURE_AUTHORITY_HOST", &format!("http://127.0.0.1:{}", authority.port));
    for (name, value) in
        [("AZURE_TENANT_ID", "t"), ("AZURE_CLIENT_ID", "c"), ("AZURE_CLIENT_SECRET", "hunter2")]
    {
        world.set(name, value);
    }
    let run = world.run("verify drive --store STORE -vv").exits(1).says("the store has no blob");
    assert!(!run.mentions("hunter2") && !run.mentions("granted"));
    world.run("import drive STORE").exits(2).says("307");

    world.set("AZURE_CLIENT_SECRET", "wrong");
    world.run("verify drive --store STORE").exits(2).says("no token");
}

#[test]
#[ignore = "needs Azurite"]
fn stale_blocks_of_another_id_length_do_no_harm() {
    let world = prepared();
    for name in ["listed", "whole"] {
        world.write(&format!("src/{name}"), random_bytes(2, 5 * MIB));
    }
    world.ok("prepare src --drive drive --to BOX --disposition overwrite --no-seal");
    world.python(
        "box = container(create=True)
box.upload_blob('whole', b'old', metadata={'kept': '1'})
listed = box.get_blob_client('listed')
listed.stage_block('old-id', b'old')
listed.commit_block_list(['old-id'], metadata={'kept': '1'})
for name in ['long', 'listed', 'whole']:
    box.get_blob_client(name).stage_block('stale!', b'stale')",
    );
    let damaged = ["drive/BOX/listed", "drive/BOX/whole", "drive/BOX/long"];
    for file in damaged {
        world.flip(file, 0);
    }
    world.run("import drive STORE").exits(1);
    let blobs = world.blobs();
    assert!(
        ["listed", "whole"]
            .iter()
            .all(|name| blobs[*name].1 == b"old" && !blobs[*name].0.attributes.metadata.is_empty())
    );
    assert!(!blobs.contains_key("long"));

    for file in damaged {
        world.flip(file, 0);
    }
    world.ok("import drive STORE");
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs Azurite"]
fn a_strangers_block_under_the_same_counted_id_is_never_committed() {
    let world = prepared();
    world.use_counted_ids("drive");
    world.python("container(create=True).get_blob_client('long').stage_block('\\0\\0\\0\\0', bytes(4 << 20))");
    world.ok("import drive STORE");
    world.assert_store_is("src");
    world.python("assert [b.id for b in container().get_blob_client('long').get_block_list()[0]] == [chr(n) + '\\0\\0\\0' for n in range(3)]");
}

#[test]
#[ignore = "needs Azurite"]
fn what_azure_cannot_hold_is_refused_before_any_write() {
    let mut world = World::new(Kind::Azure);
    world.write("one/a", "a");
    world.write("two/back\\slash", "a");
    world.write("meta.xml", "<Metadata><Place>Zürich</Place></Metadata>");
    world
        .ok("prepare one --drive drive --to BOX --metadata meta.xml")
        .says("Azure will refuse Place");
    world.ok("prepare two --drive drive --to BOX");
    let proxy = world.proxy(|_| Action::Pass);
    assert_eq!(world.run("import drive STORE").exits(1).says("Place").count("failed"), 2);
    assert!(proxy.passed().is_empty());
}

#[test]
#[ignore = "needs Azurite"]
fn snapshots_and_archived_blobs_in_an_export() {
    let world = World::new(Kind::Azure);
    let first = world.python(
        "box = container(create=True)
blob = box.upload_blob('a.txt', b'first', metadata={'Cased': '1'})
print(blob.create_snapshot()['snapshot'])
blob.upload_blob(b'second', overwrite=True)
blob.create_snapshot()
blob.upload_blob(b'live', overwrite=True)
box.upload_blob('cold', b'cold').set_standard_blob_tier('Archive')",
    );
    let list = |entry: &str| {
        world.write(
            "list.xml",
            format!("<BlobList>{}</BlobList>", entry.replace("BOX", &world.container)),
        )
    };
    list("<BlobPathPrefix>/BOX/</BlobPathPrefix><BlobPath>BOX/a.txt</BlobPath>");
    let run = world.run("export STORE --blob-list list.xml --drive drive").exits(1);
    assert_eq!((run.count("blobs"), &run.blobs("failed")[0]["kind"]), (3, &"archived".into()));
    world.ok("validate drive --for export");

    world.ok("import drive local --disposition overwrite");
    let files = world.files("local/BOX");
    assert_eq!((files.len(), &files["a.txt"][..]), (3, &b"live"[..]));
    assert_eq!(files[&format!("a (snapshot {}).txt", first.replace(':', "-"))], b"first");

    list(&format!("<BlobPath SnapshotTime='{first}'>BOX/a.txt</BlobPath>"));
    world.ok("export STORE --blob-list list.xml --drive one");
    world.remove("one/BOX");
    world.ok("repair drive one --store STORE");
    assert_eq!(Vec::from_iter(world.files("one/BOX").into_values()), [b"first"]);
    world.shell("grep -rq '<Cased>' one/DriveManifest.files");

    world.write("src/cold", "new");
    world.ok("prepare src --drive new --to BOX --disposition overwrite");
    world.run("import new STORE").exits(1).says("archived");
}
