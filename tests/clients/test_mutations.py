"""The HDF5 and RPM readers, over random changes to files that h5py and rpmbuild wrote.

COUNTERSIGN_SEED chooses other changes, and COUNTERSIGN_MUTATIONS how many each test tries.
"""

import base64
import os
import random
import re
from collections import Counter
from pathlib import Path

import pytest
import radar_node
from radar_files import FORMATS, add_each_structure, checksum, checksummed, radar_file
from test_rpmsign import (  # noqa: F401
    before_payload_digests,
    header,
    main_start,
    packages,
    send,
    signed,
    start_with,
)

# ruff: noqa: F811

SEED = os.environ.get("COUNTERSIGN_SEED", "1")
COUNT = int(os.environ.get("COUNTERSIGN_MUTATIONS", "200"))
MAX_GROWTH = 64 << 20


def mutate(chance, whole, places, order):
    """Overwrites a few fields with extreme numbers, near ones, or other parts of the file."""
    content = bytearray(whole)
    for place in chance.sample(places, chance.choice([1, 1, 2, 4])):
        width = min(chance.choice([1, 1, 2, 4, 8]), len(whole) - place)
        limit, other = 256**width, chance.choice(places)
        number = chance.choice(
            [
                chance.choice([0, 1, limit // 2 - 1, limit // 2, limit - 2, limit - 1]),
                int.from_bytes(whole[place : place + width], order) + chance.randint(-8, 8),
                int.from_bytes(whole[other : other + width], order),
                1 << chance.randrange(8 * width),
                chance.randrange(limit),
                other,
            ]
        )
        content[place : place + width] = (number % limit).to_bytes(width, order)
    return content


def peak_memory(gateway):
    status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) << 10


@pytest.mark.parametrize("file_format", FORMATS)
def test_a_changed_radar_file_is_read_or_refused(start, tmp_path, file_format):
    keys = "inbox = 'in'\ninbox_name = '${/a1}/${/a2}.toupper(1)${_baltrad/opera_filename}'"
    gateway = start(radar_node.configure(tmp_path, keys))
    whole = radar_file(file_format=file_format, change=add_each_structure)
    assert radar_node.post(gateway, whole).status_code == 200
    structures, before = list(checksummed(whole)), peak_memory(gateway)
    assert (len(structures) > 15) == (file_format == "latest")
    places = [place for place in range(len(whole)) if any(whole[max(place - 1, 0) : place + 2])]
    chance, statuses = random.Random(SEED), Counter()
    for _ in range(COUNT):
        content = mutate(chance, whole, places, "little")
        # A wrong checksum would keep the change from the code behind it.
        for first, end, field in structures:
            content[field : field + 4] = checksum(content, first, end, field)
        (tmp_path / "last.h5").write_bytes(content)
        response = radar_node.post(gateway, bytes(content))
        assert response.status_code in (200, 400, 406, 409), response.text
        assert "makes no sense" not in response.text, gateway.messages()
        statuses[response.status_code] += 1
    assert statuses[200] and statuses[400] and peak_memory(gateway) - before < MAX_GROWTH


def test_a_changed_package_is_signed_intact_or_refused(start_with, tmp_path, packages):
    gateway, binary = start_with("ed25519"), packages[0]
    # With no digest of the main header, changes to that header get further.
    lenient = binary[:96] + header(62, [(1008, 7, 16, bytes(16))])
    lenient += bytes(-len(lenient) % 8) + binary[main_start(binary) :]
    seeds = [*packages, before_payload_digests(binary), lenient]
    seeds += signed(gateway, *seeds)
    places = [[at for at in range(len(one)) if any(one[at : at + 4])] for one in seeds]
    chance, statuses, before = random.Random(SEED), Counter(), peak_memory(gateway)
    for number in range(COUNT):
        which = number % len(seeds)
        # The indexes come first, and are where a change matters most.
        near = places[which][: chance.choice([150, 1200, None])]
        content = mutate(chance, seeds[which], near, "big")
        if chance.random() < 0.05:
            del content[chance.randrange(len(content)) :]
        (tmp_path / "last.rpm").write_bytes(content)
        response = send(gateway, content)
        assert response.status_code in (201, 400), response.text
        statuses[response.status_code] += 1
        if response.ok:
            once = base64.b64decode(response.json()[0]["signed_files"][0]["content"])
            (twice,) = signed(gateway, once)
            assert twice[main_start(twice) :] == content[main_start(content) :]
    assert statuses[201] and statuses[400] and peak_memory(gateway) - before < MAX_GROWTH
