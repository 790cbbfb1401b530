"""Data libraries against `drivelift serve`. Each is given its endpoint and its key."""

from urllib.parse import urlsplit

from common import *

URL, KEY = urlsplit(service().url), service().credential


def names():
    return [blob.name for blob in container().list_blobs()]


def raises(kind, call):
    try:
        call()
    except kind:
        return
    raise AssertionError(f"expected {kind.__name__}")


def with_pyarrow():
    import pyarrow as pa
    import pyarrow.dataset as ds
    from pyarrow.fs import AzureFileSystem, FileSelector, FileType

    files = AzureFileSystem(
        KEY.account_name, account_key=KEY.account_key, blob_storage_scheme="http", dfs_storage_scheme="http",
        blob_storage_authority=URL.netloc, dfs_storage_authority=URL.netloc)
    assert files.get_file_info(NAME).type == FileType.NotFound
    files.create_dir(NAME)
    assert files.get_file_info(NAME).type == FileType.Directory

    table = pa.table({"n": range(3000), "year": pa.array([2023, 2024, 2025] * 1000, pa.int32())})
    options = dict(filesystem=files, format="parquet")
    for _ in range(2):
        ds.write_dataset(table, f"{NAME}/sales", partitioning=["year"], partitioning_flavor="hive",
                         existing_data_behavior="delete_matching", **options)
    dataset = ds.dataset(f"{NAME}/sales", partitioning="hive", **options)
    assert len(dataset.files) == 3 and dataset.to_table().sort_by("n").equals(table)
    assert dataset.count_rows(filter=ds.field("year") == 2024) == 1000

    assert files.get_file_info(f"{NAME}/sales/missing").type == FileType.NotFound
    raises(FileNotFoundError, lambda: files.open_input_file(f"{NAME}/sales/missing"))
    files.copy_file(dataset.files[0], f"{NAME}/one.parquet")
    assert ds.dataset(f"{NAME}/one.parquet", **options).count_rows() == 1000

    files.delete_file(dataset.files[0])
    assert files.get_file_info(dataset.files[0]).type == FileType.NotFound
    files.delete_dir(f"{NAME}/sales")
    assert [info.base_name for info in files.get_file_info(FileSelector(NAME, recursive=True))] == ["one.parquet"]
    files.delete_dir(NAME)
    assert not container().exists()


def with_obstore():
    import obstore
    from obstore.exceptions import AlreadyExistsError, PreconditionError
    from obstore.store import AzureStore

    container(create=True)
    store = AzureStore(NAME, account_name=KEY.account_name, account_key=KEY.account_key,
                       endpoint=URL.geturl().rstrip("/"), client_options={"allow_http": True})

    def read(name):
        return bytes(obstore.get(store, name).bytes())

    data = os.urandom(11 << 20)
    obstore.put(store, "long", data, use_multipart=True, chunk_size=5 << 20)
    assert read("long") == data and len(container().get_blob_client("long").get_block_list()[0]) == 3
    assert bytes(obstore.get_range(store, "long", start=7, end=19)) == data[7:19]
    parts = obstore.get_ranges(store, "long", starts=[0, 9 << 20], lengths=[3, 5])
    assert [bytes(part) for part in parts] == [data[:3], data[9 << 20:][:5]]

    first = obstore.put(store, "a", b"1", mode="create")
    raises(AlreadyExistsError, lambda: obstore.put(store, "a", b"2", mode="create"))
    obstore.put(store, "a", b"3", mode={"e_tag": first["e_tag"]})
    raises(PreconditionError, lambda: obstore.put(store, "a", b"4", mode={"e_tag": first["e_tag"]}))

    obstore.copy(store, "a", "dir/b é")
    raises(AlreadyExistsError, lambda: obstore.copy(store, "long", "dir/b é", overwrite=False))
    raises(FileNotFoundError, lambda: obstore.copy(store, "missing", "c"))
    obstore.rename(store, "long", "dir/c")
    assert (read("dir/b é"), read("dir/c"), names()) == (b"3", data, ["a", "dir/b é", "dir/c"])
    for offset, rest in [("a", ["dir/b é", "dir/c"]), ("dir/b é", ["dir/c"]), ("e", [])]:
        assert [found["path"] for found in obstore.list(store, offset=offset).collect()] == rest

    obstore.delete(store, "a")
    obstore.delete(store, ["dir/b é", "dir/c"])
    assert names() == []


def with_adlfs():
    from adlfs import AzureBlobFileSystem

    files = AzureBlobFileSystem(connection_string=os.environ["AZURE_STORAGE_CONNECTION_STRING"])
    files.mkdir(NAME)
    for name in ["a", "dir/b", "dir/sub/c"]:
        with files.open(f"{NAME}/{name}", "wb") as file:
            file.write(name.encode())
    files.mv(f"{NAME}/a", f"{NAME}/dir/a")
    files.mv(f"{NAME}/dir/sub/c", f"{NAME}/kept/c")
    assert names() == ["dir/a", "dir/b", "kept/c"]
    assert (files.cat(f"{NAME}/dir/a"), files.cat(f"{NAME}/kept/c")) == (b"a", b"dir/sub/c")
    files.rm(f"{NAME}/dir", recursive=True)
    assert names() == ["kept/c"]
    files.rm(NAME, recursive=True)
    assert not container().exists()
