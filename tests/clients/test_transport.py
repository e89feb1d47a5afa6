"""What real clients and servers do with TLS and HTTP/2, and a restart beside a draining gateway."""

import http.server
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from harness import cli, eventually, free_port, run, server
from test_fleet import SECRET, signed, status

# At /pause it stops reading for a second, and at /stall for good.
GRPC_SERVER = """
require('http2').createServer().on('stream', (stream, head) => {
  let count = 0;
  const send = () => count-- ? stream.write(Buffer.alloc(5), send) : stream.end();
  stream.on('error', () => {}).on('end', () => {
    stream.respond({ ':status': 200 });
    count /= 5;
    send();
  });
  const pause = { '/pause': 1000, '/stall': 1e9 }[head[':path']];
  setTimeout(() => stream.on('data', (data) => count += data.length), pause);
}).listen(process.argv[1], '127.0.0.1');
"""
GRPC_CLIENT = """
const [url, stalled, messages] = process.argv.slice(1);
const session = require('http2').connect(url, { maxSessionMemory: 200 });
const open = (path) =>
  session.request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc' });
for (let n = 0; n < stalled; n++) open('/stall').end(Buffer.alloc(1e6));
setTimeout(() => {
  const call = open('/pause');
  let left = messages, count = 0;
  const send = () => left-- ? call.write(Buffer.alloc(5), send) : call.end();
  call.on('response', () => setTimeout(() => call.on('data', (d) => count += d.length), 1000));
  call.on('end', () => { console.log(count / 5); process.exit(); });
  send();
}, stalled * 50);
"""


def route(upstream, options=""):
    return f"[[route]]\npath = '/'\nauth = 'anonymous'\nupstream = {upstream!r}\n{options}\n"


@pytest.mark.parametrize("stalled, messages", [(0, 30_000), (20, 1)])
def test_grpc_with_tiny_messages_or_beside_stalled_uploads(stalled, messages, start):
    with server(port := free_port(), "node", "-e", GRPC_SERVER, port):
        gateway = start(route(f"http://127.0.0.1:{port}"))
        echoed = run("node", "-e", GRPC_CLIENT, gateway.url, stalled, messages).stdout
    assert int(echoed) == messages


@pytest.fixture
def secure(tmp_path):
    """Starts Python's server over TLS: HTTP/1.0, with no length and no close_notify."""
    cli(tmp_path, "keygen", "certificate", "localhost")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "localhost.pem", tmp_path / "localhost.key")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"hello")

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as origin:
        origin.socket = context.wrap_socket(origin.socket, server_side=True)
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        yield f"https://127.0.0.1:{origin.server_port}"
        origin.shutdown()


def test_http_1_0_over_tls_on_both_sides(secure, start, tmp_path):
    tls = "tls = { cert = 'localhost.pem', key = 'localhost.key' }\n"
    gateway = start(tls + route(secure, "upstream_tls.ca = 'localhost.pem'"))
    for version in ("--http1.0", "--http1.1", "--http2"):
        fetched = run("curl", version, "--cacert", tmp_path / "localhost.pem", gateway.url)
        assert fetched.stdout == b"hello"


def test_an_upstream_that_was_down_for_a_moment_outranks_an_unhealthy_one(start, tmp_path):
    (tmp_path / "sick").mkdir()
    (tmp_path / "health").write_text("well")
    sick, well = ports = free_port(), free_port()

    def files(port, folder):
        return server(port, "python3", "-m", "http.server", "-b", "127.0.0.1", port, cwd=folder)

    check = "health_check = { path = '/health', interval = '1h' }"
    with files(sick, tmp_path / "sick"):
        with files(well, tmp_path):
            gateway = start(route([f"http://127.0.0.1:{port}" for port in ports], check))
            eventually(lambda: "unhealthy" in gateway.messages(), "the check")
            assert requests.get(f"{gateway.url}/health").ok
        assert requests.get(f"{gateway.url}/health").status_code == 404
        with files(well, tmp_path):
            assert requests.get(f"{gateway.url}/health").ok


def test_a_new_gateway_waits_for_the_nonces_of_one_that_drains(start, upstream, tmp_path):
    source = f"[auth.a]\nscheme = 'hawk'\nkeys.alice = '{SECRET}'" + upstream.route("a")
    old, headers = start(source), signed(body=b"ab")
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    with (
        socket.create_connection(("127.0.0.1", int(old.url.split(":")[2]))) as client,
        ThreadPoolExecutor() as pool,
    ):
        head = f"POST / HTTP/1.1\r\n{lines}Content-Length: 2\r\nExpect: 100-continue\r\n\r\n"
        client.sendall(head.encode())
        assert b" 100 " in client.recv(99)
        old.process.terminate()
        new = pool.submit(start, f"[server]\ndata_dir = '../data'\n{source}", tmp_path / "new")
        messages = tmp_path / "new/stderr"
        eventually(lambda: messages.exists() and "waiting" in messages.read_text(), "the wait")
        client.sendall(b"ab")
        assert b" 200 " in client.recv(99)
        assert status(new.result(), headers, body=b"ab") == 401
