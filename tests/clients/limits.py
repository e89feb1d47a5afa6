"""What the tests of the limits share."""

import contextlib
import http.server
import os
import re
import resource
import select
import socket
import threading
from pathlib import Path

import mohawk
import requests
from harness import eventually

SECRET = "a-shared-secret-for-tests"
TOKEN = {"Authorization": f"Bearer {SECRET}"}
SOURCES = f"""
    [auth]
    ci = {{ scheme = "bearer", tokens.deploy = "{SECRET}" }}
    hawk = {{ scheme = "hawk", keys.alice = "{SECRET}", max_skew = "10m" }}
    app = {{ scheme = "jwt", algorithms = "HS256", secret = "{SECRET}" }}
    link = {{ scheme = "signed-url", secret = "{SECRET}" }}
    signature = {{ scheme = "http-signature", keys.alice = "{SECRET}" }}
"""
MIB = 1 << 20


def edge(limit, attempt):
    return attempt(limit), attempt(limit + 1)


def call(gateway, path="/", method="POST", headers=TOKEN, **options):
    url = gateway.url + path
    return requests.request(method, url, headers=headers, timeout=100, **options).status_code


def connect(gateway):
    return socket.create_connection(("127.0.0.1", int(gateway.url.split(":")[2])), 30)


def raw(gateway, head):
    with connect(gateway) as client:
        client.sendall(head.encode())
        return int(client.recv(12)[9:])


def hawk(gateway, body=b"", path="/", **options):
    credentials = {"id": "alice", "key": SECRET, "algorithm": "sha256"}
    sender = mohawk.Sender(credentials, gateway.url + path, "POST", body, "", **options)
    return {"Authorization": sender.request_header}


def usage(gateway):
    """Its peak memory in bytes, and its seconds of CPU."""
    process = Path(f"/proc/{gateway.process.pid}")
    peak = int(re.findall(r"VmHWM:\s+(\d+)", (process / "status").read_text())[0]) * 1024
    ticks = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    return peak, sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def route(url, options=""):
    return f"\n[[route]]\npath = '/'\nauth = 'anonymous'\nupstream = '{url}'\n{options}\n"


@contextlib.contextmanager
def answering(answer):
    """Gives the URL of a server. `answer` turns a request's path and body into JSON text."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            body = answer(self.path, sent.decode()).encode()
            with contextlib.suppress(ConnectionError):
                self.wfile.write(
                    b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body) + body
                )

        do_POST = do_GET

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


class Crowd(contextlib.ExitStack):
    """Clients that each hold a connection to one port."""

    def __init__(self, port):
        super().__init__()
        self.port, self.clients = port, []
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def send(self, requests):
        """Returns once the gateway has read them all."""
        for request in requests:
            client = self.enter_context(socket.create_connection(("127.0.0.1", self.port), 60))
            client.sendall(request)
            self.clients.append(client)
        eventually(lambda: not self.has_unread(), "the gateway to read")

    def has_unread(self):
        rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
        # A row has the two addresses, the state, and the lengths of the two queues.
        port = f":{self.port:04X}"
        return any(
            row[1].endswith(port)
            and int(row[4][9:], 16)
            or row[2].endswith(port)
            and int(row[4][:8], 16)
            for row in rows
        )

    def answers(self):
        """The statuses that have arrived."""
        return [int(one.recv(12, socket.MSG_PEEK)[9:]) for one in readable(self.clients)]


def readable(sockets):
    poll = select.poll()
    for one in sockets:
        poll.register(one, select.POLLIN)
    ready = dict(poll.poll(0))
    return [one for one in sockets if one.fileno() in ready]
