"""The limits that take many requests or a long wait to reach. `make limits` runs them."""

import base64
import collections
import contextlib
import hmac
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest
import requests
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from harness import cli
from limits import MIB, SECRET, SOURCES, answering, call, connect, edge, hawk, route
from test_limits_schemes import KEY, bearer, jwk

pytestmark = pytest.mark.slow
QUIET = "[server]\naccess_log = 'off'\ntrusted_proxies = '127.0.0.1'\n"
ANSWER = "\n[[route]]\npath = '/'\nrespond = {}\n"
GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"


def tally(gateway, target, lines):
    """Sends a request with each header line, without waiting, and counts the statuses."""
    statuses = collections.Counter()
    with connect(gateway) as client:

        def send():
            with client.makefile("w", newline="") as writer:
                writer.writelines(
                    f"GET {target} HTTP/1.1\r\nHost: a\r\n{one}\r\n\r\n" for one in lines
                )
                writer.write("OPTIONS * HTTP/1.1\r\nConnection: close\r\n\r\n")

        threading.Thread(target=send, daemon=True).start()
        for line in client.makefile("rb"):
            if (start := line.find(b"HTTP/1.1 ")) >= 0:
                statuses[last := int(line[start + 9 : start + 12])] += 1
    return statuses - collections.Counter([last])


def test_nonces(capped):
    gateway = capped(QUIET + SOURCES.replace("10m", "1h") + ANSWER + "auth = 'hawk'", seconds=200)

    def signed(nonces):
        for nonce in nonces:
            now = int(time.time())
            text = f"hawk.1.header\n{now}\n{nonce}\nGET\n/\na\n80\n\n\n"
            mac = base64.b64encode(hmac.digest(SECRET.encode(), text.encode(), "sha256")).decode()
            yield f'Authorization: Hawk id="alice", ts="{now}", nonce="{nonce}", mac="{mac}"'

    assert tally(gateway, "/", signed(range(2_000_001))) == {200: 2_000_000, 503: 1}


def test_rate_counters(capped):
    gateway = capped(
        QUIET + ANSWER + "auth = 'anonymous'\nrate_limit = '1 per 24 hours'", seconds=200
    )

    def callers(start, end):
        return (
            f"X-Forwarded-For: 2001:db8:{n >> 16:x}:{n & 0xFFFF:x}::1" for n in range(start, end)
        )

    assert tally(gateway, "/", callers(0, 1_000_000)) == {200: 1_000_000}
    # Each of the table's 64 parts has one shared counter.
    statuses = tally(gateway, "/", callers(1_000_000, 1_100_000))
    assert statuses.keys() == {200, 429} and statuses[200] <= 2**20 + 64 - 1_000_000


def test_signed_out_sessions(capped, tmp_path):
    seal = AESGCM(hmac.digest(SECRET.encode(), b"countersign cookie 1", "sha256"))

    def cookie(number):
        """The session that `sign` made, with another id."""
        nonce, content = number.to_bytes(12), json.dumps(session | {"id": number}).encode()
        sealed = nonce + seal.encrypt(nonce, content + b"\n" + profile, name.encode())
        return f"{name}=1.{base64.urlsafe_b64encode(sealed).decode().rstrip('=')}"

    def sign_out(numbers):
        return tally(gateway, "/oauth2/sign_out", (f"Cookie: {cookie(n)}" for n in numbers))

    def status(number):
        return call(gateway, method="GET", headers={"Host": "a", "Cookie": cookie(number)})

    def discovery(*_):
        endpoints = ["authorization_endpoint", "token_endpoint", "jwks_uri"]
        return json.dumps(dict.fromkeys(["issuer", *endpoints], url) | {"keys": [jwk(KEY)]})

    with answering(discovery) as url:
        source = f"scheme = 'oidc'\nissuer = '{url}'\nclient_id = 'a'\ncookie_secret = '{SECRET}'"
        gateway = capped(f"{QUIET}[auth.a]\n{source}{ANSWER}auth = 'a'")
        made = cli(tmp_path, "sign", "--expires-in=1h", "http://a/").stdout
        name, _, text = made.removeprefix("Cookie: ").strip().partition("=1.")
        sealed = base64.urlsafe_b64decode(text + "==")
        head, _, profile = seal.decrypt(sealed[:12], sealed[12:], name.encode()).partition(b"\n")
        session = json.loads(head)
        assert sign_out(range(100_000)) == {200: 100_000} and status(0) == 401
        assert sign_out([100_000]) == {200: 1} and (status(0), status(1)) == (200, 401)


def test_a_signed_response(capped):
    with answering(lambda path, _: "a" * int(path[1:])) as url:
        source = f"[auth.a]\nscheme = 'hawk'\nkeys.alice = '{SECRET}'\nsign_responses = true"
        gateway = capped(source + route(url).replace("anonymous", "a"))

        def is_covered(size):
            headers = hawk(gateway, path=f"/{size}")
            response = requests.post(f"{gateway.url}/{size}", headers=headers)
            assert len(response.content) == size
            return "hash=" in response.headers["Server-Authorization"]

        assert edge(64 * MIB, is_covered) == (True, False)


def test_the_wait_for_an_issuer(capped, upstream, tmp_path):
    def answer(path, _):
        time.sleep(int(path[1:]))
        return json.dumps({"active": True, "keys": [jwk(KEY)]})

    def verdict(name, keys):
        gateway = capped(f"[auth.a]\n{keys}{upstream.route('a')}", folder=tmp_path / name)
        return call(gateway, headers=bearer(jwt.encode({"exp": time.time() + 99}, KEY, "EdDSA")))

    with answering(answer) as url:
        for seconds, status in [(4, 200), (6, 503)]:
            keys = f"scheme = 'jwt'\nalgorithms = 'EdDSA'\njwks_url = '{url}/{seconds}'"
            assert verdict(f"keys{seconds}", keys) == status
            keys = f"scheme = 'introspection'\nurl = '{url}/{seconds}'\nclient_id = 'a'\n"
            assert verdict(f"token{seconds}", keys + f"client_secret = '{SECRET}'") == status


def test_the_default_timeouts(capped, tmp_path):
    """All run at once. Each connection must still be open a second before its time."""

    def ending(seconds, connection, every_second=b""):
        """What arrives within five seconds after the time."""
        deadline = time.monotonic() + seconds - 1
        connection.settimeout(1)
        while time.monotonic() + 1 < deadline:
            connection.sendall(every_second)
            with pytest.raises(TimeoutError):
                connection.recv(1)
        connection.settimeout(7)
        return connection.recv(12)[9:]

    def exchange(name, request, response=None):
        """The client's connection and, given a response, the upstream's once that has passed."""
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        if name == "connect":
            # With its queue full, a listener leaves further connections unanswered.
            stack.enter_context(socket.create_connection(listener.getsockname()))
        gateway = capped(route(url, "max_body = '1GiB'"), folder=tmp_path / name)
        (client := stack.enter_context(connect(gateway))).sendall(request)
        if response is None:
            return client, None
        (served := stack.enter_context(listener.accept()[0])).recv(9999)
        served.sendall(response)
        assert client.recv(9999)[9:12] == response[9:12]
        return client, served

    upload = b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 60000\r\n\r\n"
    empty, endless = (
        b"HTTP/1.1 204 No Content\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n",
    )
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(9) as pool:
        waits = [
            (b"408", pool.submit(ending, 10, exchange("header", GET[:-2])[0])),
            (b"408", pool.submit(ending, 30, exchange("body", upload)[0])),
            # At half of `min_upload_rate`, it falls 30 s behind in a minute.
            (b"408", pool.submit(ending, 58, exchange("rate", upload)[0], bytes(512))),
            (b"", pool.submit(ending, 75, exchange("idle", GET, empty)[0])),
            (b"", pool.submit(ending, 30, exchange("pool", GET, empty)[1])),
            (b"504", pool.submit(ending, 5, exchange("connect", GET)[0])),
            (b"504", pool.submit(ending, 60, exchange("response", GET)[0])),
            (b"", pool.submit(ending, 600, exchange("stream", GET, endless)[0])),
        ]
        assert [wait.result() for _, wait in waits] == [expected for expected, _ in waits]
