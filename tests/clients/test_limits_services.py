"""The limits of the built-in services, each at its value and one past it."""

import contextlib
import hashlib
import sqlite3
import struct
import time

import autograph
import pytest
import radar_node
import requests
import test_rpmsign
from limits import MIB, SOURCES, call, edge
from radar_files import fixed, radar_file
from test_builtin_ca import SEALED, Service


@contextlib.contextmanager
def records(gateway):
    [file] = gateway.folder.rglob("*.sqlite")
    with contextlib.closing(sqlite3.connect(file, 30)) as database, database:
        yield database


@pytest.fixture
def openpgp(capped, gpg, tmp_path):
    """Starts a signer, and gives a function that has it sign some files."""

    def start(mode, ending, **caps):
        gpg("--quick-generate-key a ed25519 sign never")
        (tmp_path / "key.asc").write_bytes(gpg("--armor --export-secret-keys"))
        config = f"""{SOURCES}
            [[route]]
            path = "/"
            auth = "ci"
            service = "signing"
            [signing]
            permissions."ci:deploy" = "a"
            signers.a = {{ type = "gpg2", mode = "{mode}", private_key = "key.asc" }}
        """
        gateway = capped(config, **caps)

        def sign(*contents):
            encoded = enumerate(map(autograph.b64, contents))
            files = [{"name": f"{n}.{ending}", "content": content} for n, content in encoded]
            return call(gateway, "/sign/files", json=[{"files": files}])

        return sign

    return start


def test_control_files(openpgp):
    sign = openpgp("debsign", "dsc")

    def lines(size):
        return ((b"A: ".ljust(999, b"a") + b"\n") * (size // 1000)).ljust(size, b"a")

    assert edge(32, lambda n: sign(*[b"Source: a\n"] * n)) == (201, 400)
    assert edge(4 * MIB, lambda n: sign(lines(n))) == (201, 400)


@pytest.mark.slow
def test_the_header_of_a_package(openpgp):
    sign = openpgp("rpmsign", "rpm", memory=300 * MIB)

    def package(size):
        # The region's trailer takes 16 bytes.
        main = test_rpmsign.header(63, [(1000, 7, size - 16, bytes(size - 16))])
        signatures = test_rpmsign.header(
            62,
            [
                (273, 6, 1, hashlib.sha256(main).hexdigest().encode() + b"\0"),
                (1000, 4, 1, struct.pack(">I", len(main))),
                (1004, 7, 16, hashlib.md5(main).digest()),
            ],
        )
        start = b"\xed\xab\xee\xdb\x03".ljust(96, b"\0") + signatures + bytes(-len(signatures) % 8)
        return start + main

    assert edge(64 * MIB, lambda n: sign(package(n))) == (201, 400)


def test_a_name_in_json(capped, tmp_path):
    autograph.make_key(tmp_path, "P-256")
    signing = capped(autograph.config(a="type = 'contentsignature'\nprivate_key = 'P-256.key'"))
    route = "[[route]]\npath = '/'\nauth = 'ci'\nservice = 'paste'\n[paste]\npow_difficulty = 0"
    paste = capped(SOURCES + route, folder=tmp_path / "paste")
    # The reader works in blocks, so the limit is not exact.
    for length, status in [(62 << 10, 201), (66 << 10, 400)]:
        item = {"a" * length: 1, "input": "A" * 16}
        assert autograph.post(signing, "data", [item]).status_code == status
        assert call(paste, json={"a" * length: 1, "content": "a"}) == status


def test_certificates(capped, pki, upstream):
    service = Service(capped, upstream, SEALED)
    with records(service.gateway) as database:
        database.execute("INSERT OR REPLACE INTO counters VALUES ('serial', 999999)")
    order = {"json": {"common_name": "a"}}
    assert [service.call("POST", "issue", **order).status_code for _ in range(2)] == [201, 507]

    def listed(count):
        with records(service.gateway) as database:
            rows = [(f"{n:032x}", f"{n:040x}") for n in range(1, count)]
            row = "(?, ?, 'a', 0, 0, NULL, 'staff:operator', '')"
            database.executemany(f"INSERT OR IGNORE INTO certificates VALUES {row}", rows)
        return service.call("GET", "certs").json()["count"]

    assert edge(1000, listed) == (1000, 1000)


def test_a_radar_file(capped, tmp_path):
    gateway = capped(radar_node.configure(tmp_path))

    def post(change):
        response = radar_node.post(gateway, radar_file(file_format="latest", change=change))
        return response.status_code

    def attributes(size):
        def change(file):
            for n in range(size // (32 << 10)):
                file.create_group(f"g{n}").attrs["a"] = fixed("a" * (32 << 10))

        return change

    def on_one_group(kib, file_format):
        def change(file):
            file["what"].attrs.update({f"a{n}": fixed("a" * 2000) for n in range(kib // 2)})

        content = radar_file(file_format=file_format, change=change)
        return radar_node.post(gateway, content).status_code

    assert edge(16, lambda n: post(lambda file: file.create_group("a/" * n))) == (200, 400)
    # The structures around the attributes count too.
    assert [post(attributes(size * MIB)) for size in (15, 16)] == [200, 400]
    assert [on_one_group(kib, "baltrad") for kib in (980, 1040)] == [200, 400]
    assert [on_one_group(kib, "latest") for kib in (460, 520)] == [200, 400]


def test_the_rows_of_statistics(capped, tmp_path):
    gateway = capped(radar_node.configure(tmp_path))

    def add(count):
        with records(gateway) as database:
            row = "('token:north', 'seang', '', 'SCAN', '', 0, ?, 0, 0)"
            database.executemany(f"INSERT INTO arrivals VALUES {row}", [[int(time.time())]] * count)
        question = {"json": {"spid": "server-incomming"}, "headers": radar_node.caller("reader")}
        return requests.get(f"{gateway.url}/statistics/", **question).status_code

    assert (add(20_000), add(1)) == (200, 400)
