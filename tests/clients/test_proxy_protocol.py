"""The PROXY protocol, as HAProxy and curl send it."""

import random
import socket
import time

import pytest
from certificates import authority, issue
from harness import cli, eventually, free_port, run, server
from wire import Connection, ask, message

REQUEST = message("GET", "/", [("Host", "a.test"), ("X-Forwarded-For", "203.0.113.9")])
VERSION_2 = b"\r\n\r\n\0\r\nQUIT\n"


def version_2(command, family, content):
    return VERSION_2 + bytes([command, family]) + len(content).to_bytes(2) + content


def line(client, family="TCP4", own="192.0.2.1"):
    return f"PROXY {family} {client} {own} 4711 80\r\n".encode()


IPV4 = bytes([192, 0, 2, 7, 192, 0, 2, 1, 18, 103, 0, 80])


@pytest.fixture
def relayed(start, upstream):
    def relayed(keys="", trusted="['127.0.0.1', '198.51.100.0/24']"):
        server = f"[server]\ntrusted_proxies = {trusted}"
        return start(f"proxy_protocol = true\n{keys}\n{server}" + upstream.route("anonymous"))

    return relayed


def last(upstream, name="X-Forwarded-For"):
    return upstream.seen[-1][1][name]


@pytest.mark.parametrize(
    "option, tls",
    [
        ("send-proxy", None),
        ("send-proxy", "passed"),
        ("send-proxy-v2 proxy-v2-options crc32c", None),
        ("send-proxy-v2", "passed"),
        ("send-proxy-v2-ssl", "ended"),
    ],
)
def test_haproxy_names_its_client(option, tls, relayed, upstream, tmp_path):
    authority(tmp_path)
    certificate = issue(tmp_path, "server", "localhost")
    (tmp_path / "server.pem.key").write_bytes((tmp_path / "server.key").read_bytes())
    gateway, port = relayed(f"tls = {certificate}" if tls == "passed" else ""), free_port()
    (tmp_path / "haproxy.cfg").write_text(
        f"""listen front
        bind 127.0.0.1:{port} {"ssl crt server.pem" if tls == "ended" else ""}
        server gateway 127.0.0.1:{gateway.port} {option}\n"""
    )
    scheme = "https" if tls else "http"
    with server(port, "haproxy", "-db", "-n", 20, "-f", "haproxy.cfg", cwd=tmp_path):
        for version in ["--http1.1", "--http2" if tls else "--http2-prior-knowledge"]:
            options = ["--interface", "127.0.0.7", "--cacert", "ca.pem", version]
            options += ["-H", "X-Forwarded-For: 203.0.113.9", "--data", "a" * 5000]
            run("curl", "-4sf", *options, f"{scheme}://localhost:{port}/", cwd=tmp_path)
            assert (last(upstream), last(upstream, "X-Forwarded-Proto")) == ("127.0.0.7", scheme)
            assert upstream.seen[-1][2] == b"a" * 5000
    eventually(lambda: len(gateway.log()) == 2, "the log")
    assert {entry["client"] for entry in gateway.log()} == {"127.0.0.7"}


def test_a_header_may_come_in_any_pieces_and_lends_no_trust(relayed, upstream):
    gateway, pieces = relayed(), random.Random(1)
    for header, forwarded_for in [
        (line("192.0.2.7"), "192.0.2.7"),
        (line("2001:db8::7", "TCP6", "::1"), "2001:db8::7"),
        (line("::ffff:192.0.2.7", "TCP6", "::1"), "192.0.2.7"),
        (line("198.51.100.7"), "203.0.113.9, 198.51.100.7"),
        (b"PROXY UNKNOWN\r\n", "127.0.0.1"),
        (b"PROXY UNKNOWN ".ljust(105, b"a") + b"\r\n", "127.0.0.1"),
        (version_2(0x21, 0x11, IPV4), "192.0.2.7"),
        (version_2(0x21, 0x11, IPV4 + b"\xea\x10\x00" + bytes(4096)), "192.0.2.7"),
        (version_2(0x20, 0x11, IPV4), "127.0.0.1"),
        (version_2(0x21, 0x31, bytes(216)), "127.0.0.1"),
    ]:
        sent = header + REQUEST
        for cut in [0, len(header) - 1, len(header), *pieces.sample(range(len(sent)), 3)]:
            with Connection(gateway.port) as connection:
                connection.send(sent[:cut])
                time.sleep(0.005)
                connection.send(sent[cut:])
                assert connection.receive().status == 200
            assert last(upstream) == forwarded_for, header


def test_a_connection_with_no_valid_header_is_refused_and_logged(relayed, upstream):
    gateway = relayed()
    # A health check that only connects is no mistake.
    socket.create_connection(("127.0.0.1", gateway.port)).close()
    headers = [
        b"",
        line("192.0.2.777"),
        b"PROXY-UNKNOWN\r\n",
        b"PROXY UNKNOWN ".ljust(106, b"a") + b"\r\n",
        line("::1"),
        b"PROXY TCP4 " + b"1" * 200,
        version_2(0x31, 0x11, IPV4),
        version_2(0x21, 0x21, IPV4),
    ]
    for header in headers:
        with Connection(gateway.port) as connection:
            connection.send(header + REQUEST)
            assert connection.receive().status == 400
    eventually(lambda: len(gateway.log()) == len(headers), "the log")
    assert all("PROXY protocol header" in entry["detail"] for entry in gateway.log())
    with Connection(gateway.port) as connection:
        connection.send(line("192.0.2.7") + line("192.0.2.8") + REQUEST)
        assert connection.receive().status == 400
    assert not upstream.seen


def test_only_a_trusted_proxy_is_believed(relayed, upstream):
    gateway = relayed(trusted="'127.0.0.2'")
    curl = ["curl", "-s", "-o", "/dev/null", "-w", "%{http_code}", "--haproxy-protocol"]
    assert run(*curl, gateway.url).stdout == b"400"
    assert ask(gateway.port, REQUEST).status == 400
    assert "not in `trusted_proxies`" in eventually(gateway.log, "the log")[0]["detail"]
    assert not upstream.seen
    assert run(*curl, "--interface", "127.0.0.2", gateway.url).stdout == b"200"

    gateway.reload("proxy_protocol = true", "")
    assert run(*curl, "--interface", "127.0.0.2", gateway.url).stdout == b"400"
    assert ask(gateway.port, REQUEST).status == 200


def test_the_key_needs_trusted_proxies(upstream, tmp_path):
    listener = "[[listen]]\naddress = '127.0.0.1:0'\nproxy_protocol = true"
    (tmp_path / "countersign.toml").write_text(listener + upstream.route("anonymous"))
    assert "believes nobody" in cli(tmp_path, "check", check=False).stderr
