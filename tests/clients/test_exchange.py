"""Nodes that exchange real HDF5 files, with a sender that behaves as baltrad's client does."""

import base64
import contextlib
import io
import os
import threading

import h5py
import pytest
import requests
from baltrad import crypto_headers, dex_headers, dsa_key, write_key_set
from Crypto.Hash import SHA256
from Crypto.PublicKey import RSA
from Crypto.Signature import pkcs1_15
from harness import eventually, free_port

KEYS = {
    "radar": dsa_key((2048, 224)),
    "a": dsa_key((2048, 224)),
    "b": RSA.generate(2048),
    "c": dsa_key((1024, 160)),
}
READER = {"Authorization": "Bearer a-token-for-tests"}


def volume(number):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["Conventions"] = "ODIM_H5/V2_2"
        file.create_group("what").attrs["source"] = f"NOD:test{number}"
        file["dataset1/data1/data"] = memoryview(os.urandom(200_000))
    return buffer.getvalue()


def node_config(name, peers, extra=""):
    public = ", ".join(
        f"{node} = '''{key.public_key().export_key().decode()}'''" for node, key in KEYS.items()
    )
    urls = "".join(
        f"peers.{peer}.url = 'http://127.0.0.1:{port}'\n" for peer, port in peers.items()
    )
    return f"""
        [auth.nodes]
        scheme = "exchange-crypto"
        keys = {{ {public} }}
        [auth.token]
        scheme = "bearer"
        tokens = {{ reader = "a-token-for-tests" }}
        [[route]]
        path = "/"
        auth = ["nodes", "token"]
        service = "exchange"
        [exchange]
        node_name = "{name}"
        private_key = '''{KEYS[name].export_key().decode()}'''
        readers = ["token:reader"]
        inbox = "inbox"
        {urls}{extra}
    """


def send(gateway, content):
    return requests.post(
        f"{gateway.url}/file/", data=content, headers=crypto_headers(KEYS["radar"], "radar")
    )


def listing(gateway):
    return requests.get(f"{gateway.url}/file/?limit=1000", headers=READER).json()["files"]


def contents(gateway):
    return [
        requests.get(gateway.url + file["url"], headers=READER).content for file in listing(gateway)
    ]


@pytest.mark.parametrize("links", ["ab ba", "ab bc ca"])
def test_a_file_reaches_every_node_once(start, tmp_path, links):
    ports = {link[0]: free_port() for link in links.split()}
    nodes = [
        start(node_config(name, {peer: ports[peer]}), tmp_path / name, port=ports[name])
        for name, peer in links.split()
    ]
    first, second = volume(1), volume(2)
    response = send(nodes[0], first)
    assert (response.status_code, response.content, send(nodes[0], first).status_code) == (
        200,
        b"",
        409,
    )
    own = crypto_headers(KEYS["radar"], "radar", "GET")
    assert requests.get(nodes[0].url + response.headers["Location"], headers=own).content == first

    # By the time that a second file has gone round, the first would have come back.
    eventually(lambda: listing(nodes[-1]), "the relay")
    send(nodes[-1], second)
    for node in nodes:
        eventually(
            lambda node=node: len(list((node.folder / "inbox").glob("*.h5"))) >= 2, "the inbox"
        )
        assert contents(node) == [first, second]
    assert listing(nodes[1])[0]["sender"] == "nodes:a"
    with h5py.File(min((nodes[1].folder / "inbox").glob("*.h5"))) as file:
        assert file.attrs["Conventions"] == "ODIM_H5/V2_2"


def test_a_relayed_request_verifies_as_baltrad_would(start, upstream):
    gateway = start(node_config("b", {"peer": upstream.server_port}))
    send(gateway, b"opaque")
    path, headers, body = eventually(lambda: upstream.seen, "the relay")[0]
    text = "\n".join(
        ["POST", *(headers[name] for name in ["Content-MD5", "Content-Type", "Date", "Message-Id"])]
    )
    provider, signature = headers["Authorization"].split(":")
    assert (path, body, provider) == ("/file/", b"opaque", "exchange-crypto b")

    about = {
        topic: requests.get(f"{gateway.url}/serverinfo/{topic}", headers=READER)
        for topic in ["nodename", "uptime", "publickey"]
    }
    assert about["nodename"].json() == {"nodename": "b"} and about["uptime"].json()["days"] == 0
    pkcs1_15.new(RSA.import_key(about["publickey"].text)).verify(
        SHA256.new(text.encode()), base64.urlsafe_b64decode(signature)
    )


def test_a_dex_sender_posts_and_a_401_lists_both_providers(start, tmp_path):
    write_key_set(tmp_path / "north.pub", [KEYS["c"]])
    dex = "[auth.dex]\nscheme = 'exchange-keyczar'\nkeys = { north = { dir = 'north.pub' } }"
    gateway = start(node_config("a", {}, dex).replace('"nodes", "token"', '"nodes", "dex"'))
    url = f"{gateway.url}/BaltradDex/post_file.htm"
    assert (
        requests.post(url, data=volume(1), headers=dex_headers(KEYS["c"], url)).status_code == 200
    )
    challenges = requests.post(url, data=b"x").raw.headers.getlist("WWW-Authenticate")
    assert challenges == ["exchange-crypto", "exchange-keyczar"]


def test_a_file_that_the_peer_refuses_holds_up_no_other(start, tmp_path):
    port = free_port()
    peer = start(node_config("b", {}, "max_file = 10"), tmp_path / "b", port=port)
    gateway = start(node_config("a", {"b": port}))
    send(gateway, b"too large for the peer")
    send(gateway, b"small")
    assert eventually(lambda: contents(peer), "the relay") == [b"small"]
    assert "it answered 413" in gateway.messages()


def test_every_acknowledged_file_is_on_both_nodes_after_kills(start, tmp_path):
    ports = [free_port(), free_port()]
    sender = start(node_config("a", {"b": ports[1]}), tmp_path / "a", port=ports[0])
    receiver = start(node_config("b", {}), tmp_path / "b", port=ports[1])
    acknowledged, done = [], threading.Event()

    def upload():
        for number in range(2000):
            with contextlib.suppress(requests.RequestException):
                if send(sender, content := volume(number)).status_code == 200:
                    acknowledged.append(content)
            if done.wait(0.01):
                return

    uploader = threading.Thread(target=upload)
    uploader.start()
    try:
        for count, victim in [(5, receiver), (10, sender), (15, receiver), (20, sender)]:
            eventually(lambda count=count: len(acknowledged) >= count, "uploads")
            victim.kill()
            victim.start()
    finally:
        done.set()
        uploader.join()
    for node in [sender, receiver]:
        eventually(lambda node=node: set(acknowledged) <= set(contents(node)), "the relay")
        inbox = node.folder / "inbox"
        eventually(
            lambda inbox=inbox: set(acknowledged) <= {f.read_bytes() for f in inbox.glob("*.h5")},
            "the inbox",
        )
