"""Each stated limit, at its value and one past it."""

import base64
import contextlib
import hmac
import http.server
import json
import select
import threading
import time

import autograph
import jwt
import pytest
import requests
from harness import cli, eventually
from limits import MIB, SECRET, SOURCES, call, connect, edge, hawk, raw


def test_heads(capped, upstream):
    gateway = capped(SOURCES + upstream.route("anonymous", options="strip_headers = 'X'"))
    start = "GET / HTTP/1.1\r\nHost: a\r\n"
    assert edge(32 << 10, lambda n: raw(gateway, f"{start}X: ".ljust(n - 4, "a") + "\r\n\r\n")) == (
        200,
        431,
    )
    assert edge(256, lambda n: raw(gateway, start + "X: a\r\n" * (n - 1) + "\r\n")) == (200, 431)
    for length, is_kept in [(128, True), (129, False)]:
        echoed = requests.get(gateway.url, headers={"X-Request-ID": "a" * length}).headers
        assert (echoed["X-Request-ID"] == "a" * length) == is_kept


def test_credentials(capped, upstream, tmp_path):
    gateway = capped(SOURCES + upstream.route("hawk", "app", "link", "signature"))

    def subject(length):
        token = jwt.encode({"sub": "a" * length, "exp": time.time() + 99}, SECRET)
        return call(gateway, headers={"Authorization": f"Bearer {token}"})

    def attributes(length):
        rest = len(hawk(gateway, ext="a")["Authorization"]) - len("Hawk a")
        return call(gateway, headers=hawk(gateway, ext="a" * (length - rest)))

    def components(count):
        own = {f"x-{n}": "a" for n in range(count - 3)}
        covered = own | {"@method": "POST", "@authority": gateway.url[7:], "@path": "/"}
        names = " ".join(map(json.dumps, covered))
        listed = f'({names});created={int(time.time())};keyid="alice"'
        lines = (covered | {"@signature-params": listed}).items()
        text = "\n".join(f'"{name}": {value}' for name, value in lines)
        mac = base64.b64encode(hmac.digest(SECRET.encode(), text.encode(), "sha256")).decode()
        signature = {"Signature-Input": f"a={listed}", "Signature": f"a=:{mac}:"}
        return call(gateway, headers=own | signature)

    def request(source, *options):
        result = cli(
            tmp_path, "request", "-i", "--source", source, *options, gateway.url, check=False
        )
        assert result.stdout, result.stderr
        return int(result.stdout[9:12])

    assert edge(1024, subject) == (200, 401)
    assert edge(4096, attributes) == (200, 400)
    assert edge(64, components) == (200, 401)
    assert [request("link", "--expires-in", life) for life in (7 * 86400, 7 * 86400 + 30)] == [
        200,
        401,
    ]


def test_held_bodies_and_nonces(capped, upstream):
    def held(size):
        return call(gateway, headers=hawk(gateway, bytes(size)), data=bytes(size))

    gateway = capped(
        "[server]\nmax_nonces = 4\nmax_spool = '1GiB'" + SOURCES + upstream.route("hawk")
    )
    assert edge(64 * MIB, held) == (200, 413)
    gateway.reload("'1GiB'", "1")
    assert edge(256 << 10, held) == (200, 503)
    gateway.reload("max_spool = 1", "max_spool = '2MiB'")
    # The last 256 KiB may stay in memory.
    assert (held(2 * MIB), held(2 * MIB + (256 << 10) + 1)) == (200, 503)
    assert (held(0), held(0)) == (200, 503)


def test_connections(capped, upstream):
    gateway = capped("[server]\nmax_connections = 3\n" + upstream.route("anonymous"))
    with contextlib.ExitStack() as stack:

        def ask():
            client = stack.enter_context(connect(gateway))
            client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            return client

        # Threads accept side by side, so only an answer shows that a connection has its place.
        served = []
        for _ in range(3):
            served.append(ask())
            assert served[-1].recv(999)[9:12] == b"200"
        waiting = ask()
        assert select.select([waiting], [], [], 0.5)[0] == []
        assert len(upstream.seen) == 3
        served[0].close()
        assert waiting.recv(12)[9:] == b"200"


def test_a_responses_head(capped):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = b"HTTP/1.1 204 No Content\r\nX: "
            self.wfile.write(start.ljust(int(self.path[1:]) - 4, b"a") + b"\r\n\r\n")

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        gateway = capped(
            f"[[route]]\npath = '/'\nauth = 'anonymous'\nupstream = 'http://127.0.0.1:{server.server_port}'"
        )
        statuses = edge(256 << 10, lambda n: raw(gateway, f"GET /{n} HTTP/1.1\r\nHost: a\r\n\r\n"))
        server.shutdown()
    assert statuses == (204, 502)


def test_pastes_and_files(capped):
    gateway = capped(f"""{SOURCES}
        [[route]]
        path = "/paste"
        auth = ["ci", "anonymous"]
        service = "paste"
        [[route]]
        path = "/"
        auth = "ci"
        service = "exchange"
        [paste]
        pow_difficulty = 0
        quota = {53 * MIB + 2}
    """)
    assert edge(3 * MIB, lambda n: call(gateway, "/paste", headers={}, data=bytes(n))) == (201, 413)
    assert edge(50 * MIB, lambda n: call(gateway, "/paste", data=bytes(n))) == (201, 413)
    assert call(gateway, "/paste", json={"a" * MIB: 1, "content": "a"}) == 400
    guarded = edge(
        1024, lambda n: call(gateway, "/paste", data="a", headers={"X-Paste-Password": "a" * n})
    )
    assert guarded == (201, 400)
    assert [call(gateway, "/paste", data=text) for text in "bc"] == [201, 507]
    assert edge(32 * MIB, lambda n: call(gateway, "/file/", data=bytes(n))) == (200, 413)


def test_signing(capped, tmp_path):
    autograph.make_key(tmp_path, "P-256")
    signers = {
        "a": "type = 'contentsignature'\nprivate_key = 'P-256.key'",
        "apk": "type = 'apk2'\nprivate_key = 'P-256.key'\ncertificate = 'P-256.pem'",
    }
    gateway = capped(
        autograph.config("max_body = '8MiB'\nmax_unpacked = '9MiB'\nmax_entries = 500", **signers)
    )
    item = {"input": "A" * 16}

    def sign(items):
        return autograph.post(gateway, "data", items).status_code

    def package(entries, size):
        files = [("AndroidManifest.xml", bytes(size)), *((str(n), b"") for n in range(entries - 1))]
        archive = {"keyid": "apk", "input": autograph.b64(autograph.zipped(files))}
        return autograph.post(gateway, "file", [archive]).status_code

    rest = len(json.dumps([item | {"x": ""}]))
    assert edge(8 * MIB, lambda n: sign([item | {"x": "a" * (n - rest)}])) == (201, 413)
    for wrap, expected in [(item.__or__, 400), (lambda inner: item | {"x": inner}, 201)]:
        assert sign([wrap({"a" * MIB: 1})]) == expected
    assert edge(256, lambda n: sign([item] * n)) == (201, 400)
    assert edge(4096, lambda n: sign([item | {"options": {"x": "a" * (n - 8)}}])) == (201, 400)
    assert edge(500, lambda n: package(n, 1)) == (201, 400)
    assert edge(9 * MIB, lambda n: package(1, n)) == (201, 400)


def test_a_key_set(capped, upstream, tmp_path):
    cli(tmp_path, "keygen", "ed25519", "issuer")
    point = base64.b64decode((tmp_path / "issuer.pub").read_text().splitlines()[1])[-32:]
    key = {
        "kty": "OKP",
        "crv": "Ed25519",
        "x": base64.urlsafe_b64encode(point).decode().rstrip("="),
    }
    (tmp_path / "keys").write_text(
        json.dumps({"keys": [key | {"kid": str(n)} for n in range(1, 1002)]})
    )

    def token(kid):
        options = ["--scheme", "jwt", "--key", "issuer.key", "--kid", kid]
        return cli(tmp_path, "request", "-i", *options, gateway.url, check=False).stdout[9:12]

    def files(*arguments):
        return http.server.SimpleHTTPRequestHandler(*arguments, directory=tmp_path)

    with http.server.HTTPServer(("127.0.0.1", 0), files) as issuer:
        threading.Thread(target=issuer.serve_forever, daemon=True).start()
        source = f"[auth.a]\nscheme = 'jwt'\nalgorithms = 'EdDSA'\njwks_url = 'http://127.0.0.1:{issuer.server_port}/keys'"
        gateway = capped(source + upstream.route("a"))
        eventually(lambda: token(1000) == "200", "the keys")
        assert token(1001) == "401"
        issuer.shutdown()


def test_the_operators_files(upstream, tmp_path):
    def check(text):
        (tmp_path / "countersign.toml").write_text(text)
        return cli(tmp_path, "check", check=False).returncode

    def users(text):
        (tmp_path / "users").write_text(text)
        return check(f"{start}[auth.a]\nscheme = 'basic'\nhtpasswd = 'users'")

    def cost(number):
        return users(f"a:$2y${number}${'.' * 53}")

    def rounds(number):
        return users(f"a:$5$rounds={number}$salt${'.' * 43}")

    def fixed_response(size):
        (tmp_path / "page").write_bytes(bytes(size))
        return check(f"{start}[[route]]\npath = '/a'\nauth = 'anonymous'\nrespond.file = 'page'")

    start = "listen.address = '127.0.0.1:0'" + upstream.route("anonymous")
    assert edge(16, cost) == (0, 1)
    assert edge(5_000_000, rounds) == (0, 1)
    assert edge(MIB, fixed_response) == (0, 1)
    assert edge(64 * MIB, lambda n: check(f"{start}#".ljust(n))) == (0, 1)
    assert edge(512 << 10, lambda n: check(f"{start}[server]\nmax_header_size = {n}")) == (0, 1)
    assert edge(40, lambda n: check(f"{start}[paste]\npow_difficulty = {n}")) == (0, 1)


@pytest.mark.slow
def test_a_file_that_the_configuration_names(upstream, tmp_path):
    source = "listen.address = '127.0.0.1:0'\n[auth.a]\nscheme = 'basic'\nhtpasswd = 'users'"
    (tmp_path / "countersign.toml").write_text(source + upstream.route("a"))

    def check(size):
        (tmp_path / "users").write_text(f"a:$2y$10${'.' * 53}\n#".ljust(size))
        return cli(tmp_path, "check", check=False).returncode

    assert edge(64 * MIB, check) == (0, 1)


CONSOLE = "[admin]\naddress = '127.0.0.1:0'\n[admin.console]\nauth = 'ci'\n"
ROUTE = "[[route]]\npath = '/a'\nauth = 'anonymous'\n"


@pytest.mark.parametrize(
    "text, limit",
    [
        ("[server]\nmax_streams = %d", 10_000),
        (CONSOLE + "keep_refusals = %d", 100_000),
        (CONSOLE + "keep_refusals = 1\nmax_kept_body = %d", 256 << 10),
        (
            f"[auth.a]\nscheme = 'jwt'\nalgorithms = 'HS256'\nsecret = '{SECRET}'\ncache_size = %d",
            10**7,
        ),
        (ROUTE + "upstream = 'http://127.0.0.1:1'\nupstream_max_streams = %d", 10_000),
        (ROUTE + "upstream = [{ url = 'http://127.0.0.1:1', weight = %d }]", 100),
        (ROUTE + "respond.status = %d", 599),
    ],
)
def test_the_highest_value_of_a_key(upstream, tmp_path, text, limit):
    def check(value):
        start = "listen.address = '127.0.0.1:0'" + SOURCES + upstream.route("ci")
        (tmp_path / "countersign.toml").write_text(start + text % value)
        return cli(tmp_path, "check", check=False).returncode

    assert edge(limit, check) == (0, 1)
