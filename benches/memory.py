"""Resident memory, with the default number of threads unless HAProxy is the peer."""

import base64
import contextlib
import os
import resource
import socket
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import servers
from cpu import JSON
from credentials import HAWK, SECRET, token
from load import together
from rig import BINARY, MIB, Figure, Server, output, ratio


def upload(server: Server, path: str, file: str, scheme: str = "hawk") -> str:
    credential = ["--scheme", scheme, "--id", "alice", "--secret", SECRET]
    body = ["-H", JSON, "--data-binary", f"@{file}"]
    return output(BINARY, "request", *credential, *body, server.url(path))


def idle(origin: Server) -> Iterator[Figure]:
    samples = []
    for _ in range(3):
        with servers.countersign(servers.route(origin), alone=True) as ours:
            output("curl", "--fail", "-H", f"Authorization: {token()}", ours.url())
            time.sleep(1)
            samples.append(ours.memory())
    yield Figure("Idle", samples, "MiB")


def uploads(origin: Server) -> Iterator[Figure]:
    for name, size, route, path in [
        ("20 signed uploads of 50 MiB at once", 50, servers.route(origin, "hawk"), "/sink"),
        (
            "20 exchanged files of 32 MiB at once",
            32,
            servers.service("exchange", "hawk"),
            "/exchange/file/",
        ),
    ]:
        for n in range(20):
            with open(f"upload{n}", "wb") as file:
                file.write(os.urandom(16))
                file.truncate(size * MIB)
        samples = []
        for _ in range(3):
            with servers.countersign(HAWK + route, alone=True) as ours:
                together([partial(upload, ours, path, f"upload{n}") for n in range(20)])
                samples.append(ours.memory("VmHWM"))
        yield Figure(name, samples, "MiB", "peak")


def large_signing(_: Server) -> Iterator[Figure]:
    Path("batch").write_bytes(b'[{"input":"%s"}]' % base64.b64encode(os.urandom(150 * MIB)))
    with servers.countersign(servers.signing(), alone=True) as ours:
        upload(ours, "/signing/sign/data", "batch", "bearer")
        yield Figure("A signing request of 200 MiB", [ours.memory("VmHWM")], "MiB", "peak")


def connections(origin: Server) -> Iterator[Figure]:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    request = f"GET / HTTP/1.1\r\nHost: gateway\r\nAuthorization: {token()}\r\n\r\n".encode()

    def held_by(server: Server) -> float:
        with contextlib.ExitStack() as stack:
            for _ in range(10_000):
                client = stack.enter_context(
                    socket.create_connection(("127.0.0.1", server.port), 10)
                )
                client.sendall(request)
                if not client.recv(4096).startswith(b"HTTP/1.1 200"):
                    raise SystemExit("a request was refused")
            time.sleep(1)
            return server.memory()

    with servers.countersign(servers.route(origin)) as ours, servers.haproxy(origin) as theirs:
        yield ratio(
            "Memory with 10,000 idle connections", [(held_by(ours), held_by(theirs))], "MiB"
        )
