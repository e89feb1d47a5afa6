"""The limits on requests, connections and the log, each at its value and one past it."""

import fcntl
import os
import re
import socket
import struct
import termios
import threading
import time

import hpack
import pytest
import requests
from harness import eventually
from limits import MIB, SECRET, SOURCES, Crowd, call, connect, edge, raw, readable, route
from wire import Connection, message

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
ONE_THREAD = "[server]\nthreads = 1\n"


@pytest.fixture
def listener():
    """An upstream whose part the test plays."""
    with socket.create_server(("127.0.0.1", 0), backlog=512) as server:
        server.settimeout(30)
        yield server


def address(listener):
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def test_paths_and_queries(capped, upstream):
    gateway = capped(upstream.route("anonymous"))

    def ask(target):
        return raw(gateway, f"POST {target} HTTP/1.1\r\nHost: a\r\n\r\n")

    def nested(readings):
        """Each decoding gives another reading, which is two bytes shorter."""
        return "/%" + "25" * (readings - 2) + "61"

    assert edge(64, lambda n: ask(nested(n))) == (200, 400)
    assert edge((96 << 10) // 4 + 3, lambda n: ask(nested(4).ljust(n, "a"))) == (200, 400)
    assert edge(8, lambda n: ask("/?" + "&".join(["_method=PUT"] * n))) == (200, 400)


@pytest.mark.parametrize("name, item", [("X-Original-Host", "a"), ("X-Forwarded-Prefix", "/a")])
def test_a_list_from_a_trusted_proxy(capped, upstream, name, item):
    gateway = capped("[server]\ntrusted_proxies = '127.0.0.1'" + upstream.route("anonymous"))

    def is_forwarded(count):
        assert call(gateway, headers={name: ", ".join([item] * count)}) == 200
        return name in upstream.seen.pop()[1]

    assert edge(4, is_forwarded) == (True, False)


def test_streams_on_a_connection(capped, listener):
    gateway, encoder = capped(route(address(listener))), hpack.Encoder()
    head = {":method": "GET", ":scheme": "http", ":authority": "a", ":path": "/"}

    def frame(kind, flags, stream, payload=b""):
        return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload

    with connect(gateway) as client, client.makefile("rb") as reader:

        def receive(wanted):
            while True:
                length = int.from_bytes(reader.read(3))
                kind, _, stream = struct.unpack(">BBI", reader.read(6))
                payload = reader.read(length)
                if kind == wanted:
                    return stream, payload

        headers, reset, settings, initial_window, refused_stream = 1, 3, 4, 4, 7
        client.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(settings, 0, 0))
        assert dict(struct.iter_unpack(">HI", receive(settings)[1]))[initial_window] == 128 << 10
        client.sendall(frame(settings, 1, 0))
        for number in range(129):
            client.sendall(frame(headers, 5, 2 * number + 1, encoder.encode(head)))
        assert receive(reset) == (2 * 128 + 1, refused_stream.to_bytes(4))


def test_connections_to_the_admin_listener(capped, upstream):
    gateway = capped("[admin]\naddress = '127.0.0.1:0'" + upstream.route("anonymous"))
    port, request = int(gateway.others[0].split(":")[2]), GET.replace(b"/", b"/healthz", 1)
    with Crowd(port) as crowd:
        crowd.send([request] * 64)
        eventually(lambda: crowd.answers() == [200] * 64, "the answers")
        with socket.create_connection(("127.0.0.1", port), 0.5) as waiting:
            waiting.sendall(request)
            with pytest.raises(TimeoutError):
                waiting.recv(12)
            crowd.clients[0].close()
            waiting.settimeout(30)
            assert waiting.recv(12)[9:] == b"200"


def test_the_lines_and_interim_heads_of_a_response(capped, listener):
    gateway = capped(route(address(listener)))

    def relayed(response):
        with connect(gateway) as client:
            client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
            with listener.accept()[0] as served:
                served.recv(9999)
                served.sendall(response + b"Connection: close\r\n\r\n")
                return re.findall(rb"HTTP/1.1 (\d+)", client.makefile("rb").read())

    final, interim = b"HTTP/1.1 204 No Content\r\n", b"HTTP/1.1 102 Processing\r\n\r\n"
    assert edge(256, lambda n: relayed(final + b"X: a\r\n" * (n - 1))) == ([b"204"], [b"502"])
    assert edge(256, lambda n: relayed(interim * n + final)) == ([b"102"] * 256 + [b"204"],) * 2


@pytest.mark.parametrize("count", [256, 257])
def test_idle_upstream_connections(capped, listener, count):
    gateway = capped(ONE_THREAD + route(address(listener)))
    with Crowd(gateway.port) as crowd:
        crowd.send([GET])
        served = [crowd.enter_context(listener.accept()[0])]
        # An answer that overtakes a much older request shows that the upstream serves several.
        time.sleep(0.3)
        crowd.send([GET] * (count - 1))
        served += [crowd.enter_context(listener.accept()[0]) for _ in range(count - 1)]
        for connection in reversed(served):
            connection.recv(9999)
            connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
            eventually(crowd.answers, "the first answer")
        eventually(lambda: len(gateway.log()) == count, "the requests to end")
        eventually(lambda: len(readable(served)) == count - 256, "the oldest to be closed")


def uploads(count, size, headers=()):
    """Each lacks the chunk that ends it, so the gateway must keep it."""
    whole = message("POST", "/", [("Host", "a"), *headers], bytes(size), chunked=True)
    return [whole.removesuffix(b"0\r\n\r\n")] * count


@pytest.mark.parametrize(
    "headers, share", [([("Authorization", f"Bearer {SECRET}")], 64), ([], 32)]
)
def test_held_bodies_in_memory(capped, upstream, headers, share):
    server = ONE_THREAD + "max_spool = 1\nbody_timeout = '5m'"
    gateway = capped(
        server + SOURCES + upstream.route("ci", "anonymous", options="max_body = '1MiB'")
    )
    with Crowd(gateway.port) as crowd:
        crowd.send(uploads(share * MIB // (256 << 10), 256 << 10, headers))
        assert call(gateway, method="GET") == 200 and crowd.answers() == []
        crowd.send(uploads(1, 2, headers))
        assert eventually(crowd.answers, "a refusal") == [503]


def test_the_files_of_strangers(capped, upstream):
    server = ONE_THREAD + "body_timeout = '5m'"
    gateway = capped(server + upstream.route("anonymous", options="max_body = '1MiB'"))
    with Crowd(gateway.port) as crowd:
        # These fill the memory, so that each later one needs a file.
        crowd.send(uploads(128, 256 << 10))
        crowd.send(uploads(1024, 1))
        assert call(gateway, method="GET") == 200 and crowd.answers() == []
        crowd.send(uploads(1, 1))
        assert eventually(crowd.answers, "a refusal") == [503]


def test_a_field_of_the_log(capped, upstream):
    gateway = capped(upstream.route("anonymous"))

    def logged(length):
        gateway.verdict(requests.get(gateway.url + "/".ljust(length, "a")))
        return len(gateway.entry["path"])

    assert edge(2048, logged) == (2048, 2048)


@pytest.mark.slow
@pytest.mark.parametrize("backlog, is_whole", [(7.8 * MIB, True), (8.2 * MIB, False)])
def test_the_backlog_of_the_log(capped, tmp_path, backlog, is_whole):
    os.mkfifo(tmp_path / "log")
    pipe = os.open(tmp_path / "log", os.O_RDWR)
    room = fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 4096)
    gateway = capped(
        "[server]\naccess_log = 'log'\n[[route]]\npath = '/'\nauth = 'anonymous'\nrespond = {}"
    )
    with Connection(gateway.port) as client, open(pipe, "rb") as log:

        def ask(count):
            for _ in range(count):
                client.send(message("GET", "/" + "a" * 2000, [("Host", "a")]))
                assert client.receive().status == 200

        def lost():
            return sum(map(int, re.findall(r"lost (\d+) lines", gateway.messages())))

        def unread():
            return struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0]

        ask(1)
        count = int(backlog / len(log.readline()))
        # These fill the pipe, which stops the writer.
        ask(4)
        eventually(lambda: unread() > room / 2, "the writer")
        ask(count)
        lines = []

        def read():
            while (line := log.readline()) != b"end\n":
                lines.append(line)

        (reader := threading.Thread(target=read, daemon=True)).start()
        try:
            eventually(lambda: len(lines) + lost() == 4 + count, "each line or its count")
        finally:
            os.write(pipe, b"end\n")
        reader.join(30)
        assert (lost() == 0) == is_whole
