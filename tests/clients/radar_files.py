"""Writes ODIM files with h5py, for the tests, the benchmarks and the fuzzer's seeds."""

import ctypes
import datetime
import os
import re
import struct
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py  # type: ignore[import-untyped]
import numpy

# Most real files have a version 1 superblock with 4-byte offsets, which "baltrad" stands for.
FORMATS = ["baltrad", "earliest", "latest"]
ANGELHOLM = "WMO:02606,RAD:SE50,PLC:Ängelholm,CMT:seang"
SOURCES = """<?xml version='1.0' encoding='UTF-8'?>
<radar-db>
  <dk CCCC="EKMI" org="94">
    <dkaal plc="Aalborg" rad="DN99" wmo="00000"/>
    <dkaar plc="Aarhus" rad="DN98" wmo="00000"/>
  </dk>
  <se CCCC="ESWI" org="82">
    <seosd plc="Östersund" rad="SE42" wmo="02200"/>
    <sehuv plc="Hudiksvall" rad="SE44" wmo="02334"/>
    <selek plc="Leksand" rad="SE45" wmo="02430"/>
    <seang plc="Ängelholm" rad="SE50" wmo="02606" wigos="0-20000-0-2606"/>
  </se>
</radar-db>
"""

# h5py has no call for HDF5's checksum, but its library has.
CHECKSUM = ctypes.CDLL(h5py.h5p.__file__).H5_checksum_metadata
CHECKSUM.argtypes = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint32]
CHECKSUM.restype = ctypes.c_uint32


def create(path: Path, file_format: str) -> Any:
    if file_format != "baltrad":
        return h5py.File(path, "w", libver=file_format)
    creation, access = (
        h5py.h5p.create(kind) for kind in (h5py.h5p.FILE_CREATE, h5py.h5p.FILE_ACCESS)
    )
    creation.set_sizes(4, 4)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    # This setting is what needs version 1. h5py has no call for it, but its library has.
    assert ctypes.CDLL(h5py.h5p.__file__).H5Pset_istore_k(ctypes.c_int64(creation.id), 1) == 0
    return h5py.File(h5py.h5f.create(bytes(path), fcpl=creation, fapl=access))


def fixed(text: str, encoding: str = "utf-8") -> Any:
    return numpy.bytes_(text.encode(encoding))


def radar_file(
    source: Any = ANGELHOLM,
    kind: str = "SCAN",
    time: str | datetime.datetime = "20101016080500",
    angles: Sequence[float] = (0.5,),
    quantities: Sequence[str] = ("DBZH", "VRAD"),
    data_size: int = 16,
    file_format: str = "baltrad",
    change: Callable[[Any], object] = lambda file: None,
) -> bytes:
    """Each angle has `data_size` random bytes of each quantity. `change` gets the open file."""
    time = time if isinstance(time, str) else time.strftime("%Y%m%d%H%M%S")
    with tempfile.TemporaryDirectory() as folder:
        with create(path := Path(folder, "file.h5"), file_format) as file:
            file.attrs["Conventions"] = fixed("ODIM_H5/V2_2")
            file.create_group("what").attrs.update(
                object=fixed(kind),
                date=fixed(time[:8]),
                time=fixed(time[8:]),
                source=fixed(source) if type(source) is str else source,
            )
            for number, angle in enumerate(angles, 1):
                scan = file.create_group(f"dataset{number}")
                scan.create_group("where").attrs.update(elangle=angle, nbins=120, nrays=360)
                scan.create_group("how").attrs["startazA"] = numpy.arange(360.0)
                for place, quantity in enumerate(quantities, 1):
                    scan.create_group(f"data{place}/what").attrs.update(
                        quantity=fixed(quantity), gain=0.4, offset=-30.0, nodata=255.0, undetect=0.0
                    )
                    data = numpy.frombuffer(os.urandom(data_size), "u1")
                    image = scan.create_dataset(f"data{place}/data", data=data, chunks=data.shape)
                    image.attrs.update(CLASS=fixed("IMAGE"), IMAGE_VERSION=fixed("1.2"))
            change(file)
        return path.read_bytes()


def where(
    name: str, operation: str, value: object, value_type: str = "string"
) -> dict[str, object]:
    """One of baltrad's attribute filters."""
    return {
        "filter_type": "attribute_filter",
        "name": name,
        "operation": operation,
        "value_type": value_type,
        "value": value,
    }


def checksum(content: bytes | bytearray, start: int, end: int, field: int) -> bytes:
    """Of a structure whose checksum is at `field`. One that lies inside it counts as zeros."""
    covered = bytes(content[start:field]) + (bytes(4) + content[field + 4 : end]) * (field < end)
    return struct.pack("<I", CHECKSUM(covered, len(covered), 0))


def checksummed(content: bytes) -> Iterator[tuple[int, int, int]]:
    """The start, the end and the checksum's place of each structure that has one."""
    for found in re.finditer(b"\x89HDF|OHDR|OCHK|BTHD|BTIN|BTLF|FRHP|FHIB|FHDB", content):
        start = found.start()
        if found[0] == b"FHDB":
            tries = [(start + (512 << n), start + at) for n in range(4) for at in range(14, 22)]
        else:
            tries = [(end, end) for end in range(start + 8, start + 4096)]
        for end, field in tries:
            if content[field : field + 4] == checksum(content, start, end, field):
                yield start, end, field
                break


def add_each_structure(file: Any) -> None:
    """With this many attributes and members, the newest format keeps them in heaps."""
    file.attrs.update({f"a{number}": f"text {number}" for number in range(30)})
    file.attrs.update(pair=complex(1, 2), flag=True, texts=["a", "b"], grid=numpy.ones((2, 2)))
    for number in range(10):
        file[f"link{number}"] = file["what"] if number % 2 else h5py.SoftLink("/what")
    del file["dataset1/how"].attrs["startazA"]
