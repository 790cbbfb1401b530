"""Crowds that ask `drivelift serve` for the most that its limits allow."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

from common import *
from exactness import BLOCK_BLOB, MIB, open_request
from put_block_list import Raw, xml

# Nearly all of the server's 256 connections.
CROWD = 250


def at_once(count, call, threads=CROWD):
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, range(count)))


def send_together(method, name_of, query, headers, body, crowd=CROWD):
    """All of the crowd sends a body but for its last byte, and then that. Returns the statuses, and reads no further."""
    almost_done = threading.Barrier(crowd)

    def send(number):
        connection = open_request(name_of(number), method, query, f"{headers}Content-Length: {len(body)}\r\n")
        connection.sendall(memoryview(body)[:-1])
        try:
            almost_done.wait(20)
        except threading.BrokenBarrierError:
            # The server has made some wait before it takes their bodies.
            pass
        connection.sendall(body[-1:])
        return connection, int(connection.makefile("rb").readline().split()[1])

    return {status for _, status in at_once(crowd, send)}


def longest_bodies():
    box, raw = container(create=True), Raw(service())
    assert send_together("PUT", str, "", "x-ms-blob-type: BlockBlob\r\n", os.urandom(8 * MIB)) == {201}

    box.get_blob_client("pages").create_page_blob(1 << 40)
    pages = f"x-ms-page-write: update\r\nx-ms-range: bytes=0-{4 * MIB - 1}\r\n"
    assert send_together("PUT", lambda _: "pages", "comp=page", pages, os.urandom(4 * MIB)) == {201}

    raw.stage("listed", "AAAA", b"1")
    padded = xml(("Latest", "AAAA")).ljust(8 * MIB)
    assert send_together("PUT", lambda _: "listed", "comp=blocklist", "", padded) == {201}


def longest_batches():
    url = Raw(service()).url
    container(create=True)
    delete = f"DELETE {url.path}{NAME}/absent?{sas('d')} HTTP/1.1\r\n"
    part = f"--b\r\nContent-Type: application/http\r\nContent-ID: {'1' * 16_000}\r\n\r\n{delete}\r\n"
    batch, headers = f"{part * 256}--b--".encode(), "Content-Type: multipart/mixed; boundary=b\r\n"
    assert send_together("POST", lambda _: "", "restype=container&comp=batch", headers, batch) == {202}


def longest_blobs():
    box, raw, data = container(create=True), Raw(service()), os.urandom(100 * MIB)
    at_once(32, lambda number: raw.stage(f"staged{number}", "AAAA", data))
    connection = open_request("long", "PUT", headers=f"x-ms-blob-type: BlockBlob\r\nContent-Length: {5000 * MIB}\r\n")
    for _ in range(50):
        connection.sendall(data)
    assert b" 201 " in connection.makefile("rb").readline()
    assert box.download_blob("long", 4999 * MIB).readall() == data[-MIB:]


def stage_blocks(raw, count):
    """Stages so many blocks of the blob `a`, and returns their ids, which are of the longest kind."""
    ids = [base64.b64encode(b"%064d" % number).decode() for number in range(count)]
    at_once(count, lambda number: raw.stage("a", ids[number], b"1"), threads=16)
    return ids


def longest_commits():
    container(create=True)
    listed = xml(*[("Latest", block) for block in stage_blocks(Raw(service()), 50_000)])
    assert send_together("PUT", lambda _: "a", "comp=blocklist", "", listed, crowd=100) == {201}


def most_staged_blocks():
    container(create=True)
    raw = Raw(service())
    stage_blocks(raw, 100_000)

    def count_blocks(_):
        return raw.send("GET", "a", "comp=blocklist&blocklisttype=all")[2].count(b"<Block>")

    assert set(at_once(64, count_blocks)) == {100_000}


def longest_listings():
    container(create=True)
    raw, properties = Raw(service()), ["content-type", "content-language", "content-disposition", "cache-control"]
    headers = {**BLOCK_BLOB, "x-ms-meta-a": "<" * 8000, **{f"x-ms-blob-{name}": "<" * 4096 for name in properties}}
    assert raw.send("PUT", "a", "", b"", {**headers, "x-ms-blob-content-type": "x" * 60_000})[0] == 400
    assert set(at_once(1500, lambda number: raw.send("PUT", str(number), "", b"", headers)[0], threads=16)) == {201}

    def first_page(_):
        status, _, body = raw.send("GET", "", "restype=container&comp=list&include=metadata")
        return status, b"<Blob>" in body

    assert set(at_once(CROWD, first_page)) == {(200, True)}
    assert len(list(container().list_blob_names())) == 1500


def stalled_downloads_and_copies():
    box, raw, data = container(create=True), Raw(service()), os.urandom(40 * MIB)
    source = box.upload_blob("a", data)
    replies = [open_request("a", "GET").makefile("rb") for _ in range(CROWD - 64)]
    assert all(b" 200 " in reply.readline() for reply in replies)
    copies = at_once(64, lambda number: raw.send("PUT", f"copy{number}", headers={"x-ms-copy-source": source.url})[0])
    assert set(copies) == {202}
    assert all(reply.read().endswith(data) for reply in replies)


def most_leases():
    container(create=True)
    raw = Raw(service())
    at_once(20_001, lambda number: raw.send("PUT", str(number), "", b"", BLOCK_BLOB), threads=16)

    def lease(number):
        headers = {"x-ms-lease-action": "acquire", "x-ms-lease-duration": "60", "x-ms-proposed-lease-id": str(uuid.uuid4())}
        return raw.send("PUT", str(number), "comp=lease", headers=headers)[0]

    assert set(at_once(20_000, lease, threads=16)) == {201}
    assert lease(20_000) == 503
