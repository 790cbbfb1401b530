"""Copies, batches, properties, containers and listings of `drivelift serve`, under Microsoft's SDK."""

import socket
from urllib.parse import urlsplit

from azure.core import MatchConditions
from azure.storage.blob import BlobBlock, ContentSettings

from common import *
from put_block_list import Raw


def read(blob):
    return blob.download_blob().readall()


def copies():
    box = container(create=True)
    source, copy = box.get_blob_client("dir/é +%#?"), box.get_blob_client("copy")
    source.stage_block("1", b"one")
    source.stage_block("2", b"two")
    settings = ContentSettings(content_type="a/b", content_md5=bytearray(16))
    source.commit_block_list([BlobBlock(id) for id in "121"], settings, {"colour": "red"})

    copy.stage_block("9", b"dropped")
    reply = copy.start_copy_from_url(source.url)
    found = copy.get_blob_properties()
    assert (found.copy.id, found.copy.status, found.etag) == (reply["copy_id"], "success", reply["etag"])
    assert (read(copy), found.metadata, found.content_settings) == (b"onetwoone", {"colour": "red"}, settings)
    assert [[block.id for block in blocks] for blocks in copy.get_block_list("all")] == [list("121"), []]
    assert [blob.metadata for blob in box.list_blobs("copy", include=["metadata"])] == [{"colour": "red"}]
    assert source.get_blob_properties().copy.status is None

    copy.start_copy_from_url(copy.url, metadata={"size": "9"})
    assert (read(copy), copy.get_blob_properties().metadata) == (b"onetwoone", {"size": "9"})
    fails(409, "BlobAlreadyExists", lambda: copy.start_copy_from_url(source.url, match_condition=MatchConditions.IfMissing))
    fails(412, "SourceConditionNotMet", lambda: copy.start_copy_from_url(
        source.url, source_etag='"0x1"', source_match_condition=MatchConditions.IfNotModified))
    fails(404, "CannotVerifyCopySource", lambda: copy.start_copy_from_url(box.get_blob_client("missing").url))
    fails(501, "NotImplemented", lambda: copy.start_copy_from_url(source.url + "?snapshot=2024-01-01T00:00:00Z"))
    fails(404, "ContainerNotFound", lambda: service().get_blob_client("nowhere", "a").start_copy_from_url(source.url))
    assert copy.get_blob_properties().metadata == {"size": "9"}

    data, other = os.urandom(9 << 20), service().create_container(f"{NAME}-other")
    for name, blob in [("long", box.upload_blob("long", data)), ("empty", box.upload_blob("empty", b""))]:
        other.get_blob_client(name).start_copy_from_url(blob.url, requires_sync=True)
        assert read(other.get_blob_client(name)) == read(blob)


def copies_from_urls():
    box = container(create=True)
    data = os.urandom(2 << 20)
    settings = ContentSettings(content_type="a/b", content_language="de")
    source, copy = box.upload_blob("source", data, content_settings=settings), box.get_blob_client("copy")

    copy.upload_blob_from_url(source.url, content_settings=ContentSettings(content_language="fr"))
    found = copy.get_blob_properties().content_settings
    assert (read(copy), found.content_type, found.content_language) == (data, "a/b", "fr")
    fails(409, "BlobAlreadyExists", lambda: copy.upload_blob_from_url(source.url))
    copy.upload_blob_from_url(source.url, overwrite=True, include_source_blob_properties=False)
    assert copy.get_blob_properties().content_settings.content_type == "application/octet-stream"
    fails(400, "Md5Mismatch", lambda: copy.upload_blob_from_url(source.url, overwrite=True, source_content_md5=bytearray(16)))

    copy.stage_block_from_url("1", source.url, 5, 10, source_content_md5=hashlib.md5(data[5:15]).digest())
    copy.stage_block_from_url("2", source.url)
    fails(400, "Md5Mismatch", lambda: copy.stage_block_from_url("1", source.url, 0, 3, source_content_md5=bytearray(16)))
    fails(416, "CannotVerifyCopySource", lambda: copy.stage_block_from_url("3", source.url, len(data), 1))
    copy.commit_block_list([BlobBlock("2"), BlobBlock("1")])
    assert read(copy) == data + data[5:15]


def sources_elsewhere():
    """A source is never fetched, nor taken for the blob of its name here."""
    box = container(create=True)
    here, copy = urlsplit(box.upload_blob("a", b"a").url), box.get_blob_client("copy")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        there = here._replace(netloc=f"127.0.0.1:{listener.getsockname()[1]}").geturl()
        for url in [there, here.geturl().replace("myaccount", "another")]:
            fails(400, "CannotVerifyCopySource", lambda: copy.start_copy_from_url(url))
            fails(400, "CannotVerifyCopySource", lambda: copy.upload_blob_from_url(url))
            fails(400, "CannotVerifyCopySource", lambda: copy.stage_block_from_url("1", url))
        listener.setblocking(False)
        try:
            listener.accept()
            raise AssertionError("the server fetched a URL")
        except BlockingIOError:
            pass
    fails(400, "InvalidHeaderValue", lambda: copy.start_copy_from_url("file:///a"))
    assert not copy.exists()


def batches():
    box = container(create=True)
    for name in ["a", "b é+", "c", "d"]:
        box.upload_blob(name, b"1")
    guarded = {"name": "c", "etag": '"0x1"', "match_condition": MatchConditions.IfNotModified}
    replies = box.delete_blobs("a", "missing", "b é+", guarded, raise_on_any_failure=False)
    assert [reply.status_code for reply in replies] == [202, 404, 202, 412]
    assert [reply.status_code for reply in box.set_standard_blob_tier_blobs("Cool", "c", raise_on_any_failure=False)] == [501]

    part = f"--b\r\nContent-Type: application/http\r\n\r\nDELETE /{NAME}/d HTTP/1.1\r\n\r\n"
    for body in [part, part * 257 + "--b--", part + "--b\r\nnonsense\r\n--b--", "--b--", "\xff"]:
        reply = Raw(service()).send("POST", "", "restype=container&comp=batch", body.encode("latin-1"),
                                    {"content-type": "multipart/mixed; boundary=b"})
        assert reply[0] == 400, body[-30:]
    assert [blob.name for blob in box.list_blobs()] == ["c", "d"]


def new_properties():
    blob = container(create=True).get_blob_client("a")
    blob.stage_block("1", b"one")
    before = blob.commit_block_list([BlobBlock("1")], ContentSettings(content_language="de"), {"n": "1"})
    blob.stage_block("2", b"two")
    settings = ContentSettings(content_type="a/b", cache_control="no-store")
    after = blob.set_http_headers(settings)
    found = blob.get_blob_properties()
    assert (found.content_settings, found.metadata, found.etag) == (settings, {"n": "1"}, after["etag"])
    fails(412, "ConditionNotMet", lambda: blob.set_http_headers(etag=before["etag"], match_condition=MatchConditions.IfNotModified))
    fails(404, "BlobNotFound", container().get_blob_client("missing").set_http_headers)
    fails(501, "NotImplemented", lambda: blob.resize_blob(512))
    blob.set_blob_metadata({"n": "2"})
    assert blob.get_blob_properties().content_settings == settings
    blob.commit_block_list([BlobBlock("1"), BlobBlock("2")])
    assert read(blob) == b"onetwo"


def leases():
    box = container(create=True)
    blob = box.upload_blob("a", b"1")
    lease = blob.acquire_lease(60)
    assert blob.get_blob_properties().lease.state == next(box.list_blobs()).lease.state == "leased"
    fails(409, "LeaseAlreadyPresent", lambda: blob.acquire_lease(15))
    for write in [lambda **lease: blob.upload_blob(b"2", overwrite=True, **lease), blob.set_blob_metadata,
                  lambda **lease: blob.stage_block("1", b"1", **lease), blob.delete_blob]:
        fails(412, "LeaseIdMissing", write)
        fails(412, "LeaseIdMismatchWithBlobOperation", lambda: write(lease="0" * 32))
    fails(412, "LeaseIdMissing", lambda: blob.start_copy_from_url(blob.url))
    assert [reply.status_code for reply in box.delete_blobs("a", raise_on_any_failure=False)] == [412]
    blob.upload_blob(b"3", overwrite=True, lease=lease)
    lease.renew()
    lease.release()

    lease = blob.acquire_lease(60)
    assert lease.break_lease(30) == 30
    fails(409, "LeaseIsBrokenAndCannotBeRenewed", lease.renew)
    assert lease.break_lease(0) == 0
    blob.delete_blob(lease=blob.acquire_lease(60))
    fails(404, "BlobNotFound", lambda: blob.acquire_lease(15))
    assert box.upload_blob("a", b"4").get_blob_properties().lease.status == "unlocked"


def deleted_containers():
    box, neighbour = container(create=True), service().create_container(f"{NAME}-2")
    for client in [box, neighbour]:
        client.upload_blob("dir/a", b"a", metadata={"n": "1"})
        client.get_blob_client("b").stage_block("1", b"1")
    fails(412, "ConditionNotMet", lambda: box.delete_container(if_modified_since=hours(1)))
    box.delete_container()
    for call in [box.delete_container, box.get_container_properties, lambda: list(box.list_blobs()),
                 lambda: box.upload_blob("a", b"a"), lambda: box.delete_blob("a")]:
        fails(404, "ContainerNotFound", call)

    box.create_container()
    assert box.exists() and list(box.list_blobs()) == []
    fails(400, "InvalidBlockList", lambda: box.get_blob_client("b").commit_block_list([BlobBlock("1")]))
    neighbour.get_blob_client("b").commit_block_list([BlobBlock("1")])
    assert neighbour.get_blob_client("dir/a").get_blob_properties().metadata == {"n": "1"}


def listings_from_a_name():
    box = container(create=True)
    names = [".a", "a", "b-c", "b/c", "b/d", "b0", "é"]
    for name in names:
        box.upload_blob(name, b"")
    for start in names + ["0", "b", "b/", "c", "ü"]:
        for size in [1, 100]:
            found = sorted(blob.name for blob in box.list_blobs(start_from=start, results_per_page=size))
            assert found == [name for name in names if name >= start], (start, size, found)
    assert [blob.name for blob in box.list_blobs("b/", start_from="b/d")] == ["b/d"]
    assert sorted(entry.name for entry in box.walk_blobs(start_from="b/d")) == ["b/", "b0", "é"]


def required_headers():
    """Those without which Azure's C++ SDK gives up."""
    container(create=True).upload_blob("a", b"a")
    raw, version = Raw(service()), ["etag", "last-modified"]
    encrypted = version + ["x-ms-request-server-encrypted"]
    of_blob = version + ["x-ms-creation-time", "x-ms-blob-type", "x-ms-server-encrypted", "content-length", "accept-ranges"]
    source = {"x-ms-copy-source": container().get_blob_client("a").url}
    for request, names in [
        (("GET", "", "restype=container"),
         version + ["x-ms-lease-state", "x-ms-lease-status", "x-ms-has-immutability-policy", "x-ms-has-legal-hold"]),
        (("GET", "a", "restype=account&comp=properties"), ["x-ms-sku-name", "x-ms-account-kind", "x-ms-is-hns-enabled"]),
        (("GET", "a"), of_blob),
        (("HEAD", "a"), of_blob),
        (("PUT", "a", "comp=metadata"), encrypted),
        (("PUT", "a", "comp=properties"), version),
        (("PUT", "b", "", b"", source), version + ["x-ms-copy-id", "x-ms-copy-status"]),
        (("PUT", "b", "", b"", {**source, "x-ms-blob-type": "BlockBlob"}), encrypted),
        (("PUT", "b", "comp=block&blockid=AAAA", b"", source), ["x-ms-request-server-encrypted"]),
    ]:
        status, headers, _ = raw.send(*request)
        missing = [name for name in names + ["date", "x-ms-version", "x-ms-request-id"] if not headers[name]]
        assert status < 300 and not missing, (request, status, missing)
    for query, status in [("", 404), ("action=getAccessControl", 400), ("comp=tags", 501)]:
        found, headers, _ = raw.send("HEAD", "missing", query)
        assert (found, headers["content-type"], bool(headers["x-ms-error-code"])) == (status, None, True)
