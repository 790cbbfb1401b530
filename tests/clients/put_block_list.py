"""One table of Put Block List requests, sent to Azurite and to `drivelift serve`."""

import hmac
import http.client
from email.utils import format_datetime
from urllib.parse import parse_qsl, quote, urlsplit

from common import *

STANDARD = ("content-encoding content-language content-length content-md5 content-type date "
            "if-modified-since if-match if-none-match if-unmodified-since range").split()
OLD, NEW, BOTH, NONE = "AAAA", "BBBB", "CCCC", "ZZZZ"


def date(offset):
    return format_datetime(hours(offset), usegmt=True)


class Raw:
    """Signs with Shared Key and sends exactly what it is given. A header of None is left out."""

    def __init__(self, client):
        self.url, self.key = urlsplit(client.url), client.credential

    def send(self, method, name, query="", body=b"", headers={}, host=None):
        path = f"/{NAME}/{name}" if host else f"/{self.key.account_name}/{NAME}/{name}"
        headers = {"x-ms-date": date(0), "x-ms-version": "2021-08-06", "content-length": str(len(body)), **headers}
        headers = {name: value for name, value in headers.items() if value is not None}
        lines = [method] + ["" if headers.get(n) == "0" else headers.get(n, "") for n in STANDARD]
        lines += [f"{n}:{v}" for n, v in sorted(headers.items()) if n.startswith("x-ms-")]
        lines += [f"/{self.key.account_name}{path}"] + [f"{n}:{v}" for n, v in sorted(parse_qsl(query))]
        digest = hmac.digest(base64.b64decode(self.key.account_key), "\n".join(lines).encode(), "sha256")
        headers["authorization"] = f"SharedKey {self.key.account_name}:{base64.b64encode(digest).decode()}"

        connection = http.client.HTTPConnection(self.url.hostname, self.url.port)
        connection.putrequest(method, f"{path}?{query}", skip_host=True)
        for header in {"host": host or self.url.netloc, **headers}.items():
            connection.putheader(*header)
        connection.endheaders(body if "content-length" in headers else None)
        reply = connection.getresponse()
        return reply.status, reply.headers, reply.read()

    def stage(self, name, block, data):
        assert self.send("PUT", name, f"comp=block&blockid={quote(block)}", data)[0] == 201


def xml(*entries):
    items = "".join(f"<{kind}>{block}</{kind}>" for kind, block in entries)
    return f'<?xml version="1.0" encoding="utf-8"?><BlockList>{items}</BlockList>'.encode()


ONE = xml(("Latest", NEW))
PROPERTIES = {"cache-control": "no-cache", "content-type": "a/b", "content-encoding": "x", "content-language": "de",
              "content-md5": md5(b"unchecked"), "content-disposition": "attachment"}
SET_ALL = {**{f"x-ms-blob-{name}": value for name, value in PROPERTIES.items()}, "x-ms-meta-a": "1"}
CLEARED = {**dict.fromkeys(PROPERTIES), "content-type": "application/octet-stream", "x-ms-meta-a": None}

# Each blob starts as "old" + "both", with "new" and "BOTH" staged. A row is a name, the request,
# the status, and the blob's bytes or the error code. A row that ends in a reason is one where the
# specification sides with us against Azurite.
TABLE = [
    ("committed", dict(body=xml(("Committed", BOTH))), 201, b"both"),
    ("uncommitted", dict(body=xml(("Uncommitted", BOTH))), 201, b"BOTH"),
    ("latest", dict(body=xml(("Latest", BOTH), ("Latest", OLD))), 201, b"BOTHold"),
    ("mixed", dict(body=xml(("Uncommitted", NEW), ("Committed", OLD), ("Uncommitted", BOTH))), 201, b"newoldBOTH"),
    ("repeated", dict(body=xml(("Latest", NEW), ("Latest", NEW))), 201, b"newnew"),
    ("empty-list", dict(body=xml()), 201, b""),
    ("missing", dict(body=xml(("Latest", NONE))), 400, "InvalidBlockList"),
    ("not-committed", dict(body=xml(("Committed", NEW))), 400, "InvalidBlockList"),
    ("not-uncommitted", dict(body=xml(("Uncommitted", OLD))), 400, "InvalidBlockList"),
    ("two-kinds", dict(body=xml(("Committed", BOTH), ("Latest", BOTH))), 400, "InvalidBlockList", "one kind per id"),
    ("too-long", dict(body=xml(*[("Latest", NEW)] * 50_001)), 400, "BlockListTooLong", "at most 50,000"),
    ("not-xml", dict(body=b"<BlockList><Latest>"), 400, None),
    ("right-md5", dict(headers={"content-md5": md5(ONE)}), 201, b"new"),
    ("wrong-md5", dict(headers={"content-md5": md5(b"")}), 400, "Md5Mismatch", "the body's MD5 is checked"),
    ("no-length", dict(headers={"content-length": None}), 411, "MissingContentLengthHeader", "it is required"),
    ("no-version", dict(headers={"x-ms-version": None}), 400, "MissingRequiredHeader", "it is required"),
    ("no-date", dict(headers={"x-ms-date": None}), 403, "AuthenticationFailed", "it is required"),
    ("old-date", dict(headers={"x-ms-date": date(-1)}), 403, "AuthenticationFailed", "signatures must be fresh"),
    ("plain-date", dict(headers={"x-ms-date": None, "date": date(0)}), 201, b"new"),
    ("attributes", dict(headers=SET_ALL), 201, b"new"),
    ("bad-metadata", dict(headers={"x-ms-meta-1a": "1"}), 400, "InvalidMetadata"),
    ("if-match", dict(headers={"if-match": "ETAG"}), 201, b"new"),
    ("if-match-other", dict(headers={"if-match": '"0x1"'}), 412, "ConditionNotMet"),
    ("if-none-match", dict(headers={"if-none-match": "ETAG"}), 412, "ConditionNotMet"),
    ("if-none-match-other", dict(headers={"if-none-match": '"0x1"'}), 201, b"new"),
    ("if-none-match-any", dict(headers={"if-none-match": "*"}), 409, "BlobAlreadyExists"),
    ("if-modified", dict(headers={"if-modified-since": date(-1)}), 201, b"new"),
    ("if-not-modified", dict(headers={"if-modified-since": date(1)}), 412, "ConditionNotMet"),
    ("if-unmodified", dict(headers={"if-unmodified-since": date(1)}), 201, b"new"),
    ("if-not-unmodified", dict(headers={"if-unmodified-since": date(-1)}), 412, "ConditionNotMet"),
    ("timeout", dict(query="comp=blocklist&timeout=30"), 201, b"new"),
    ("wrong-crc", dict(headers={"x-ms-content-crc64": "AAAAAAAAAAA="}), 400, "Crc64Mismatch", "the body's CRC is checked"),
    ("request-id", dict(headers={"x-ms-client-request-id": "i" * 1024}), 201, b"new"),
    ("long-request-id", dict(headers={"x-ms-client-request-id": "i" * 1025}), 201, b"new", "echoed only up to 1,024"),
]


def check(raw, name, request, status, result):
    raw.stage(name, OLD, b"old")
    raw.stage(name, BOTH, b"both")
    etag = raw.send("PUT", name, "comp=blocklist", xml(("Latest", OLD), ("Latest", BOTH)), SET_ALL)[1]["etag"]
    raw.stage(name, NEW, b"new")
    raw.stage(name, BOTH, b"BOTH")
    sent = {name: etag if value == "ETAG" else value for name, value in request.get("headers", {}).items()}
    request = {"query": "comp=blocklist", "body": ONE, **request, "headers": sent}

    found, headers, body = raw.send("PUT", name, **request)
    assert found == status, f"status {found}"
    echo = sent.get("x-ms-client-request-id")
    assert headers["x-ms-client-request-id"] == (echo if echo and len(echo) <= 1024 else None), "echo"
    blob, data = raw.send("HEAD", name)[1], raw.send("GET", name)[2]
    if status != 201:
        assert result is None or (headers["x-ms-error-code"] == result and f"<Code>{result}<".encode() in body), "code"
        assert (data, blob["etag"]) == (b"oldboth", etag), "a failed request changed the blob"
        assert raw.send("PUT", name, "comp=blocklist", xml(("Uncommitted", NEW)))[0] == 201, "staged blocks were lost"
        return
    assert data == result and headers["etag"] == blob["etag"] != etag and headers["etag"][0] == '"'
    assert headers["content-md5"] == md5(request["body"]), "content-md5"
    assert all(headers[n] for n in ["last-modified", "date", "x-ms-request-id", "x-ms-version", "x-ms-request-server-encrypted"])
    expected = {**PROPERTIES, "x-ms-meta-a": "1"} if sent == SET_ALL else CLEARED
    assert {name: blob[name] for name in expected} == expected, "attributes"


def answer_all():
    container(create=True)
    for name, request, status, result, *_ in TABLE:
        try:
            check(Raw(service()), name, request, status, result)
        except AssertionError as error:
            raise AssertionError(name) from error


def compare(azurite_connection_string):
    ours, azurite = service(), service(azurite_connection_string)
    ours.create_container(NAME)
    azurite.create_container(NAME)
    surprises = []
    for name, request, status, result, *reason in TABLE:
        for client in [ours, azurite]:
            try:
                check(Raw(client), name, request, status, result)
                problem = None
            except AssertionError as error:
                problem = repr(error)
            if bool(problem) != (client is azurite and bool(reason)):
                surprises.append((name, "ours" if client is ours else "Azurite", problem))
    assert not surprises, surprises


def addresses():
    """Host style reaches the same blobs as path style, and no name reaches outside them."""
    container(create=True)
    raw = Raw(service())
    assert raw.send("PUT", "a", "comp=blocklist", xml(), host="myaccount.blob.localhost")[0] == 201
    assert raw.send("GET", "a")[0] == 200
    for name in ["../.drivelift/catalog.db", "%2e%2e/%2e%2e/outside", "..%2f.drivelift%2flock"]:
        assert raw.send("GET", name)[0] == 404
    assert raw.send("GET", "%ff")[0] == raw.send("GET", "a%00")[0] == 400
    assert raw.send("PUT", "a", "comp=blocklist&timeout=soon", xml())[0] == 400
    assert raw.send("PUT", "a", "comp=block&blockid=AAAA", headers={"content-length": str(101 << 20)})[0] == 413
    stalled = raw.send("PUT", "a", "comp=blocklist&timeout=1", headers={"content-length": "9"})
    assert (stalled[0], stalled[1]["x-ms-error-code"]) == (500, "OperationTimedOut")
