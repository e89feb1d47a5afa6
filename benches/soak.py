"""Usage: soak.py SECONDS. Mixed traffic through reloads and failures; exits 1 on any fault."""

import base64
import collections
import contextlib
import hashlib
import http.client
import http.server
import os
import random
import signal
import socket
import statistics
import struct
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import servers
from credentials import BEARER, HAWK, hawk, link, token
from load import Load
from rig import MIB, Server, free_port

SETTINGS = 'max_spool = "6MiB"\nheader_timeout = 2\nbody_timeout = 2'
counts = collections.Counter[str]()
faults: list[str] = []


class Witness(http.server.BaseHTTPRequestHandler):
    """The upstream. It notes a fault when it gets what should have been refused."""

    protocol_version, wbufsize = "HTTP/1.1", -1
    seen: set[str] = set()
    is_restarting = False

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        # Each case that should pass names its body.
        if self.headers["X-Case"] != hashlib.sha256(body).hexdigest():
            faults.append(f"the upstream got {self.headers['X-Case']}")
        if (credential := self.headers["Authorization"]) in self.seen:
            faults.append("the upstream got a request twice")
        self.seen.add(credential)
        if self.is_restarting and self.path == "/flaky":
            self.close_connection = True
            return
        self.send_response(204)
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


class Soak:
    def __init__(self, gateway: Server, flaky_port: int) -> None:
        self.gateway, self.flaky_port = gateway, flaky_port
        self.local = threading.local()
        self.samples: list[tuple[float, int]] = []

    def expect(
        self,
        case: str,
        allowed: set[int],
        path: str,
        headers: dict[str, str],
        body: bytes | None = b"",
    ) -> int:
        if not hasattr(self.local, "connection"):
            self.local.connection = http.client.HTTPConnection(
                "127.0.0.1", self.gateway.port, timeout=30
            )
        method = "GET" if body is None else "POST"
        self.local.connection.request(
            method, path, body, {"Host": "gateway", "X-Case": case} | headers
        )
        response = self.local.connection.getresponse()
        response.read()
        counts[f"{case}: {response.status}"] += 1
        if response.status not in allowed:
            faults.append(f"{case} got {response.status}")
        return int(response.status)

    def valid_and_invalid(self) -> None:
        body = os.urandom(random.choice([1, 1000, 100_000]))
        headers = signed("/witness", body)
        self.expect("a changed body", {401}, "/witness", headers, body + b"!")
        self.expect("a changed path", {401}, "/witness/a", headers, body)
        self.expect("a signed body", {204}, "/witness", headers, body)
        self.expect("a replay", {401}, "/witness", headers, body)
        self.expect("a forged token", {401}, "/witness", {"Authorization": token()[:-9] + "A" * 9})
        self.expect("no credential", {401}, "/witness", {"X-Auth-Subject": "alice"})
        self.expect("a dot segment", {400}, "/open/../witness", {})
        self.expect("a signed URL", {200}, link(), {}, None)

    def uploads(self) -> None:
        body = os.urandom(3 * MIB)
        self.expect("a large body", {204, 503}, "/witness", signed("/witness", body), body)
        time.sleep(0.05)

    def failing_upstreams(self) -> None:
        self.expect("an upstream that hangs up", {204, 502}, "/flaky", signed("/flaky", b"a"), b"a")
        self.expect("an upstream that restarts", {200, 502}, "/open", {}, None)
        time.sleep(0.01)

    def restarts(self) -> None:
        with servers.upstream(self.flaky_port) as flaky:
            time.sleep(5)
            flaky.process.kill()
        Witness.is_restarting = True
        time.sleep(0.5)
        Witness.is_restarting = False

    def bad_clients(self) -> None:
        credential = signed("/witness", bytes(5 * MIB))["Authorization"]
        upload = f"POST /witness HTTP/1.1\r\nHost: gateway\r\nAuthorization: {credential}\r\n"
        upload += f"X-Case: half a body\r\nContent-Length: {5 * MIB}\r\n\r\n"
        download = f"GET /large HTTP/1.1\r\nHost: gateway\r\n{BEARER}\r\n\r\n" * 20
        sent = random.choice([b"GET / HT", upload.encode() + bytes(4 * MIB), download.encode()])
        with socket.create_connection(("127.0.0.1", self.gateway.port), 30) as client:
            client.sendall(sent)
            if stalls := random.random() < 0.1:
                time.sleep(2.5)
                with contextlib.suppress(ConnectionResetError):
                    while client.recv(MIB):
                        if sent.startswith(b"GET /large"):
                            break
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        counts["a slow client" if stalls else "a vanishing client"] += 1
        time.sleep(0.05)

    def volume(self) -> None:
        counts["a token, from wrk: 200"] += Load(
            self.gateway, [f"Authorization: {token()}"]
        ).prepare(5)()

    def reloads(self) -> None:
        path = Path(f"{self.gateway.port}.toml")
        start = path.read_text().split("[auth.changing]")[0]
        path.write_text(
            f"{start}[auth.changing]\nscheme = 'bearer'\ntokens.a = '{os.urandom(16).hex()}'"
        )
        self.gateway.process.send_signal(signal.SIGHUP)
        descriptors = len(os.listdir(f"/proc/{self.gateway.process.pid}/fd"))
        self.samples.append((self.gateway.memory(), descriptors))
        os.truncate(f"{self.gateway.port}.log", 0)
        time.sleep(1)

    def run(self, seconds: int) -> None:
        deadline = time.monotonic() + seconds

        def repeat(job: Callable[[], None]) -> None:
            try:
                while time.monotonic() < deadline and not faults:
                    job()
            except (OSError, http.client.HTTPException, SystemExit) as error:
                faults.append(f"{job.__name__}: {error!r}")

        jobs = [self.valid_and_invalid, self.uploads, self.bad_clients] * 3
        jobs += [self.failing_upstreams, self.restarts, self.volume, self.reloads]
        threads = [threading.Thread(target=repeat, args=[job]) for job in jobs]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()

    def judge(self) -> None:
        messages = Path(f"{self.gateway.port}.err").read_text()
        counts["a reload"] = messages.count("reloaded")
        if "panicked" in messages or "ERROR" in messages:
            faults.append(messages[-2000:])
        for case in ("a large body: 503", "an upstream that restarts: 502", "a slow client"):
            if not counts[case]:
                faults.append(f"never saw {case}")
        # The first fifth fills the nonce store.
        fifth = max(len(self.samples) // 5, 1)
        for name, series in zip(
            ("MiB", "descriptors"), zip(*self.samples, strict=True), strict=True
        ):
            early, late = (
                statistics.median(series[fifth : 2 * fifth] or series),
                statistics.median(series[-fifth:]),
            )
            print(f"{name}: {early:.0f} early, {late:.0f} late, {max(series):.0f} at most")
            if late > 1.2 * early:
                faults.append(f"the {name} grew")


def signed(path: str, body: bytes) -> dict[str, str]:
    digest = base64.b64encode(hashlib.sha256(b"hawk.1.payload\n\n%s\n" % body).digest()).decode()
    return {"Authorization": hawk(path, "POST", digest), "X-Case": hashlib.sha256(body).hexdigest()}


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        servers.upstream() as origin,
        http.server.ThreadingHTTPServer(("127.0.0.1", 0), Witness) as witness,
    ):
        threading.Thread(target=witness.serve_forever, daemon=True).start()
        flaky_port = free_port()
        routes = "".join(
            f"[[route]]\npath = '{path}'\nauth = {sources}\nupstream = 'http://127.0.0.1:{port}'\n"
            for path, sources, port in [
                ("/", ["app", "bearer", "link"], origin.port),
                ("/witness", ["hawk", "app"], witness.server_port),
                ("/flaky", ["hawk"], witness.server_port),
                ("/open", ["anonymous"], flaky_port),
            ]
        )
        with servers.countersign(HAWK + routes, log=True, alone=True, server=SETTINGS) as gateway:
            soak = Soak(gateway, flaky_port)
            soak.run(int(sys.argv[1]))
            soak.judge()
    for case, count in sorted(counts.items()):
        print(f"{count:>12,} {case}")
    if faults:
        raise SystemExit("\n".join(faults[:20]))


if __name__ == "__main__":
    main()
