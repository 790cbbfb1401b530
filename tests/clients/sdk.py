"""Microsoft's SDK against `drivelift serve`."""

from concurrent.futures import ThreadPoolExecutor

from azure.core import MatchConditions
from azure.storage.blob import BlobBlock, ContainerClient, ContentSettings

from common import *


def blobs():
    box = container(create=True)
    fails(409, "ContainerAlreadyExists", box.create_container)
    assert box.get_container_properties().etag
    assert [found.name for found in service().list_containers(name_starts_with="box")] == [NAME]
    fails(404, "ContainerNotFound", service().get_container_client("nowhere").get_blob_client("a").get_blob_properties)

    settings = ContentSettings(content_type="text/x-a", cache_control="no-cache")
    blob = box.upload_blob("dir/é +%#?.txt", b"0123456789", metadata={"i0": "a", "i_": "b"}, content_settings=settings)
    found = blob.get_blob_properties()
    assert (found.size, found.metadata, found.content_settings.content_type) == (10, {"i0": "a", "i_": "b"}, "text/x-a")
    assert base64.b64encode(found.content_settings.content_md5).decode() == md5(b"0123456789")
    assert blob.download_blob(2, 3, validate_content=True).readall() == b"234"
    fails(416, "InvalidRange", lambda: blob.download_blob(10, 1))
    fails(409, "BlobAlreadyExists", lambda: blob.upload_blob(b"again"))
    fails(304, "ConditionNotMet", lambda: blob.download_blob(etag=found.etag, match_condition=MatchConditions.IfModified))
    fails(412, "ConditionNotMet", lambda: blob.delete_blob(etag='"0x1"', match_condition=MatchConditions.IfNotModified))
    blob.delete_blob()
    fails(404, "BlobNotFound", blob.download_blob)
    assert box.upload_blob("empty", b"").download_blob().readall() == b""

    data = os.urandom(20 << 20)
    in_blocks = service(max_single_put_size=1 << 20).get_blob_client(NAME, "blocks")
    in_blocks.upload_blob(data, validate_content=True, max_concurrency=4)
    assert in_blocks.download_blob(max_concurrency=4).readall() == data
    assert box.upload_blob("streamed", data, validate_content=True).download_blob().readall() == data

    in_blocks.stage_block(in_blocks.get_block_list()[0][0].id, b"new")
    committed, staged = in_blocks.get_block_list("all")
    assert ([block.size for block in committed], [block.size for block in staged]) == ([4 << 20] * 5, [3])
    in_blocks.commit_block_list([BlobBlock(staged[0].id)])
    assert in_blocks.download_blob().readall() == b"new"


def pages():
    disk = container(create=True).get_blob_client("disk")
    disk.create_page_blob(1 << 30)
    disk.upload_page(b"x" * 2048, 512, 2048, validate_content=True)
    disk.clear_page(1024, 512)
    assert [(found.start, found.end) for found in disk.list_page_ranges(results_per_page=1)] == [(512, 1023), (1536, 2559)]
    assert disk.download_blob(0, 1536).readall() == bytes(512) + b"x" * 512 + bytes(512)
    fails(409, "InvalidBlobType", lambda: disk.stage_block("a", b"a"))
    copy = container().get_blob_client("copy")
    copy.start_copy_from_url(disk.url)
    assert [(found.start, found.end) for found in copy.list_page_ranges()] == [(512, 1023), (1536, 2559)]
    assert (copy.get_blob_properties().size, copy.download_blob(512, 1).readall()) == (1 << 30, b"x")


def listings():
    box = container(create=True)
    names = ["a", "a/b", "a/c/d", "b&<", "c/", "c/e"]
    for name in names:
        box.upload_blob(name, b"", metadata={"n": "1"})
    pages = [[blob.name for blob in page] for page in box.list_blobs(results_per_page=4).by_page()]
    assert pages == [names[:4], names[4:]]
    assert [blob.metadata for blob in box.list_blobs("a/", include=["metadata"])] == [{"n": "1"}] * 2
    assert sorted(entry.name for entry in box.walk_blobs(results_per_page=1)) == ["a", "a/", "b&<", "c/"]


def refusals():
    box = container(create=True)
    blob = box.upload_blob("a", b"a")
    for call in [
        blob.create_snapshot,
        blob.acquire_lease,
        service().get_service_properties,
        box.get_blob_client("b").create_append_blob,
        lambda: box.get_blob_client("b").upload_pages_from_url(blob.url, 0, 512, 0),
        lambda: box.upload_blob("b", b"b", tags={"t": "1"}),
        lambda: box.get_blob_client("a", snapshot="2024-01-01T00:00:00Z").delete_blob(),
    ]:
        fails(501, "NotImplemented", call)
    assert [found.name for found in box.list_blobs()] == ["a"]


def keys_and_signatures():
    box = container(create=True)
    box.upload_blob("a", b"a")
    box.upload_blob("b", b"b")

    def using(credential, name=NAME):
        return ContainerClient(service().url, name, credential=credential, retry_total=0)

    def read(client, name="a"):
        return lambda: client.download_blob(name).readall()

    fails(403, "NoAuthenticationInformation", read(using(None)))
    fails(403, "AuthenticationFailed", read(using({"account_name": "myaccount", "account_key": "d3Jvbmc="})))
    assert read(using(sas("r")))() == read(using(sas("r", "a")))() == read(using(sas("r", ip="127.0.0.1")))() == b"a"
    assert read(using(sas("r", start=hours(0.1))))() == b"a"
    assert using(sas("r", content_type="x/y")).download_blob("a").properties.content_settings.content_type == "x/y"
    for token in [sas("r", "b"), sas("r", expiry=hours(-0.01)), sas("r", start=hours(1)), sas("w").replace("sp=w", "sp=r")]:
        fails(403, "AuthenticationFailed", read(using(token)))
    fails(403, "AuthenticationFailed", read(using(sas("r"), "other")))
    fails(403, "AuthorizationSourceIPMismatch", read(using(sas("r", ip="127.0.0.2-127.0.0.9"))))
    fails(403, "AuthorizationProtocolMismatch", read(using(sas("r", protocol="https"))))

    for letter, call in [
        ("l", lambda client: list(client.list_blobs())),
        ("r", lambda client: read(client)()),
        ("w", lambda client: client.get_blob_client("a").stage_block("1", b"1")),
        ("d", lambda client: client.delete_blob("b")),
    ]:
        fails(403, "AuthorizationPermissionMismatch", lambda: call(using(sas("racwdl".replace(letter, "")))))
        call(using(sas(letter)))
    fails(403, "AuthorizationPermissionMismatch", using(sas("racwdl")).create_container)
    using(sas("c")).upload_blob("new", b"1", overwrite=True)
    fails(409, "BlobAlreadyExists", lambda: using(sas("c")).upload_blob("new", b"2", overwrite=True))


def crowd():
    container(create=True)

    def upload(number):
        client = service(max_single_put_size=1000, max_block_size=1000)
        client.get_blob_client(NAME, f"own/{number}").upload_blob(bytes([number]) * 3000)
        client.get_blob_client(NAME, "shared").upload_blob(bytes([number]) * 900, overwrite=True)

    with ThreadPoolExecutor(64) as pool:
        list(pool.map(upload, range(64)))
    box = container()
    assert all(box.download_blob(f"own/{number}").readall() == bytes([number]) * 3000 for number in range(64))
    assert len(set(box.download_blob("shared").readall())) == 1
