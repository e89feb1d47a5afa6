"""What one caller leaves behind on an upstream connection must not reach the next."""

import base64
import contextlib
import http.client
import socketserver
import struct
import threading

import pytest
from harness import free_port, run, server
from wire import Connection, ask, message

HOST = ("Host", "a.test")


class Script(socketserver.StreamRequestHandler):
    def head(self):
        """The next request's headers. The body is left unread."""
        if not self.rfile.readline():
            raise ConnectionAbortedError
        return http.client.parse_headers(self.rfile)

    def answer(self, status, body="", *lines):
        head = [f"HTTP/1.1 {status}", *lines, f"Content-Length: {len(body)}"]
        self.wfile.write("\r\n".join([*head, "", body]).encode())

    def handle(self):
        with contextlib.suppress(ConnectionError):
            self.server.script(self)


def in_front_of(start, port):
    """One thread means one pool of connections."""
    route = f"[[route]]\npath = '/'\nauth = 'anonymous'\nupstream = 'http://127.0.0.1:{port}'"
    return start(f"[server]\nthreads = 1\n{route}")


@pytest.fixture
def scripted(start):
    """Starts a gateway whose upstream runs a function for each connection."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Script) as upstream:
        upstream.daemon_threads = True
        threading.Thread(target=upstream.serve_forever, args=(0.02,), daemon=True).start()

        def scripted(script):
            upstream.script = script
            return in_front_of(start, upstream.server_address[1])

        yield scripted
        upstream.shutdown()


@pytest.mark.parametrize("scheme", ["NTLM", "Negotiate"])
def test_a_connection_that_has_signed_in_serves_nobody_else(scheme, scripted):
    def remembers_its_user(peer):
        while not peer.head().get("Authorization"):
            peer.answer("401 Unauthorized", "", f"WWW-Authenticate: {scheme}")
        if scheme == "NTLM":
            second = struct.pack("<8sI8xI8s8x", b"NTLMSSP", 2, 0x8201, b"12345678")
            challenge = f"WWW-Authenticate: NTLM {base64.b64encode(second).decode()}"
            peer.answer("401 Unauthorized", "", challenge)
            assert peer.head()["Authorization"]
        while True:
            peer.answer("200 OK", "Ada's mail")
            peer.head()

    gateway = scripted(remembers_its_user)
    login = (
        ["--ntlm", "-u", "ada:pw"] if scheme == "NTLM" else ["-H", "Authorization: Negotiate YQ=="]
    )
    assert run("curl", "-s", *login, gateway.url).stdout == b"Ada's mail"
    assert ask(gateway.port, message("GET", "/", [HOST])).status == 401


@pytest.mark.parametrize(
    ("scheme", "status"), [("Negotiate", 401), ("Kerberos", 200), ("CredSSP", 200)]
)
def test_a_connection_serves_nobody_else_after_the_last_token(scheme, status, scripted):
    """An application may refuse one page to a caller whom its server has signed in."""

    def remembers_its_user(peer):
        while not peer.head().get("Authorization"):
            peer.answer("401 Unauthorized", "", f"WWW-Authenticate: {scheme}")
        peer.answer(f"{status} Signed in", "", f"WWW-Authenticate: {scheme} oQcwBaADCgEA")
        while True:
            peer.head()
            peer.answer("200 OK", "Ada's mail")

    gateway = scripted(remembers_its_user)
    login = ("Authorization", f"{scheme} YQ==")
    with Connection(gateway.port) as connection:
        for headers, expected in [([HOST, login], status), ([HOST], 401)]:
            connection.send(message("GET", "/", headers))
            assert connection.receive().status == expected


def call(gateway, name, method="GET", body=None):
    return ask(gateway.port, message(method, "/", [HOST, ("X-Name", name)], body))


@pytest.mark.parametrize(
    "start_line", ["HTTP/1.1 400 Bad Request", "HTTP/1.0 400 Bad Request\r\nContent-Length: 11"]
)
def test_an_error_that_ends_its_connection_without_saying_so_is_withheld(start_line, scripted):
    def quotes_the_body(peer):
        while not (head := peer.head())["Content-Length"]:
            peer.answer("200 OK", head["X-Name"])
        peer.answer("200 OK")
        line = peer.rfile.readline()
        peer.head()
        peer.wfile.write(f"{start_line}\r\n\r\n".encode() + line)

    gateway = scripted(quotes_the_body)
    assert call(gateway, "ada", "POST", b'{"pin":42}\n').status == 200
    assert call(gateway, "bob").body == b"bob"


def test_a_server_that_reads_on_after_its_error_answers_nobody_out_of_turn(scripted):
    def is_slow(peer):
        while not (head := peer.head())["Content-Length"]:
            peer.answer("200 OK", head["X-Name"])
        peer.answer("200 OK")
        peer.rfile.readline()
        waiting = peer.head()
        peer.answer("400 Bad Request")
        while True:
            earlier, waiting = waiting, peer.head()
            peer.answer("200 OK", earlier["X-Name"])

    gateway = scripted(is_slow)
    assert call(gateway, "ada", "POST", b"{}\n").status == 200
    assert call(gateway, "bob").status == 400
    assert call(gateway, "eve").body == b"eve"


@pytest.mark.parametrize("method, body", [("POST", b"{broken"), ("HEAD", None)])
def test_a_close_that_the_gateway_asked_for_is_not_held_against_node(method, body, start):
    script = """require("http").createServer((request, response) => {
      response.statusCode = request.headers["x-name"] === "ada" ? 200 : 400;
      request.resume().on("end", () => response.end());
    }).listen(process.argv[1], "127.0.0.1");"""
    port = free_port()
    with server(port, "node", "-e", script, port):
        gateway = in_front_of(start, port)
        assert call(gateway, "ada", "POST", b"{}").status == 200
        assert call(gateway, "bob", method, body).status == 400
        assert "unread" not in gateway.messages()
