//! Azure's rules on names, types, versions and immutability, and its endpoints.

use super::{names_of, use_sas};
use crate::stores::network::prepared;
use crate::support::*;

const ACCOUNT_FACTS: &str = "restype=account";

fn world() -> World {
    prepared(World::new(Kind::Azure))
}

fn is_container_query(seen: &Seen) -> bool {
    seen.method == "GET" && seen.target.ends_with("?restype=container")
}

#[test]
#[ignore = "needs Azurite"]
fn a_name_that_azure_would_change_is_refused() {
    let world = World::new(Kind::Azure);
    for name in ["Acme Inc/report", "Acme Inc./report", "end."] {
        world.write(&format!("src/{name}"), name);
    }
    world.ok("prepare src --drive drive --to BOX");
    let run = world.run("import drive STORE").exits(1).says("would drop the '.'");
    assert_eq!(names_of(&run.blobs("failed")), ["Acme Inc./report", "end."]);
    assert_eq!(world.names(), ["Acme Inc/report"]);
}

#[test]
#[ignore = "needs Azurite"]
fn verify_notices_any_other_change_of_a_name_where_it_may_list() {
    let mut world = world();
    world.write("src/deep/Mixed", "x");
    world.ok("prepare src --drive drive --to BOX");
    let proxy = world.proxy(|_| Action::edit_request(|head| head.replace("/Mixed", "/mixed")));
    use_sas(&mut world, proxy.port, "rwl");
    world.ok("import drive STORE");
    let run = world.run("verify drive --store STORE").exits(1).says("it has changed the name");
    assert_eq!(names_of(&run.blobs("failed")), ["deep/Mixed"]);
    use_sas(&mut world, proxy.port, "r");
    world.ok("verify drive --store STORE");
}

#[test]
#[ignore = "needs Azurite"]
fn an_endpoint_is_held_to_its_account_and_its_container() {
    let mut world = world();
    let port = world.port;
    use_sas(&mut world, port, "rwl");
    world.run("import drive azure://staging").exits(2).says("account myaccount, not staging");
    assert!(world.names().is_empty());

    let text = &world.variables["AZURE_STORAGE_CONNECTION_STRING"];
    let text = text.replace(";Shared", &format!("/{};Shared", world.container));
    world.set("AZURE_STORAGE_CONNECTION_STRING", &text);
    world.ok("prepare src/a --drive drive --to elsewhere");
    let run = world.run("import drive STORE").exits(1).says("alone, and not for elsewhere");
    assert_eq!(run.count("failed"), 1);
    world.assert_store_is("src");
    assert_eq!(world.ok("export STORE --drive back").count("blobs"), 3);
}

#[test]
#[ignore = "needs Azurite"]
fn a_blob_of_another_type_is_deleted_only_if_that_frees_its_name() {
    let mut world = world();
    world.python(
        "box = container(create=True)
box.upload_blob('a', bytes(512), blob_type='PageBlob')
box.upload_blob('long', b'log', blob_type='AppendBlob')
box.upload_blob('z.vhd', b'old')",
    );
    let before = world.contents();
    let import = "import drive STORE --disposition overwrite";
    let proxy = world.proxy(strict_on_types(&world, |seen| match seen.method.as_str() {
        "HEAD" => Action::with_headers(&["x-ms-version-id: 2020-01-01T00:00:00.0000000Z"]),
        _ => Action::Pass,
    }));
    assert_eq!(world.run(import).exits(1).says("has versions").count("failed"), 3);
    assert!(world.contents() == before);

    proxy.set_rule(strict_on_types(&world, |_| Action::Pass));
    world.flip("drive/BOX/long", 12 * MIB);
    world.run(import).exits(1);
    assert_eq!(world.contents()["long"], b"log");
    world.flip("drive/BOX/long", 12 * MIB);
    world.ok(import);
    world.assert_store_is("src");
}

/// Refuses a Put Blob over a blob of another type, which Azurite allows.
fn strict_on_types(
    world: &World,
    rest: fn(&Seen) -> Action,
) -> impl FnMut(&Seen) -> Action + use<> {
    let (store, runtime) = (world.backend(), tokio::runtime::Runtime::new().unwrap());
    move |seen| {
        let Some(new_type) = seen.header("x-ms-blob-type") else { return rest(seen) };
        let path = seen.target[ACCOUNT.len() + 2..].parse().unwrap();
        match runtime.block_on(store.stat(&path)).unwrap() {
            Some(old) if format!("{:?}Blob", old.kind) != new_type => {
                Action::error(409, "InvalidBlobType")
            }
            _ => Action::Pass,
        }
    }
}

#[test]
#[ignore = "needs Azurite"]
fn an_account_without_page_blobs_keeps_the_blob_that_one_would_replace() {
    let mut world = world();
    world.put("z.vhd", "old");
    let _proxy = world.proxy(|seen| match seen.header("x-ms-blob-type") {
        Some("PageBlob") => Action::error(409, "InvalidBlobType"),
        _ if seen.target.contains(ACCOUNT_FACTS) => {
            Action::with_headers(&["x-ms-is-hns-enabled: true"])
        }
        _ => Action::Pass,
    });
    world.run("import drive STORE --disposition overwrite").exits(1).says("--blob-type block");
    assert_eq!(world.contents()["z.vhd"], b"old");
}

#[test]
#[ignore = "needs Azurite"]
fn an_immutable_container_is_left_with_no_empty_blob() {
    let mut world = world();
    world.python("container(create=True).get_blob_client('long').stage_block('stale!', b'stale')");
    let _proxy = world.proxy(|seen| {
        let is_change = seen.method == "DELETE"
            || seen.target.contains("comp=page")
            || (seen.method == "PUT" && seen.header("if-match").is_some());
        if is_change {
            Action::error(409, "BlobImmutableDueToPolicy")
        } else if is_container_query(seen) {
            Action::with_headers(&["x-ms-has-immutability-policy: true"])
        } else {
            Action::Pass
        }
    });
    world.run("import drive STORE").exits(1).says("the container is immutable");
    world.remove("src/z.vhd");
    world.assert_store_is("src");
}

#[test]
#[ignore = "needs Azurite"]
fn a_credential_that_may_only_write_gets_past_stale_blocks_without_an_empty_blob() {
    let mut world = world();
    world.python("container(create=True).get_blob_client('long').stage_block('stale!', b'stale')");
    let proxy = world.proxy(|_| Action::Pass);
    use_sas(&mut world, proxy.port, "w");
    world.ok("import drive STORE");
    world.assert_store_is("src");
    let is_commit = |seen: &Seen| seen.is_commit() && seen.target.contains("/long");
    assert_eq!(proxy.passed().into_iter().filter(is_commit).count(), 1);
}

#[test]
#[ignore = "needs Azurite"]
fn no_entry_ends_a_listing() {
    let mut world = World::new(Kind::Azure);
    let mut page = String::new();
    for (name, rest) in
        [(" ", ""), ("locked", "<Metadata Encrypted='true'/>"), ("z", "<New><a/></New>")]
    {
        world.put(name, "x");
        let etag = world.stat(name).unwrap().version.etag;
        let properties = format!("<Etag>{etag}</Etag><Content-Length>1</Content-Length>");
        page +=
            &format!("<Blob><Name>{name}</Name><Properties>{properties}</Properties>{rest}</Blob>");
    }
    let page = format!("<R><Blobs><Blob><Name>bare</Name></Blob>{page}</Blobs><NextMarker/></R>");
    let _proxy = world.proxy(move |seen| match seen.target.contains("comp=list") {
        true => Action::Answer(200, page.clone()),
        false if seen.target.contains("/locked") => {
            Action::error(409, "BlobUsesCustomerSpecifiedEncryption")
        }
        false => Action::Pass,
    });
    let run = world.run("export STORE BOX/ --drive back").exits(1).says("CustomerSpecified");
    assert_eq!(names_of(&run.blobs("failed")), ["bare", "locked"]);
    assert_eq!(names_of(&run.blobs("written")), [" ", "z"]);
}

#[test]
#[ignore = "needs Azurite"]
fn a_blob_of_another_type_is_not_deleted_under_soft_delete() {
    const POLICY: &str =
        "<P><DeleteRetentionPolicy><Enabled>true</Enabled></DeleteRetentionPolicy></P>";
    let as_told: fn(&Seen) -> Action = |seen| match seen.target.contains("restype=service") {
        true => Action::Answer(200, POLICY.into()),
        false => Action::Pass,
    };
    let as_tried: fn(&Seen) -> Action = |seen| match seen.method.as_str() {
        "DELETE" => Action::with_headers(&["x-ms-delete-type-permanent: false"]),
        _ if seen.target.contains("restype=service") => Action::error(403, "AuthorizationFailure"),
        _ => Action::Pass,
    };
    for rule in [as_told, as_tried] {
        let mut world = world();
        world.put("z.vhd", "old");
        let _proxy = world.proxy(strict_on_types(&world, rule));
        world.run("import drive STORE --disposition overwrite").exits(1).says("soft delete");
        assert_eq!(world.contents()["z.vhd"], b"old");
        assert_eq!(world.names(), ["a", "long", "z.vhd"]);
    }
}

#[test]
#[ignore = "needs Azurite"]
fn a_tier_that_the_account_lacks_stops_the_job() {
    let mut world = world();
    let proxy = world.proxy(|seen| match seen.header("x-ms-access-tier") {
        Some(_) => Action::error(400, "BlobAccessTierNotSupportedForAccountType"),
        None if seen.target.contains(ACCOUNT_FACTS) => {
            Action::with_headers(&["x-ms-sku-name: Standard_GZRS"])
        }
        None => Action::Pass,
    });
    for (name, cause) in [("a", "BlobAccessTierNotSupported"), ("long", "no archive tier")] {
        let run = world.run(&format!("import drive STORE --tier archive --include {name}"));
        assert!(run.exits(2).summary()["stopped"].to_string().contains(cause));
    }
    assert!(!proxy.passed().iter().any(Seen::is_chunk));
}

#[test]
#[ignore = "needs Azurite"]
fn an_account_that_makes_every_version_immutable_is_left_with_no_empty_blob() {
    let mut world = world();
    let _proxy = world.proxy(|seen| {
        if seen.method == "DELETE" || seen.target.contains("comp=page") {
            Action::error(409, "BlobImmutableDueToPolicy")
        } else if is_container_query(seen) {
            Action::with_headers(&["x-ms-immutable-storage-with-versioning-enabled: true"])
        } else {
            Action::Pass
        }
    });
    world.run("import drive STORE").exits(1).says("the container is immutable");
    assert_eq!(world.names(), ["a", "long"]);
}
