"""What `--read-only` and a SAS without the permission or the scope must refuse."""

from azure.storage.blob import ContentSettings, generate_account_sas

from common import *
from put_block_list import Raw

MISMATCH = "AuthorizationPermissionMismatch"
ALL = "rwdlac"


def account_sas(permission=ALL, types="sco", **options):
    key = service().credential
    return generate_account_sas(key.account_name, key.account_key, types, permission, **{"expiry": hours(1), **options})


def using(token):
    return BlobServiceClient(service().url, credential=token, retry_total=0)


def url_of(name, token=None, box=NAME):
    return service().get_blob_client(box, name).url + (f"?{token}" if token else "")


def writes_of_a_blob(source):
    """Each has its name, the letters of which one permits it, and its call on a client of the blob."""
    return [
        ("copy", "wc", lambda blob: blob.start_copy_from_url(source)),
        ("from-url", "wc", lambda blob: blob.upload_blob_from_url(source, overwrite=True)),
        ("block", "w", lambda blob: blob.stage_block_from_url("1", source)),
        ("a", "w", lambda blob: blob.set_http_headers(ContentSettings(content_type="a/b"))),
        ("a", "w", lambda blob: blob.acquire_lease(15).release()),
    ]


def without(letters):
    return "".join(letter for letter in ALL if letter not in letters)


def read_only():
    box = container()
    calls = [lambda call=call: call(box.get_blob_client("a")) for *_, call in writes_of_a_blob(url_of("a"))]
    for call in calls + [box.delete_container, lambda: box.delete_blobs("a"), using(account_sas()).get_container_client(NAME).delete_container]:
        fails(403, "InsufficientAccountPermissions", call)
    assert service().get_account_information()["account_kind"] == "StorageV2"
    assert [blob.name for blob in box.list_blobs(start_from="a")] == ["a"]


def permissions():
    box = container(create=True)
    box.upload_blob("a", b"a")
    service().create_container(f"{NAME}-other").upload_blob("a", b"other")
    for name, letters, call in writes_of_a_blob(url_of("a", sas("r", "a"))):
        for token in [sas(without(letters)), account_sas(without(letters))]:
            fails(403, MISMATCH, lambda: call(using(token).get_blob_client(NAME, name)))
        fails(403, "AuthenticationFailed", lambda: call(using(sas(ALL, "another")).get_blob_client(NAME, name)))
        fails(403, "AuthenticationFailed", lambda: call(using(sas(ALL)).get_blob_client(f"{NAME}-other", name)))
        fails(403, "AuthorizationResourceTypeMismatch", lambda: call(using(account_sas(types="sc")).get_blob_client(NAME, name)))
        if "c" in letters:
            assert not box.get_blob_client(name).exists()
            call(using(sas("c")).get_blob_client(NAME, name))
            fails(409, "BlobAlreadyExists", lambda: call(using(account_sas("c")).get_blob_client(NAME, name)))
        for token in [sas("w", name), account_sas("w", "o")]:
            call(using(token).get_blob_client(NAME, name))
    fails(403, MISMATCH, lambda: list(using(sas(without("l"))).get_container_client(NAME).list_blobs(start_from="a")))

    for token in [sas(ALL), account_sas(without("d"))]:
        fails(403, MISMATCH, using(token).get_container_client(NAME).delete_container)
    using(sas("r")).get_container_client(NAME).get_account_information()
    using(sas("r", "a")).get_blob_client(NAME, "a").get_account_information()
    fails(403, "AuthenticationFailed", using(sas("r")).get_account_information)
    fails(403, "NoAuthenticationInformation", using(None).get_account_information)


def sources_of_copies():
    box, other = container(create=True), f"{NAME}-other"
    box.upload_blob("a", b"a")
    service().create_container(other).upload_blob("secret", b"secret")
    refused = [
        (sas("w"), url_of("a")),
        (sas("rw", "copy"), url_of("a")),
        (account_sas("w"), url_of("a")),
        (sas(ALL), url_of("secret", box=other)),
        (sas(ALL), url_of("missing", box=other)),
        (sas(ALL), url_of("secret", sas(ALL), other)),
        (sas("w"), url_of("a", sas(without("r")))),
        (sas("w"), url_of("a", sas("r", "b"))),
        (sas("w"), url_of("a", sas("r", expiry=hours(-1)))),
        (sas("w"), url_of("a", account_sas("r", "sc"))),
        (service().credential, url_of("a", sas("w"))),
    ]
    for credential, source in refused:
        for *_, call in writes_of_a_blob(source)[:3]:
            fails(403, "CannotVerifyCopySource", lambda: call(using(credential).get_blob_client(NAME, "copy")))
    fails(404, "CannotVerifyCopySource",
          lambda: using(sas(ALL)).get_blob_client(NAME, "copy").start_copy_from_url(f"{url_of('..')}/{other}/secret"))
    fails(404, "BlobNotFound", lambda: box.get_blob_client("copy").get_block_list("all"))

    for token, source in [(sas("rw"), url_of("a")), (account_sas("rw"), url_of("secret", box=other)),
                          (sas("w", "copy"), url_of("secret", account_sas("r", "o"), other))]:
        using(token).get_blob_client(NAME, "copy").start_copy_from_url(source)
    assert box.download_blob("copy").readall() == b"secret"


def account_signatures():
    for letters, kind, call in [
        ("wc", "c", lambda client: client.create_container(NAME)),
        ("l", "s", lambda client: list(client.list_containers())),
        ("r", "c", lambda client: client.get_container_client(NAME).get_container_properties()),
        ("wc", "o", lambda client: client.get_blob_client(NAME, "a").upload_blob(b"a")),
        ("l", "c", lambda client: list(client.get_container_client(NAME).list_blobs())),
        ("r", "o", lambda client: client.get_blob_client(NAME, "a").download_blob()),
        ("d", "o", lambda client: client.get_blob_client(NAME, "a").delete_blob()),
        ("d", "c", lambda client: client.delete_container(NAME)),
    ]:
        fails(403, MISMATCH, lambda: call(using(account_sas(without(letters)))))
        fails(403, "AuthorizationResourceTypeMismatch", lambda: call(using(account_sas(types="sco".replace(kind, "")))))
        call(using(account_sas(letters[0], kind)))

    assert using(account_sas("r", "s")).get_account_information()["sku_name"] == "Standard_LRS"
    for code, token in [
        ("AuthenticationFailed", account_sas(expiry=hours(-0.01))),
        ("AuthenticationFailed", account_sas(start=hours(0.9))),
        ("AuthenticationFailed", account_sas("l", "o").replace("srt=o", "srt=s")),
        ("AuthenticationFailed", account_sas("r").replace("sp=r", "sp=l")),
        ("AuthorizationServiceMismatch", account_sas(services="f")),
        ("AuthorizationSourceIPMismatch", account_sas(ip="127.0.0.2")),
        ("AuthorizationProtocolMismatch", account_sas(protocol="https")),
    ]:
        fails(403, code, lambda: list(using(token).list_containers()))

    # It does not sign the parameters that set a reply's headers.
    container(create=True).upload_blob("a", b"a")
    found = using(account_sas() + "&rsct=text/html").get_blob_client(NAME, "a").get_blob_properties()
    assert found.content_settings.content_type == "application/octet-stream"


def requests_in_a_batch():
    box, other = container(create=True), service().create_container(f"{NAME}-other")
    for client, name in [(box, "a"), (box, "b"), (box, "c"), (other, "a")]:
        client.upload_blob(name, b"1")

    def statuses(token, *names):
        replies = using(token).get_container_client(NAME).delete_blobs(*names, raise_on_any_failure=False)
        return [reply.status_code for reply in replies]

    fails(403, MISMATCH, lambda: statuses(sas("rl"), "a"))
    fails(403, "AuthenticationFailed", lambda: statuses(sas("d", "a"), "a"))
    for token in [sas("w"), account_sas("w"), account_sas("d", "sc")]:
        assert statuses(token, "a") == [403]

    def send(path, headers=""):
        body = f"--b\r\nContent-ID: 0\r\n\r\nDELETE /myaccount/{path} HTTP/1.1\r\n{headers}\r\n--b--"
        reply = Raw(service()).send("POST", "", "restype=container&comp=batch", body.encode(),
                                    {"content-type": "multipart/mixed; boundary=b"})
        return int(reply[2].split(b"HTTP/1.1 ")[1][:3])

    assert send(f"{NAME}-other/a") == 400
    assert send(f"{NAME}/a?{sas('d', 'b')}") == send(f"{NAME}/a", "Authorization: SharedKey myaccount:AAAA\r\n") == 403
    assert send(f"{NAME}?restype=container") == 501
    assert statuses(sas("d"), "a") == statuses(account_sas("d", "o"), "b") == [202]
    assert [[blob.name for blob in client.list_blobs()] for client in [box, other]] == [["c"], ["a"]]
