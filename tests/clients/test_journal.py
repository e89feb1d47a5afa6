"""The nonce journal stays small however many deliveries fail, and keeps those that succeeded."""

import contextlib
import hmac
import http.server
import itertools
import os
import random
import re
import signal
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import eventually, free_port
from stores import Redis
from test_fleet import SECRET, SOURCES, await_ready, each, signed, status

HEADER = b"countersign nonces 1\n"
# Far less than the failed deliveries would take, at 98 bytes for a claim and its release.
SMALL = 16_000
# The receiver answers a delivery with the first, and the gateway a repeat with the second.
TAKEN, REPEATED = 201, 200


class Receiver(http.server.BaseHTTPRequestHandler):
    """`/slow` fails after the journal's next write, and `/fast` before."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        time.sleep(0.03 if self.path == "/slow" else 0)
        self.send_response(TAKEN if self.path == "/" else 500)
        self.send_header("Content-Length", 0)
        self.end_headers()

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64


@pytest.fixture
def config():
    with Server(("127.0.0.1", 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"""
            [server]
            max_nonces = 40
            [auth]
            hook = {{ scheme = "webhook", format = "github", secret = "{SECRET}" }}
            [[route]]
            path = "/"
            auth = ["hook"]
            upstream = "http://127.0.0.1:{server.server_port}"
        """
        server.shutdown()


@pytest.fixture(params=["embedded", "redis"])
def either_config(request, config):
    with Redis() as redis:
        yield config + f"[store]\nredis = '{redis.url}'" * (request.param == "redis")


def deliver(gateway, event, path="/"):
    body = str(event).encode()
    signature = "sha256=" + hmac.digest(SECRET.encode(), body, "sha256").hex()
    return status(gateway, {"X-Hub-Signature-256": signature}, path, body)


def fail(gateway, events):
    assert set(each(lambda event: deliver(gateway, event, "/slow"), events)) == {500}


def size(gateway):
    total = 0
    for path in (gateway.folder / "data/nonces").iterdir():
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def await_small(gateway):
    eventually(lambda: size(gateway) < SMALL, "a small journal")


def restart(gateway):
    gateway.process.terminate()
    gateway.process.wait()
    gateway.start()


def test_failed_deliveries_do_not_fill_the_journal(start, either_config):
    gateway = start(either_config)
    assert deliver(gateway, "kept") == TAKEN
    assert {deliver(gateway, "again", "/fast") for _ in range(500)} == {500}
    fail(gateway, range(500))
    await_small(gateway)
    restart(gateway)
    assert [deliver(gateway, event) for event in ("kept", "again", 0, 499)] == [
        REPEATED,
        TAKEN,
        TAKEN,
        TAKEN,
    ]


def test_restarts_do_not_add_up(start, config):
    gateway = start(config)
    for turn in range(10):
        assert deliver(gateway, f"kept {turn}") == TAKEN
        fail(gateway, range(36))
        restart(gateway)
    await_small(gateway)
    assert {deliver(gateway, f"kept {turn}") for turn in range(10)} == {REPEATED}
    assert deliver(gateway, 0) == TAKEN


def test_upgrades_do_not_add_up_and_hold_back_no_retry(start, config):
    gateway, stop = start(config, port=free_port()), threading.Event()
    assert deliver(gateway, "kept") == TAKEN
    processes = [gateway.process.pid]

    def load(event):
        while not stop.is_set():
            deliver(gateway, event, "/slow")

    def successors():
        return re.findall(r"process (\d+) has taken over", gateway.messages())

    try:
        with ThreadPoolExecutor(12) as pool:
            pool.map(load, range(12))
            try:
                for _ in range(5):
                    time.sleep(0.3)
                    os.kill(processes[-1], signal.SIGUSR2)
                    eventually(lambda: len(successors()) == len(processes), "an upgrade")
                    processes.append(int(successors()[-1]))
            finally:
                stop.set()
        assert [deliver(gateway, event) for event in ("kept", *range(12))] == [REPEATED] + [
            TAKEN
        ] * 12
        await_small(gateway)
    finally:
        os.kill(processes[-1], signal.SIGKILL)


def test_gateways_that_share_a_folder_lose_none_of_each_others_claims(start, config, tmp_path):
    with Redis() as redis:
        shared = config.replace("[server]", "[server]\ndata_dir = '../data'")
        shared += f"[store]\nredis = '{redis.url}'"
        gateways = [start(shared, tmp_path / name) for name in "ab"]

        def work(event):
            return deliver(gateways[event % 2], event, "/slow" if event % 25 else "/")

        assert each(work, range(600)).count(TAKEN) == 24
        for gateway in gateways:
            gateway.process.terminate()
            gateway.process.wait()
        last = start(config)
        assert {deliver(last, event) for event in range(0, 600, 25)} == {REPEATED}
        assert deliver(last, 1) == TAKEN
        await_small(last)


def test_a_kill_during_compaction_loses_no_claim(start, config):
    """Each start finds a journal in many files, nearly all of it released, and is killed soon."""
    gateway, chance = start(config), random.Random(1)
    folder, now = gateway.folder / "data/nonces", int(time.time())
    names = itertools.count()
    for turn in range(12):
        assert deliver(gateway, turn) == TAKEN
        restart(gateway)
        gateway.kill()
        expiry = max(path.name.split("-")[0] for path in folder.glob("*-*"))
        for _ in range(30):
            claim = chance.randbytes(16) + b"webhook".ljust(16, b"\0")
            claim += struct.pack(">qq", now, now + 3600)
            path = folder / f"{expiry}-0{next(names):012}-00000000"
            path.write_bytes(HEADER + (b"c" + claim + b"r" + claim) * 200)
        (folder / f".tmp{turn}").write_bytes(bytes(SMALL))
        gateway.start()
        time.sleep(chance.random() * 0.03)
        gateway.kill()
        gateway.start()
        assert {deliver(gateway, event) for event in range(turn + 1)} == {REPEATED}
    await_small(gateway)
    assert all(path.read_bytes().startswith(HEADER) for path in folder.glob("*-*"))


def test_an_upgrade_carries_the_nonces_to_a_new_data_dir(start, config):
    gateway = start(config)
    assert deliver(gateway, "kept") == TAKEN
    path = gateway.folder / "countersign.toml"
    path.write_text(path.read_text().replace("[server]", "[server]\ndata_dir = 'moved'"))
    gateway.process.send_signal(signal.SIGUSR2)
    found = eventually(lambda: re.search(r"process (\d+) has", gateway.messages()), "the upgrade")
    os.kill(int(found[1]), signal.SIGKILL)
    restart(gateway)
    assert [deliver(gateway, event) for event in ("kept", "new")] == [REPEATED, TAKEN]


def test_compaction_keeps_out_the_requests_that_were_left_in_redis(start, upstream):
    with Redis() as redis:
        store = f"[store]\nredis = '{redis.url}'"
        gateway = start(SOURCES + upstream.route("hawk") + store)
        await_ready([gateway])
        passed = eventually(lambda: status(gateway, one := signed()) == 200 and one, "service")
    path = gateway.folder / "countersign.toml"
    path.write_text(path.read_text().replace(store, ""))
    restart(gateway)
    now = int(time.time())
    released = gateway.folder / f"data/nonces/{now + 600}-0-0"
    release = struct.pack(">c16s16sqq", b"r", b"id", b"webhook", now, now + 500)
    released.write_bytes(HEADER + release * 100)
    restart(gateway)
    eventually(lambda: not released.exists(), "the compaction")
    restart(gateway)
    assert [status(gateway, headers) for headers in (passed, signed())] == [401, 200]
