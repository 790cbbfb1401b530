"""Rebuilds the blobs' files of a lost drive by docs/spare-format.md alone. It heals nothing."""

import gzip
import hashlib
import io
import json
import struct
from pathlib import Path
from xml.etree import ElementTree

SECTOR = 4096


def guarded(path):
    file = Path(path).read_bytes()
    rows, columns, sectors = struct.unpack_from("<III", file, 24)
    (length,) = struct.unpack_from("<Q", file, 40)
    start = -(-(sectors + rows * columns) // 1007) * SECTOR
    return file[start : start + length]


def bundle(spare, record, named):
    parts = range(-(-named["length"] // record["piece_length"]))
    packed = b"".join(guarded(f"{spare}/bundles/{named['serial']:06}.{part}") for part in parts)
    assert hashlib.sha256(packed).hexdigest() == named["sha256"]
    return gzip.decompress(packed)


def packed_manifest(documents):
    items = io.BytesIO(documents)
    while item := json.loads(items.readline()):
        content = items.read(item.get("length", 0))
        if item["path"].endswith("manifest.xml.gz"):
            return gzip.decompress(content)


def files_of(manifest):
    paths = [it.text[1:].replace("\\", "/") for it in ElementTree.fromstring(manifest).iter("FilePath")]
    return {hashlib.md5(path.encode()).digest()[:8]: path for path in paths}


def rebuild(folder, survivors, onto):
    spare = f"{folder}/DriveSpare.files"
    record = json.loads(guarded(f"{spare}/record.a"))
    pieces = sorted(Path(spare, "pieces").glob("*/*"))
    stream = bytearray(b"".join(guarded(piece)[SECTOR:] for piece in pieces))
    at_hand = {hashlib.md5(Path(it, "DriveManifest.xml").read_bytes()).hexdigest(): it for it in survivors}
    for drive in sorted(record["drives"], key=lambda it: it["manifest"].lower() not in at_hand):
        root = at_hand.get(drive["manifest"].lower())
        files = files_of(packed_manifest(bundle(spare, record, drive["documents"]["bundle"])))
        index = bundle(spare, record, drive["index"])
        for position, name, offset, length, _, _, md5 in struct.iter_unpack("<Q8sQIII16s", index):
            place = slice(position, position + length)
            if root:
                path = Path(root, files.get(name) or side_file(md5))
                block = path.read_bytes()[offset : offset + length]
                total = int.from_bytes(stream[place], "big") ^ int.from_bytes(block, "big")
                stream[place] = total.to_bytes(length, "big")
            elif name in files:
                assert hashlib.md5(stream[place]).digest() == md5
                path = Path(onto, files[name])
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("ab") as file:
                    file.write(stream[place])


def side_file(md5):
    name = md5.hex().upper()
    return f"DriveManifest.files/{name[:2]}/{name}.xml"
