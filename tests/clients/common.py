"""What the tests' Python snippets share. The endpoints and keys come from the test."""

import base64
import datetime as dt
import hashlib
import os

from azure.core.exceptions import HttpResponseError
from azure.storage.blob import BlobServiceClient, generate_blob_sas, generate_container_sas

NAME = os.environ["CONTAINER"]


def service(connection_string=None, **options):
    text = connection_string or os.environ["AZURE_STORAGE_CONNECTION_STRING"]
    return BlobServiceClient.from_connection_string(text, retry_total=0, **options)


def container(create=False):
    client = service().get_container_client(NAME)
    if create:
        client.create_container()
    return client


def hours(count):
    return dt.datetime.now(dt.timezone.utc) + dt.timedelta(hours=count)


def sas(permission, blob=None, **options):
    key = service().credential
    options = {"account_key": key.account_key, "permission": permission, "expiry": hours(48), **options}
    if blob:
        return generate_blob_sas(key.account_name, NAME, blob, **options)
    return generate_container_sas(key.account_name, NAME, **options)


def s3():
    import boto3

    return boto3.client("s3")


def md5(data):
    return base64.b64encode(hashlib.md5(data).digest()).decode()


def fails(status, code, call):
    try:
        call()
    except HttpResponseError as error:
        found = (error.status_code, error.response.headers.get("x-ms-error-code"))
        assert found == (status, code), found
    else:
        raise AssertionError(f"expected {status} {code}")
