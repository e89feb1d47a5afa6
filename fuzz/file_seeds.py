"""Seeds for the `rpm` and `odim` targets."""

import hashlib
import json
import struct
import sys
from pathlib import Path
from typing import Any

import numpy
from corpus import ROOT, seed


def rpm_header(*entries: tuple[int, int, int, bytes]) -> bytes:
    """Each entry is a tag, a type, a count and the data."""
    index, data = b"", b""
    for tag, kind, count, value in entries:
        index += struct.pack(">IIII", tag, kind, len(data), count)
        data += value
    return b"\x8e\xad\xe8\x01" + struct.pack(">III", 0, len(entries), len(data)) + index + data


def rpm_packages() -> None:
    """Most have no digest of the main header, so that changes to that header get further."""
    payload_digest = (5092, 8, 1, hashlib.sha256(b"a").hexdigest().encode() + b"\0")
    name = (1000, 6, 1, b"a\0")
    for main in (rpm_header(name), rpm_header((5093, 4, 1, b"\0\0\0\x08"), name, payload_digest)):
        for entries in (
            [(62, 7, 16, bytes(16)), (268, 7, 2, b"ab"), (1008, 7, 300, bytes(300))],
            [(270, 5, 1, struct.pack(">Q", len(main) + 1)), (274, 8, 2, b"a\0b\0")],
            [(273, 6, 1, hashlib.sha256(main).hexdigest().encode() + b"\0"), (999, 7, 1, b"\0")],
            [(1004, 7, 16, hashlib.md5(main + b"a").digest()), (1007, 3, 1, b"\0\1")],
        ):
            start = b"\xed\xab\xee\xdb".ljust(96, b"\0") + rpm_header(*entries)
            seed("rpm", start + bytes(-len(start) % 8) + main + b"a")


def radar_files() -> None:
    sys.path.append(str(ROOT / "tests/clients"))
    from radar_files import FORMATS, SOURCES, add_each_structure, checksummed, radar_file, where

    tests = [
        where("what/quantity", "like", ["D*"]),
        where("where/elangle", "<", [9], "double"),
        where("_exchange/what_age", ">", [0], "int"),
    ]
    Path("sources.xml").write_text(SOURCES)
    Path("radars.toml").write_text(f"""
        [exchange]
        sources = "sources.xml"
        inbox = "a"
        inbox_name = "${{_baltrad/datetime_u:15:%Y/%M}}/${{what/source:CMT}}/${{/what/object}}.toupper(1)"
        inbox_filter = '{json.dumps({"filter_type": "or_filter", "value": tests})}'
        inboxes.b = {{ path = "b", name = "${{_baltrad/opera_filename}}${{/dataset1/where/elangle}}" }}
        inboxes.c = {{ path = "c", name = "${{/a1}}/${{/a2}}.interval_l(5)" }}
    """)

    def add_numbers(file: Any) -> None:
        del file["dataset1/how"].attrs["startazA"]
        file.attrs.update(a1=numpy.float32(0.7), a2=numpy.array(12, ">u2"), a3=numpy.int8(-1))

    contents = [
        radar_file(file_format=name, quantities=["DBZH"], change=change)
        for name in FORMATS
        for change in (add_numbers, add_each_structure)
    ]
    contents.append(radar_file("NOD:seang", "PVOL", angles=[1, 2], quantities=["TH"]))
    for content in contents:
        marked = bytearray(content)
        for start, end, field in checksummed(content):
            size = str((end - start).bit_length() - 10) if field < end else "!"
            marked[field : field + 4] = f"SUM{size}".encode()
        seed("odim", bytes(marked))
