"""Targets with bytes that a URI may not hold, from real clients and a real HPACK encoder."""

import random
import struct

import hpack
import pytest
from harness import eventually, run
from wire import Connection

HEADERS, SETTINGS, GOAWAY, CONTINUATION = 1, 4, 7, 9


@pytest.mark.parametrize("version", ["--http1.1", "--http2-prior-knowledge"])
def test_curl_sends_bare_bytes(version, start, upstream):
    gateway = start(upstream.route("anonymous"))

    def status(target):
        written = ["-o", "/dev/null", "-w", "%{http_code}"]
        command = ["curl", "-gs", version, *written, "--request-target", target, gateway.url]
        return run(*command).stdout

    for target in ['/query?query=up{job="p"}', "/?q=up>0", "/`a`/<b>", "/?name=Mu\udcf1oz"]:
        assert status(target) == b"200", target
        assert upstream.seen.pop()[0].encode("latin-1") == target.encode(errors="surrogateescape")
    assert status("/dav/keep/#1.txt") == b"400"
    assert upstream.seen == []
    eventually(lambda: any(entry["path"] == "/dav/keep/" for entry in gateway.log()), "a log line")


def frame(kind, flags, stream, payload=b""):
    return struct.pack(">I", len(payload))[1:] + struct.pack(">BBI", kind, flags, stream) + payload


def header_frames(dice, stream, block):
    """The block in up to three frames, with or without padding and a priority."""
    cuts = sorted(dice.randrange(len(block)) for _ in range(dice.randrange(3)))
    first, *others = [block[a:b] for a, b in zip([0, *cuts], [*cuts, len(block)], strict=True)]
    flags = 0x01 if others else 0x05
    if dice.random() < 0.3:
        first, flags = bytes(5) + first, flags | 0x20
    if dice.random() < 0.3:
        first, flags = b"\x03" + first + bytes(3), flags | 0x08
    frames = frame(HEADERS, flags, stream, first)
    for number, piece in enumerate(others, 1):
        frames += frame(CONTINUATION, 0x04 * (number == len(others)), stream, piece)
    return frames


def next_status(connection, decoder):
    while True:
        head = connection.reader.read(9)
        assert head and head[3] != GOAWAY
        payload = connection.reader.read(int.from_bytes(head[:3], "big"))
        if head[3] == HEADERS:
            return dict(decoder.decode(payload))[":status"]


def test_paths_survive_the_dynamic_table_and_any_framing(start, upstream):
    gateway, dice = start(upstream.route("anonymous")), random.Random(1)
    encoder, decoder = hpack.Encoder(), hpack.Decoder()
    # Python's server would split its request line at 0x85 and 0xA0.
    anything = [byte for byte in range(0x21, 0x100) if byte not in b"#\x7f\x85\xa0"]
    paths = [b"/x?" + bytes(anything)]
    with Connection(gateway.port) as connection:
        connection.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0))
        for stream in range(1, 600, 2):
            alphabet = dice.choice([anything, b'abc"', b"abc", b"abc#"])
            size = dice.choice([3, 20, 20, 130, 400]) if stream % 97 else 4200
            paths.append(b"/x?" + bytes(dice.choices(alphabet, k=size)))
            path = paths[0] if stream == 1 else dice.choice(paths[-12:])
            kind = dice.choice([hpack.HeaderTuple] * 3 + [hpack.NeverIndexedHeaderTuple])
            fields = [(":method", "HEAD"), (":scheme", "http"), (":authority", "a")]
            fields += [kind(b":path", path), ("x-number", str(stream % 7))]
            frames = header_frames(dice, stream, encoder.encode(fields, dice.random() < 0.7))
            cut = dice.randrange(len(frames))
            connection.send(frames[:cut])
            connection.send(frames[cut:])
            assert next_status(connection, decoder) == ("400" if b"#" in path else "200"), path
            if b"#" not in path:
                seen, headers, _ = upstream.seen.pop()
                assert (seen.encode("latin-1"), headers["x-number"]) == (path, str(stream % 7))
    assert upstream.seen == []


def test_a_path_whose_name_comes_from_the_dynamic_table_is_not_cut(start, upstream):
    gateway, decoder = start(upstream.route("anonymous")), hpack.Decoder()

    def remembered(index, value):
        """A literal that joins the dynamic table, whose newest entry has the index 62."""
        name = bytes([0x40 | index] if index < 63 else [0x7F, index - 63])
        return name + bytes([len(value)]) + value

    get, host, note = b"\x82\x86", b"\x01\x01a", b'/a"#b'
    blocks = [
        (get + host + remembered(4, b"/first") + remembered(58, b"agent"), "200"),
        (get + host + remembered(63, b"/keep/#1.txt"), "400"),
        (get + remembered(1, b"a") + remembered(63, b'/?q="a"'), "200"),
        # The last path again, and a `User-Agent` that only looks like one.
        (get + host + b"\xbe" + remembered(65, note), "200"),
    ]
    with Connection(gateway.port) as connection:
        connection.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0))
        for number, (block, status) in enumerate(blocks):
            connection.send(frame(HEADERS, 0x05, 2 * number + 1, block))
            assert next_status(connection, decoder) == status, block
    assert [path for path, _, _ in upstream.seen] == ["/first", '/?q="a"', '/?q="a"']
    assert upstream.seen[-1][1]["User-Agent"] == note.decode()
