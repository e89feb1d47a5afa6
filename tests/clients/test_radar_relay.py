"""Relaying to peers that behave as baltrad's nodes do."""

import base64
import contextlib
import hashlib
import http.server
import json
import sqlite3
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from baltrad import crypto_headers, dsa_key
from Crypto.Hash import SHA1
from Crypto.PublicKey import DSA
from Crypto.Signature import DSS
from harness import cli, eventually, free_port, run
from radar_files import radar_file, where
from radar_node import configure, files_below, inline, metrics, post, stored
from stores import Postgres
from test_postgres import locked

KEY = dsa_key((1024, 160))
NODE = f"node_name = 'central'\nprivate_key = '''{KEY.export_key().decode()}'''\n"


class Peer(http.server.ThreadingHTTPServer):
    """Answers with the status that `judge` gives for a body, or hangs up if it gives none."""

    def __init__(self, judge=lambda body: 200, tls=None, port=0):
        super().__init__(("127.0.0.1", port), Handler)
        self.judge, self.taken = judge, []
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self.server_port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def bodies(self):
        return [body for _, _, body in self.taken]


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if status := self.server.judge(body):
            if status == 200:
                self.server.taken.append((self.path, self.headers, body))
            self.send_response(status)
            self.end_headers()

    def log_message(self, *_):
        pass


def outbox(gateway, *arguments):
    return cli(gateway.folder, "outbox", *arguments).stdout.splitlines()


def waits(postgres, statement):
    waiting = "SELECT query FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    return statement in postgres.ask(waiting)


def test_each_peer_gets_what_its_filter_passes(start, tmp_path):
    with Peer() as scans, Peer() as others:
        only_scans = where("/what/object", "in", ["SCAN"])
        (tmp_path / "others.json").write_text(
            json.dumps({"filter_type": "not_filter", "value": only_scans})
        )
        keys = f"""
            peers.scans.url = "{scans.url}"
            peers.scans.filter = {inline(only_scans)}
            peers.scans.node_name = "alias"
            peers.others = {{ url = "{others.url}", filter = "others.json" }}
        """
        gateway = start(configure(tmp_path, NODE + keys))
        scan, volume = radar_file(), radar_file(kind="PVOL")
        assert [post(gateway, one).status_code for one in (scan, volume)] == [200, 200]
        eventually(lambda: len(outbox(gateway, "list")) == 1, "the relay")
        assert (scans.bodies(), others.bodies()) == ([scan], [volume])
        assert scans.taken[0][1]["Authorization"].startswith("exchange-crypto alias:")


@pytest.mark.parametrize(
    "sources, sender, content",
    [(False, "real", b"opaque"), (False, "further", radar_file()), (True, "further", radar_file())],
    ids=["from the peer", "round a ring", "by attributes"],
)
def test_a_file_that_comes_back_without_its_via_is_stored_once(
    start, tmp_path, sources, sender, content
):
    with Peer() as peer:
        public = KEY.public_key().export_key().decode()
        keys = f"peers.real.url = '{peer.url}'\n[auth.nodes]\nscheme = 'exchange-crypto'\n"
        keys += f"keys.{sender} = '''{public}'''"
        config = configure(tmp_path, NODE + keys, sources)
        gateway = start(config.replace('auth = "token"', 'auth = ["token", "nodes"]'))
        post(gateway, content)
        [returned] = eventually(peer.bodies, "the relay")
        back = requests.post(f"{gateway.url}/file/", returned, headers=crypto_headers(KEY, sender))
        assert (back.status_code, len(stored(gateway))) == (409, 1)


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
def test_a_refused_file_is_set_aside_and_can_be_retried_or_dropped(start, tmp_path, store):
    with contextlib.ExitStack() as stack:
        peer = stack.enter_context(Peer(lambda body: 406 if b"bad" in body else 200))
        keys = f"""
            set_aside_after = "1s"
            peers.south.url = "{peer.url}"
            peers.down.url = "http://127.0.0.1:{free_port()}"
        """
        if store == "postgres":
            keys += f"[store]\npostgres = '{stack.enter_context(Postgres()).url}'"
        gateway = start(configure(tmp_path, NODE + keys, sources=False))
        bodies = [b"bad 1", b"bad 2", b"good"]
        ids = [post(gateway, body).headers["Location"].split("/")[-1] for body in bodies]
        eventually(
            lambda: metrics(gateway)['set_aside_files{peer="south"}'] == 2, "the end of tries"
        )
        gauges = metrics(gateway)
        assert gauges['backlog_age_seconds{peer="down"}'] >= 1
        names = [
            f'backlog_{unit}{{peer="{to}"}}'
            for to in ("south", "down")
            for unit in ("files", "bytes")
        ]
        assert [gauges[name] for name in names] == [0, 0, 3, 14]
        rows = [row.split(None, 6) for row in outbox(gateway, "list", "--peer", "south")[1:]]
        assert [(row[0], row[4], row[6]) for row in rows] == [
            (one, "set-aside", "it answered 406 Not Acceptable") for one in ids[:2]
        ]

        peer.judge = lambda body: 200
        assert outbox(gateway, "retry", "--peer", "south", ids[0]) == ["Due again: 1"]
        eventually(lambda: peer.bodies() == [b"good", b"bad 1"], "the retry")
        for wrong in [["drop"], ["retry", "no-such-file"]]:
            assert cli(tmp_path, "outbox", *wrong, check=False).returncode == 1
        assert outbox(gateway, "drop", "--set-aside") == ["Dropped: 1"]
        assert outbox(gateway, "drop", "--peer", "down") == ["Dropped: 3"]
        eventually(lambda: not any(metrics(gateway).values()), "an empty outbox")
        assert len(stored(gateway)) == 3


def test_a_retry_just_before_a_delivery_is_set_aside_keeps_it(start, tmp_path):
    asked, may_refuse = threading.Event(), threading.Event()

    def refuse_once(body):
        if asked.is_set():
            return 200
        asked.set()
        may_refuse.wait(60)
        return 406

    with Postgres() as postgres, Peer(refuse_once) as peer, ThreadPoolExecutor() as pool:
        keys = f"""
            set_aside_after = "0s"
            peers.south.url = "{peer.url}"
            [store]
            postgres = "{postgres.url}"
            postgres_timeout = 60
        """
        gateway = start(configure(tmp_path, NODE + keys, sources=False))
        assert post(gateway, b"volume").status_code == 200
        assert asked.wait(60)
        # The retry and then the gateway queue up for the delivery's row.
        row = "outbox IN ROW SHARE MODE; DO 'BEGIN PERFORM FROM outbox FOR UPDATE; END'"
        with locked(postgres, row):
            retry = pool.submit(outbox, gateway, "retry")
            eventually(lambda: waits(postgres, "INSERT INTO outbox"), "the retry's wait")
            may_refuse.set()
            eventually(lambda: waits(postgres, "DELETE FROM outbox"), "the gateway's wait")
        assert retry.result() == ["Due again: 1"]
        eventually(lambda: peer.bodies() == [b"volume"], "the retry")


def test_a_duplicate_keeps_a_delivery_that_is_being_set_aside(start, tmp_path):
    asked, may_refuse = threading.Event(), threading.Event()

    def refuse_once(body):
        if asked.is_set():
            return 200
        asked.set()
        may_refuse.wait(60)
        return 406

    def is_set_aside(peer):
        return peer in postgres.ask("SELECT peer FROM refusals WHERE set_aside = 1")

    with (
        Postgres() as postgres,
        Peer(refuse_once) as south,
        Peer(lambda body: 406) as west,
        ThreadPoolExecutor() as pool,
    ):
        keys = f"""
            set_aside_after = "0s"
            subscriptions.again.allow_duplicates = true
            peers.south.url = "{south.url}"
            peers.west.url = "{west.url}"
            [store]
            postgres = "{postgres.url}"
            postgres_timeout = 60
        """
        gateway = start(configure(tmp_path, NODE + keys, sources=False))
        assert post(gateway, b"volume").status_code == 200
        assert asked.wait(60)
        eventually(lambda: is_set_aside("west"), "the refusal from west")
        # This row holds the duplicate up after it has found that south is owed the file already.
        row = "outbox IN ROW SHARE MODE; INSERT INTO outbox SELECT id, 'west', 0, 0 FROM files"
        with locked(postgres, row):
            duplicate = pool.submit(post, gateway, b"volume")
            eventually(lambda: waits(postgres, "INSERT INTO outbox"), "the duplicate's wait")
            may_refuse.set()
            eventually(
                lambda: is_set_aside("south") or waits(postgres, "DELETE FROM outbox"),
                "the refusal from south",
            )
        assert duplicate.result().status_code == 200
        assert outbox(gateway, "retry", "--peer", "south") == ["Due again: 1"]
        eventually(lambda: south.bodies() == [b"volume"], "the retry")


def test_a_duplicate_leaves_what_is_set_aside_for_another_peer(start, tmp_path):
    with Peer(lambda body: 406) as south, Peer(lambda body: 406) as west:
        keys = f"""
            set_aside_after = "1s"
            subscriptions.once.allow_duplicates = false
            subscriptions.again.allow_duplicates = true
            peers.south = {{ url = "{south.url}", subscriptions = "once" }}
            peers.west = {{ url = "{west.url}", subscriptions = "again" }}
        """
        gateway = start(configure(tmp_path, NODE + keys, sources=False))

        def set_aside():
            gauges = metrics(gateway)
            return [gauges[f'set_aside_files{{peer="{to}"}}'] for to in ("south", "west")]

        assert post(gateway, b"volume").status_code == 200
        eventually(lambda: set_aside() == [1, 1], "the end of tries")
        south.judge = west.judge = lambda body: 200
        assert post(gateway, b"volume").status_code == 200
        eventually(lambda: west.bodies() == [b"volume"], "the duplicate")
        assert set_aside() == [1, 0]
        assert outbox(gateway, "retry", "--peer", "south") == ["Due again: 1"]
        eventually(lambda: south.bodies() == [b"volume"], "the retry")


def test_a_removed_peers_week_counts_from_its_removal(start, tmp_path):
    peer = f"peers.south.url = 'http://127.0.0.1:{free_port()}'"

    def restart(gateway, keys):
        """Eight days pass while the gateway is down."""
        gateway.kill()
        with contextlib.closing(sqlite3.connect(tmp_path / "data/records.sqlite")) as db, db:
            db.execute("UPDATE outbox SET due_at = due_at - 8 * 86400")
            db.execute("UPDATE counters SET value = value - 8 * 86400 WHERE name LIKE 'removed/%'")
        return start(configure(tmp_path, NODE + keys, sources=False))

    def kept(gateway):
        return [file["sender"] for file in stored(gateway)]

    gateway = start(configure(tmp_path, NODE + peer, sources=False))
    assert post(gateway, b"owed").status_code == 200
    # The peer comes back in between, so its second removal starts another week.
    for keys in ["", peer, ""]:
        gateway = restart(gateway, f"max_total = 100\n{keys}")
        assert post(gateway, b"not owed", "south").status_code == 200
        gateway.reload("max_total = 100", "max_total = 1")
        eventually(lambda gateway=gateway: "token:south" not in kept(gateway), "a sweep")
        assert kept(gateway) == ["token:north"]
    gateway = restart(gateway, "max_total = 1")
    eventually(lambda: not kept(gateway), "the end of the week")


def test_refused_files_give_way_before_they_fill_the_quota(start, tmp_path):
    with Peer(lambda body: 406 if b"bad" in body else 200) as peer:
        keys = f"max_total = 10\npeers.south.url = '{peer.url}'"
        gateway = start(configure(tmp_path, NODE + keys, sources=False))
        statuses = [post(gateway, f"bad file {number}").status_code for number in range(3)]
        assert statuses == [200, 200, 507]
        eventually(lambda: post(gateway, "good").status_code == 200, "room")
        assert eventually(peer.bodies, "the relay") == [b"good"]


def test_a_delivery_that_gives_way_during_a_try_can_be_retried(start, tmp_path):
    tries, may_refuse, may_take = [], threading.Event(), threading.Event()

    def refuse(body):
        tries.append(body)
        if len(tries) == 3:
            may_refuse.wait(60)
        return 200 if may_take.is_set() else 406

    # West is down, which keeps the file in the store.
    with Peer(refuse) as south, Peer(lambda body: 503) as west:
        keys = f"max_total = 10\npeers.south.url = '{south.url}'\npeers.west.url = '{west.url}'"
        gateway = start(configure(tmp_path, NODE + keys, sources=False))
        assert post(gateway, b"a large volume").status_code == 200
        eventually(lambda: "aside early" in str(gateway.messages()), "a sweep")
        may_refuse.set()
        refusal = "to south, and will try again"
        eventually(lambda: str(gateway.messages()).count(refusal) == len(tries), "the last refusal")
        may_take.set()
        assert outbox(gateway, "retry", "--peer", "south") == ["Due again: 1"]
        eventually(south.bodies, "the retry")


def test_a_file_that_a_peer_hangs_up_on_counts_as_refused_when_others_pass(start, tmp_path):
    with Peer(lambda body: None if body == b"bad" else 200) as peer:
        keys = f"set_aside_after = 0\npeers.south.url = '{peer.url}'"
        gateway, numbers = start(configure(tmp_path, NODE + keys, sources=False)), iter(range(9999))
        post(gateway, "bad")

        def is_set_aside():
            if metrics(gateway)['backlog_files{peer="south"}'] < 3:
                post(gateway, f"good {next(numbers)}")
            return metrics(gateway)['set_aside_files{peer="south"}'] == 1

        eventually(is_set_aside, "the end of tries")


def test_a_file_that_has_no_name_waits_for_a_better_pattern(start, tmp_path):
    gateway = start(configure(tmp_path, "inbox = 'in'\ninbox_name = '${/where/elangle}'"))
    assert post(gateway, radar_file()).status_code == 200
    assert "/where/elangle" in outbox(gateway, "list", "--set-aside")[1]
    gateway.reload("${/where/", "${/dataset1/where/")
    outbox(gateway, "retry", "--peer", "inbox:default")
    eventually(lambda: files_below(tmp_path / "in") == ["0.5"], "the file")


def test_the_first_address_that_works_is_used(start, tmp_path):
    down = f"http://127.0.0.1:{free_port()}"
    with Peer(lambda body: 503) as busy, Peer() as working, Peer() as spare:
        urls = [down, busy.url, working.url, spare.url]
        gateway = start(configure(tmp_path, NODE + f"peers.south.url = {urls}", sources=False))
        for body in ["one", "two"]:
            post(gateway, body)
        eventually(lambda: len(working.taken) == 2, "the relay")
        assert spare.taken == []
        working.judge = lambda body: 503
        busy.judge = lambda body: 200
        post(gateway, "three")
        assert eventually(busy.bodies, "the way back") == [b"three"]


def test_a_dex_peer_gets_a_keyczar_signature_over_its_url(start, tmp_path):
    cli(tmp_path, "keygen", "keyczar", "central")
    with Peer() as peer:
        keys = (
            f"node_name = 'central'\npeers.dex = {{ url = '{peer.url}', dex_key = 'central.priv' }}"
        )
        gateway = start(configure(tmp_path, keys))
        post(gateway, content := radar_file())
        [(path, headers, body)] = eventually(lambda: peer.taken, "the relay")

    def decode(text):
        return base64.urlsafe_b64decode(text + "===")

    numbers = json.loads((tmp_path / "central.pub/1").read_text())
    key = DSA.construct([int.from_bytes(decode(numbers[name])) for name in "ygpq"])
    name, signature = headers["Authorization"].split(":")
    assert (path, body) == ("/BaltradDex/post_file.htm", content)
    assert (name, headers["Node-Name"]) == ("central", "central")
    assert headers["Content-Type"] == "application/x-hdf5"
    assert headers["Content-MD5"] == hashlib.md5(content).hexdigest()
    lines = [
        "POST",
        peer.url + path,
        *(headers[h] for h in ["Content-Type", "Content-MD5", "Date"]),
    ]
    DSS.new(key, "fips-186-3", "der").verify(
        SHA1.new("\n".join(lines).encode() + b"\0"), decode(signature)[5:]
    )


def test_a_peer_with_baltrads_default_certificate_can_be_pinned(start, tmp_path):
    for name in ["server", "other"]:
        files = ["-keyout", f"{name}.key", "-out", f"{name}.cert"]
        run("openssl", "req", "-nodes", "-new", "-x509", "-subj", "/CN=radar", *files, cwd=tmp_path)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.cert", tmp_path / "server.key")
    digest = hashlib.sha256(ssl.PEM_cert_to_DER_cert((tmp_path / "server.cert").read_text()))
    with Peer(tls=tls) as peer:
        keys = "".join(
            f"peers.{name} = {{ url = '{peer.url}/{name}', {trust} }}\n"
            for name, trust in [
                ("ca", "ca = 'server.cert'"),
                ("file", "pin = 'server.cert'"),
                ("digest", f"pin = 'sha256:{digest.hexdigest()}'"),
                ("wrong", "pin = 'other.cert'"),
            ]
        )
        gateway = start(configure(tmp_path, NODE + keys, sources=False))
        post(gateway, "opaque")
        eventually(lambda: len(peer.taken) == 3 and "`pin`" in gateway.messages(), "the relay")
        assert sorted(path for path, _, _ in peer.taken) == [
            "/ca/file/",
            "/digest/file/",
            "/file/file/",
        ]
