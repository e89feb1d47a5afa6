"""Seeds for the `http2`, `upstream` and `proxy` targets."""

import struct
from collections.abc import Sequence
from pathlib import Path

import hpack
from corpus import SECRET, seed

RELAY = f"""
    server = {{ threads = 1, access_log = "/dev/null", max_header_size = "1KiB", max_streams = 4 }}
    listen.address = "127.0.0.1:0"
    auth.a = {{ scheme = "bearer", tokens.a = "{SECRET}" }}
    route = [
        {{ path = "/", auth = "anonymous", upstream = "unix:SOCKET", cors.origins = "*", set_response_headers.X-A = "b", strip_response_headers = "X-B" }},
        {{ path = "/admin", auth = "a", upstream = "unix:SOCKET" }},
        {{ path = "/app", auth = "anonymous", upstream = "unix:SOCKET:/base", strip_prefix = true }},
        {{ path = "/link", auth = "anonymous", upstream = "unix:SOCKET", sign_as = {{ scheme = "bearer", secret = "{SECRET}" }} }},
        {{ path = "/h2", auth = "anonymous", upstream = "unix:SOCKET", strip_prefix = true, upstream_protocol = "http2", upstream_max_streams = 1 }},
    ]
"""
BALANCED = f"""
    server = {{ threads = 1, access_log = "/dev/null", trusted_proxies = "127.0.0.1" }}
    listen = {{ address = "127.0.0.1:0", proxy_protocol = true }}
    auth.a = {{ scheme = "bearer", tokens.a = "{SECRET}" }}
    route = {{ path = "/", auth = "a", upstream = "unix:nowhere" }}
"""
# From RFC 9113, section 6.
DATA, HEADERS, PRIORITY, RESET, SETTINGS, _, PING, GOAWAY, WINDOW, CONTINUATION = range(10)
END_STREAM, END_HEADERS, PADDED, HAS_PRIORITY = 1, 4, 8, 32


def write() -> None:
    Path("relay.toml").write_text(RELAY)
    Path("balanced.toml").write_text(BALANCED)
    http2_requests()
    responses()
    proxy_headers()


def frame(kind: int, flags: int = 0, stream: int = 0, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def fields(
    path: bytes, method: bytes = b"GET", more: Sequence[tuple[bytes, bytes]] = ()
) -> list[tuple[bytes, bytes]]:
    start = [(b":method", method), (b":scheme", b"http"), (b":authority", b"public")]
    return [*start, (b":path", path), *more]


def http2_requests() -> None:
    start = frame(SETTINGS, payload=struct.pack(">HI", 4, 1000)) + frame(SETTINGS, 1)
    whole = END_STREAM | END_HEADERS
    paths = [b"/app/a?b", b'/a?q={"b"}', b"/a#b", b"/\xff a", b"/\xc2\x800", b"/admin/<", b"a<"]
    more = [(b"cookie", b"a=b"), (b"cookie", b"c=d"), (b"x-auth-subject", b"a")]
    for huffman in (False, True):
        for path in [*paths, b"/<" + b"a" * 300]:
            # The second request names its path and headers by their places in the dynamic table.
            encoder = hpack.Encoder()
            blocks = [encoder.encode(fields(path, more=more), huffman) for _ in range(2)]
            again = frame(HEADERS, whole, 3, blocks[1])
            seed("http2", start + frame(HEADERS, whole, 1, blocks[0]) + again)
    block = hpack.Encoder().encode(fields(b"/a<b", b"POST", [(b"expect", b"100-continue")]))
    sized = hpack.Encoder().encode(fields(b"/a", b"PUT", [(b"content-length", b"1")]))
    head, body = frame(HEADERS, END_HEADERS, 1, block), frame(DATA, END_STREAM, 1, b"a")
    padded = b"\2" + bytes(5) + block[:9] + bytes(2)
    named = b"\x3f\x10\x82\x86\x01\x01a\x10\x05:path\x03/a<"
    large = hpack.Encoder().encode(fields(b"/", more=[(b"a", b"b" * 200)] * 6))
    for frames in [
        frame(HEADERS, PADDED | HAS_PRIORITY, 1, padded)
        + frame(CONTINUATION, END_HEADERS, 1, block[9:])
        + body,
        head + frame(DATA, PADDED, 1, b"\1a\0") + frame(HEADERS, whole, 1, b"\0\1a\1b"),
        head
        + frame(RESET, 0, 1, bytes(4))
        + frame(PING, 0, 0, bytes(8))
        + frame(GOAWAY, 0, 0, bytes(8)),
        frame(HEADERS, END_HEADERS, 1, sized) + frame(WINDOW, 0, 1, b"\0\0\1\0") + body,
        frame(PRIORITY, 0, 1, bytes(5)) + frame(HEADERS, whole, 1, named),
        frame(HEADERS, whole, 1, large),
        frame(HEADERS, 0, 1, block) + frame(CONTINUATION, 0, 1) * 255,
        b"".join(frame(HEADERS, whole, stream, named) for stream in range(1, 25, 2)),
    ]:
        seed("http2", start + frames)


def responses() -> None:
    empty = "Content-Length: 0\n\n"
    moved = ["/base/a?b", "/app/a", "/base//a", "http://localhost/base/a", "//public:80/base#a"]
    texts = [
        *(f"HTTP/1.1 302 Found\nLocation: {url}\n{empty}" for url in moved),
        f"HTTP/1.1 200 OK\nRefresh: 5; url='/base/a'\nContent-Location: https://[::1]:1/\n{empty}",
        f"HTTP/1.1 200 OK\nSet-Cookie: a=b; Path=/base/a; Secure\nSet-Cookie: c=d;path = /\nSet-Cookie: __Host-e=f; Path=/base/\n{empty}",
        "HTTP/1.1 103 Hints\nLink: </a>\nX-B: 1\n\nHTTP/1.1 200 OK\nContent-Length: 2, 2\n\nab",
        "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\nContent-Length: 1\n\n1;a=b\na\nA\n0123456789\n0\nT: 1\n\n",
        "HTTP/1.0 404\nConnection: keep-alive, x-c\nX-C: 1\nX-D : 1\n 2\nKeep-Alive: timeout=5\n\nab",
        "HTTP/1.1 304 \nContent-Length: 5\nVary: a\nAccess-Control-Allow-Origin: b\nDate: a\n\n",
        "HTTP/1.1 101 Switching\nConnection: upgrade\nUpgrade: websocket\n\na",
        f"HTTP/1.1 401 No\nWWW-Authenticate: Bearer\nX-Echo: {SECRET}\nConnection: close\n\na",
    ]
    for kind in range(5):
        seed("upstream", *(chr(kind) + text.replace("\n", "\r\n") for text in texts))
    encoder = hpack.Encoder()
    hints = encoder.encode([(":status", "103"), ("link", "</a>")])
    head = encoder.encode([(":status", "302"), ("location", "/a"), ("set-cookie", "a=b; Path=/c")])
    start = b"\5" + frame(SETTINGS) + frame(SETTINGS, 1)
    start += frame(HEADERS, END_HEADERS, 1, hints) + frame(HEADERS, END_HEADERS, 1, head)
    for end in [
        frame(DATA, END_STREAM, 1, b"a"),
        frame(DATA, 0, 1, b"a") + frame(HEADERS, END_STREAM | END_HEADERS, 1, b"\0\1a\1b"),
        frame(RESET, 0, 1, b"\0\0\0\7") + frame(GOAWAY, 0, 0, bytes(8)),
    ]:
        seed("upstream", start + end)


def proxy_headers() -> None:
    lines = ["TCP4 192.0.2.1 192.0.2.2 1 2", "TCP6 ::ffff:192.0.2.1 2001:db8::1 1 2", "UNKNOWN a"]
    headers = [f"PROXY {line}\r\n".encode() for line in lines]
    tls = b"\x20\0\x0b\1\0\0\0\0" + b"\x21\0\3TLS" + b"\1\0\2h2" + b"\4\0\1\0"
    for kind, size in [(b"\x21\x11", 12), (b"\x21\x21", 36), (b"\x21\x31", 216), (b"\x20\0", 0)]:
        for rest in (bytes(range(size)), bytes(range(size)) + tls):
            headers.append(b"\r\n\r\n\0\r\nQUIT\n" + kind + len(rest).to_bytes(2) + rest)
    seed("proxy", *(header + b"GET / HTTP/1.1\r\nHost: a\r\n\r\n" for header in headers))
