"""The traffic and the disturbances of a soak."""

import contextlib
import http.client
import os
import random
import signal
import socket
import ssl
import struct
import time
from collections.abc import Callable
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

import servers
from credentials import BEARER, link, token
from load import h2load
from rig import MIB
from soak_client import Client, counts, faults, note, vouch
from soak_peers import EVENTS, Witness
from soak_signers import bot, dpop, signed_body
from soak_site import RELAYED, Site
from soak_usage import PERIODS

# Its nonces last 14 hours whatever is configured, so it gets only a few requests.
RARE = "exchange-keyczar"


def payload() -> bytes:
    return os.urandom(random.choice([16, 16, 1000, 1000, 100_000]))


def opaque_token() -> str:
    return f"Bearer good-{os.urandom(12).hex()}"


class Jobs:
    def __init__(self, site: Site, seconds: int) -> None:
        self.site, self.gateway = site, site.gateway
        self.started, self.period = time.monotonic(), seconds / PERIODS
        self.expect = Client(site.gateway.port).expect
        self.tls = ssl.create_default_context(cafile="certificate.pem")
        self.tls.check_hostname = False
        self.tls.load_cert_chain("machine.pem", "machine.key")

    def schedule(self) -> list[tuple[Callable[[], None], float]]:
        """Each job, with the least seconds from one of its starts to the next."""
        return [
            (self.relayed_schemes, 0.08),
            (self.other_schemes, 0.3),
            (self.tampering, 0.3),
            (self.certificates, 0.5),
            *[(self.sessions, 1), (self.websockets, 1), (self.events, 1)] * 3,
            *[(self.uploads, 4), (self.bad_clients, 3)] * 3,
            (self.failing_upstreams, 0.2),
            (self.restarts, 1),
            (self.volume, 1),
            (self.reloads, 1),
        ]

    def passes(self, case: str, path: str, headers: dict[str, str]) -> http.client.HTTPMessage:
        body = payload()
        return self.expect(case, {204}, path, headers | vouch(body), body)

    def relayed_schemes(self) -> None:
        name = random.choices(list(RELAYED), [0.1 if one == RARE else 1 for one in RELAYED])[0]
        self.passes(name, f"/signed/{name}", {})
        self.expect(f"{name}, forged", {401}, f"/forged/{name}", {}, payload())

    def other_schemes(self) -> None:
        self.passes("introspection", "/opaque", {"Authorization": opaque_token()})
        unknown = {"Authorization": f"Bearer {os.urandom(12).hex()}"}
        self.expect("introspection, forged", {401}, "/opaque", unknown, b"")
        for case, path, headers in [
            ("DPoP", "/bound", dpop(self.site.issuer, "/bound")),
            ("Web Bot Auth", "/bots", bot()),
        ]:
            self.passes(case, path, headers)
            self.expect(f"{case}, replayed", {401}, path, headers, b"")

    def tampering(self) -> None:
        body = payload()
        headers = signed_body("/witness", body)
        self.expect("a changed body", {401}, "/witness", headers, body + b"!")
        self.expect("a changed path", {401}, "/witness/a", headers, body)
        self.expect("a signed body", {204}, "/witness", headers, body)
        self.expect("a replay", {401}, "/witness", headers, body)
        self.expect("no credential", {401}, "/witness", {"X-Auth-Subject": "alice"}, b"")
        self.expect("a dot segment", {400}, "/open/../witness", {}, b"")
        self.expect("a signed URL", {200}, link(), {})

    def certificates(self) -> None:
        port, body = self.site.tls_port, payload()
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=60, context=self.tls)
        with contextlib.closing(connection):
            connection.request("POST", "/machines", body, vouch(body))
            note("a client certificate", connection.getresponse().status, {204})

    def sessions(self) -> None:
        """A person signs in, stays until a refresh is due, and signs out."""
        jar: dict[str, str] = {}

        def browser() -> dict[str, str]:
            cookies = "; ".join(f"{name}={value}" for name, value in jar.items() if value)
            return {"Cookie": cookies, "Sec-Fetch-Site": "same-origin"}

        def keep(headers: http.client.HTTPMessage) -> http.client.HTTPMessage:
            for cookie in headers.get_all("Set-Cookie", []):
                name, _, jar[name] = cookie.partition(";")[0].partition("=")
            return headers

        redirects = {302, 303}
        sent_to = keep(self.expect("a sign-in", redirects, "/oauth2/sign_in", {}))["Location"]
        asked = parse_qs(urlsplit(sent_to).query)
        answer = urlencode({"state": asked["state"][0], "code": asked["nonce"][0]})
        keep(self.expect("a callback", redirects, f"/oauth2/callback?{answer}", browser()))
        for _ in range(4):
            keep(self.passes("a session", "/people", browser()))
            time.sleep(1)
        self.expect("a sign-out", {200}, "/oauth2/sign_out", browser())
        self.expect("a session, signed out", {401}, "/people", browser(), b"")

    def websockets(self) -> None:
        """With an opaque token, which each reload asks the issuer about again."""
        head = f"GET /opaque HTTP/1.1\r\nHost: gateway\r\nAuthorization: {opaque_token()}\r\n"
        head += "Connection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
        head += f"Sec-WebSocket-Key: {'A' * 22}==\r\n\r\n"
        with self.connect() as client, client.makefile("rb") as reader:
            client.sendall(head.encode())
            note("a WebSocket", int(reader.readline()[9:12]), {101})
            http.client.parse_headers(reader)
            for _ in range(random.randrange(60)):
                # A binary frame of 4,096 bytes, after its mask.
                client.sendall(frame := b"\x82\xfe\x10\x00" + os.urandom(4 + 4096))
                if reader.read(len(frame)) != frame:
                    faults.append("a WebSocket lost a frame")
                time.sleep(0.2)

    def events(self) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", self.gateway.port, timeout=60)
        with contextlib.closing(connection):
            connection.request("GET", "/witness", headers={"Authorization": token()})
            response = connection.getresponse()
            note("a stream of events", response.status, {200})
            # About half of the clients leave before the end.
            wanted = min(random.randrange(2 * EVENTS), EVENTS)
            expected = b"".join(b"data: %d\n\n" % number for number in range(wanted))
            if response.read(len(expected)) != expected:
                faults.append("a stream lost an event")

    def uploads(self) -> None:
        body = os.urandom(16) + bytes(3 * MIB - 16)
        self.expect("a large body", {204, 503}, "/witness", signed_body("/witness", body), body)

    def failing_upstreams(self) -> None:
        body = os.urandom(16)
        headers = signed_body("/flaky", body)
        self.expect("an upstream that hangs up", {204, 502}, "/flaky", headers, body)
        self.expect("an upstream that restarts", {200, 502}, "/open", {})

    def restarts(self) -> None:
        with servers.upstream(self.site.flaky_port) as flaky:
            time.sleep(5)
            flaky.process.kill()
        Witness.is_restarting = True
        time.sleep(0.5)
        Witness.is_restarting = False

    def bad_clients(self) -> None:
        credential = signed_body("/witness", b"never sent")["Authorization"]
        upload = f"POST /witness HTTP/1.1\r\nHost: gateway\r\nAuthorization: {credential}\r\n"
        upload += f"X-Case: half a body\r\nContent-Length: {5 * MIB}\r\n\r\n"
        download = f"GET /large HTTP/1.1\r\nHost: gateway\r\n{BEARER}\r\n\r\n" * 20
        sent = random.choice([b"GET / HT", upload.encode() + bytes(4 * MIB), download.encode()])
        with self.connect() as client:
            client.sendall(sent)
            if stalls := random.random() < 0.1:
                time.sleep(6)
                with contextlib.suppress(ConnectionResetError):
                    while client.recv(MIB) and not sent.startswith(b"GET /large"):
                        pass
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        counts["a slow client" if stalls else "a vanishing client"] += 1

    def volume(self) -> None:
        pace = ["-c4", "-m16", "--rps=100", "-n2000", "-H", f"Authorization: {token()}"]
        counts["HTTP/2 over TLS: 200"] += h2load(*pace, f"https://127.0.0.1:{self.site.tls_port}/")
        counts["HTTP/1.1: 200"] += h2load("--h1", *pace, "-m1", self.gateway.url())

    def reloads(self) -> None:
        """A reload empties the caches, so the second half of each sixth has none."""
        os.truncate(f"{self.gateway.port}.log", 0)
        if (time.monotonic() - self.started) % self.period > self.period / 2:
            return
        path = Path(f"{self.gateway.port}.toml")
        start = path.read_text().split("[auth.changing]")[0]
        changed = f"{start}[auth.changing]\nscheme = 'bearer'\ntokens.a = '{os.urandom(16).hex()}'"
        Path("next.toml").write_text(changed)
        Path("next.toml").replace(path)
        self.gateway.process.send_signal(signal.SIGHUP)

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.gateway.port), 60)
