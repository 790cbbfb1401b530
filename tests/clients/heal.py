"""Restores one lost file of a sealed drive, by docs/seal-format.md alone: heal.py DRIVE PATH."""

import glob
import os
import struct
import sys
import zlib

SECTOR = 4096

POWERS = [1]
for _ in range(254):
    POWERS.append(POWERS[-1] << 1 ^ (0x11D if POWERS[-1] & 0x80 else 0))
LOGS = {power: log for log, power in enumerate(POWERS)}
TIMES = [
    bytes(POWERS[(LOGS[a] + LOGS[b]) % 255] if a and b else 0 for b in range(256))
    for a in range(256)
]


def inverse(a):
    return POWERS[-LOGS[a] % 255]


def plus(total, factor, data):
    term = int.from_bytes(data.translate(TIMES[factor]), "little")
    return (int.from_bytes(total, "little") ^ term).to_bytes(len(total), "little")


def members_of(body):
    at = 0

    def number():
        nonlocal at
        value = shift = 0
        while True:
            value |= (body[at] & 0x7F) << shift
            shift, at = shift + 7, at + 1
            if body[at - 1] < 0x80:
                return value

    sector, path = number(), b""
    while at < len(body) and body[at]:
        length, offset, shared, added = number(), number(), number(), number()
        path, at = path[:shared] + body[at : at + added], at + added
        for start in range(offset // SECTOR * SECTOR, offset + length, SECTOR):
            yield sector, path.decode(), max(start, offset), min(start + SECTOR, offset + length)
            sector += 1


def read(path, start, end):
    if not path:
        return bytes(SECTOR)
    if not os.path.exists(path):
        return b""
    with open(path, "rb") as file:
        file.seek(start)
        return (bytes(start % SECTOR) + file.read(end - start)).ljust(SECTOR, b"\0")


def heal(name, wanted):
    """Yields the offsets and bytes that one group has of the wanted file."""
    first, second = (open(name + half, "rb").read() for half in "ab")
    magic, version, _, _, member_pages, rows, columns, count = struct.unpack_from("<8s7I", first)
    assert (magic, version) == (b"DLPARITY", 1)
    pages = member_pages + -(-(count + rows * columns) // 1007)
    assert first[: pages * SECTOR] == second[-pages * SECTOR :]
    bodies = [first[page * SECTOR :][64:4092] for page in range(pages)]
    sums = [it for body in bodies[member_pages:] for it in struct.unpack("<1007I", body)]
    parity = first[pages * SECTOR :] + second[: -pages * SECTOR]
    places = {sector: rest for body in bodies[:member_pages] for sector, *rest in members_of(body)}

    for column in {sector % columns for sector, place in places.items() if place[0] == wanted}:
        data = [read(*places[sector]) for sector in range(column, count, columns)]
        lost = [d for d, it in enumerate(data) if zlib.crc32(it) != sums[d * columns + column]]
        equations = []
        for p in range(len(lost)):
            total = parity[(p * columns + column) * SECTOR :][:SECTOR]
            assert zlib.crc32(total) == sums[count + p * columns + column]
            for d in set(range(len(data))) - set(lost):
                total = plus(total, inverse((255 - p) ^ d), data[d])
            equations.append(bytes(inverse((255 - p) ^ d) for d in lost) + total)
        for i in range(len(lost)):
            pivot = equations[i].translate(TIMES[inverse(equations[i][i])])
            equations = [pivot if j == i else plus(it, it[i], pivot) for j, it in enumerate(equations)]
        for d, equation in zip(lost, equations):
            path, start, end = places[d * columns + column]
            if path == wanted:
                yield start, equation[len(lost) + start % SECTOR :][: end - start]


os.chdir(sys.argv[1])
names = [name[:-1] for name in glob.glob("DriveManifest.files/parity/*.a")]
parts = [part for name in names for part in heal(name, sys.argv[2])]
with open(sys.argv[2], "wb") as output:
    for offset, part in parts:
        output.seek(offset)
        output.write(part)
