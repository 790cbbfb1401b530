"""What Azure promises within the operations of `drivelift serve`. Some of it runs against Azurite too."""

import socket
import threading
import time
import uuid


from common import *
from put_block_list import Raw, xml

MIB = 1 << 20
BLOCK_BLOB = {"x-ms-blob-type": "BlockBlob"}


def read(blob):
    return blob.download_blob().readall()


def answer(raw, *request, **options):
    status, headers, _ = raw.send(*request, **options)
    return status, headers["x-ms-error-code"]


def ended_leases():
    box, raw = container(create=True), Raw(service())
    blobs = {name: box.upload_blob(name, b"mine") for name in ["renewed", "released", "taken", "broken"]}
    leases = {name: blob.acquire_lease(15) for name, blob in blobs.items()}
    leases["broken"].break_lease(0)
    while blobs["taken"].get_blob_properties().lease.state != "expired":
        time.sleep(0.2)
    assert blobs["broken"].get_blob_properties().lease.state == "broken"

    blobs["taken"].upload_blob(b"theirs", overwrite=True)
    for name, lease in leases.items():
        stale = {"x-ms-lease-id": lease.id}
        for method, query, body in [("PUT", "", b"stale"), ("PUT", "comp=metadata", b""), ("DELETE", "", b""), ("GET", "", b"")]:
            headers = {**stale, **BLOCK_BLOB} if body else stale
            assert raw.send(method, name, query, body, headers)[0] == 412, (name, method, query)
    assert [read(blob) for blob in blobs.values()] == [b"mine", b"mine", b"theirs", b"mine"]

    leases["renewed"].renew()
    fails(412, "LeaseIdMissing", blobs["renewed"].delete_blob)
    leases["released"].release()
    assert blobs["released"].get_blob_properties().lease.state == "available"
    fails(409, "LeaseIdMismatchWithLeaseOperation", leases["taken"].renew)
    fails(409, "LeaseIsBrokenAndCannotBeRenewed", leases["broken"].renew)


def leases_of_a_deleted_container():
    box = container(create=True)
    box.upload_blob("a", b"1").acquire_lease(60)
    box.delete_container()
    box.create_container()
    assert read(box.upload_blob("a", b"2")) == b"2"


def details():
    box, raw = container(create=True), Raw(service())
    blob = box.upload_blob("a", b"12345")
    box.get_blob_client("pages").create_page_blob(512)
    stranger = {"x-ms-lease-id": str(uuid.uuid4())}
    for request, status, code in [
        (("GET", "a", "", b"", {"x-ms-range": "bytes=6-9"}), 416, "InvalidRange"),
        (("GET", "a", "", b"", {"if-none-match": "*"}), 400, "UnsatisfiableCondition"),
        (("GET", "missing", "", b"", {"if-match": '"0x1"'}), 412, "ConditionNotMet"),
        (("PUT", "a", "comp=lease", b"", {"x-ms-lease-action": "break"}), 409, "LeaseNotPresentWithLeaseOperation"),
    ]:
        assert answer(raw, *request) == (status, code), (request, answer(raw, *request))
    assert raw.send("GET", "", "restype=container&comp=list&maxresults=0")[0] == 400
    assert raw.send("GET", "pages", "comp=pagelist", headers={"x-ms-range": "bytes=512-1023"})[0] == 416
    assert raw.send("GET", "a", headers={"x-ms-range": "bytes=6-9"})[1]["content-range"] == "bytes */5"
    for request in [("HEAD", "a"), ("GET", "", "restype=container"), ("DELETE", "", "restype=container")]:
        assert raw.send(*request, headers=stranger)[0] == 412, request
    blob.acquire_lease(15)
    assert blob.get_blob_properties().lease.duration == next(box.list_blobs()).lease.duration == "fixed"


def nothing_is_passed_over():
    box, raw = container(create=True), Raw(service())
    blob = box.upload_blob("a", b"1")
    source = {"x-ms-copy-source": blob.url}
    for request, status, code in [
        (("PUT", "b", "", b"1", {**BLOCK_BLOB, "x-ms-access-tier": "Archive"}), 501, "NotImplemented"),
        (("PUT", "b", "", b"", {**source, "x-ms-rehydrate-priority": "High"}), 501, "NotImplemented"),
        (("PUT", "b", "", b"", {**source, "x-ms-source-lease-id": "0" * 32}), 412, "LeaseNotPresentWithBlobOperation"),
        (("PUT", "b", "comp=block&blockid=AAAA", b"1", {"if-match": "*"}), 400, "ConditionHeadersNotSupported"),
        (("PUT", "b", "", b"1", {**BLOCK_BLOB, "x-ms-blob-content-type": "x" * 4097}), 400, "InvalidHeaderValue"),
        (("GET", "a", "comp=blocklist", b"", {"if-match": '"0x1"'}), 412, "ConditionNotMet"),
        (("DELETE", "a", "", b"", {"if-none-match": "*"}), 412, "ConditionNotMet"),
        (("GET", "", "restype=container&comp=list&include=everything"), 400, "InvalidQueryParameterValue"),
    ]:
        assert answer(raw, *request) == (status, code), request
    assert [blob.name for blob in box.list_blobs()] == ["a"]


def crc64(data):
    """Bit by bit, with the polynomial that Azure's documents give."""
    crc = ones = (1 << 64) - 1
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x9A6C9329AC4BC9B5 * (crc & 1)
    return base64.b64encode((crc ^ ones).to_bytes(8, "little")).decode()


def checksums():
    box, raw = container(create=True), Raw(service())
    data, listed = bytes(range(256)) * 2, xml(("Latest", "AAAA"))
    source = {"x-ms-copy-source": box.upload_blob("source", data).url}
    box.get_blob_client("pages").create_page_blob(512)
    page = {"x-ms-page-write": "update", "x-ms-range": "bytes=0-511"}
    for name, query, body, headers, header, covered in [
        ("whole", "", data, BLOCK_BLOB, "x-ms-content-crc64", data),
        ("blocks", "comp=block&blockid=AAAA", data, {}, "x-ms-content-crc64", data),
        ("blocks", "comp=blocklist", listed, {}, "x-ms-content-crc64", listed),
        ("pages", "comp=page", data, page, "x-ms-content-crc64", data),
        ("copied", "comp=block&blockid=AAAA", b"", source, "x-ms-source-content-crc64", data),
    ]:
        before = {blob.name: blob.etag for blob in box.list_blobs()}
        assert answer(raw, "PUT", name, query, body, {**headers, header: crc64(b"other")}) == (400, "Crc64Mismatch")
        assert {blob.name: blob.etag for blob in box.list_blobs()} == before
        status, replied, _ = raw.send("PUT", name, query, body, {**headers, header: crc64(covered)})
        assert (status, replied["x-ms-content-crc64"]) == (201, crc64(covered)), query

    # A long body is not gathered first.
    for body in [data, bytes(9 * MIB)]:
        for wrong, code in [({"x-ms-blob-content-md5": md5(b"other")}, "Md5Mismatch"),
                            ({"x-ms-blob-content-md5": md5(b"other"), "content-md5": md5(body)}, "Md5Mismatch"),
                            ({"x-ms-content-crc64": crc64(b"other")}, "Crc64Mismatch")]:
            assert answer(raw, "PUT", "wrong", "", body, {**BLOCK_BLOB, **wrong}) == (400, code)
    assert not box.get_blob_client("wrong").exists()


def race(write, check, reads):
    """Checks so many times, in three threads, while a fourth writes."""
    done, errors = threading.Event(), []

    def repeat(step, goes_on):
        try:
            count = 0
            while goes_on(count) and not errors:
                step(count := count + 1)
        except Exception as error:
            errors.append(error)

    writer = threading.Thread(target=repeat, args=(write, lambda _: not done.is_set()))
    readers = [threading.Thread(target=repeat, args=(check, lambda count: 3 * count < reads)) for _ in range(3)]
    for thread in [writer, *readers]:
        thread.start()
    for thread in readers:
        thread.join()
    done.set()
    writer.join()
    assert not errors, errors


def reads_that_race_put_page(reads=900):
    raw, length, seen = Raw(service()), MIB, set()
    container(create=True).get_blob_client("pages").create_page_blob(length)

    def write(count):
        headers = {"x-ms-page-write": "update", "x-ms-range": f"bytes=0-{length - 1}"}
        assert raw.send("PUT", "pages", "comp=page", bytes([count % 256]) * length, headers)[0] == 201

    def check(_):
        status, _, body = raw.send("GET", "pages")
        assert status == 200 and body == body[:1] * length, (status, set(body))
        seen.add(body[0])

    race(write, check, reads)
    assert len(seen) > 3


def block_lists_that_race_commits():
    raw = Raw(service())
    container(create=True)
    raw.stage("a", "AAAA", b"1")

    def write(_):
        assert raw.send("PUT", "a", "comp=blocklist", xml(("Latest", "AAAA")))[0] == 201

    def check(_):
        status, _, body = raw.send("GET", "a", "comp=blocklist")
        assert status == 200 and b"AAAA" in body, status

    write(0)
    race(write, check, 1500)


def open_request(blob, method, query="", headers=""):
    """A connection that has sent the head of a request, and that holds little of a reply."""
    url, connection = Raw(service()).url, socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    connection.connect((url.hostname, url.port))
    target = f"{url.path}{NAME}/{blob}?{query}&{sas('rw')}"
    connection.sendall(f"{method} {target} HTTP/1.1\r\nHost: {url.netloc}\r\nConnection: close\r\n{headers}\r\n".encode())
    return connection


def download_during(name, change):
    reply = open_request(name, "GET").makefile("rb")
    assert b" 200 " in reply.readline()
    change()
    return reply.read().split(b"\r\n\r\n", 1)[1]


def downloads_of_block_blobs():
    box, data = container(create=True), os.urandom(40 * MIB)
    blob = box.get_blob_client("a")
    for change in [lambda: blob.set_blob_metadata({"n": "1"}), lambda: blob.upload_blob(b"new", overwrite=True), blob.delete_blob]:
        blob.upload_blob(data, overwrite=True)
        assert download_during("a", change) == data


def downloads_of_page_blobs():
    data = os.urandom(40 * MIB)
    blob = container(create=True).upload_blob("a", data, blob_type="PageBlob")

    def change():
        for fill in [b"x", b"y"]:
            blob.upload_page(fill * MIB, 38 * MIB, MIB)
        blob.set_blob_metadata({"n": "1"})
        blob.clear_page(30 * MIB, 8 * MIB + 512)

    assert download_during("a", change) == data
    assert read(blob)[30 * MIB:39 * MIB] == bytes(8 * MIB + 512) + b"y" * (MIB - 512)


def slow_clients():
    box, raw = container(create=True), Raw(service())
    blob = box.upload_blob("a", b"mine")
    head = f"x-ms-blob-type: BlockBlob\r\nContent-Length: {8 * MIB}\r\n"
    slow = [open_request("a" if n == 0 else f"slow{n}", "PUT", headers=head) for n in range(24)]
    for connection in slow:
        connection.sendall(b"x")
    time.sleep(1)

    raw.stage("b", "AAAA", b"1")
    for blocks in [1, 20_000]:
        assert raw.send("PUT", "b", "comp=blocklist", xml(*[("Latest", "AAAA")] * blocks))[0] == 201
    assert raw.send("GET", "b", headers={"x-ms-range": "bytes=0-9", "x-ms-range-get-content-md5": "true"})[0] == 206
    # All this was done while they were still waiting, and not once they had timed out.
    blob.acquire_lease(60)
    slow[0].sendall(bytes(8 * MIB - 1))
    assert b" 412 " in slow[0].makefile("rb").readline() and read(blob) == b"mine"


def long_listings():
    box, raw, names = container(create=True), Raw(service()), [f"{n:03}" for n in range(200)]
    long = {f"x-ms-blob-{name}": "x" * 4096 for name in ["content-type", "content-language", "content-disposition", "cache-control"]}
    for name in names:
        assert raw.send("PUT", name, "", b"", {**BLOCK_BLOB, **long})[0] == 201
    pages = [[blob.name for blob in page] for page in box.list_blobs().by_page()]
    assert len(pages) > 1 and sum(pages, []) == names
