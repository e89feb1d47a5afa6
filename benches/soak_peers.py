"""The servers that the gateway calls during a soak."""

import contextlib
import hashlib
import http.server
import json
import os
import threading
import time
from collections.abc import Iterator
from urllib.parse import parse_qsl

from soak_client import counts, faults
from soak_signers import JWK, access_token

EVENTS = 40


class Peer(http.server.BaseHTTPRequestHandler):
    protocol_version, wbufsize = "HTTP/1.1", -1

    def body(self) -> bytes:
        return self.rfile.read(int(self.headers["Content-Length"]))

    def log_message(self, format: str, *args: object) -> None:
        pass


class Witness(Peer):
    """The upstream. It notes a fault when it gets what should have been refused."""

    seen: set[str] = set()
    is_restarting = False

    def do_POST(self) -> None:
        digest = hashlib.sha256(self.body()).hexdigest()
        if self.headers["X-Case"] != digest:
            faults.append(f"the upstream got {self.headers['X-Case']}")
        if digest in self.seen:
            faults.append("the upstream got a request twice")
        self.seen.add(digest)
        if self.is_restarting and self.path == "/flaky":
            self.close_connection = True
            return
        self.send_response(204)
        self.end_headers()

    def do_GET(self) -> None:
        """Echoes on a WebSocket, or else sends events."""
        self.close_connection = True
        send = self.connection.sendall
        with contextlib.suppress(ConnectionError):
            if self.headers["Upgrade"]:
                send(b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n")
                while data := self.connection.recv(1 << 16):
                    send(data)
                return
            send(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nConnection: close\r\n\r\n")
            for number in range(EVENTS):
                send(b"data: %d\n\n" % number)
                time.sleep(0.2)


class Issuer(Peer):
    """An OpenID provider, a bot's key directory and a collector of traces. An authorization code
    is the nonce of its sign-in, and an opaque token is active if it starts with `good`."""

    def do_GET(self) -> None:
        url = f"http://{self.headers['Host']}"
        endpoints = {f"{name}_endpoint": f"{url}/{name}" for name in ("authorization", "token")}
        discovery = {"issuer": url, "jwks_uri": f"{url}/keys"} | endpoints
        self.answer(discovery if "openid" in self.path else {"keys": [JWK]})

    def do_POST(self) -> None:
        form = dict(parse_qsl(self.body().decode("latin-1")))
        if self.path == "/introspect":
            self.answer({"active": form["token"].startswith("good"), "sub": form["token"]})
        elif self.path == "/token":
            counts["a refresh"] += "refresh_token" in form
            person = form.get("code") or form["refresh_token"].partition(" ")[0]
            url = f"http://{self.headers['Host']}"
            self.answer(
                {
                    "token_type": "Bearer",
                    "access_token": "unused",
                    "id_token": access_token(iss=url, aud="gateway", sub=person, nonce=person),
                    "refresh_token": f"{person} {os.urandom(8).hex()}",
                }
            )
        else:
            self.answer(None)

    def answer(self, document: object) -> None:
        body = b"" if document is None else json.dumps(document).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


class Listener(http.server.ThreadingHTTPServer):
    request_queue_size = 128


@contextlib.contextmanager
def serving(peer: type[Peer]) -> Iterator[str]:
    """Gives the URL."""
    with Listener(("127.0.0.1", 0), peer) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
