"""`drivelift serve` on S3, with boto3 looking at the bucket behind it."""

import random

from azure.storage.blob import BlobBlock, BlockState

from common import *

MIB = 1 << 20


def keys():
    pages = s3().get_paginator("list_objects_v2").paginate(Bucket=NAME)
    return [found["Key"].removeprefix(f"pre/{NAME}/") for page in pages for found in page.get("Contents", [])]


def bookkeeping():
    """The kind of each object of ours."""
    return sorted(key.split("/")[1] for key in keys() if key.startswith(".drivelift_blocks/"))


def object_bytes(name):
    return s3().get_object(Bucket=NAME, Key=f"pre/{NAME}/{name}")["Body"].read()


def committed(blob):
    return [(block.id, block.size) for block in blob.get_block_list()[0]]


def blocks_of_any_size():
    blob, dice = container(create=True).get_blob_client("dir/a é"), random.Random(1)
    sizes = [1, 9 * MIB + 1, 5 * MIB, 700, 4 * MIB, 5 * MIB - 1]
    blocks = {str(number): dice.randbytes(size) for number, size in enumerate(sizes)}
    for id, data in blocks.items():
        blob.stage_block(id, data, validate_content=True)
    assert [block.size for block in blob.get_block_list("all")[1]] == sizes
    assert list(container().list_blobs()) == list(container().walk_blobs()) == []

    for order in ["012345", "25110", "1", "11"]:
        blob.commit_block_list([BlobBlock(id) for id in order])
        assert object_bytes("dir/a é") == b"".join(blocks[id] for id in order), order
        assert committed(blob) == [(id, len(blocks[id])) for id in order]
        assert bookkeeping() == ["container", "lists"]
    assert [found.name for found in container().list_blobs(results_per_page=1)] == ["dir/a é"]
    assert "Uploads" not in s3().list_multipart_uploads(Bucket=NAME)

    blob.stage_block("9", b"dropped")
    blob.upload_blob(b"plain", overwrite=True)
    assert blob.get_block_list("all") == ([], []) and bookkeeping() == ["container"]
    blob.stage_block("9", b"dropped")
    blob.delete_blob()
    assert keys() == [".drivelift_blocks/container"]

    ours = container().get_blob_client(".drivelift_blocks/container")
    fails(400, "InvalidInput", lambda: ours.upload_blob(b"x", overwrite=True))
    for call in [ours.download_blob, ours.delete_blob]:
        fails(404, "BlobNotFound", call)


def replaced_objects():
    """An object that another program has replaced has no blocks, whatever it has kept of the old."""
    box, key = container(create=True), f"pre/{NAME}/a"
    blob = box.get_blob_client("a")
    for data, keeps_metadata in [(b"other", False), (b"first", False), (b"other", True)]:
        blob.stage_block("1", b"first")
        etag = blob.commit_block_list([BlobBlock("1")])["etag"]
        metadata = s3().head_object(Bucket=NAME, Key=key)["Metadata"] if keeps_metadata else {}
        s3().put_object(Bucket=NAME, Key=key, Body=data, Metadata=metadata)
        found = blob.get_blob_properties()
        assert (blob.download_blob().readall(), found.metadata, committed(blob)) == (data, {}, []) and found.etag != etag
        blob.set_blob_metadata({"n": "1"})
        fails(400, "InvalidBlockList", lambda: blob.commit_block_list([BlobBlock("1", BlockState.COMMITTED)]))
